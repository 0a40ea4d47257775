"""A user's table as typed rows. No raw cell goes further."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from pandas.api.types import is_list_like

from mfbo_uq.errors import InputError, RowError
from mfbo_uq.io.tables import curves, headers, tiers
from mfbo_uq.io.tables.rows import Record, Table
from mfbo_uq.study import Definition, Level, Pool, Row, Run, Study, cells, fold
from mfbo_uq.study.locating import Location, locate
from mfbo_uq.study.pool import id_text
from mfbo_uq.study.specs import Categorical, Descriptors, Fidelity, Parameter

_MAY_BE_FAILURE = ("n/a", "#n/a", "n.a.", "n.d.", "-")


def read_results(table: Table, study: Study, *, overwrite: bool) -> list[Row]:
    """The rows of a table of results."""
    definition, pool = study.definition, study.pool
    takes_curves = definition.resumable is not None
    given = [table] if isinstance(table, Mapping) and takes_curves and _is_curve(table) else table
    are_runs = pool is None and not takes_curves
    records = headers.named_records(given, definition, study.labels, are_runs=are_runs)
    headers.drop_explanations(records, definition)
    records = [record for record in records if not record.is_empty]
    is_alone = isinstance(table, Mapping) and len(records) == 1
    headers.refuse_renamed(records, definition, pool)
    doubt = headers.settle_ids(records, study, overwrite=overwrite)
    waiting: dict[str, set[str]] = {}
    for run in (run for run in study.runs if run.status == "pending" and definition.id):
        waiting.setdefault(id_text(run.labels.get(str(definition.id))), set()).add(run.source)
    records = curves.gathered(tiers.one_result_each(records, study), definition)
    rows = [_read_row(record, study, waiting) for record in records]
    for row in rows:
        row.is_alone = is_alone
    if doubt and rows:
        rows[0].doubts.append(doubt)
    return rows


def _is_curve(told: Mapping[str, Any]) -> bool:
    """Whether the dict is one row that holds a curve, and no table of columns."""
    is_flat = all(isinstance(v, Mapping) or not is_list_like(v) for v in told.values())
    return is_flat and 0 < sum(isinstance(v, Mapping) for v in told.values()) < len(told)


def _read_row(record: Record, study: Study, waiting: Mapping[str, set[str]]) -> Row:
    definition, pool, run = study.definition, study.pool, None
    if record.has("run_id"):
        run = study.runs[record.read("run_id", partial(_run_id, len(study.runs))) - 1]
    before = _continued(record, study, run)
    implied = known.source if (known := run or before) else _pending_on(record, study, waiting)
    source = implied if implied and not record.has("source") else read_source(record, definition)
    ignored = [definition.names.index(name) for name in definition.source(source).ignores]
    row = read_design(record, definition, source, [*ignored, *definition.lacked(source)])
    row = with_results(row, record, definition)
    row.continues, row.curve = before.run_id if before else None, record.curve
    if row.curve is not None and definition.resumable in definition.lacked(source):
        raise record.error("source", f"{source} has no resumable knob, so it gives no curve")
    if run is None:
        row.inputs = {**row.inputs, **_descriptors(record, definition, pool)}
    else:
        row.run_id = run.run_id
        is_marked = any(fold(record.columns.get(n)) in _MAY_BE_FAILURE for n in definition.deciding)
        if is_marked and run.status == "pending" and row.ending(definition) is None:
            row.doubts.append("no result, so the run stays pending. If it failed, say so in status")
    return row


def _continued(record: Record, study: Study, run: Run | None) -> Run | None:
    """The run that a row says it carries on."""
    if study.definition.resumable is None or not record.has_number("continues"):
        return None
    told = record.read("continues", cells.number)
    before = study.runs[int(told) - 1] if not told % 1 and 1 <= told <= len(study.runs) else None
    if run is not None and told != run.continues:
        raise record.error("continues", f"run {run.run_id} does not carry on run {told:g}")
    if run is None and (not before or before.origin == "outside" or before.status != "completed"):
        raise record.error(
            "continues",
            f"run {told:g} is no completed run that this campaign suggested. Leave it blank",
        )
    return before


def _run_id(count: int, value: Any) -> int:
    if (run_id := cells.number(value)) % 1 or not 1 <= run_id <= count:
        raise InputError(
            f"this campaign has no run {cells.shown(value)}. Leave run_id blank for outside data"
        )
    return int(run_id)


def _pending_on(record: Record, study: Study, waiting: Mapping[str, set[str]]) -> str:
    """The source on which the row's id is pending, if there is just one."""
    name, pool = study.definition.id, study.pool
    if not waiting or name is None or pool is None or not record.has(name):
        return ""
    index = pool.named(record.columns[name], None)
    sources = () if index is None else waiting.get(id_text(pool.candidates[index].labels[name]), ())
    return next(iter(sources)) if len(sources) == 1 else ""


