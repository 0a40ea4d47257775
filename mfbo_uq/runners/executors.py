"""What differs between executors. Neither Dask nor submitit is imported: the user brings them."""

import math
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from typing import Any

from mfbo_uq.errors import DataWarning, InputError
from mfbo_uq.runners.tasks import LostError, RunResult, RunTask, StoppedError

# How long a Dask cluster may have no workers before we say so, and before we give up on it.
WARN_SECONDS, GIVE_UP_SECONDS = 10.0, 30.0


def is_instance(value: object, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def carry_out(task: RunTask, _token: str) -> RunResult | LostError | StoppedError:
    """What a worker calls. The token makes each call unique, or Dask would merge replicates.

    Our errors are returned, because submitit would turn them into text.
    """
    try:
        return task.runner(task)
    except (LostError, StoppedError) as error:
        return error
    except InputError as error:
        return StoppedError(f"Run {task.run_id} was not started. {error}")
    except Exception as error:
        if is_instance(error, "submitit.core.utils", "UncompletedJobError"):
            return LostError(str(error))  # Slurm's own time limit.
        raise


class Inline:
    """No executor: the run is done at once, in the caller's thread."""

    def submit(self, function: Callable[..., Any], *arguments: Any) -> "Future[Any]":
        future: Future[Any] = Future()
        future.set_result(function(*arguments))
        return future


def killed_a_shared_worker(error: BaseException) -> bool:
    """A worker died, which any of the runs that shared it may have caused."""
    return isinstance(error, BrokenExecutor) or is_instance(error, "distributed", "KilledWorker")


def replacement(broken: Any) -> ProcessPoolExecutor:
    # The standard library offers no public way to read a pool's settings.
    names = ("max_workers", "mp_context", "initializer", "initargs", "max_tasks_per_child")
    return ProcessPoolExecutor(**{name: getattr(broken, f"_{name}") for name in names})


class ClusterWatch:
    """Dask lets a run wait for ever on a cluster that has no workers, or that has closed."""

    def __init__(self, executor: Any) -> None:
        client = getattr(executor, "_client", executor)  # What `get_executor` wraps.
        self._client = client if is_instance(client, "distributed", "Client") else None
        self._checked = time.monotonic()
        self._empty_since = math.inf
        self._warned = False

    def check(self) -> None:
        if self._client is None or (now := time.monotonic()) - self._checked < 1:
            return
        self._checked = now
        try:
            has_workers = self._client.status != "closed" and bool(self._client.nthreads())
        except Exception:  # The scheduler is out of reach; the client closes if it stays so.
            has_workers = False
        self._empty_since = math.inf if has_workers else min(self._empty_since, now)
        if has_workers:
            self._warned = False
        elif self._client.status == "closed":
            raise StoppedError("The Dask cluster was closed.")
        elif now - self._empty_since >= GIVE_UP_SECONDS and not self._expects_workers():
            raise StoppedError("The Dask cluster has no workers left.")
        elif now - self._empty_since >= WARN_SECONDS and not self._warned:
            self._warned = True
            message = "The Dask cluster has no workers. Waiting for one; the runs stay pending."
            warnings.warn(message, DataWarning, stacklevel=2)

    def _expects_workers(self) -> bool:
        """Workers may sit in a queue for hours, so only a cluster object can say that none will."""
        cluster = getattr(self._client, "cluster", None)
        if not is_instance(cluster, "distributed", "SpecCluster") or getattr(
            cluster, "_adaptive", None
        ):
            return True
        workers = list(getattr(cluster, "workers", {}).values())
        return any(worker.status.name not in ("closed", "failed") for worker in workers)
