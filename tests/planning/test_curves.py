"""How runs along a resumable knob are modelled, and which are carried on."""

import math

import numpy as np
import pandas as pd
import pytest

from mfbo_uq import Categorical, Fidelity, OutcomeConstraint, Real, Source, constants
from tests.campaign.helpers import reloaded
from tests.planning.helpers import PLANE, bowl, make, table

LAST = 9


def epochs(last=LAST, **options):
    return Fidelity(
        "epochs", 1, last, target=last, integer=True, log=True, resumable=True, **options
    )


def loss(run, epoch):
    return bowl(run) + 0.4 / epoch


def training(parameters=PLANE, last=LAST, **options):
    return make([*parameters, epochs(last)], [Source("HF", last)], **options)


def answer(campaign, asked, **outcomes):
    """Tell each run's curves, from where it was carried on."""
    reached = campaign.runs.set_index("run_id").epochs
    for run in asked.to_dict("records"):
        if pd.isna(run["epochs"]):
            campaign.tell({"run_id": run["run_id"], "y": run["a"]})
            continue
        start = 0 if pd.isna(run["continues"]) else reached[run["continues"]]
        added = range(int(start) + 1, int(run["epochs"]) + 1)
        curves = {k: {e: f(run, e) for e in added} for k, f in ({"y": loss} | outcomes).items()}
        campaign.tell({"run_id": run["run_id"], **curves})


def begun(campaign, n=6, **outcomes):
    """With `n` runs paused after one epoch."""
    answer(campaign, campaign.ask(n, source="HF", fixed={"epochs": 1}), **outcomes)
    return campaign


def spend(campaign, n=1, **outcomes):
    while len(asked := campaign.ask(n)):
        answer(campaign, asked, **outcomes)
        campaign = reloaded(campaign) if len(campaign.runs) % 4 == 0 else campaign
    return campaign


