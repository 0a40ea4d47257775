"""Whether going on will pay, and which inputs matter."""

import numpy as np
import pytest

from mfbo_uq import Categorical, InputError, Outcome, OutcomeConstraint, Source
from tests.planning.helpers import PLANE, bowl, table, told

ALONE = {"sources": [Source("HF", 1)]}


def test_the_chance_falls_with_the_margin_and_once_the_optimum_is_measured():
    runs = table("HF", 25).query("y > 0.05")
    campaign, gap = told(runs, **ALONE), runs["y"].min()
    assert campaign.chance_of_better(gap / 2) > 0.9
    assert campaign.chance_of_better(2 * gap) < 0.1
    campaign.tell({"a": 0.7, "b": 0.2, "y": 0})
    assert campaign.chance_of_better(gap / 2) < 0.05


def test_better_designs_that_break_a_limit_do_not_count():
    runs = table("HF", 30, lambda p: {"y": p["a"], "g": -p["a"]})
    limit = OutcomeConstraint("g", upper=-0.5)
    assert told(runs, constraints=[limit], **ALONE).chance_of_better(0.2) < 0.05
    assert told(runs.query("a > 0.5").drop(columns="g"), **ALONE).chance_of_better(0.2) > 0.8


def test_in_a_pool_that_has_all_been_run_nothing_is_better():
    pool = table("HF", 12, lambda p: np.sin(40 * p["a"]))
    options = {"candidates": pool[["a", "b"]], "sources": [Source("HF", 1, noise=0)]}
    assert told(pool[:4], **options).chance_of_better(0.05) > 0.2
    assert told(pool, **options).chance_of_better(0.05) < 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": [OutcomeConstraint("g", upper=0.6)]},
        {"objective": ["y", "g"], "direction": ["minimize"] * 2},
        {"candidates": table("HF", 400)[["a", "b"]]},
    ],
    ids=["limit", "front", "pool"],
)
def test_the_chance_never_rises_with_the_margin(options):
    runs = table("HF", 400)[:7]
    if "candidates" not in options:
        runs["g"] = np.sin(5 * runs["a"]) * runs["b"]
    campaign = told(runs, **options, **ALONE)
    chances = [campaign.chance_of_better(by) for by in np.linspace(0, 2, 200)]
    assert chances == sorted(chances, reverse=True)
    assert chances[0] > 0.5 > 0.1 > chances[-1]


@pytest.mark.parametrize("pool", [None, table("HF", 600)[["a", "b"]]], ids=["box", "pool"])
def test_nothing_is_better_than_the_end_of_the_range(pool):
    runs = table("HF", 600, lambda p: np.minimum(10, 14 * p["a"] + np.sin(9 * p["b"]) + 1))[:8]
    campaign = told(
        runs,
        sources=[Source("HF", 1, noise=0)],
        direction="maximize",
        outcomes=[Outcome("y", low=0, high=10)],
        candidates=pool,
    )
    assert campaign.chance_of_better(0.1) == 0


@pytest.mark.parametrize("y", [[3] * 6, [0.3, 0.1 + 0.2] * 3, [0] * 6])
def test_equal_results_give_no_chance_and_no_shares(y):
    campaign = told(table("HF", 6).assign(y=y), **ALONE)
    with pytest.raises(InputError, match="no two results of y that differ"):
        campaign.chance_of_better(1)
    with pytest.warns(UserWarning, match="not all equal"):
        assert campaign.importance()["share"].isna().all()


def test_the_chance_of_failure_is_predicted_once_a_run_has_failed():
    runs, sides = table("HF", 30), {"a": [0.2, 0.9], "b": 0.5}
    campaign = told(runs.query("a < 0.6"), table("LF", 20))
    assert "chance_of_failure" not in campaign.predict(sides)
    campaign.tell(runs.query("a >= 0.6").assign(y=None, status="failed"))
    safe, risky = campaign.predict(sides)["chance_of_failure"]
    assert safe < 0.2 < 0.8 < risky
    assert campaign.predict(sides, source="LF")["chance_of_failure"].max() < 0.2


def test_importance_can_be_that_of_a_limit():
    runs = table("HF", 12, lambda p: {"y": p["a"], "g": p["b"]})
    campaign = told(runs, constraints=[OutcomeConstraint("g", upper=0.5)], **ALONE)
    assert campaign.importance("g")["share"]["b"] > 0.9 > 0.1 > campaign.importance()["share"]["b"]


def test_a_negative_margin_is_refused():
    with pytest.raises(InputError, match="negative"):
        told(table("HF", 5)).chance_of_better(-1)


def test_importance_is_each_inputs_share_of_the_variance():
    kinds = np.resize(["p", "q"], 30)
    runs = table("HF", 30, lambda p: 3 * p["a"] + (p["kind"] == "q"), kind=kinds)
    campaign = told(runs, parameters=[*PLANE, Categorical("kind", ["p", "q"])], **ALONE)
    assert np.allclose(campaign.importance()["share"], [0.75, 0, 0.25], atol=0.05)


def test_the_reported_noise_is_the_spread_of_repeats():
    runs = table("HF", 4).loc[np.arange(40) % 4].reset_index(drop=True)
    runs["y"] += 0.05 * np.random.default_rng(0).standard_normal(40)
    found = told(runs, table("LF", 20, bowl)).source_report()["noise_std"]["HF"]
    assert found == pytest.approx(runs.groupby("a")["y"].var().mean() ** 0.5, rel=0.2)
