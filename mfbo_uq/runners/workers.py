"""Runs in flight on any executor. Only `submit`, `done`, `result` and `cancel` are relied on."""

import asyncio
import time
import uuid
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from mfbo_uq.runners import executors
from mfbo_uq.runners.tasks import LostError, Outcome, StoppedError, Task


@dataclass
class _Flight:
    task: Task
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
        self._executor: Any = self._given
        self._watch = executors.ClusterWatch(executor)
        self._flying: list[_Flight] = []
        self._waiting: list[_Flight] = []
        self.size = size
        self.fault: StoppedError | None = None

    @property
    def tasks(self) -> list[Task]:
        return [flight.task for flight in self._flying + self._waiting]

    def add(self, task: Task) -> None:
        """A further attempt at a run goes before new runs."""
        self._waiting.insert(0 if task.attempt > 1 else len(self._waiting), _Flight(task))

    def withdraw(self, run_id: int) -> bool:
        """Forget a run unless it has started, and say whether it was forgotten."""
        before = len(self._waiting)
        self._waiting = [flight for flight in self._waiting if flight.task.run_id != run_id]
        return len(self._waiting) < before

    def halt(self, fault: StoppedError) -> None:
        self.fault = self.fault or fault

    def dispatch(self) -> None:
        """Start waiting tasks while there is room."""
        while self._waiting and len(self._flying) < self.size and self.fault is None:
            if self._flying and (self._waiting[0].is_alone or self._flying[0].is_alone):
                return
            flight = self._waiting[0]
            flight.task.runner.submitting(flight.task.run_id)
            try:
                flight.began, flight.job = time.monotonic(), self._submit(flight.task)
            except Exception as error:
                self._blame_executor(flight.task, error)
            else:
                self._flying.append(self._waiting.pop(0))

    def _submit(self, task: Task) -> Any:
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
        while self._flying and not any(flight.job.done() for flight in self._flying):
            self._watch.check()
            if (now := time.monotonic()) - began > most:
                break
            youngest = now - max(flight.began for flight in self._flying)
            time.sleep(min(0.005 + youngest / 200, most))
        return bool(self._flying)

    def collect(self) -> list[tuple[Task, Outcome]]:
        """The runs that have ended since the last call."""
        ended: list[tuple[Task, Outcome]] = []
        for flight in [flight for flight in self._flying if flight.job.done()]:
            try:
                result = flight.job.result()
            except (Exception, asyncio.CancelledError) as error:
                result = error
            except KeyboardInterrupt:  # The worker's own. It must not cost the others' results.
                if not ended:
                    self._flying.remove(flight)
                    raise
                break
            self._flying.remove(flight)
            if outcome := result if isinstance(result, Outcome) else self._judge(flight, result):
                ended.append((flight.task, outcome))
        return ended

    def _judge(self, flight: _Flight, error: BaseException) -> Outcome | None:
        is_shared = executors.killed_a_shared_worker(error)
        if not is_shared and not executors.is_lost(error, flight.job):
            self._blame_executor(flight.task, error)
        elif not flight.is_second_try:
            self._waiting.insert(0, _Flight(flight.task, is_second_try=True, is_alone=is_shared))
        else:
            cause = error if isinstance(error, LostError) else type(error).__name__
            reason = f"Its worker was lost twice: {cause}"
            return flight.task.failed(reason, time.monotonic() - flight.began, str(error))
        return None

    def _blame_executor(self, task: Task, error: BaseException) -> None:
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
        for task in self.tasks:
            with suppress(OSError):
                task.runner.abandoned(task.run_id)
        for flight in self._flying:
            with suppress(Exception):
                flight.job.cancel()
        self._release()

    def _release(self) -> None:
        if self._executor is not self._given:
            self._executor.shutdown(wait=not self._flying, cancel_futures=True)
