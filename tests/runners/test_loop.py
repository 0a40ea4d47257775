"""What a function is given, and how far ahead the loop suggests."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from mfbo_uq import Descriptors, Fidelity, Real, Source
from mfbo_uq.runners.loop import _Pace
from tests.campaign.helpers import make
from tests.runners.helpers import finish, queued, until

ONE = [Source("HF", 1)]


def test_a_function_gets_its_knobs():
    knob = Fidelity("cells", 4, 64, target=64, integer=True)
    campaign = make([Real("x", 0, 1), knob], ONE, budget=2)
    runs = finish(campaign, lambda p: (lambda x, cells: x + cells)(**p))
    assert runs["y"].equals(runs["x"] + runs["cells"])
    assert runs["cells"].min() < runs["cells"].max() == 64


def test_a_function_gets_a_candidates_id():
    pool = pd.DataFrame({"name": ["a", "bb"], "d1": [0, 1], "d2": [1, 0]})
    campaign = make([Descriptors("bits", ["d1", "d2"])], ONE, candidates=pool, id="name")
    runs = finish(campaign, lambda p: (lambda name: len(name))(**p))
    assert runs.set_index("name")["y"].to_dict() == {"a": 1, "bb": 2}


def test_several_objectives_are_returned_by_name():
    campaign = queued(0.1, 0.2, objective=["y", "z"], direction=["minimize", "maximize"])
    runs = finish(campaign, lambda p: {"y": 1, "z": 2} if p["x"] == 0.1 else 1.0)
    assert runs["status"].tolist() == ["completed", "failed"]
    assert "each by name: y, z" in runs["note"][1]


@pytest.mark.parametrize(
    ("workers", "run_seconds", "is_ahead"), [(4, 3, True), (4, 3600, False), (1, 3, False)]
)
def test_runs_are_suggested_ahead_only_where_workers_would_wait(workers, run_seconds, is_ahead):
    pace = _Pace()
    pace.asks.append(0.5)
    pace.runs.append(run_seconds)
    assert (pace.spare(workers) > 0) == is_ahead


def test_a_run_that_is_suggested_ahead_waits_for_a_free_worker(monkeypatch):
    monkeypatch.setattr(_Pace, "spare", lambda *_: 1)
    campaign, seats = make(sources=ONE, budget=3), threading.Semaphore(2)

    def simulate(p):
        assert seats.acquire(blocking=False)
        until(lambda: len(campaign._study.runs) == 3)
        seats.release()
        return p["x"]

    with ThreadPoolExecutor(8) as pool:
        runs = finish(campaign, simulate, executor=pool, max_pending=2)
    assert runs["status"].tolist() == ["completed"] * 3
