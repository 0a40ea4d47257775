"""Slurm, through a submitit executor that the user brings.

submitit takes a suspended job for a finished one, and waits for ever on a pre-empted one. So
this module reads the job's state itself. submitit asks `sacct`; where a cluster keeps no
accounts, `squeue` is asked instead.
"""

import logging
import os
import shlex
import subprocess
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from mfbo_uq.errors import InputError
from mfbo_uq.runners.executors import is_instance
from mfbo_uq.runners.tasks import LostError, RunResult, StoppedError

_log = logging.getLogger(__name__)

_PAUSED = {
    "SUSPENDED", "STOPPED", "CONFIGURING", "RESIZING", "SIGNALING", "STAGE_OUT", "POWER_UP_NODE",
    "REQUEUE_FED", "REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT", "EXPEDITING", "UPDATE_DB",
}  # fmt: skip
_LIVE = {"PENDING", "READY", "RUNNING", "COMPLETING", "REQUEUED", *_PAUSED}
_CANCELLED = {"CANCELLED", "DEADLINE", "REVOKED"}
_GONE = "GONE"  # Not Slurm's word: the queue no longer knows the job.
# The cluster took the job away, and may or may not requeue it.
_EVICTED = {"PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "LAUNCH_FAILED", "RECONFIG_FAIL"}

SETTLE_SECONDS = 60.0  # For Slurm to requeue a job, or to say how it ended.
REFRESH_SECONDS = 3.0  # Between calls of sacct in that time. Otherwise submitit sets the pace.
LAG_SECONDS = 15.0  # For the result of a job that has ended to show on a network disk.
_MOST_SUBMISSIONS = 10


def parameters(settings: Iterable[str]) -> dict[str, Any]:
    """`NAME=VALUE` texts, in the types that submitit's `update_parameters` takes."""
    found: dict[str, Any] = {}
    for name, equals, text in (setting.partition("=") for setting in settings):
        if not equals:
            raise InputError(f"--slurm-option takes NAME=VALUE, not {name!r}.")
        try:
            found[name] = _value(name, text, found.get(name))
        except ValueError as error:
            raise InputError(f"--slurm-option {name}={text} cannot be used: {error}.") from None
    return found


def _value(name: str, text: str, earlier: Any) -> Any:
    match name.removeprefix("slurm_").removeprefix("local_"), text.lower():
        case "setup" | "teardown", _:
            return [*(earlier or []), text]
        case "srun_args", _:
            return [*(earlier or []), *shlex.split(text)]
        case "additional_parameters", _:
            key, equals, value = text.lstrip("-").partition("=")
            return (earlier or {}) | {key: value if equals else True}
        case "exclusive", "true" | "false" as word:
            return word == "true" or None  # submitit would write --exclusive=False.
        case "use_srun" | "stderr_to_stdout", word:
            if word not in ("true", "false", "1", "0"):
                raise ValueError("give true or false")
            return word in ("true", "1")
        case "mem_gb", _:
            return float(text)
        case "name", _:
            return text
    return int(text) if text.isdecimal() and text == str(int(text)) else text


def on_first_task(function: Callable[..., Any], *arguments: Any) -> Any:
    """Each task of a job calls this. The run is done once, and may use the whole allocation."""
    rank = os.environ.get("SUBMITIT_LOCAL_GLOBALID") or os.environ.get("SLURM_PROCID", "0")
    return function(*arguments) if rank == "0" else None


def _state_in_queue(job_id: str) -> str | None:
    """None if `squeue` cannot say, as when the controller is out of reach."""
    command = ["squeue", "-h", "-t", "all", "-o", "%T", "-j", job_id]
    with suppress(OSError, subprocess.TimeoutExpired):
        reply = subprocess.run(command, capture_output=True, text=True, timeout=60)
        if reply.returncode == 0 or "Invalid job id" in reply.stderr:
            return reply.stdout.strip() or _GONE
    return None


class SlurmExecutor:
    """submitit's executor, with jobs that can be trusted to say when they are done."""

    def __init__(self, executor: Any) -> None:
        self._executor = executor

    def submit(self, *call: Any) -> "SlurmJob":
        return SlurmJob(partial(self._executor.submit, on_first_task, *call))


class SlurmJob:
    """A job that is done only once it has succeeded, or Slurm has said why it has not."""

    def __init__(self, submit: Callable[[], Any]) -> None:
        self._submit, self._submissions = submit, 0
        self._result: RunResult | Exception | None = None
        self._start()

    def _start(self) -> None:
        self._job, self._submissions = self._submit(), self._submissions + 1
        self._state, self._was_evicted = "", False
        self._output: RunResult | Exception | None = None  # What the job has left in this state.
        self._changed_at = self._refreshed_at = self._queried_at = time.monotonic()

    def done(self) -> bool:
        if self._result is None:
            try:
                self._look()
                self._result = self._conclude()
            except Exception as error:
                self._result = error
        return self._result is not None

    def result(self) -> RunResult | Exception | None:
        return self._result

    def cancel(self) -> None:
        with suppress(Exception):  # It may have gone already.
            self._job.cancel()

    def _look(self) -> None:
        job, now = self._job, time.monotonic()
        if self._state in _LIVE | _EVICTED:
            with suppress(AttributeError):  # submitit stops asking about a job it thinks finished.
                job.watcher._finished.discard(job.job_id)
        is_unsettled = self._output is not None or self._state in _EVICTED
        is_due = self._refreshed_at + REFRESH_SECONDS < now
        if is_unsettled and is_due and self._refreshed_at < self._changed_at + SETTLE_SECONDS:
            self._refreshed_at = now
            job.get_info(mode="force")
        if is_unaccounted := (state := job.state) == "UNKNOWN":
            state = self._from_queue(now)
        if (state := state.split()[0].rstrip("+")) != self._state:  # "CANCELLED by 1000"
            self._state, self._changed_at, self._output = state, now, None
            self._was_evicted |= state in _EVICTED
        if self._output is not None or state in _PAUSED:
            return
        has_ended = is_unaccounted and state not in {"UNKNOWN", *_LIVE, *_EVICTED}
        if job.done():
            self._output, self._changed_at = self._read(), now
        elif has_ended and now > self._changed_at + LAG_SECONDS:
            self._output = self._lost()

    def _from_queue(self, now: float) -> str:
        """The state that `squeue` last gave. It is asked less often the longer a state lasts."""
        last = self._state or "UNKNOWN"
        pause = min(max((now - self._changed_at) / 4, REFRESH_SECONDS), SETTLE_SECONDS)
        if now < self._queried_at + pause:
            return last
        state, self._queried_at = _state_in_queue(self._job.job_id), now
        return last if state is None or (state == _GONE and last in _EVICTED) else state

    def _lost(self) -> LostError:
        return LostError(f"job {self._job.job_id} ended as {self._state}, with no result")

    def _read(self) -> RunResult | Exception:
        try:
            return self._job.task(0).result()
        except Exception as error:
            if not is_instance(error, "submitit.core.utils", "UncompletedJobError"):
                raise
            if is_instance(error, "submitit.core.utils", "FailedJobError"):
                raise  # It never got as far as the run.
            return self._lost()

    def _conclude(self) -> RunResult | Exception | None:
        state, output, name = self._state, self._output, f"Slurm job {self._job.job_id}"
        if isinstance(output, RunResult) and output.error is None:
            return output
        if state in _CANCELLED:
            return StoppedError(f"{name} was cancelled ({self._job.state}).")
        is_early = self._refreshed_at < self._changed_at + SETTLE_SECONDS
        if state in _LIVE or (is_early and state in {"UNKNOWN", *_EVICTED}):
            return None
        if state in _EVICTED:
            self.cancel()  # A late requeue would do the run twice.
            if self._submissions == _MOST_SUBMISSIONS:
                return StoppedError(f"{_MOST_SUBMISSIONS} jobs for one run ended as {state}.")
            _log.warning("%s ended as %s, and was not requeued. Submitting it again.", name, state)
            self._start()
            return None
        if isinstance(output, LostError) and state != "COMPLETED":
            self.cancel()  # It gets a second try, and a state that is new to us may not be final.
        elif isinstance(output, LostError) and self._was_evicted:
            return StoppedError(f"{name} was pre-empted, and then left no result.")
        return output
