"""Starting helper processes, and ending a process with all that it started."""

import ctypes
import json
import math
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_GRACE_SECONDS = 2.0
POLL_SECONDS = 0.25


def wait(
    child: "subprocess.Popen[bytes]",
    limit: float | None,
    check: Callable[[], object] = lambda: None,
) -> tuple[int | None, float]:
    """The exit code, or None at the time limit, and the seconds that the process ran for.

    A long gap between two looks means that the job was suspended, and does not count.
    """
    seconds = 0.0
    while child.poll() is None and (left := (limit or math.inf) - seconds) > 0:
        began = time.monotonic()
        check()
        with suppress(subprocess.TimeoutExpired):
            child.wait(min(left, POLL_SECONDS))
        seconds += min(time.monotonic() - began, 4 * POLL_SECONDS)
    return child.returncode, seconds


def python_command(module: str) -> list[str]:
    """The command that calls a module's `main` in a new interpreter with this one's imports."""
    code = f"import json, sys; sys.path[:] = json.loads(sys.argv.pop(1)); import {module} as m"
    paths = [os.path.abspath(path) for path in sys.path]
    return [sys.executable, "-P", "-c", f"{code}; m.main()", json.dumps(paths)]


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, value, 0, 0, 0)


def adopt_orphans() -> None:
    """On Linux, a process that detaches itself from its parent stays in this one's tree."""
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)


def die_with_parent() -> None:
    _prctl(_PR_SET_PDEATHSIG, getattr(signal, "SIGKILL", 0))


def end_tree(pid: int) -> None:
    """End a process and its descendants, but never the caller.

    They are asked first, so that a launcher such as mpirun can end what it started elsewhere.
    """
    import psutil

    def is_alive(process: psutil.Process) -> bool:
        with suppress(psutil.Error):
            return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
        return False

    seen: set[psutil.Process] = set()
    began = time.monotonic()
    with suppress(psutil.Error):
        root = psutil.Process(pid)
        while (waited := time.monotonic() - began) < 3 * _GRACE_SECONDS:
            tree = {root, *root.children(recursive=True)} if is_alive(root) else set()
            alive = {p for p in tree | seen if p.pid != os.getpid() and is_alive(p)}
            if not alive:
                return
            for process in alive:
                with suppress(psutil.Error):
                    if waited > _GRACE_SECONDS:
                        process.kill()
                    elif process not in seen:
                        process.terminate()
            seen |= alive
            time.sleep(0.02)


def how_it_ended(exit_code: int) -> str:
    if exit_code >= 0:
        return f"Exit code {exit_code}"
    with suppress(ValueError):
        return f"Killed by {signal.Signals(-exit_code).name}"
    return f"Killed by signal {-exit_code}"
