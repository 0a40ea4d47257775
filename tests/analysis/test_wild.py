"""Wild values, skewed results and exact ones."""

import numpy as np
import pandas as pd
import pytest

from mfbo_uq import OutcomeConstraint, Real, Source
from tests.planning.helpers import bowl, make, table, told

ALONE = {"sources": [Source("HF", 1)]}
TEST = table("HF", 100, seed=9)


def error(campaign, outcome="y", truth=TEST["y"]):
    predicted = campaign.predict(TEST[["a", "b"]])[f"{outcome}_mean"]
    return (predicted - truth).abs().mean() / truth.std()


@pytest.mark.parametrize("values", [[40], [1e12], [999, 999], [50, 3e4]])
@pytest.mark.parametrize("source", ["HF", "LF"])
def test_crashes_that_were_recorded_as_values_are_named_and_left_out(source, values):
    runs = pd.concat([table("HF", 12), table("LF", 20)], ignore_index=True)
    spoiled = runs.index[runs["source"] == source][2 : 2 + len(values)]
    truth, runs.loc[spoiled, "y"] = runs["y"][spoiled], values
    campaign = told(runs)
    if len(values) == 1:
        assert list(campaign.suspects()["run_id"]) == list(spoiled + 1)
        assert np.allclose(campaign.suspects()["expected"], truth, atol=0.1)
    else:  # Divergences that recur are failures, not slips.
        assert campaign.suspects().empty
        assert [run.run_id for run in campaign._insight.crashes()] == list(spoiled + 1)
    assert error(campaign) < 0.05


@pytest.mark.parametrize(("noise", "count"), [(None, 1), (0, 0)])
def test_an_exact_source_has_no_suspects(noise, count):
    runs = table("HF", 15)
    runs.loc[4, "y"] = 40
    assert len(told(runs, sources=[Source("HF", 1, noise=noise)]).suspects()) == count


def test_a_limits_outcome_is_guarded_too():
    runs = table("HF", 15).assign(g=lambda t: t["y"].mask(t.index == 4, -9999))
    campaign = told(runs, constraints=[OutcomeConstraint("g", upper=1)], **ALONE)
    assert campaign.suspects()[["run_id", "outcome"]].to_numpy().tolist() == [[5, "g"]]
    assert error(campaign, "g") < 0.05


def test_a_sharp_peak_survives_until_a_repeat_refutes_it():
    runs = table("HF", 20)
    runs.loc[3, "y"] = -30
    campaign = told(runs, **ALONE)
    assert campaign.best()["run_id"] == 4
    campaign.tell(runs.loc[[3]].assign(y=bowl))
    assert campaign.best()["y"] >= 0


@pytest.mark.parametrize("seed", range(4))
def test_plain_noise_and_heavy_tails_raise_no_suspicion(seed):
    noise = 0.1 * np.random.default_rng(seed).standard_normal(30)
    assert told(table("HF", 30, lambda p: bowl(p) + noise, seed), **ALONE).suspects().empty
    assert told(table("HF", 30, lambda p: 1e4 ** bowl(p), seed), **ALONE).suspects().empty


def test_results_over_many_orders_of_magnitude_are_ranked_at_their_low_end():
    def steep(p):
        return 1e5 ** bowl(p)

    predicted = told(table("HF", 25, steep), **ALONE).predict(TEST[["a", "b"]])["y_mean"]
    low = TEST["y"] < TEST["y"].median()
    assert predicted[low].corr(TEST["y"][low], method="spearman") > 0.9


def test_a_cheap_source_that_is_the_target_makes_it_known():
    def wavy(p):
        return np.sin(6 * p["a"]) * np.cos(4 * p["b"])

    assert error(told(table("HF", 5, wavy), table("LF", 60, wavy)), truth=wavy(TEST)) < 0.04


def test_with_exact_results_the_best_is_the_lowest():
    campaign = make([Real("x", 0, 1)], [Source("HF", 1, noise=0)])
    x, y = [0, 0.5, 0.5 + 1e-7, 0.5 + 2e-7, 0.7, 1], [4, 1.1, 0.9, 1.1, 0.95, 3]
    campaign.tell(pd.DataFrame({"x": x, "y": y}))
    assert campaign.best()["y"] == 0.9
