"""What a run gave, told to the campaign."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from mfbo_uq.campaign import Campaign
from mfbo_uq.errors import DataWarning, InputError, RowError
from mfbo_uq.io.tables.parser import stated_status
from mfbo_uq.io.tables.rows import column_named
from mfbo_uq.runners.tasks import Arguments, RunResult, RunTask
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import inputs
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Level, fold

_NOTE_LENGTH = 500


def arguments(campaign: Campaign, run: Run) -> Arguments:
    found = Arguments(inputs(campaign._study.definition, campaign._study.pool, run))
    if campaign._study.definition.resumable is not None:
        found["run_id"] = run.run_id
        found |= {} if run.continues is None else {"continues": run.continues}
    found.labels = dict(run.labels)
    return found


def repeat(campaign: Campaign, run: Run, blocks: Mapping[str, Level]) -> Run:
    """A new pending run of the same design on the same source."""
    facts = {"source": run.source, "status": "pending", "note": f"Repeats run {run.run_id}."}
    design = inputs(campaign._study.definition, campaign._study.pool, run)
    campaign.tell({**run.labels, **blocks, **design, **facts})
    return campaign._study.runs[-1]


def record(campaign: Campaign, task: RunTask, result: RunResult, *, by_time: bool) -> Run | None:
    """Tell the result, and return the run; None if someone else has settled it meanwhile."""
    run = campaign._study.runs[task.run_id - 1]
    if run.status != "pending":
        message = f"Run {run.run_id} was told as {run.status} meanwhile, which stands. Here it gave"
        warnings.warn(f"{message} {result.error or result.value}", DataWarning, stacklevel=2)
        return None
    facts: dict[str, Any] = {"run_id": task.run_id}
    if arguments(campaign, run) != task.arguments:  # Its design was edited meanwhile.
        facts |= task.arguments
    if by_time:
        facts["cost"] = result.seconds
    error = result.error
    if error is None:
        try:
            row = _row(campaign._study.definition, result.value) | facts
            # With the inputs beside it, an extra such as "T (max)" is plainly a label.
            named = set(map(fold, row))
            campaign.tell({k: v for k, v in task.arguments.items() if fold(k) not in named} | row)
        except InputError as problem:
            why = str(problem)
            if isinstance(problem, RowError):
                why = f"For {problem.column}, {problem.problem}."
            error = f"The result {cells.shown(result.value)} cannot be used. {why}"
    if error is not None:
        note = "".join(c if c.isprintable() else " " for c in error[:_NOTE_LENGTH])
        campaign.tell({**facts, "status": "failed", "note": note})
    return campaign._study.runs[task.run_id - 1]


def _row(definition: Definition, value: Any) -> dict[str, Any]:
    takes_curves = definition.resumable is not None
    is_curve = takes_curves and isinstance(value, dict) and None not in map(cells.as_number, value)
    if is_curve or not isinstance(value, dict):
        if len(names := definition.sought) > 1:
            raise InputError(f"With several objectives, give each by name: {cells.listing(names)}.")
        value = {names[0]: value}
    curves = [n for n in value if takes_curves and column_named(n, definition.measured)]
    value = {k: str(v) if isinstance(v, dict) and k not in curves else v for k, v in value.items()}
    if _says_failed(definition, value):
        kept = {k: v for k, v in value.items() if k not in definition.outcomes or _is_curve(v)}
        return {"note": "Its status was failed.", **kept, "status": "failed"}
    for name in definition.measured:
        if value.get(name) is not None and cells.is_missing(value[name]):
            raise InputError(f"Its {name} is not a number.")
    return {**value, "status": "completed"}


def _is_curve(cell: Any) -> bool:
    return isinstance(cell, dict) and bool(cell)


def _says_failed(definition: Definition, value: dict[str, Any]) -> bool:
    """A cancelled or excluded run was tried all the same, and would be suggested for ever."""
    with suppress(InputError):  # A solver's own status, such as "converged", says nothing to us.
        return stated_status(value, definition) in ("failed", "cancelled", "excluded")
    return False
