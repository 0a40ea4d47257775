"""Programs as sources."""

import json
import subprocess
from typing import Any

from mfbo_uq.runners import processes
from mfbo_uq.runners.commands import Command
from mfbo_uq.runners.folders import RunFolder, last_line, read_result, tail
from mfbo_uq.runners.tasks import LostError, RunResult, RunTask, StoppedError, too_long


class Program:
    """Runs a command under a supervisor, in the task's folder."""

    def __init__(self, command: Command) -> None:
        self._command = command

    def __call__(self, task: RunTask) -> RunResult:
        folder, order = task.folder, _order(task)
        assert folder is not None
        values = {**order["input"], "input": folder.input, "run_id": task.run_id}
        values |= {"continues": task.earlier} if task.earlier else {}
        place = {"root": str(folder.path.parent), "command": self._command.filled(values)}
        reply = _ask_supervisor(order | place)
        if "refused" in reply:
            raise StoppedError(f"Run {task.run_id} could not be carried out. {reply['refused']}.")
        return _result(reply, folder)


def earlier_result(task: RunTask) -> RunResult | None:
    """How a program that an earlier loop started for this run has ended, if it has."""
    if task.folder and (record := task.folder.ending(_order(task))):
        return _result(record, task.folder)
    return None


def _order(task: RunTask) -> dict[str, Any]:
    facts = ("run_id", "source", "timeout", "attempt", "seconds")
    design = {**task.arguments.labels, **task.arguments}
    return {"input": design} | {name: getattr(task, name) for name in facts}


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


def _result(record: dict[str, Any], folder: RunFolder) -> RunResult:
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
    return RunResult(record["attempt"], record["seconds"], value, error, details)
