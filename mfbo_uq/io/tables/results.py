"""What a row says came of a run: its status, outcomes and cost."""

from dataclasses import dataclass
from typing import Any

from mfbo_uq.io.tables.designs import Point, read_point
from mfbo_uq.io.tables.rows import Row
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.runs import STATUSES
from mfbo_uq.study.specs import fold

_WORDS = {
    "completed": "done, complete, finished, ok, success, successful, succeeded",
    "failed": "fail, failure, error, crashed, crash",
    "cancelled": "canceled, cancel, skipped, not run",
    "pending": "running, in progress, queued, planned, waiting, open, todo, to do",
    "excluded": "exclude",
}
_MEANINGS = {word: status for status in STATUSES for word in (status, *_WORDS[status].split(", "))}
_MAY_BE_FAILURE = ("n/a", "#n/a", "n.a.", "n.d.", "-")


@dataclass(slots=True)
class Result:
    """A row of results, as typed values. None stands for what the row does not say."""

    point: Point
    status: str | None  # Stated, or implied by the outcomes.
    has_status: bool  # Whether the status column is filled in.
    outcomes: dict[str, float]
    cost: float | None
    note: str | None
    may_have_failed: bool  # A mark such as n/a stands for the result.


def read_result(row: Row, definition: Definition, source: str) -> Result:
    point, needed = read_point(row, definition, source), deciding(definition)
    status = read_status(row, definition)
    outcomes = _outcomes(row, definition, status)
    if status in (None, "pending") and any(name in outcomes for name in needed):
        status = "completed"
    note = str(row.values["note"]).strip() if row.has("note") else None
    is_marked = any(fold(row.values.get(n)) in _MAY_BE_FAILURE for n in needed if n not in outcomes)
    return Result(point, status, row.has("status"), outcomes, read_cost(row), note, is_marked)


def _status(value: Any) -> str:
    return _MEANINGS.get(fold(value)) or cells.choice(value, STATUSES, "status")


def read_status(row: Row, definition: Definition) -> str | None:
    """The status that a row states, in its own column or as "failed" in place of a result."""
    if row.has("status"):
        return row.read("status", _status)
    words = (row.values.get(name) for name in definition.objective_names)
    failed = any(isinstance(w, str) and _MEANINGS.get(fold(w)) == "failed" for w in words)
    return "failed" if failed else None


def _outcomes(row: Row, definition: Definition, status: str | None) -> dict[str, float]:
    """The outcomes that are filled in. Any words will do for those of a run that has none."""
    outcomes = {}
    for name in definition.outcomes:
        value = row.values.get(name)
        is_words = isinstance(value, str) and cells.as_number(value) is None
        if not cells.is_missing(value) and not (is_words and status in ("failed", "cancelled")):
            outcomes[name] = row.read(name, cells.number)
    return outcomes


def deciding(definition: Definition) -> list[str]:
    """The outcomes of which one makes a run completed. With several objectives, any will do."""
    return definition.outcomes if len(definition.objectives) > 1 else definition.objective_names


def read_cost(row: Row) -> float | None:
    value = row.values.get("cost")
    if cells.is_missing(value):
        return None
    if (cost := cells.as_number(value)) is not None and not 0 <= cost <= cells.MAX_MAGNITUDE:
        raise row.error("cost", f"{cost:g} is {'negative' if cost < 0 else 'not a finite cost'}")
    return row.read("cost", cells.number)
