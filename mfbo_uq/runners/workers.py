"""Runs under way on any executor. Only `submit`, `done`, `result` and `cancel` are relied on."""

import asyncio
import time
import uuid
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from mfbo_uq.runners import executors, slurm
from mfbo_uq.runners.tasks import LostError, RunResult, RunTask, StoppedError


@dataclass
class _Slot:
    task: RunTask
    job: Any = None
    is_second_try: bool = False
    is_alone: bool = False
    began: float = field(default_factory=time.monotonic)


class Workers:
    """Keeps up to `size` tasks on an executor, and tells its failures from the runs' own.

    A run that vanishes with its worker gets a second try, alone if it shared that worker. Only
    if it vanishes again has it failed. Any other error of the executor is a `fault`: nothing
    more is started, and the run gets no outcome.
    """

    def __init__(self, executor: Any, size: int) -> None:
        self._given: Any = executors.Inline() if executor is None else executor
        if hasattr(executor, "update_parameters"):
            self._given = slurm.SlurmExecutor(executor)
        self._executor: Any = self._given
        self._watch = executors.ClusterWatch(executor)
        self._running: list[_Slot] = []
        self._waiting: list[_Slot] = []
        self.size = size
        self.fault: StoppedError | None = None

    @property
    def tasks(self) -> list[RunTask]:
        return [slot.task for slot in self._running + self._waiting]

    @property
    def waiting(self) -> list[RunTask]:
        return [slot.task for slot in self._waiting]

    def add(self, task: RunTask, *, first: bool = False) -> None:
        self._waiting.insert(0 if first else len(self._waiting), _Slot(task))

    def withdraw(self, run_id: int) -> bool:
        """Forget a run unless it has started, and say whether it was forgotten."""
        before = len(self._waiting)
        self._waiting = [slot for slot in self._waiting if slot.task.run_id != run_id]
        return len(self._waiting) < before

    def halt(self, fault: StoppedError) -> None:
        self.fault = self.fault or fault

    def dispatch(self) -> None:
        """Start waiting tasks while there is room."""
        while self._waiting and len(self._running) < self.size and self.fault is None:
            if self._running and (self._waiting[0].is_alone or self._running[0].is_alone):
                return
            slot = self._waiting[0]
            if slot.task.folder:
                slot.task.folder.stop.unlink(missing_ok=True)
            try:
                slot.began, slot.job = time.monotonic(), self._submit(slot.task)
            except Exception as error:
                self._blame_executor(slot.task, error)
            else:
                self._running.append(self._waiting.pop(0))

    def _submit(self, task: RunTask) -> Any:
        call = (executors.carry_out, task, f"{task.run_id}-{uuid.uuid4().hex}")
        try:
            return self._executor.submit(*call)
        except BrokenExecutor:
            if not isinstance(broken := self._executor, ProcessPoolExecutor):
                raise
            self._release()
            self._executor = executors.replacement(broken)
            return self._executor.submit(*call)

    def wait(self, most: float) -> bool:
        """Wait until some run has ended, or for `most` seconds. False if none is under way."""
        began = time.monotonic()
        while self._running and not any(slot.job.done() for slot in self._running):
            self._watch.check()
            if (now := time.monotonic()) - began > most:
                break
            youngest = now - max(slot.began for slot in self._running)
            time.sleep(min(0.005 + youngest / 200, most))
        return bool(self._running)

    def collect(self) -> list[tuple[RunTask, RunResult]]:
        """The runs that have ended since the last call."""
        ended: list[tuple[RunTask, RunResult]] = []
        for slot in [slot for slot in self._running if slot.job.done()]:
            try:
                result = slot.job.result()
            except (Exception, asyncio.CancelledError) as error:
                result = error
            except KeyboardInterrupt:  # The worker's own. It must not cost the others' results.
                if not ended:
                    self._running.remove(slot)
                    raise
                break
            self._running.remove(slot)
            if not isinstance(result, RunResult):
                result = self._handle_error(slot, result)
            if result is not None:
                ended.append((slot.task, result))
        return ended

    def _handle_error(self, slot: _Slot, error: BaseException) -> RunResult | None:
        is_shared = executors.killed_a_shared_worker(error)
        if not is_shared and not isinstance(error, LostError):
            self._blame_executor(slot.task, error)
        elif not slot.is_second_try:
            self._waiting.insert(0, _Slot(slot.task, is_second_try=True, is_alone=is_shared))
        else:
            cause = error if isinstance(error, LostError) else type(error).__name__
            reason = f"Its worker was lost twice: {cause}"
            return slot.task.failed(reason, time.monotonic() - slot.began, str(error))
        return None

    def _blame_executor(self, task: RunTask, error: BaseException) -> None:
        if isinstance(error, StoppedError):
            return self.halt(error)
        fault = StoppedError(
            f"The executor was closed, or it cancelled run {task.run_id}."
            if isinstance(error, CancelledError | asyncio.CancelledError)
            else f"The executor could not carry out run {task.run_id}. "
            f"{type(error).__name__}: {str(error).rstrip('.')}."
        )
        fault.__cause__ = error
        self.halt(fault)

    def close(self) -> None:
        for folder in (task.folder for task in self.tasks if task.folder):
            with suppress(OSError):
                folder.stop.touch()
        for slot in self._running:
            with suppress(Exception):
                slot.job.cancel()
        self._release()

    def _release(self) -> None:
        if self._executor is not self._given:
            self._executor.shutdown(wait=not self._running, cancel_futures=True)
