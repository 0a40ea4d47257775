from decimal import Decimal

import numpy as np
import pytest

from mfbo_uq import (
    Descriptors,
    Discrete,
    Fidelity,
    InputError,
    Integer,
    LinearConstraint,
    Match,
    OutcomeConstraint,
    Real,
)
from tests.campaign.helpers import GRID, make

X, MESH = Real("x", 0, 1), Fidelity("mesh", 2, 32, target=32)
TWO = {"objective": ["y", "z"], "direction": ["minimize", "maximize"]}


@pytest.mark.parametrize("seed", range(10))
def test_a_value_snaps_to_the_nearest_step_as_a_clean_decimal(seed):
    rng = np.random.default_rng(seed)
    low, step = (Decimal(int(n)) / 100 for n in rng.integers([-900, 1], [900, 90]))
    count = int(rng.integers(2, 30))
    grid = np.array([float(low + i * step) for i in range(count)])
    p = Real(
        "x", float(low), float(low + step * (count - 1 + Decimal(seed) / 10)), step=float(step)
    )
    for value in rng.uniform(p.low - 1, p.high + 1, 50):
        assert p.snap(value) == grid[np.abs(grid - value).argmin()]


def test_whole_and_listed_numbers_snap_too():
    assert [Integer("n", 1, 11, step=4).snap(v) for v in (0, 3.2, 11)] == [1, 5, 9]
    assert Discrete("d", np.array([100, 1, 10])).values == (1, 10, 100)
    assert [Discrete("d", [1, 100], log=log).snap(20) for log in (False, True)] == [1, 100]
    assert MESH.snap(32 - 1e-12) == 32


def test_a_larger_score_is_better():
    directions = ["minimize", "maximize", Match(2)]
    goals = make(objective=list("abc"), direction=directions)._study.definition.objectives
    assert [goal.score(np.array([1.0, 2.0, 4.0])).tolist() for goal in goals] == [
        [-1, -2, -4],
        [1, 2, 4],
        [-1, 0, -2],
    ]


def test_an_objective_may_be_limited_too():
    limits = [OutcomeConstraint("heat", upper=1), OutcomeConstraint("z", lower=0)]
    assert make(**TWO, constraints=limits)._study.definition.outcomes == ["y", "z", "heat"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Real("x", 0, 1, step=0), "above zero"),
        (lambda: Real("x", 0, 1, step=2), "longer than the range"),
        (lambda: Integer("n", 0, 9, step=1.5), "whole number"),
        (lambda: Discrete("d", [1]), "needs 2"),
        (lambda: Discrete("d", [1, 1.0]), "twice"),
        (lambda: Discrete("d", [1, "2"]), "finite number"),
        (lambda: Discrete("d", [0, 1], log=True), "log scale"),
        (lambda: Fidelity("k", 1, 8, target=9), "within the range"),
        (lambda: Fidelity("k", 1, 8, target=7.5, integer=True), "whole"),
        (lambda: Fidelity("k", 1, 8, target=8, sources="HF"), "must be a list"),
        (lambda: Descriptors("fp", range(4097)), "4,096"),
        (lambda: Match(float("nan")), "finite"),
        (lambda: make([MESH]), "besides its Fidelity"),
        (lambda: make([X, Fidelity("k", 1, 8, target=8, sources=["MF"])]), "unknown source"),
        (lambda: make([X, MESH], constraints=[LinearConstraint({"mesh": 1}, upper=9)]), "'mesh'"),
        (lambda: make(objective=["y", "z"]), "one direction for each"),
        (lambda: make(objective=list("abcde"), direction=["minimize"] * 5), "1 to 4"),
        (lambda: make(**TWO | {"objective": ["y", "y"]}), "Two columns"),
        (lambda: make(**TWO, thresholds={"w": 1}), "'w', which is not an objective"),
        (lambda: make(**TWO, thresholds=[1, 2]), "must be a dict"),
        (lambda: make(direction=Match(2), thresholds={"y": 2}), "value to match"),
        (lambda: make([Descriptors("fp", ["a"])]), "as candidates"),
        (lambda: make([Descriptors("fp", ["x", "b"])], candidates=GRID), "lack columns of 'fp': b"),
        (lambda: make(candidates=GRID, id="name"), "'name': the column is missing"),
        (lambda: make(candidates=GRID, id="x"), "Two columns"),
    ],
)
def test_misuse_gets_a_clear_error(build, message):
    with pytest.raises(InputError, match=message):
        build()
