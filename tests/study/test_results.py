import numpy as np
import pytest

from mfbo_uq import Discrete, Fidelity, Integer, LinearConstraint, Match, OutcomeConstraint, Real
from mfbo_uq.study.runs import Run, front, is_feasible, is_target_run, set_aside
from tests.campaign.helpers import make


def run(*design, source="HF", status="completed", **outcomes):
    return Run(
        run_id=1,
        source=source,
        design=design,
        cost=1,
        origin="outside",
        status=status,
        outcomes=outcomes,
    )


def blend(parts, total=1, kind=Real, **limits):
    names = [f"p{i}" for i in range(parts)]
    limits = limits or {"lower": total, "upper": total}
    constraint = LinearConstraint(dict.fromkeys(names, 1), **limits)
    return make(
        [kind(name, 0, total) for name in names], constraints=[constraint]
    )._study.definition


def test_a_result_is_at_the_target_source_with_every_knob_at_its_target():
    knobs = [Fidelity("h", 0.1, 1, target=0.1), Fidelity("epochs", 1, 9, target=9)]
    definition = make([Real("x", 0, 1), *knobs])._study.definition
    runs = [run(0, 0.1, 9), run(0, 0.2, 9), run(0, 0.1, 8), run(0, 0.1, 9, source="LF")]
    assert [is_target_run(definition, each) for each in runs] == [True, False, False, False]


@pytest.mark.parametrize(("total", "digits"), [(1, 2), (1, 3), (100, 0), (100, 1)])
def test_any_rounded_blend_is_feasible(total, digits):
    rng = np.random.default_rng(digits)
    for parts in (2, 3, 6):
        definition = blend(parts, total)
        for shares in (total * rng.dirichlet([4] * parts, 100)).round(digits).tolist():
            assert is_feasible(definition, run(*shares))


@pytest.mark.parametrize(
    "shares", [(0.5, 0.4, 0), (0.3, 0.3, 0.3), (0.333, 0.333, 0.32), (0.98, 0, 0)]
)
def test_a_blend_that_no_rounding_explains_is_not(shares):
    assert "not 1" in set_aside(blend(3), run(*shares))


def test_whole_numbers_and_other_limits_get_no_allowance():
    assert not is_feasible(blend(3, 100, Integer), run(33, 33, 33))
    assert not is_feasible(blend(2, upper=1), run(0.51, 0.5))


def test_it_says_why_a_run_is_set_aside():
    definition = make(
        [Real("T", 40, 140), Discrete("size", [1, 2])],
        constraints=[
            OutcomeConstraint("heat", upper=80),
            LinearConstraint({"T": 1, "size": -2}, lower=50),
        ],
    )._study.definition
    assert set_aside(definition, run(141, 1)) == "T is 141, outside its range of 40 to 140"
    assert set_aside(definition, run(90, 3)) == "size is 3, which is not one of its listed values"
    assert set_aside(definition, run(51, 1)) == "T - 2 size is 49, below its limit of 50"
    assert (
        set_aside(definition, run(90, 1, heat=81), {"heat": 0})
        == "heat is 81, above its limit of 80"
    )
    assert "is expected to be 90" in set_aside(definition, run(90, 1), {"heat": 90})
    assert set_aside(definition, run(90, 1, heat=80), {"heat": 90}) is None


@pytest.mark.parametrize("seed", range(5))
def test_the_front_is_what_comparing_every_pair_gives(seed):
    definition = make(
        objective=list("abc"), direction=["minimize", "maximize", Match(2)]
    )._study.definition
    values = np.random.default_rng(seed).integers(6, size=(40, 3))
    runs = [run(i / 40, a=a, b=b, c=c) for i, (a, b, c) in enumerate(values.tolist())]
    losses = np.c_[values[:, 0], -values[:, 1], np.abs(values[:, 2] - 2)]
    beaten = ((losses[:, None] <= losses).all(2) & (losses[:, None] < losses).any(2)).any(0)
    ideal = {"a": -9, "b": 9, "c": 2}
    others = [
        run(2, **ideal),
        run(0, source="LF", **ideal),
        run(0, status="excluded", **ideal),
        run(0, a=-9, b=9),
    ]
    assert front(definition, others + runs) == [runs[i] for i in np.flatnonzero(~beaten)]
    assert front(definition, others) == []
