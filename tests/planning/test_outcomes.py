"""Several objectives, limits, failures and matching a value."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from mfbo_uq import InputError, Match, OutcomeConstraint, Source
from tests.planning.helpers import bowl, make, play, table, told

TWO = {"objective": ["y", "z"], "direction": ["minimize", "maximize"]}


def trade(p):
    """The front is b = 0.4."""
    return {"y": p["a"], "z": p["a"] ** 0.5 - 2 * (p["b"] - 0.4) ** 2}


def test_a_front_is_found_and_a_threshold_confines_it():
    fronts = []
    for seed, thresholds in product(range(2), (None, {"y": 0.35})):
        campaign = make(**TWO, thresholds=thresholds, budget=110, seed=seed)
        play(campaign, trade, 60)
        fronts.append(campaign.pareto())
        assert len(fronts[-1]) >= 5
        assert (fronts[-1]["b"] - 0.4).abs().median() < 0.05
    free, confined = pd.concat(fronts[::2]), pd.concat(fronts[1::2])
    assert (free["y"] > 0.35).mean() > 0.3 > (confined["y"] > 0.35).mean()
    with pytest.raises(InputError, match="pareto"):
        campaign.best()


def test_pareto_holds_just_the_feasible_target_runs_that_none_dominates():
    runs = table("HF", 25, trade).assign(g=lambda t: t["a"])
    limit = [OutcomeConstraint("g", upper=0.8)]
    campaign = told(runs, table("LF", 5, trade).assign(z=9), **TWO, constraints=limit)
    fine = runs[runs["g"] <= 0.8]
    kept = [r.Index + 1 for r in fine.itertuples() if not ((fine.y < r.y) & (fine.z > r.z)).any()]
    assert sorted(campaign.pareto()["run_id"]) == kept


@pytest.mark.parametrize("count", [3, 4])
def test_more_objectives_in_batches(count):
    names = list("wxyz")[:count]
    campaign = make(objective=names, direction=[Match(0.5), *["minimize"] * (count - 1)])
    for _ in range(6):
        asked = campaign.ask(4)
        values = asked["a"], asked["b"], 1 - asked["b"], asked["a"] * asked["b"]
        campaign.tell(asked.assign(**dict(zip(names, values, strict=False))))
    assert not campaign.runs.duplicated(["source", "a", "b"]).any()
    assert (campaign.pareto()["w"] - 0.5).abs().min() < 0.05


def test_a_source_that_reports_only_the_limit_is_run_for_it():
    def outcomes(p):
        return {"y": p["a"] + p["b"], "z": p["a"], "g": np.sin(7 * p["a"]) * np.cos(5 * p["b"])}

    runs = table("HF", 5, outcomes), table("LF", 6, outcomes).drop(columns=["y", "z"])
    limited = told(*runs, **TWO, constraints=[OutcomeConstraint("g", lower=0.5)])
    assert "LF" in set(limited.ask(3)["source"])


def test_target_runs_respect_a_limit_that_cheap_runs_have_mapped():
    def outcomes(p):
        return {"y": p["a"] + p["b"], "g": 1 / ((p["a"] + 0.1) * (p["b"] + 0.1))}

    campaign = make(constraints=[OutcomeConstraint("g", upper=4)], budget=80)
    runs = play(campaign, outcomes, 60).query("source == 'HF'")
    assert runs["g"].median() < 4.2
    assert campaign.best()["y"] < 0.83  # The optimum is 0.8.


def test_a_region_that_fails_is_left_alone():
    def outcomes(p):
        fails = p["a"] > 0.5
        return {"y": bowl(p).mask(fails), "status": np.where(fails, "failed", "completed")}

    campaign = told(table("HF", 12, outcomes), sources=[Source("HF", 1)])
    assert (play(campaign, outcomes, 10)["status"] == "failed").mean() <= 0.4
    assert campaign.best()["a"] > 0.4


def test_failures_that_strike_anywhere_do_not_hold_the_search_back():
    def outcomes(p):
        fails = 7919 * (p["a"] + p["b"]) % 1 < 0.35
        return {"y": bowl(p).mask(fails), "status": np.where(fails, "failed", "completed")}

    def best(seed):
        campaign = told(table("HF", 20, outcomes, seed), sources=[Source("HF", 1)], seed=seed)
        play(campaign, outcomes, 10)
        return campaign.best()["y"]

    # Three failures in a row at the optimum do look like a region that fails, and may occur.
    assert np.mean([best(seed) for seed in range(3)]) < 0.002


def test_a_value_is_matched_at_the_target_though_the_cheap_source_is_offset():
    def colour(p):
        return 3 * p["a"] + p["b"] ** 2 + 0.4 * (p["source"] == "LF")

    campaign = make(direction=Match(2), budget=70)
    play(campaign, colour, 50)
    assert campaign.best()["y"] == pytest.approx(2, abs=0.02)


def test_a_limit_without_data_sets_no_run_aside():
    campaign = told(table("HF", 5))
    best = campaign.best()["run_id"]
    campaign.revise(constraints=[OutcomeConstraint("g", upper=1)])
    assert campaign.best()["run_id"] == best
