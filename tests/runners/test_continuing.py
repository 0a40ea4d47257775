"""A function or a program learns which run it carries on."""

import math
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest

from mfbo_uq import Campaign
from mfbo_uq.runners.commands import Command
from tests.campaign.test_curves import chain, readings, suggested
from tests.runners.helpers import finish
from tests.runners.test_executors import dask
from tests.runners.test_programs import cli

SOLVER = """
import json, pathlib, sys
steps = json.load(open(sys.argv[1]))["steps"]
done = int(pathlib.Path(sys.argv[2]).read_text()) if sys.argv[2:] else 0
stop = min(steps, done + 3)
pathlib.Path("state").write_text(str(stop))
print(json.dumps({"y": {step: 1 / step for step in range(done + 1, stop + 1)}}))
"""


def spent(campaign):
    """With no budget left for a suggestion."""
    campaign.budget = 0
    return campaign


def echo(p):
    return {"y": {np.int64(7): np.float32(0.5), 10: 0.25}, "seen": {k: p[k] for k in sorted(p)}}


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_function_gets_both_ids_and_returns_a_curve(is_remote):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        runs = finish(campaign := spent(chain()), echo, executor=pool if is_remote else None)
    assert runs.seen[2] == "{'continues': 2, 'run_id': 3, 'steps': 10, 'x': 0.123456}"
    assert readings(campaign, 3) == [[7, 0.5], [10, 0.25]]


@pytest.mark.parametrize(
    ("result", "status", "cost"),
    [
        ({5: 0.5, 6: 0.4}, "completed", 4),
        ({"y": {5: 0.5, 7: math.nan}}, "failed", 6),
        ({"y": {5: 0.5}, "status": "failed"}, "failed", 2),
        ({"y": {}}, "failed", 12),
        ({"y": {3: 0.5}}, "failed", 12),
    ],
)
def test_however_a_continuation_ends_the_earlier_results_stand(result, status, cost):
    runs = finish(campaign := spent(chain()), lambda _: result)
    assert (runs.status[2], runs.cost[2]) == (status, cost)
    assert runs.status[1] == "completed"
    assert readings(campaign, 2) == [[2, 0.8], [4, 0.6]]


@pytest.fixture(params=["here", "dask", "slurm"])
def where(request):
    """The flags of `run` that say where the programs start."""
    if request.param == "dask":
        with dask() as client:
            yield ["--dask", client.scheduler.address]
    elif request.param == "slurm":
        pytest.importorskip("submitit")
        yield ["--slurm", "--slurm-option", "cluster=local", "--timeout", "600"]
    else:
        yield []


def test_a_program_finds_the_earlier_folder_even_under_another_root(where):
    Path("solve.py").write_text(SOLVER)
    command = (
        "--command",
        f"HF={Path(sys.executable).as_posix()} solve.py {{input}} {{continues}}/state",
    )
    campaign = suggested()
    campaign.budget = 0
    campaign.save("c.json")
    assert cli("run", "c.json", "--folder", "first", *command).exit_code == 0
    with Campaign.edit("c.json") as campaign:
        campaign.tell({"continues": 2, "steps": 5, "status": "pending", "y": None})
    assert cli("run", "c.json", *command, *where).exit_code == 0
    assert readings(Campaign.load("c.json"), 3) == [[4, 0.25], [5, 0.2]]


def test_a_fresh_run_has_no_argument_that_holds_the_earlier_folder():
    line = (
        f"{Path(sys.executable).as_posix()} --from={{continues}} {{continues}}/a {{{{continues}}}}"
    )
    command = Command(line, ["continues"], {}, ["continues"])
    assert command.filled({})[1:] == ["{continues}"]
    assert command.filled({"continues": "7"})[1:] == ["--from=7", "7/a", "{continues}"]
