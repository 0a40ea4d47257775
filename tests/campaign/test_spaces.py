"""Design spaces: mixed inputs, constraints and pools."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from mfbo_uq import (
    CardinalityConstraint,
    Categorical,
    DataWarning,
    Discrete,
    Fidelity,
    InputError,
    Integer,
    LinearConstraint,
    Outcome,
    OutcomeConstraint,
    Real,
    Source,
    optimize,
)
from tests.campaign.helpers import FUNCTIONS, GRID, answer, make, reloaded, rows, started


def both(function):
    return {"HF": function, "LF": lambda p: 2 * function(p) + 1}


def test_mixed_inputs_keep_their_types_and_the_optimum_is_found():
    parameters = [
        Real("rate", 1e-6, 1, log=True),
        Integer("n", 1, 1000, log=True),
        Categorical("kind", ["a", 2, "c"]),
    ]
    loss = both(
        lambda p: (np.log10(p["rate"]) + 4) ** 2 + np.log(p["n"] / 20) ** 2 + 3 * (p["kind"] != 2)
    )
    campaign = optimize(make(parameters, budget=70), loss, progress=False)
    runs, best = campaign.runs, campaign.best()
    assert runs["n"].dtype == "int64"
    assert runs["n"].between(1, 1000).all()
    assert runs["rate"].between(1e-6, 1).all()
    assert best["kind"] == 2
    assert best["y"] < 0.3


@pytest.mark.parametrize(
    "constraints",
    [
        [
            LinearConstraint({f"x{i}": 1 for i in range(6)}, upper=0.8),
            LinearConstraint({f"x{i}": 1 for i in range(4, 12)}, lower=5, upper=5.5),
        ],
        [LinearConstraint({f"x{i}": 1 for i in range(12)}, lower=1, upper=1)],
    ],
    ids=["two limits", "fractions"],
)
def test_every_suggestion_meets_the_linear_constraints(constraints):
    campaign = make([Real(f"x{i}", 0, 1) for i in range(12)], constraints=constraints)
    functions = both(lambda p: sum((p[f"x{i}"] - i / 20) ** 2 for i in range(12)))
    for n in (6, 2, 2):
        answer(campaign, campaign.ask(n), functions)
    runs = campaign.runs
    assert len(runs) == 10
    assert runs.filter(like="x").stack().between(0, 1).all()
    for constraint in constraints:
        lower, upper = constraint.limits
        assert (
            runs[list(constraint.coefficients)]
            .sum(axis=1)
            .between(lower - 1e-8, upper + 1e-8)
            .all()
        )


def test_whole_numbers_that_must_sum_to_a_total():
    names = list("abcd")
    campaign = make(
        [Integer(n, 0, 40) for n in names],
        constraints=[LinearConstraint(dict.fromkeys(names, 1), lower=50, upper=50)],
    )
    for n in (6, 2):
        answer(campaign, campaign.ask(n), both(lambda p: (p["a"] - 9) ** 2 + p["b"]))
    assert campaign.runs[names].sum(axis=1).tolist() == [50] * 8


@pytest.mark.parametrize(
    ("kind", "constraint"),
    [
        (Real, LinearConstraint({"a": 1, "b": 1}, lower=11)),
        (Integer, LinearConstraint({"a": 2, "b": 2}, lower=3, upper=3)),
    ],
)
def test_constraints_that_nothing_meets(kind, constraint):
    with pytest.raises(InputError, match="No design meets"):
        make([kind("a", 0, 5), kind("b", 0, 5)], constraints=[constraint]).ask()


def test_feasibility_is_judged_at_the_target():
    functions = {
        "HF": lambda p: {"y": -p["x"], "stress": p["x"]},
        "LF": lambda p: {"y": -p["x"], "stress": p["x"] - 0.4},
    }
    campaign = optimize(
        make(constraints=[OutcomeConstraint("stress", upper=0.5)], budget=90),
        functions,
        progress=False,
    )
    assert 0.45 < campaign.best()["x"] <= 0.5
    assert campaign.predict({"x": 0.8})["stress_mean"][0] == pytest.approx(0.8, abs=0.05)


def test_the_search_finds_a_feasible_design_when_none_is_known():
    campaign = make(constraints=[OutcomeConstraint("g", lower=0.85, upper=0.95)], budget=80)
    campaign.tell(rows("HF", [0.1, 0.3, 0.5]).assign(g=lambda t: t["x"]))
    with pytest.raises(InputError, match="meets"):
        campaign.best()
    functions = dict.fromkeys(["HF", "LF"], lambda p: {"y": p["x"], "g": p["x"]})
    assert 0.85 <= optimize(campaign, functions, progress=False).best()["x"] <= 0.95


def test_a_batch_is_distinct_spread_out_and_within_budget():
    campaign = make(
        [Real("x", 0, 1), Real("z", 0, 1)],
        [Source("HF", 4), Source("LF", 1), Source("MF", 2)],
        budget=75,
    )
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"source": ["HF", "LF", "MF"] * 5, "x": rng.random(15), "z": rng.random(15)}
    )
    campaign.tell(data.assign(y=np.sin(7 * data["x"]) * np.cos(5 * data["z"])))
    batch = campaign.ask(8)
    assert len(batch) == 8
    assert campaign.spent <= 75
    for _, group in batch.groupby("source"):
        points = group[["x", "z"]].to_numpy()
        assert (np.linalg.norm(points[:, None] - points, axis=2) + np.eye(len(points))).min() > 0.01


@pytest.mark.parametrize("method", ["robust", "paper"])
def test_pools_that_differ_by_source_are_used_up_cleanly(method):
    pool = pd.concat([rows("HF", np.arange(5) / 5), rows("LF", np.arange(2, 9) / 10)]).drop(
        columns="y"
    )
    pool["name"] = "at " + pool["x"].astype(str)
    campaign = make(candidates=pool, method=method)
    campaign.tell(rows("LF", [0.3]))
    while len(asked := campaign.ask(2)):
        answer(campaign, asked)
    assert sorted(campaign.runs[list(pool)].to_numpy().tolist()) == sorted(pool.to_numpy().tolist())
    assert list(asked) == ["run_id", "source", "x", "name"]
    assert campaign.best()["name"] == "at 0.8"


def test_a_small_discrete_space_ends_too():
    campaign = make([Integer("x", 0, 1), Categorical("t", ["p", "q"])])
    assert (
        len(
            optimize(campaign, FUNCTIONS, progress=False).runs.drop_duplicates(["source", "x", "t"])
        )
        == len(campaign.runs)
        == 8
    )


def test_candidates_with_one_design_are_told_apart_by_their_labels():
    campaign = make(candidates=pd.DataFrame({"x": [0.5, 0.5], "name": ["left", "right"]}))
    assert sorted(campaign.ask(5, source="HF")["name"]) == ["left", "right"]


def test_a_rounded_design_is_still_its_candidate():
    campaign = make(candidates=pd.DataFrame({"x": [1 / 3, 2 / 3], "name": ["a", "b"]}))
    campaign.tell({"source": "HF", "x": 0.333, "y": 1.0})
    asked = campaign.ask(2, source="HF")
    campaign.tell(asked.round(2).assign(y=2.0))
    assert campaign.runs[["x", "name"]].to_numpy().tolist() == [[1 / 3, "a"], [2 / 3, "b"]]


def test_candidates_beyond_the_ranges_or_constraints_are_not_offered():
    with pytest.warns(DataWarning, match="1 candidates lie outside"):
        campaign = make(
            candidates=pd.DataFrame({"x": [0.2, 0.9, 1.5]}),
            constraints=[LinearConstraint({"x": 1}, upper=0.5)],
        )
    assert set(campaign.ask(9)["x"]) == {0.2}


def test_old_data_outside_the_ranges_is_kept_but_is_not_the_best():
    campaign = started()
    with pytest.warns(DataWarning, match="outside the range of x"):
        campaign.tell(rows("HF", [1.4], -50.0))
    assert campaign.runs["x"].max() == 1.4
    assert campaign.best()["x"] <= 1
    assert campaign.ask(2)["x"].between(0, 1).all()


def test_the_papers_method_starts_from_sobol_points():
    """The first four points of a Sobol sequence lie one in each quarter, and none on an end."""
    x = make(method="paper").ask(4, source="LF")["x"]
    assert sorted((4 * x).astype(int)) == [0, 1, 2, 3]
    assert x.between(0, 1, inclusive="neither").all()


def test_a_knob_that_a_source_lacks_is_blank_and_its_rows_come_back():
    knob = Fidelity("mesh", 1, 8, target=8, integer=True, sources=["HF"])
    for pool in (None, GRID):
        campaign = make([Real("x", 0, 1), knob], candidates=pool)
        asked = campaign.ask(2, source="LF")
        assert asked["mesh"].isna().all()
        old, new = campaign._study.runs  # An earlier release saved the knob at its target.
        campaign._study = replace(
            campaign._study, runs=(replace(old, design=(old.design[0], 8)), new)
        )
        campaign = reloaded(campaign)
        campaign.tell(asked.assign(y=[1, 2]))
        campaign.tell(campaign.runs)
        campaign.revise([Real("T", 0, 9)], fill={"T": 3})
        assert reloaded(campaign).runs["mesh"].fillna(0).tolist() == [8, 0]
        campaign.revise([replace(knob, sources=None)])
        assert campaign.runs["mesh"].tolist() == [8, 8]


@pytest.mark.parametrize("limited", [True, False])
@pytest.mark.parametrize("formula", ["1 / n", "log(n * x)", "sqrt(n - 1)", "x * n**-2"])
def test_no_design_is_suggested_where_a_formula_is_undefined(formula, limited):
    goals = {"objective": ["y", "f"], "direction": ["minimize"] * 2}
    campaign = make(
        [Integer("n", 0, 2), Discrete("x", [0.5, 1])],
        [Source("HF", 1)],
        outcomes=[Outcome("f", formula=formula)],
        **({"constraints": [OutcomeConstraint("f", lower=-99)]} if limited else goals),
    )
    assert sorted(campaign.ask(6)["n"]) == [1, 1, 2, 2]


def test_a_trace_does_not_count_towards_at_least_so_many_ingredients():
    pool = pd.DataFrame({"a": [50, 50, 50, 50], "b": [0, 0.9, 1, 0.2], "c": [0, 0, 0, 7]})
    with pytest.warns(DataWarning, match="3 candidates break"):
        campaign = make(
            [Real(name, 0, 100) for name in "abc"],
            constraints=[CardinalityConstraint(list("abc"), lower=2, upper=2)],
            candidates=pool,
        )
    assert campaign.ask(4, source="HF")["b"].tolist() == [1]


@pytest.mark.parametrize(("lower", "upper"), [(8, 10), (8, 8), (10, 10)])
def test_a_blend_of_many_ingredients_has_real_amounts_of_each(lower, upper):
    names = list("abcdefghij")
    total = LinearConstraint(dict.fromkeys(names, 1), lower=100, upper=100)
    campaign = make(
        [Real(name, 0, 100) for name in names],
        [Source("HF", 1)],
        constraints=[total, CardinalityConstraint(names, lower=lower, upper=upper)],
        direction="maximize",
    )
    for _ in range(5):
        asked = campaign.ask(4)
        campaign.tell(asked.assign(y=asked["a"] + 0.3 * asked["b"]))
    amounts = campaign.runs[names]
    assert len(amounts) == 20
    assert np.allclose(amounts.sum(axis=1), 100)
    assert (amounts >= 1).sum(axis=1).min() >= lower
    assert (amounts > 0).sum(axis=1).max() <= upper
    assert amounts["a"].max() > 0.9 * (101 - lower)  # The best has 1 of each other ingredient.
