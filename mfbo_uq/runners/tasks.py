"""What goes to a worker and what comes back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfbo_uq.runners.folders import RunFolder


class StoppedError(RuntimeError):
    """The loop cannot go on. What was recorded is kept, and unfinished runs stay pending."""


class LostError(RuntimeError):
    """An attempt vanished without an outcome, perhaps through no fault of its design."""


class Arguments(dict[str, Any]):
    """A run's parameters. Its labels can be looked up too, but `**` leaves them out."""

    labels: Mapping[str, Any]

    def __missing__(self, key: str) -> Any:
        return self.labels[key]


@dataclass(frozen=True)
class RunTask:
    """One attempt at a run. A worker calls `runner` with it.

    `seconds` is what the attempts before it took. Only a program's run has a `folder`, and
    `earlier` is that of the run which it carries on.
    """

    run_id: int
    source: str
    arguments: Arguments
    runner: "Runner"
    timeout: float | None = None
    folder: RunFolder | None = None
    earlier: Path | None = None
    attempt: int = 1
    seconds: float = 0.0

    def returned(self, value: Any, seconds: float) -> "RunResult":
        return RunResult(self.attempt, self.seconds + seconds, value)

    def failed(self, error: str, seconds: float, details: str = "") -> "RunResult":
        return RunResult(self.attempt, self.seconds + seconds, None, error, details)


@dataclass(frozen=True)
class RunResult:
    """How a run stands after `attempt` attempts, which took `seconds` in all.

    `error` becomes the run's note. `details` are for this user's eyes only, as they name paths.
    """

    attempt: int
    seconds: float
    value: Any = None
    error: str | None = None
    details: str = ""


Runner = Callable[[RunTask], RunResult]


def too_long(timeout: float | None) -> str:
    return f"Ended at the time limit of {timeout:g} s."
