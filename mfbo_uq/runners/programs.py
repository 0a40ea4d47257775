"""Programs as sources."""

import json
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from mfbo_uq.errors import InputError
from mfbo_uq.runners import processes
from mfbo_uq.runners.commands import Command
from mfbo_uq.runners.folders import RunFolder, last_line
from mfbo_uq.runners.tasks import LostError, Outcome, Runner, StoppedError, Task, too_long


@contextmanager
def claimed(root: Path) -> Iterator[None]:
    """Make the folder of the runs' folders, and keep a second loop out of it."""
    (root / ".locks").mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(root / ".locks" / "loop.lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another mfbo-uq run is at work in {root}.") from None
    with held:
        yield


class Program(Runner):
    """Runs a command under a keeper, in a folder under `root` for each run."""

    def __init__(self, command: Command, root: Path) -> None:
        self._command, self._root = command, root.resolve()

    def run(self, task: Task) -> Outcome:
        folder = RunFolder(self._root, task.run_id)
        design = {**task.arguments.labels, **task.arguments}
        order = {
            "root": str(self._root),
            "run_id": task.run_id,
            "source": task.source,
            "input": design,
            "command": self._command.filled(
                {**design, "input": folder.input, "run_id": task.run_id}
            ),
            "timeout": task.timeout,
            "attempt": task.attempt,
            "seconds": task.seconds,
        }
        reply = _ask_keeper(order)
        if "refused" in reply:
            raise StoppedError(f"Run {task.run_id} could not be carried out. {reply['refused']}.")
        return _outcome(reply, folder)

    def submitting(self, run_id: int) -> None:
        RunFolder(self._root, run_id).stop.unlink(missing_ok=True)

    def recorded(self, run_id: int) -> None:
        RunFolder(self._root, run_id).mark_recorded()

    def abandoned(self, run_id: int) -> None:
        RunFolder(self._root, run_id).stop.touch()


def _ask_keeper(order: dict[str, Any]) -> dict[str, Any]:
    with subprocess.Popen(
        processes.python_command("mfbo_uq.runners.keeper"),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as keeper:
        try:
            reply, complaint = keeper.communicate(json.dumps(order).encode())
        except BaseException:  # The job was cancelled or preempted.
            keeper.terminate()
            raise
    if reply:
        return json.loads(reply)
    if keeper.returncode > 0:
        return {"refused": complaint.decode(errors="replace").strip().rpartition("\n")[2]}
    raise LostError("the process that watched the run was ended")


def _outcome(record: dict[str, Any], folder: RunFolder) -> Outcome:
    value, error, line = None, None, record["last_line"]
    if record["exit_code"] is None:
        error = too_long(record["timeout"])
    elif record["exit_code"]:
        said = last_line(folder.stderr) or line
        error = processes.how_it_ended(record["exit_code"]) + (f": {said}" if said else ".")
    elif (value := read_result(line)) is None:
        error = (
            f"The last line printed is not a number or a JSON object: {line[:200]!r}"
            if line
            else "The program printed no result."
        )
    details = f"Its input and output are in {folder.path}"
    return Outcome(record["attempt"], record["seconds"], value, error, details)


def read_result(line: str) -> float | dict[str, Any] | None:
    with suppress(ValueError):  # Fortran writes 1.5D+03.
        return float(re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", line))
    with suppress(ValueError, RecursionError):
        if isinstance(row := json.loads(line), dict):
            return {k: str(v) if isinstance(v, list | dict) else v for k, v in row.items()}
    return None
