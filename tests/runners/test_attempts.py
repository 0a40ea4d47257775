"""Retries, time limits and what a run is charged."""

import itertools
import math
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from mfbo_uq import InputError
from mfbo_uq.runners import functions
from tests.runners.helpers import finish, is_gone, queued, statuses


def flaky(failures):
    calls = itertools.count(1)
    return lambda p: count if (count := next(calls)) > failures or p["x"] > 0.5 else 1 / 0


@pytest.mark.parametrize(("retries", "status"), [(1, "failed"), (2, "completed")])
def test_a_run_is_tried_again_and_charged_once(retries, status):
    campaign = queued(0.1, 0.9)
    finish(campaign, flaky(2), retries=retries, max_pending=1)
    assert statuses(campaign) == [status, "completed"]
    assert campaign.spent == 2


def test_a_failure_that_the_function_states_is_final():
    calls = []

    def simulate(p):
        calls.append(p["x"])
        return {"y": 0.0, "status": "failed", "note": "cracked", "cost": 0.5} if p["x"] < 0.5 else 1

    run = finish(queued(0.1, 0.9), simulate, retries=3).iloc[0]
    assert (run["status"], run["note"], run["cost"], calls) == (
        "failed",
        "cracked",
        0.5,
        [0.1, 0.9],
    )
    assert math.isnan(run["y"])


def test_seconds_are_charged_for_every_attempt_and_for_failures(monkeypatch):
    clock = type("Clock", (), {"perf_counter": itertools.count(step=7).__next__})
    monkeypatch.setattr(functions, "time", clock)
    runs = finish(queued(0.1, 0.9), flaky(math.inf), retries=2, cost="seconds")
    assert runs["cost"].tolist() == [21, 7]


def test_the_time_limit_ends_a_function_and_what_it_started():
    def simulate(p):
        if p["x"] == 0.1:
            sleeper = [sys.executable, "-c", "import time; time.sleep(600)"]
            child = subprocess.Popen(sleeper, start_new_session=True)
            Path("pids").write_text(f"{os.getpid()} {child.pid}")
            time.sleep(600)
        return os._exit(3) if p["x"] == 0.2 else p["x"]

    runs = finish(queued(0.1, 0.2, 0.3), simulate, timeout=2)
    assert runs["note"].tolist() == ["Ended at the time limit of 2 s.", "Exit code 3", ""]
    assert runs["y"][2] == 0.3
    assert all(is_gone(pid) for pid in Path("pids").read_text().split())


def test_a_function_that_cannot_be_copied_is_refused_a_time_limit():
    lock = threading.Lock()
    with pytest.raises(InputError, match="'HF' cannot be copied"):
        finish(queued(0.1), lambda p: lock.locked(), timeout=1)


@pytest.mark.parametrize(
    "option",
    [
        {"timeout": 0},
        {"timeout": math.nan},
        {"retries": -1},
        {"cost": "s"},
        {"tolerance": -1},
        {"tolerance": {"z": 1}},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        finish(queued(0.1), abs, **option)
