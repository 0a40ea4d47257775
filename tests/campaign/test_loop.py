import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mfbo_uq import Campaign, DataWarning, InputError, Real, Source, StaleFileError, optimize
from tests.campaign import simulators
from tests.campaign.helpers import FUNCTIONS, make, started

POOL = pd.DataFrame({"x": [0.1, 0.3, 0.5, 0.7]})


def run(campaign, function, **options):
    functions = function if isinstance(function, dict) else dict.fromkeys(["HF", "LF"], function)
    return optimize(campaign, functions, progress=False, **options).runs


@pytest.mark.parametrize("method", ["robust", "paper"])
def test_the_budget_ends_the_loop_with_a_target_run(method):
    campaign = make(method=method, budget=75)
    assert run(campaign, FUNCTIONS)["source"].iloc[-1] == "HF"
    assert 65 < campaign.spent <= 75


def test_patience_ends_the_loop_and_the_best_guess_is_then_measured():
    campaign = started(method="paper", sources=[Source("HF", 1e6), Source("LF", 1)])
    campaign.tell({"source": "HF", "x": 0.757, "y": -100.0})
    new = run(campaign, FUNCTIONS, patience=4).iloc[14:]
    assert new["source"].tolist() == ["LF"] * 4 + ["HF"]


def test_the_search_leaves_a_region_that_fails():
    def simulate(p):
        if p["x"] > 0.6:
            return 1 / 0 if p["z"] > 0.5 else math.nan
        return (p["z"] - 0.5) ** 2 + (p["x"] - 0.45) ** 2

    campaign = make([Real("x", 0, 1), Real("z", 0, 1)], budget=220)
    runs = run(campaign, simulate)
    failed = runs["status"] == "failed"
    assert failed.any()
    assert failed.equals(runs["x"] > 0.6)
    assert runs["note"][failed].ne("").all()
    assert campaign.spent == runs["source"].map({"HF": 10, "LF": 1}).sum() > 210
    assert failed[len(runs) // 2 :].mean() < 0.25
    assert campaign.best()["y"] < 0.01


def test_a_source_that_failed_in_its_few_runs_is_reported():
    with pytest.warns(DataWarning, match="Every run of 'LF' failed; the last with KeyError"):
        run(make(candidates=POOL), {"HF": simulators.bowl, "LF": lambda p: p["typo"]})


@pytest.mark.parametrize(
    ("result", "status"),
    [
        (np.array([2.0]), "completed"),
        ({"y": 2, "cost": 3, "steps": [1]}, "completed"),
        ({"y": 2, "status": "converged"}, "completed"),
        ({"y": 2, "status": "Failed"}, "failed"),
        ({"y": 2, "status": "excluded"}, "failed"),
        ({"y": 2, "cost": -1}, "failed"),
        (None, "failed"),
        ("oops", "failed"),
        ({"z": 1}, "failed"),
        (math.inf, "failed"),
        ([1, 2], "failed"),
    ],
)
def test_what_a_function_may_return(result, status):
    runs = run(
        make(sources=[Source("HF", 1)], candidates=POOL[:2]),
        {"HF": lambda p: result if p["x"] == 0.1 else 1.0},
    )
    assert runs.set_index("x")["status"].to_dict() == {0.1: status, 0.3: "completed"}


def test_labels_can_be_looked_up_but_are_not_parameters():
    campaign = make(candidates=POOL.assign(name=["a", "bb", "ccc", "dddd"]))
    runs = run(campaign, lambda p: (lambda x: x)(**p) + len(p["name"]))
    assert (runs["y"] == runs["x"] + runs["name"].str.len()).all()


def test_a_slow_run_does_not_hold_up_the_others():
    release, lock, seen = threading.Event(), threading.Lock(), []

    def simulate(p):
        with lock:
            seen.append(p["x"])
            count = len(seen)
        if count == 8:
            release.set()
        return simulators.bowl(p) if count > 1 or release.wait(60) else math.nan

    with ThreadPoolExecutor(2) as executor:
        runs = run(make(candidates=POOL), simulate, executor=executor, max_pending=2)
    assert runs["status"].tolist() == ["completed"] * 8


def test_ctrl_c_leaves_a_checkpoint_that_resumes_exactly(tmp_path):
    path, calls = tmp_path / "c.json", []

    def interrupted(p):
        calls.append(p)
        if len(calls) == 8:
            raise KeyboardInterrupt
        return simulators.bowl(p)

    with pytest.raises(KeyboardInterrupt):
        run(make(budget=60), interrupted, checkpoint=path)
    assert Campaign.load(path).runs["status"].tolist() == ["completed"] * 7 + ["pending"]
    with pytest.raises(StaleFileError):
        run(make(budget=60), simulators.bowl, checkpoint=path)
    run(Campaign.load(path), simulators.bowl, checkpoint=path)
    assert_frame_equal(Campaign.load(path).runs, run(make(budget=60), simulators.bowl))


@pytest.mark.parametrize(
    ("functions", "message"),
    [({"HF": abs}, "'LF' has no function"), ({**FUNCTIONS, "MF": abs}, "unknown source")],
)
def test_functions_must_match_the_sources(functions, message):
    with pytest.raises(InputError, match=message):
        run(make(), functions)
