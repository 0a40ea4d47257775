"""What the search does with little to go on, and whether the model admits what it does not know."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform

from mfbo_uq import Outcome, OutcomeConstraint, Real, Source
from tests.planning.helpers import bowl, make, play, table, told

ALONE = [Source("HF", 1)]


def hills(p):
    return np.sin(7 * p["a"]) + np.cos(5 * p["b"] + 2 * p["a"])


def test_equal_results_spread_the_runs_out():
    runs = play(make(sources=ALONE), lambda p: 0 * p["a"] + 3, 16)
    quarters = runs.groupby([runs["a"] > 0.5, runs["b"] > 0.5]).size()
    assert list(quarters) == [4, 4, 4, 4]


def test_a_well_in_a_plateau_is_found_and_then_descended():
    def well(p):
        return np.minimum(((p["a"] - 0.25) ** 2 + (p["b"] - 0.7) ** 2) / 0.04, 1)

    assert (
        np.median([play(make(sources=ALONE, seed=s), well, 28)["y"].min() for s in range(3)]) < 0.2
    )


def test_a_batch_of_exact_runs_has_few_twins():
    asked = told(table("HF", 14), sources=[Source("HF", 1, noise=0)]).ask(10)
    nearest = (squareform(pdist(asked[["a", "b"]])) + np.eye(10)).min(axis=1)
    assert (nearest < 0.005).mean() < 0.5


def test_a_run_at_a_poor_fixed_value_seeks_the_best_at_that_value():
    def loss(p):
        return 8 * (p["a"] - 0.9 + 0.7 * p["b"]) ** 2 + 6 * p["b"]

    campaign = told(table("HF", 25, loss), sources=ALONE)
    assert campaign.ask(fixed={"b": 0.8})["a"].iloc[0] == pytest.approx(0.34, abs=0.1)


def test_the_interval_of_a_noise_holds_it_and_narrows_with_more_runs():
    def ends(rows, seed):
        noise = 0.3 * np.random.default_rng(seed).standard_normal(rows)
        runs = table("HF", rows, lambda p: hills(p) + noise, seed), table("LF", 50, hills, seed)
        return told(*runs).source_report().loc["HF", ["noise_lower", "noise_upper"]]

    few, many = (np.array([ends(rows, seed) for seed in range(4)], float) for rows in (9, 45))
    for low, high in (few.T, many.T):
        assert ((low < 0.3) & (high > 0.3)).sum() >= 3
    assert np.diff(many).mean() < 0.6 * np.diff(few).mean()


def test_results_that_are_mostly_a_floor_give_bounds_of_a_sane_size():
    runs = table("HF", 30, lambda p: np.maximum(300 * (p["a"] * p["b"] - 0.45), 0).round())
    predicted = told(runs, sources=ALONE).predict(table("HF", 200, seed=1)[["a", "b"]])
    assert (runs["y"] == 0).mean() > 0.6
    assert predicted["y_upper"].max() < 2 * 165
    assert predicted["y_lower"].min() > -165


def test_a_limit_is_in_doubt_far_from_all_runs():
    def outcomes(p):
        return {"y": bowl(p), "load": 5 - 2 * p["b"] + p["a"]}

    chances = []
    for seed in range(3):
        runs = table("HF", 9, seed=seed).eval("b = b / 4")
        limit = OutcomeConstraint("load", upper=5.3)
        campaign = told(runs.assign(**outcomes(runs)), sources=ALONE, constraints=[limit])
        chances += list(campaign.ask(fixed={"a": 0.6, "b": 1}, explain=True)["chance_feasible"])
    assert 0.5 < np.median(chances) < 0.97


@pytest.mark.parametrize(("code", "direction"), [(-9999, "minimize"), (1e6, "maximize")])
def test_a_code_on_a_cheap_source_is_no_peak(code, direction):
    cheap, test = table("LF", 45, hills), table("HF", 100, hills, seed=1)
    cheap.loc[[3, 30], "y"] = code
    predicted = told(table("HF", 6, hills), cheap, direction=direction).predict(test[["a", "b"]])
    assert (predicted["y_mean"] - test["y"]).abs().mean() < 0.2 * test["y"].std()


def test_the_best_design_beside_a_region_that_crashes_is_approached():
    campaign = make([Real("a", 0, 1), Real("b", 0, 1)], ALONE)
    for _ in range(35):
        run = campaign.ask().iloc[0]
        result = {"y": None, "status": "failed"} if run["a"] > 0.6 else {"y": bowl(run)}
        campaign.tell(pd.DataFrame([{"run_id": run["run_id"], **result}]))
    assert campaign.runs["y"].min() < 0.04  # On the edge it is 0.01.
    assert (campaign.runs["status"] == "failed").mean() < 0.45


def promised(campaign):
    (why,) = campaign.ask(source="HF", explain=True)["why"]
    return float(found[1]) if (found := re.search(r"by about (\S*\d)\.(?!\d)", why)) else 0.0


@pytest.mark.parametrize("direction", ["minimize", "maximize"])
@pytest.mark.parametrize("room", [0, 1.5])
def test_no_more_gain_is_promised_than_the_range_has_room_for(direction, room):
    runs = table("HF", 6, lambda p: 60 * p["a"] + 10 * p["b"])
    runs["y"] += room - runs["y"].min()
    if direction == "maximize":
        runs["y"] = 100 - runs["y"]
    options = {"sources": [Source("HF", 1, noise=0)], "direction": direction}
    bounded, free = (
        promised(told(runs, outcomes=outcomes, **options))
        for outcomes in ([Outcome("y", low=0, high=100)], [])
    )
    assert bounded <= room + 0.01 < free


@pytest.mark.parametrize("error", [0, 1e-9])
def test_a_lucky_reading_with_no_spread_is_not_the_best(error):
    noise = 0.15 * np.random.default_rng(0).standard_normal(40)
    runs = table("HF", 40, lambda p: bowl(p) + noise, se=0.15)
    lucky = (bowl(runs) - 0.3).abs().idxmin()
    runs.loc[lucky, ["y", "se"]] = runs["y"].min() - 0.03, error
    campaign = told(runs, sources=ALONE, outcomes=[Outcome("y", error="se")])
    assert bowl(campaign.best()) < 0.1


@pytest.mark.parametrize(
    ("code", "direction"), [(-999, "minimize"), (-99, "minimize"), (9999, "maximize")]
)
def test_a_code_for_a_missing_result_is_suspect_and_not_the_best(code, direction):
    runs = table("HF", 16, lambda p: 20 + hills(p))
    runs.loc[6, "y"] = code
    campaign = told(runs, sources=ALONE, direction=direction)
    assert 18 <= campaign.best()["y"] <= 22
    assert campaign.suspects()["run_id"].tolist() == [7]
