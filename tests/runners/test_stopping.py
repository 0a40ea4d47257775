"""When the loop ends, and what it says."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfbo_uq import Campaign, Source, optimize
from mfbo_uq.runners.stopping import stale_steps
from tests.campaign.helpers import FUNCTIONS, make, started
from tests.runners.helpers import finish, queued, statuses

ONE = [Source("HF", 1)]
MANY = np.linspace(0, 1, 40)


def broken(p):
    return p["typo"]


@pytest.mark.parametrize("workers", [1, 4])
def test_a_source_that_has_only_ever_failed_stops_the_loop(workers):
    campaign = make(sources=ONE, budget=1000)
    with (
        ThreadPoolExecutor(workers) as pool,
        pytest.raises(RuntimeError, match=r"Every run of 'HF' failed.*KeyError: 'typo'") as caught,
    ):
        finish(campaign, broken, executor=pool, max_pending=workers)
    assert campaign.spent <= 10
    assert 'return p["typo"]' in caught.value.__notes__[0]


def test_a_costly_source_that_never_worked_leaves_half_the_budget():
    campaign = make(sources=[Source("HF", 10)], budget=100)
    with pytest.raises(RuntimeError, match="Every run"):
        finish(campaign, broken)
    assert campaign.spent <= 50


def test_a_source_that_breaks_later_stops_the_loop_until_it_is_mended():
    campaign = queued(*MANY)
    with pytest.raises(RuntimeError, match=r"The last \d+ runs of 'HF' failed"):
        finish(campaign, lambda p: p["x"] if p["x"] < 0.1 else broken(p))
    assert statuses(campaign).count("pending") > 20
    calls = itertools.count()
    finish(campaign, lambda p: next(calls) or broken(p))
    assert "pending" not in statuses(campaign)


def test_a_region_that_crashes_does_not():
    campaign = queued(*MANY[:20], budget=21)
    runs = finish(campaign, lambda p: broken(p) if 0 < p["x"] < 0.35 else p["x"])
    assert runs["status"].value_counts().to_dict() == {"failed": 13, "completed": 8}
    assert (runs["x"].iloc[-1], campaign.ending.kind) == (0, "budget")


@pytest.mark.parametrize("pool", [None, pd.DataFrame({"x": MANY, "name": map(str, MANY)})])
def test_a_source_is_broken_once_a_design_that_worked_fails(pool):
    campaign, calls = make(sources=ONE, budget=99, candidates=pool), itertools.count()
    campaign.tell([{"x": x, "status": "pending"} for x in MANY[:20]])
    with pytest.raises(RuntimeError, match=r"The last \d+ runs of 'HF' failed"):
        finish(campaign, lambda p: broken(p) if next(calls) else 1.0)
    control = campaign._study.runs[-1]
    assert (control.design, control.status) == (campaign._study.runs[0].design, "failed")
    assert "pending" in statuses(campaign)


def test_frequent_failures_between_successes_do_not():
    calls = itertools.count(1)
    runs = finish(queued(*MANY), lambda p: broken(p) if next(calls) % 5 else 1.0)
    assert runs["status"].value_counts().to_dict() == {"failed": 32, "completed": 8}


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3), st.booleans()), min_size=1))
def test_stale_steps_are_those_since_the_front_changed(results):
    campaign = make(objective=["y", "z"], direction=["minimize", "maximize"])
    told = [{"source": "HF" if t else "LF", "x": 0.5, "y": y, "z": z} for y, z, t in results]
    campaign.tell(told)
    seen, expected = [], 0
    for y, z, is_target in results:
        is_new = is_target and not any(a <= y and b >= z for a, b in seen)
        expected = 0 if is_new else expected + 1
        seen += [(y, z)] * is_target
    ledger = [replace(run, origin="search") for run in campaign._study.runs]
    assert stale_steps(campaign._study.definition, ledger) == expected


@pytest.mark.parametrize("stop_at", [3, 5], ids=["in the search", "while confirming"])
def test_patience_goes_on_after_a_resume(stop_at):
    calls = itertools.count(1)

    def simulate(value):
        def function(p):
            if next(calls) == stop_at:
                raise KeyboardInterrupt
            return value(p)

        return function

    campaign = started(method="paper", sources=[Source("HF", 1e6), Source("LF", 1)])
    campaign.tell({"source": "HF", "x": 0.757, "y": -100.0})
    functions = {"LF": simulate(FUNCTIONS["LF"]), "HF": simulate(lambda p: -200.0)}
    options = {"patience": 4, "checkpoint": "c.json", "progress": False}
    with pytest.raises(KeyboardInterrupt):
        optimize(campaign, functions, **options)
    assert campaign.ending.kind == "interrupted"
    campaign = optimize(Campaign.load("c.json"), functions, **options)
    assert campaign.runs["source"][14:].tolist() == ["LF"] * 4 + ["HF"]
    assert campaign.ending.kind == "patience"


def test_the_loop_says_why_it_ended(capsys):
    assert optimize(queued(0.1), {"HF": FUNCTIONS["HF"]}).ending.kind == "budget"
    assert "Spent: 1 of 1." in capsys.readouterr().err
    campaign = make(sources=ONE, candidates=pd.DataFrame({"x": [0.1, 0.2]}), budget=9)
    finish(campaign, FUNCTIONS["HF"])
    assert campaign.ending.kind == "exhausted"


def test_the_tolerance_is_checked_after_each_target_run(monkeypatch):
    asked = []

    def chance(campaign, by):
        asked.append((by, len(campaign._study.runs)))
        return 0.05 if len(campaign._study.runs) == 3 else 0.06

    monkeypatch.setattr(Campaign, "chance_of_better", chance)
    campaign = make(sources=ONE, budget=30)
    finish(campaign, FUNCTIONS["HF"], tolerance=0.2)
    assert asked == [(0.2, 1), (0.2, 2), (0.2, 3)]
    assert (campaign.ending.kind, campaign.spent) == ("tolerance", 3)


def test_equal_results_do_not_meet_a_tolerance():
    campaign = queued(0.1, 0.2, 0.3)
    finish(campaign, lambda p: 1.0, tolerance=0.2)
    assert campaign.ending.kind == "budget"


def test_a_tolerance_saves_budget_and_is_met():
    campaign = make(sources=ONE, budget=40)
    finish(campaign, lambda p: (p["x"] - 0.3) ** 2, tolerance=0.02)
    assert campaign.ending.kind == "tolerance"
    assert campaign.best()["y"] < 0.02
