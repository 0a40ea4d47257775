"""The small process that watches over one run of a program.

It outlives a loop that is killed: the time limit still holds, and the result still reaches the
run's folder. It reads an order from standard input, and prints a record or why there is none.
"""

import json
import math
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from mfbo_uq.runners import processes
from mfbo_uq.runners.folders import RunFolder, last_line

_POLL_SECONDS = 0.25
_SHUTDOWN = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGKILL") if hasattr(signal, n)]


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    processes.adopt_orphans()
    order = json.load(sys.stdin)
    try:
        reply = keep(order)
    except KeyboardInterrupt:
        return
    except OSError as error:
        reply = {"refused": f"{error.filename or 'A file'}: {error.strerror or error}"}
    print(json.dumps(reply))


def keep(order: dict[str, Any]) -> dict[str, Any]:
    folder, limit = RunFolder(Path(order["root"]), order["run_id"]), order["timeout"] or math.inf
    lock = FileLock(folder.lock)
    _take_over(lock, folder, limit)
    try:
        if (record := folder.ending(order)) is None:
            _obey(folder)
            folder.begin(order["input"])
            began = time.monotonic()
            exit_code = _execute(order["command"], folder, limit)
            record = {key: order[key] for key in ("source", "input", "command", "attempt")} | {
                "seconds": order["seconds"] + time.monotonic() - began,
                "exit_code": exit_code,
                "timeout": order["timeout"],
                "last_line": last_line(folder.stdout),
            }
            folder.end(record)
        return record
    finally:
        lock.release()


def _obey(folder: RunFolder) -> None:
    """A file can ask a keeper to stop on any machine that shares the folder."""
    if folder.stop.exists():
        raise KeyboardInterrupt


def _take_over(lock: FileLock, folder: RunFolder, limit: float) -> None:
    """Wait for a keeper that an earlier loop left, though no longer than today's time limit."""
    deadline = time.monotonic() + limit
    while time.monotonic() < deadline + _POLL_SECONDS:
        with suppress(Timeout):
            lock.acquire(timeout=_POLL_SECONDS)
            return
        _obey(folder)
    folder.stop.touch()
    lock.acquire()
    folder.stop.unlink(missing_ok=True)


def _execute(command: list[str], folder: RunFolder, limit: float) -> int | None:
    """The exit code, or None at the time limit. Only a success may leave processes behind."""
    with folder.stdout.open("wb") as stdout, folder.stderr.open("wb") as stderr:
        child = subprocess.Popen(
            command,
            cwd=folder.path,
            env={**os.environ, "PWD": str(folder.path)},
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
            preexec_fn=processes.die_with_parent if sys.platform == "linux" else None,
        )
    deadline = time.monotonic() + limit
    try:
        while child.poll() is None and (left := deadline - time.monotonic()) > 0:
            _obey(folder)
            with suppress(subprocess.TimeoutExpired):
                child.wait(min(left, _POLL_SECONDS))
        if child.returncode is not None and -child.returncode in _SHUTDOWN:
            # If the machine is going down, our turn comes next, and the design is not to blame.
            time.sleep(0.5)
        return child.returncode
    except KeyboardInterrupt:
        import_module("psutil")  # Ending the tree needs it, and the program may finish meanwhile.
        if child.poll() != 0:
            raise
        return 0
    finally:
        if child.returncode != 0:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            processes.end_tree(os.getpid())
            if hasattr(os, "killpg"):  # Outside Linux, an orphan is known only by its group.
                with suppress(OSError):
                    os.killpg(child.pid, signal.SIGKILL)
