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
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, Timeout

from mfbo_uq.io.store import storage
from mfbo_uq.runners import processes
from mfbo_uq.runners.folders import LINE_BYTES, RunFolder, last_line, read_result
from mfbo_uq.runners.processes import POLL_SECONDS

_SHUTDOWN = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGKILL") if hasattr(signal, n)]


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    processes.adopt_orphans()
    order = json.load(sys.stdin)
    try:
        reply = supervise(order)
    except KeyboardInterrupt:
        return
    except OSError as error:
        reply = {"refused": f"{error.filename or 'A file'}: {error.strerror or error}"}
    print(json.dumps(reply))


def supervise(order: dict[str, Any]) -> dict[str, Any]:
    folder = RunFolder(Path(order["root"]), order["run_id"])
    lock = storage.file_lock(folder.lock)
    _take_over(lock, folder, order["timeout"] or math.inf)
    try:
        return folder.ending(order) or _attempt(order, folder)
    finally:
        lock.release()


def _attempt(order: dict[str, Any], folder: RunFolder) -> dict[str, Any]:
    _obey(folder)
    folder.begin(order)
    with _tee(folder.stdout) as (stdout, printed):
        exit_code, seconds = _execute(order["command"], folder, order["timeout"], stdout)
    line = last_line(bytes(printed))
    if exit_code != 0 or read_result(line) is None:
        folder.check_space()  # A failure on a full disk says nothing about the design.
    record = {key: order[key] for key in ("source", "input", "command", "attempt", "timeout")}
    record |= {"seconds": order["seconds"] + seconds, "exit_code": exit_code, "last_line": line}
    with suppress(OSError):  # The loop still gets the record.
        folder.end(record)
    return record


@contextmanager
def _tee(path: Path) -> Iterator[tuple[int, bytearray]]:
    """A pipe into the file. The end of the output is also kept in memory, as the disk may fill."""
    (source, sink), printed = os.pipe(), bytearray()
    # A process left behind may hold the pipe open, so the end is marked and not waited for.
    mark = uuid.uuid4().hex.encode()

    def copy() -> None:
        is_over = b""
        while not is_over:
            chunk, is_over, _ = os.read(source, LINE_BYTES).partition(mark)
            printed.extend(chunk)
            del printed[:-LINE_BYTES]
            with suppress(OSError):
                file.write(chunk)

    with path.open("wb", buffering=0) as file:
        (copier := threading.Thread(target=copy, daemon=True)).start()
        try:
            yield sink, printed
        finally:
            os.write(sink, mark)
            copier.join()
            os.close(sink)
            os.close(source)
            with suppress(OSError):  # A network disk reports that it is full only now.
                file.close()


def _obey(folder: RunFolder) -> None:
    """A file can ask a supervisor to stop on any machine that shares the folder."""
    if folder.stop.exists():
        raise KeyboardInterrupt


def _take_over(lock: BaseFileLock, folder: RunFolder, limit: float) -> None:
    """Wait for a supervisor that an earlier loop left, though no longer than today's time limit."""
    deadline = time.monotonic() + limit
    while time.monotonic() < deadline + POLL_SECONDS:
        with suppress(Timeout):
            lock.acquire(timeout=POLL_SECONDS)
            return
        _obey(folder)
    folder.stop.touch()
    lock.acquire()
    folder.stop.unlink(missing_ok=True)


def _execute(
    command: list[str], folder: RunFolder, limit: float | None, stdout: int
) -> tuple[int | None, float]:
    """The exit code, or None at the limit, and the time. Only a success may leave processes."""
    with folder.stderr.open("wb") as stderr:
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
    began = time.monotonic()
    try:
        exit_code, seconds = processes.wait(child, limit, partial(_obey, folder))
        if exit_code is not None and -exit_code in _SHUTDOWN:
            # If the machine is going down, our turn comes next, and the design is not to blame.
            time.sleep(0.5)
        return exit_code, seconds
    except KeyboardInterrupt:
        import_module("psutil")  # Ending the tree needs it, and the program may finish meanwhile.
        if child.poll() != 0:
            raise
        return 0, time.monotonic() - began
    finally:
        if child.returncode != 0:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            processes.end_tree(os.getpid())
            if hasattr(os, "killpg"):  # Outside Linux, an orphan is known only by its group.
                with suppress(OSError):
                    os.killpg(child.pid, signal.SIGKILL)
