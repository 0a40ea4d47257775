"""Python functions as sources."""

import math
import numbers
import pickle
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mfbo_uq.errors import InputError
from mfbo_uq.io.store import storage
from mfbo_uq.runners import processes
from mfbo_uq.runners.tasks import RunResult, RunTask, StoppedError, too_long

Function = Callable[[dict[str, Any]], Any]
_OUTCOME_BYTES = 65_536


def _plain(value: Any) -> Any:
    """A value that any executor can send back, and that a table's cell can hold."""
    if hasattr(value, "shape"):  # One number in an array or a tensor is that number.
        return value.item() if math.prod(value.shape) == 1 else str(value)
    return value if value is None or isinstance(value, str | numbers.Number) else str(value)


def _cell(value: Any) -> Any:
    """A dict stays one, as it may be a curve."""
    if isinstance(value, Mapping):
        return {_plain(setting): _plain(reading) for setting, reading in value.items()}
    return _plain(value)


def _is_from_submitit(error: BaseException) -> bool:
    """submitit requeues or ends a job by raising, from a signal handler, inside the function."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    module = frame.f_globals.get("__name__")
    return module in ("submitit.core.job_environment", "submitit.local.local")


class Call:
    """Calls the function in the worker's own thread."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def __call__(self, task: RunTask) -> RunResult:
        began = time.perf_counter()
        try:
            value = self.function(task.arguments)
            is_row = hasattr(value, "keys")
            value = {k: _cell(v) for k, v in dict(value).items()} if is_row else _plain(value)
        except (Exception, SystemExit) as error:
            if _is_from_submitit(error):
                raise
            reason = f"{type(error).__name__}: {error}"
            return task.failed(reason, time.perf_counter() - began, traceback.format_exc())
        return task.returned(value, time.perf_counter() - began)


class LimitedCall:
    """Calls a copy of the function in a new process, since only a process can be ended."""

    def __init__(self, function: Function, source: str) -> None:
        import cloudpickle

        try:
            self.copy: bytes = cloudpickle.dumps(Call(function))
        except Exception as error:
            raise InputError(
                f"With a timeout each run has its own process, but the function of {source!r} "
                f"cannot be copied to one: {error}. Open files and connections inside it."
            ) from None

    def __call__(self, task: RunTask) -> RunResult:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "task").write_bytes(pickle.dumps(task))
            storage.reserve(folder / "outcome", _OUTCOME_BYTES)
            child = subprocess.Popen([*processes.python_command(__name__), name])
            try:
                return self._await(child, task, folder)
            finally:
                if child.poll() is None:
                    processes.end_tree(child.pid)
                child.wait()

    def _await(self, child: "subprocess.Popen[bytes]", task: RunTask, folder: Path) -> RunResult:
        # The clock starts once the function's imports are done.
        while child.poll() is None and not (folder / "ready").exists():
            time.sleep(0.01)
        if not (folder / "ready").exists():
            raise StoppedError(f"A new process could not load the function of {task.source!r}.")
        exit_code, seconds = processes.wait(child, task.timeout)
        if (folder / "outcome").exists():
            return pickle.loads((folder / "outcome").read_bytes())
        error = too_long(task.timeout) if exit_code is None else processes.how_it_ended(exit_code)
        return task.failed(error, seconds)


def main() -> None:
    """The process of a `LimitedCall`."""
    processes.die_with_parent()
    processes.adopt_orphans()
    folder = Path(sys.argv[1])
    task = pickle.loads((folder / "task").read_bytes())
    assert isinstance(task.runner, LimitedCall)
    call = pickle.loads(task.runner.copy)  # This runs the function's imports.
    (folder / "ready").touch()
    storage.write_reserved(folder / "outcome", pickle.dumps(call(task)))
