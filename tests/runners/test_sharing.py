"""Another process changes the checkpoint while the loop runs."""

from pathlib import Path

import pytest

from mfbo_uq import Campaign, DataWarning, InputError
from tests.runners.helpers import finish, queued, statuses


def meanwhile(row, calls=None):
    def function(p):
        if p["x"] == 0.1:
            with Campaign.edit("c.json") as other:
                other.tell(row)
        ([] if calls is None else calls).append(p["x"])
        return p["x"]

    return function


def test_outside_results_are_merged_and_every_result_is_saved():
    finish(queued(0.1, 0.2), meanwhile({"x": 0.7, "y": 9.0}), checkpoint="c.json")
    assert Campaign.load("c.json").runs["y"].tolist() == [0.1, 0.2, 9.0]


def test_a_waiting_run_that_is_told_meanwhile_is_not_run():
    calls = []
    runs = finish(queued(0.1, 0.2), meanwhile({"run_id": 2, "y": 9.0}, calls), checkpoint="c.json")
    assert (calls, runs["y"].tolist()) == ([0.1], [0.1, 9.0])


def test_a_result_told_for_a_run_under_way_stands():
    with pytest.warns(DataWarning, match="Run 1 was told as completed meanwhile.*0.1"):
        runs = finish(queued(0.1), meanwhile({"run_id": 1, "y": 9.0}), checkpoint="c.json")
    assert runs["y"].tolist() == [9.0]


def test_a_result_belongs_to_the_design_that_was_run():
    edit = {"run_id": 1, "x": 0.8, "status": "pending"}
    runs = finish(queued(0.1), meanwhile(edit), checkpoint="c.json")
    assert runs[["x", "y"]].to_numpy().tolist() == [[0.1, 0.1]]


def test_a_result_survives_a_checkpoint_that_was_damaged():
    campaign = queued(0.1, 0.2)
    with pytest.raises(InputError, match="damaged"):
        finish(campaign, lambda p: Path("c.json").write_text("{"), checkpoint="c.json")
    assert statuses(campaign) == ["completed", "pending"]


def test_a_waiting_run_is_done_as_it_was_edited():
    edit = {"run_id": 2, "x": 0.8, "status": "pending"}
    assert finish(queued(0.1, 0.2), meanwhile(edit), checkpoint="c.json")["y"][1] == 0.8
