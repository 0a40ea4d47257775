"""Programs as sources."""

import json
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mfbo_uq.runners import processes
from mfbo_uq.runners.commands import Command
from mfbo_uq.runners.folders import RunFolder, last_line, read_result, tail
from mfbo_uq.runners.tasks import LostError, Outcome, Runner, StoppedError, Task, too_long


class Program(Runner):
    """Runs a command under a supervisor, in a folder under `root` for each run.

    `earlier` has the roots in which an earlier loop left runs, by run.
    """

    def __init__(self, command: Command, root: Path, earlier: Mapping[int, Path]) -> None:
        self._command, self._root, self._earlier = command, root.resolve(), earlier

    def _folder(self, run_id: int) -> RunFolder:
        return RunFolder(self._earlier.get(run_id, self._root), run_id)

    def run(self, task: Task) -> Outcome:
        folder = self._folder(task.run_id)
        design = {**task.arguments.labels, **task.arguments}
        order = {
            "root": str(folder.path.parent),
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
        reply = _ask_supervisor(order)
        if "refused" in reply:
            raise StoppedError(f"Run {task.run_id} could not be carried out. {reply['refused']}.")
        return _outcome(reply, folder)

    def submitting(self, run_id: int) -> None:
        self._folder(run_id).stop.unlink(missing_ok=True)

    def recorded(self, run_id: int) -> None:
        with suppress(OSError):  # The campaign has the result, whatever the folder says.
            self._folder(run_id).mark_recorded()

    def abandoned(self, run_id: int) -> None:
        self._folder(run_id).stop.touch()


def _ask_supervisor(order: dict[str, Any]) -> dict[str, Any]:
    with subprocess.Popen(
        processes.python_command("mfbo_uq.runners.supervisor"),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as supervisor:
        try:
            reply, complaint = supervisor.communicate(json.dumps(order).encode())
        except BaseException:  # The job was cancelled or preempted.
            supervisor.terminate()
            raise
    if reply:
        return json.loads(reply)
    if supervisor.returncode > 0:
        return {"refused": complaint.decode(errors="replace").strip().rpartition("\n")[2]}
    raise LostError("the process that watched the run was ended")


def _outcome(record: dict[str, Any], folder: RunFolder) -> Outcome:
    value, error, line = None, None, record["last_line"]
    if record["exit_code"] is None:
        error = too_long(record["timeout"])
    elif record["exit_code"]:
        said = last_line(tail(folder.stderr)) or line
        error = processes.how_it_ended(record["exit_code"]) + (f": {said}" if said else ".")
    elif (value := read_result(line)) is None:
        error = (
            f"The last line printed is not a number or a JSON object: {line[:200]!r}"
            if line
            else "The program printed no result."
        )
    details = f"Its input and output are in {folder.path}"
    return Outcome(record["attempt"], record["seconds"], value, error, details)
