"""A failure of the machinery is not a fact about the design."""

import logging
import multiprocessing
import os
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib import import_module

import pytest

from mfbo_uq import Campaign, DataWarning
from mfbo_uq.runners import executors
from tests.campaign import simulators
from tests.runners.helpers import finish, queued, statuses, until

SPAWN = multiprocessing.get_context("spawn")
pytestmark = pytest.mark.filterwarnings("ignore:The Dask cluster has no workers")
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")


@contextmanager
def dask(**options):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "processes": False, **options}
    options |= {"protocol": "tcp://", "silence_logs": logging.CRITICAL}
    with (
        distributed.LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster,
        distributed.Client(cluster, timeout=3) as client,
    ):
        yield client


def test_a_dead_worker_fails_only_its_own_run(tmp_path):
    with ProcessPoolExecutor(2, SPAWN) as pool:
        list(pool.map(abs, [1, 2]))  # Python may overlook the death of a worker that is brand new.
        function = partial(simulators.crashes_beside_another, tmp_path)
        runs = finish(queued(0.1, 0.5), function, executor=pool, max_pending=2)
    assert runs["status"].tolist() == ["completed", "failed"]


def test_a_replaced_pool_keeps_its_limit_of_tasks_for_a_process():
    with ProcessPoolExecutor(1, SPAWN, max_tasks_per_child=1) as pool:
        runs = finish(queued(0.5, 0.3, 0.31), simulators.names_its_process, executor=pool)
    assert runs["y"].round().nunique() == 2


def test_a_function_that_cannot_be_sent_fails_no_run():
    campaign = queued(0.1, 0.2)
    with ProcessPoolExecutor(1, SPAWN) as pool, pytest.raises(RuntimeError, match="pickle"):
        finish(campaign, lambda p: 1.0, executor=pool)
    assert statuses(campaign) == ["pending", "pending"]


def test_a_pool_that_is_shut_down_keeps_what_it_finished():
    campaign, pool = queued(0.1, 0.2), ThreadPoolExecutor(1)
    with pytest.raises(RuntimeError, match="executor"):
        finish(campaign, lambda p: pool.shutdown(wait=False) or 1.0, executor=pool)
    assert statuses(campaign) == ["completed", "pending"]
    assert campaign.ending.kind == "error"


def test_dask_does_not_merge_equal_calls():
    with dask() as client:
        kept, held = [], client.submit
        client.submit = lambda *call: kept.append(held(*call)) or kept[-1]
        told = {finish(queued(0.1), simulators.noisy, executor=client)["y"][0] for _ in range(2)}
    assert len(told) == 2


@pytest.mark.parametrize(
    ("closed", "wrapped"), [("client", False), ("client", True), ("cluster", True)]
)
def test_closing_dask_leaves_the_runs_pending(tmp_path, closed, wrapped):
    def close():
        until((tmp_path / "0.6.calls").exists)
        (client if closed == "client" else client.cluster).close()
        (tmp_path / "go").touch()

    with dask(processes=closed == "cluster") as client:
        (closer := threading.Thread(target=close)).start()
        with pytest.raises(RuntimeError, match="closed"):
            finish(
                queued(0.1, 0.5, 0.6),
                partial(simulators.waits, tmp_path),
                executor=client.get_executor(pure=False) if wrapped else client,
                max_pending=2,
                checkpoint="c.json",
            )
        closer.join()
    assert statuses(Campaign.load("c.json")) == ["completed", "pending", "pending"]


def test_a_crash_on_a_dask_worker_spares_the_other_threads_runs(tmp_path):
    with dask(processes=True, scheduler_kwargs={"allowed_failures": 0}) as client:
        function = partial(simulators.crashes_beside_another, tmp_path)
        runs = finish(queued(0.1, 0.5), function, executor=client.get_executor(), max_pending=2)
    assert runs["status"].tolist() == ["completed", "failed"]
    assert "KilledWorker" in runs["note"][1]


def test_a_dask_cluster_without_workers_is_given_up(monkeypatch):
    monkeypatch.setattr(executors, "GIVE_UP_SECONDS", 0)
    campaign = queued(0.1)
    with dask(n_workers=0) as client, pytest.raises(RuntimeError, match="no workers left"):
        finish(campaign, simulators.bowl, executor=client.get_executor())
    assert statuses(campaign) == ["pending"]


def test_workers_that_may_yet_come_are_waited_for_with_a_warning(monkeypatch):
    monkeypatch.setattr(executors, "WARN_SECONDS", 0)
    monkeypatch.setattr(executors, "GIVE_UP_SECONDS", 0)
    with (
        dask(n_workers=0) as owner,
        type(owner)(owner.scheduler.address) as client,
        warnings.catch_warnings(action="always", category=DataWarning),
    ):
        warnings.showwarning = lambda said, *_: "no workers" in str(said) and owner.cluster.scale(1)
        assert finish(queued(0.1), simulators.bowl, executor=client)["status"][0] == "completed"


@posix
@pytest.mark.parametrize("minutes", [60, 5], ids=["requeued", "taken for a timeout"])
def test_a_preempted_job_is_done_again(tmp_path, minutes):
    executor = pytest.importorskip("submitit").LocalExecutor(tmp_path / "jobs")
    executor.update_parameters(timeout_min=minutes)
    runs = finish(queued(0.1), partial(simulators.is_preempted_once, tmp_path), executor=executor)
    assert runs["y"].tolist() == simulators.bowl(runs).tolist()
    assert (tmp_path / "0.1.calls").read_text() == ".."


@posix
def test_a_function_that_a_node_cannot_import_fails_no_run(tmp_path):
    class Absent(partial):
        def __reduce__(self):
            return import_module, ("on_this_machine_only",)

    executor, campaign = pytest.importorskip("submitit").LocalExecutor(tmp_path), queued(0.1)
    with pytest.raises(RuntimeError, match="No module named"):
        finish(campaign, Absent(abs), executor=executor)
    assert statuses(campaign) == ["pending"]