SOLVER = Categorical("solver", ["sgd", "adam"])
SETTINGS = {
    "box": lambda: (training(), {}),
    "pool": lambda: (training(candidates=table("HF", 40)[["a", "b"]]), {}),
    "condition": lambda: (training([*PLANE, SOLVER, Real("m", 0, 1, when="solver == 'sgd'")]), {}),
    "other source": lambda: (
        make([*PLANE, epochs(sources=["HF"])], [Source("HF", LAST), Source("LF", 1)]),
        {},
    ),
    "limit": lambda: (
        training(constraints=[OutcomeConstraint("size", upper=0.6)]),
        {"size": lambda run, epoch: run["a"]},
    ),
    "two objectives": lambda: (
        training(objective=["y", "z"], direction=["minimize", "maximize"]),
        {"z": lambda run, epoch: run["b"] - 0.2 / epoch},
    ),
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_batches_carry_each_run_on_once_and_pay_for_what_is_added(setting):
    campaign, outcomes = SETTINGS[setting]()
    campaign.budget = begun(campaign, **outcomes).spent + 3.5 * LAST
    campaign = spend(campaign, 3, **outcomes)
    runs = campaign.runs.set_index("run_id")
    later = runs.dropna(subset="continues").reset_index()
    before = runs.loc[later.continues].reset_index()
    same = [name for name in ("source", "a", "b", "solver", "m") if name in runs]
    assert len(later) == later.continues.nunique() > 0
    pd.testing.assert_frame_equal(later[same], before[same])
    assert later.cost.tolist() == pytest.approx((later.epochs - before.epochs).tolist())
    assert (runs.epochs == LAST).any()
    assert campaign.budget - LAST < campaign.spent <= campaign.budget


def test_the_end_of_the_budget_finishes_the_leader():
    campaign = begun(training(), 10)
    leader, campaign.budget = campaign.runs.nsmallest(1, "y").iloc[0], campaign.spent + LAST - 1
    best = spend(campaign).best()
    assert (best["a"], best["b"], best["epochs"]) == (leader.a, leader.b, LAST)


def test_a_limit_decides_which_run_is_finished():
    campaign = training(constraints=[OutcomeConstraint("size", upper=0.4)])
    campaign.budget = begun(campaign, 10, size=lambda run, epoch: run["a"]).spent + LAST - 1
    assert campaign.runs.nsmallest(1, "y").a.iloc[0] > 0.4 > campaign.ask().a.iloc[0]


def test_a_loaded_campaign_carries_on_the_same_runs():
    campaign = begun(training())
    answer(campaign, campaign.ask(2))
    pd.testing.assert_frame_equal(reloaded(campaign).ask(3), campaign.ask(3), rtol=1e-6)


def test_after_a_failed_continuation_the_earlier_result_stands_and_another_run_is_finished():
    campaign = begun(training(), 10)
    before, campaign.budget = campaign.runs, campaign.spent + LAST - 1
    first = campaign.ask().iloc[0]
    campaign.tell({"run_id": first.run_id, "status": "failed"})
    campaign.budget += LAST - 1
    assert campaign.ask().continues.iloc[0] in set(before.run_id) - {first.continues}
    assert campaign.runs.y[:10].tolist() == before.y.tolist()


def test_runs_from_outside_are_not_carried_on():
    campaign = training()
    campaign.tell(table("HF", 10, epochs=3))
    campaign.budget = campaign.spent + LAST
    asked = campaign.ask()
    assert (asked.epochs.tolist(), asked.continues.isna().all()) == ([LAST], True)


def whole_curves(designs, last=LAST):
    return [run | {"y": {e: loss(run, e) for e in range(1, last + 1)}} for run in designs]


def designs(n):
    return table("HF", n)[["a", "b"]].to_dict("records")


@pytest.mark.parametrize("end", [math.nan, math.inf, 1e12])
def test_a_diverged_run_does_not_wreck_the_scale(end):
    campaign, best = begun(training()), {"a": 0.7, "b": 0.2}
    campaign.tell(whole_curves(designs(14)))
    campaign.tell({"a": 0.02, "b": 0.98, "y": {1: 3.0, 2: 1e4, 3: 1e8, 4: end}})
    assert campaign.predict(best).y_mean.iloc[0] == pytest.approx(loss(best, LAST), abs=0.1)
    assert bowl(campaign.ask().iloc[0]) < 0.1


def test_a_designs_own_deviation_carries_along_its_curve():
    """No smooth function of the inputs foretells the luck, but the first epoch does."""
    rng, campaign = np.random.default_rng(0), training()
    for run in designs(16):
        luck = rng.normal(0, 0.3)
        campaign.tell(run | {"y": {e: 2 + luck + 0.4 / e for e in range(1, LAST + 1)}})
    twins = pd.DataFrame({"a": [0.5, 0.52], "b": 0.5})
    campaign.tell(twins.assign(epochs=1, y=[2.0, 2.8]))
    assert campaign.predict(twins).y_mean.tolist() == pytest.approx([1.64, 2.44], abs=0.15)


def test_named_settings_to_train_are_not_taken_for_a_library_that_the_inputs_only_describe():
    pool = table("HF", 30)[["a", "b"]]

    def doubt(candidates, **options):
        campaign = training(candidates=candidates, **options)
        campaign.tell(candidates[:12].assign(source="HF", epochs=LAST, y=bowl))
        return campaign.predict(candidates[12:]).y_std.mean()

    named = pool.assign(name=[f"setting{i}" for i in pool.index])
    assert doubt(named, id="name") == pytest.approx(doubt(pool), rel=0.05)


def modelled_rows(runs, last):
    campaign = training(last=last)
    campaign.tell(whole_curves(designs(runs), last))
    return len(campaign.surrogate().train_inputs[0])


def test_the_models_rows_do_not_grow_with_the_readings(monkeypatch):
    assert 6 < modelled_rows(6, 100) == modelled_rows(6, 1000) < 60
    monkeypatch.setattr(constants, "CURVE_ROWS", 20)
    assert modelled_rows(30, 100) == 30 + 20 + (90 - 20) // 20