def read_source(record: Record, definition: Definition) -> str:
    if len(definition.sources) == 1 and not record.has("source"):
        return definition.target_source
    return record.read(
        "source", partial(cells.choice, known=definition.source_names, what="source")
    )


def read_design(
    record: Record, definition: Definition, source: str | None, unread: Collection[int]
) -> Row:
    """The row's labels and inputs, but for descriptors and those in the places `unread`."""
    inputs = {
        i: record.read(p.name, partial(cells.parameter_value, p))
        for i, p in enumerate(definition.parameters)
        if not (i in unread or isinstance(p, Descriptors) or _is_absent(p, record, definition))
    }
    labels = {
        name: cells.plain(value)
        for name, value in record.columns.items()
        if name not in definition.known_columns and not cells.is_blank(value)
    }
    if definition.id is not None and record.has(definition.id):
        given = cells.plain(record.columns[definition.id])
        labels[definition.id] = int(given) if isinstance(given, float) and not given % 1 else given
    columns = tuple(record.columns)
    return Row(record.place, columns, record.headers, source=source, inputs=inputs, labels=labels)


def _is_absent(p: Parameter, record: Record, definition: Definition) -> bool:
    """Where an input may be left out, n/a leaves it out too, unless that is one of its levels."""
    value = record.columns.get(p.name)
    if not (isinstance(p, Fidelity) or p.name in definition.optional):
        return cells.is_blank(value)
    levels = p.levels if isinstance(p, Categorical) and record.has(p.name) else ()
    return cells.is_missing(value) and cells.match(value, levels) is None


def _descriptors(record: Record, definition: Definition, pool: Pool | None) -> dict[int, Level]:
    """The pool's rows of the descriptors that the row spells out, where no id stands for them."""
    given: dict[int, Level] = {}
    for i, p in definition.descriptors.items() if definition.id is None else ():
        if p.name in definition.optional and not any(map(record.has, p.columns)):
            continue
        values = [record.read(column, _descriptor) for column in p.columns]
        if pool is None or (found := pool.descriptor_row(p.name, values)) is None:
            raise record.error(p.name, "no candidate has these descriptors. Add it to the pool")
        given[i] = found
    return given


def _descriptor(value: Any) -> float:
    return float(value) if isinstance(value, bool) else cells.number(value)


def with_results(row: Row, record: Record, definition: Definition) -> Row:
    """The row with what came of the run. A run that failed may have anything for a result."""
    status, outcomes, censored = _status(record, definition), {}, {}
    is_fruitless = status in ("failed", "cancelled")
    for name in filter(record.has_number, definition.measured):
        try:
            outcomes[name], sign = record.read(
                name, partial(cells.result, definition.outcome(name))
            )
        except RowError:
            if is_fruitless:
                continue
            raise
        if sign:
            censored[name] = sign
    errors = {
        name: record.read(column, cells.standard_error)
        for name, column in definition.error_columns.items()
        if record.has_number(column) and (name in outcomes or not is_fruitless)
    }
    row.status, row.outcomes, row.censored, row.errors = status, outcomes, censored, errors
    row.cost = read_cost(record)
    row.note = str(record.columns["note"]).strip() if record.has("note") else ""
    return row


def _status(record: Record, definition: Definition) -> str | None:
    """The status that a row states, in its own column or as "failed" in place of a result."""
    if record.has("status"):
        return record.read("status", cells.status)
    is_failed = any(cells.says_failed(record.columns.get(name)) for name in definition.sought)
    return "failed" if is_failed else None


def stated_status(result: Mapping[str, Any], definition: Definition) -> str | None:
    """The status that one result states, if any."""
    return _status(headers.named_records([result], definition)[0], definition)


def read_cost(record: Record) -> float | None:
    if not record.has_number("cost"):
        return None
    cost = cells.as_number(record.columns["cost"])
    if cost is not None and not 0 <= cost <= cells.MAX_MAGNITUDE:
        raise record.error("cost", f"{cost:g} is {'negative' if cost < 0 else 'not a finite cost'}")
    return record.read("cost", cells.number)


def read_designs(points: Table, study: Study, source: str) -> list[Location]:
    """The design and the labels of each row of a table to predict.

    Only an id or descriptors are looked up in the pool. Other designs are taken as they stand.
    """
    definition, pool, found = study.definition, study.pool, []
    if definition.id is None and not definition.descriptors:
        study = replace(study, pool=None)
    records = headers.named_records(points, definition, pool.labels if pool else ())
    headers.refuse_renamed(records, definition, pool)
    for record in records:
        row = read_design(record, definition, source, definition.lacked(source))
        row.inputs = {**row.inputs, **_descriptors(record, definition, pool)}
        found.append(locate(study, row))
    return found
