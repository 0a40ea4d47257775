"""What a row says came of a run: its status, outcomes and cost."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from mfbo_uq.errors import RowError
from mfbo_uq.io.tables.designs import Point, read_point
from mfbo_uq.io.tables.rows import Row
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.runs import STATUSES
from mfbo_uq.study.specs import Outcome, fold

_WORDS = {
    "completed": "done, complete, finished, ok, success, successful, succeeded",
    "failed": "fail, failure, error, crashed, crash",
    "cancelled": "canceled, cancel, skipped, not run",
    "pending": "running, in progress, queued, planned, waiting, open, todo, to do",
    "excluded": "exclude",
}
_MEANINGS = {word: status for status in STATUSES for word in (status, *_WORDS[status].split(", "))}
_FRUITLESS = ("failed", "cancelled")
_MAY_BE_FAILURE = ("n/a", "#n/a", "n.a.", "n.d.", "-")


@dataclass(slots=True)
class Result:
    """A row of results, as typed values. None stands for what the row does not say."""

    point: Point
    status: str | None  # Stated, or implied by the outcomes.
    has_status: bool  # Whether the status column is filled in.
    outcomes: dict[str, float]
    censored: dict[str, str]
    errors: dict[str, float]  # Also of results that the row does not repeat.
    cost: float | None
    note: str | None
    may_have_failed: bool  # A mark such as n/a stands for the result.


def read_result(row: Row, definition: Definition, source: str) -> Result:
    point, needed = read_point(row, definition, source), deciding(definition)
    status = read_status(row, definition)
    outcomes, censored = _outcomes(row, definition, status)
    errors = {
        name: row.read(column, cells.standard_error)
        for name, column in definition.error_columns.items()
        if not cells.is_missing(row.values.get(column))
        and (name in outcomes or status not in _FRUITLESS)
    }
    if status in (None, "pending") and any(name in outcomes for name in needed):
        status = "completed"
    note = str(row.values["note"]).strip() if row.has("note") else None
    is_marked = any(fold(row.values.get(n)) in _MAY_BE_FAILURE for n in needed if n not in outcomes)
    has_status, cost = row.has("status"), read_cost(row)
    return Result(point, status, has_status, outcomes, censored, errors, cost, note, is_marked)


def _status(value: Any) -> str:
    return _MEANINGS.get(fold(value)) or cells.choice(value, STATUSES, "status")


def read_status(row: Row, definition: Definition) -> str | None:
    """The status that a row states, in its own column or as "failed" in place of a result."""
    if row.has("status"):
        return row.read("status", _status)
    return "failed" if any(says_failed(row.values.get(n)) for n in definition.sought) else None


def says_failed(value: Any) -> bool:
    return isinstance(value, str) and _MEANINGS.get(fold(value)) == "failed"


def _outcomes(
    row: Row, definition: Definition, status: str | None
) -> tuple[dict[str, float], dict[str, str]]:
    """The results that are filled in, and the signs of bounds. A failed run's may be anything."""
    outcomes, censored = {}, {}
    for name in definition.measured:
        if cells.is_missing(row.values.get(name)):
            continue
        try:
            outcomes[name], sign = row.read(name, partial(checked_result, definition.outcome(name)))
        except RowError:
            if status in _FRUITLESS:
                continue
            raise
        if sign:
            censored[name] = sign
    return outcomes, censored


def checked_result(outcome: Outcome, value: Any) -> tuple[float, str]:
    outcome.check(*(found := cells.result(value)))
    return found


def deciding(definition: Definition) -> list[str]:
    """The outcomes of which one makes a run completed. With several objectives, any will do."""
    return definition.measured if len(definition.objectives) > 1 else definition.sought


def read_cost(row: Row) -> float | None:
    value = row.values.get("cost")
    if cells.is_missing(value):
        return None
    if (cost := cells.as_number(value)) is not None and not 0 <= cost <= cells.MAX_MAGNITUDE:
        raise row.error("cost", f"{cost:g} is {'negative' if cost < 0 else 'not a finite cost'}")
    return row.read("cost", cells.number)
