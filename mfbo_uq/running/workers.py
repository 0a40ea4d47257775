"""Runs in flight on any executor. Only `submit`, `done`, `result` and `cancel` are relied on."""

import time
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Future, ProcessPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

Function = Callable[[dict[str, Any]], Any]


class Arguments(dict[str, Any]):
    """A run's parameters. Its labels can be looked up too, but `**` leaves them out."""

    labels: Mapping[str, Any]

    def __missing__(self, key: str) -> Any:
        return self.labels[key]


class Task(NamedTuple):
    run_id: int
    function: Function
    arguments: Arguments


class Failure(NamedTuple):
    reason: str


def _describe(error: BaseException) -> Failure:
    return Failure(f"{type(error).__name__}: {error}"[:500])


def _evaluate(function: Function, arguments: Arguments, _token: str) -> Any:
    """The token makes each call unique, or Dask would merge replicates into one."""
    try:
        return function(arguments)
    except (Exception, SystemExit) as error:
        return _describe(error)


class _Inline:
    def submit(self, function: Callable[..., Any], *arguments: Any) -> "Future[Any]":
        future: Future[Any] = Future()
        future.set_result(function(*arguments))
        return future


class Workers:
    """One dead worker breaks a whole process pool, and with it every run in flight.

    The pool is then replaced, and those runs are retried one at a time: so only a run that
    kills its worker when alone counts as failed.
    """

    def __init__(self, executor: Any) -> None:
        self._given: Any = _Inline() if executor is None else executor
        self._executor: Any = self._given
        self._flying: list[tuple[Task, Any]] = []
        self._suspects: list[Task] = []
        self._alone = False

    def __len__(self) -> int:
        return len(self._flying) + len(self._suspects)

    @property
    def is_retrying(self) -> bool:
        return self._alone or bool(self._suspects)

    def submit(self, task: Task) -> None:
        call = (_evaluate, task.function, task.arguments, f"{task.run_id}-{uuid.uuid4().hex}")
        try:
            future = self._executor.submit(*call)
        except BrokenExecutor:
            if not isinstance(broken := self._executor, ProcessPoolExecutor):
                raise
            self._release()
            # The standard library offers no public way to read a pool's settings.
            names = ("max_workers", "mp_context", "initializer", "initargs")
            self._executor = ProcessPoolExecutor(**{n: getattr(broken, f"_{n}") for n in names})
            future = self._executor.submit(*call)
        self._flying.append((task, future))

    def wait(self) -> None:
        """Until some run has ended."""
        if self._suspects and not self._flying:
            self._alone = True
            self.submit(self._suspects.pop(0))
        began = time.monotonic()
        while not any(future.done() for _, future in self._flying):
            time.sleep(min(0.005 + (time.monotonic() - began) / 100, 2.0))

    def collect(self, record: Callable[[int, Any], None]) -> None:
        """Pass on the result, or the `Failure`, of each run that has ended."""
        for entry in [entry for entry in self._flying if entry[1].done()]:
            task, future = entry
            try:
                result = future.result()
            except BrokenExecutor as error:
                if not self._alone:
                    self._suspects.append(task)
                    self._flying.remove(entry)
                    continue
                result = _describe(error)
            except (Exception, CancelledError) as error:
                result = _describe(error)
            record(task.run_id, result)
            self._flying.remove(entry)
            self._alone = False

    def close(self) -> None:
        for _, future in self._flying:
            with suppress(Exception):
                future.cancel()
        self._release()

    def _release(self) -> None:
        if self._executor is not self._given:
            self._executor.shutdown(wait=False, cancel_futures=True)
