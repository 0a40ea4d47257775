"""What goes to a worker and what comes back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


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
class Task:
    """One attempt at a run. `seconds` is what the attempts before it took."""

    run_id: int
    source: str
    arguments: Arguments
    runner: "Runner"
    timeout: float | None = None
    attempt: int = 1
    seconds: float = 0.0

    def returned(self, value: Any, seconds: float) -> "Outcome":
        return Outcome(self.attempt, self.seconds + seconds, value)

    def failed(self, error: str, seconds: float, details: str = "") -> "Outcome":
        return Outcome(self.attempt, self.seconds + seconds, None, error, details)


@dataclass(frozen=True)
class Outcome:
    """How a run stands after `attempt` attempts, which took `seconds` in all.

    `error` becomes the run's note. `details` are for this user's eyes only, as they name paths.
    """

    attempt: int
    seconds: float
    value: Any = None
    error: str | None = None
    details: str = ""


class Runner:
    """A way to carry out a source's runs. Only `run` is called on the worker."""

    def run(self, task: Task) -> Outcome:
        raise NotImplementedError

    def submitting(self, run_id: int) -> None:
        """The run is about to go to a worker."""

    def recorded(self, run_id: int) -> None:
        """The run's outcome is safe in the campaign."""

    def abandoned(self, run_id: int) -> None:
        """The loop has ended while the run is under way."""


def too_long(timeout: float | None) -> str:
    return f"Ended at the time limit of {timeout:g} s."
