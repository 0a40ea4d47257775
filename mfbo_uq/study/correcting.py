"""A row about a run on record: its result, or a correction."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mfbo_uq.errors import InputError
from mfbo_uq.study import cells
from mfbo_uq.study.chains import trimmed
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.labels import same_label
from mfbo_uq.study.locating import relocate
from mfbo_uq.study.rows import Row
from mfbo_uq.study.runs import ENDED, Run
from mfbo_uq.study.specs import Design, Fidelity, Numeric, Parameter, Real

if TYPE_CHECKING:
    from mfbo_uq.study.study import Study

CURES = (
    "To correct the run, tell with overwrite=True (--overwrite). To add the row as another run, "
    "tell with replicates=True (--replicates)"
)
_ADJUSTMENT = 0.03  # Up to this share of its range, a setting may just have been rounded by hand.


def applied(
    study: "Study", rows: Sequence[Row], *, overwrite: bool, replicates: bool
) -> tuple[list[Run], list[Row]]:
    """All runs after the rows that name one, and the rows that are left to add."""
    changed: dict[int, Run] = {}
    others = []
    for row in rows:
        if row.run_id is None:
            others.append(row)
            continue
        old = study.runs[row.run_id - 1]
        latest = changed.get(old.run_id, old)
        is_new = old.run_id in changed or _is_another_reading(study.definition, old, row)
        has_ended = {latest.status, row.ending(study.definition)} <= {*ENDED}
        if replicates and not overwrite and is_new and has_ended:
            others.append(_replicate(study, latest, row))
            continue
        run = corrected(study, old, row, overwrite=overwrite)
        if changed.setdefault(run.run_id, run) != run:
            raise row.error(
                "run_id",
                f"run {run.run_id} is here twice, with different results. If it was done twice, "
                "tell with replicates=True (--replicates)",
            )
    if not overwrite:
        _refuse_foreign(study, list(changed.values()))
    return [changed.get(run.run_id, run) for run in study.runs], others


def _is_another_reading(definition: Definition, run: Run, row: Row) -> bool:
    results = row.outcomes.keys() & run.outcomes.keys()
    labels = row.labels.keys() & run.labels.keys()
    return (
        (row.ending(definition) == "failed") != (run.status == "failed")
        or any(row.censored.get(name) != run.censored.get(name) for name in results)
        or not all(cells.same_number(row.outcomes[name], run.outcomes[name]) for name in results)
        or not all(same_label(row.labels[name], run.labels[name]) for name in labels)
    )


def _replicate(study: "Study", run: Run, row: Row) -> Row:
    """The row as outside data, with what it leaves out of the run's design and candidate."""
    design, labels = relocate(study, row, run, settled=True)
    kept = {*row.labels, *(study.pool.labels if study.pool else ())}
    inputs = {i: value for i, value in enumerate(design) if value is not None}
    labels = {k: v for k, v in labels.items() if k in kept}
    return replace(row, inputs=inputs, labels=labels, continues=None)


def _refuse_foreign(study: "Study", told: Sequence[Run]) -> None:
    """Another campaign's sheet has the same run ids as this one's, but other designs."""
    pairs = [(study.runs[run.run_id - 1], run) for run in told]
    asked = [(old, new) for old, new in pairs if old.status == "pending"]
    strange = [old.run_id for old, new in asked if _is_unlike(study.definition, old, new)]
    if len(strange) > max(1, len(asked) / 2):
        raise InputError(
            f"The runs {cells.listing(strange, 5)} differ from what was asked in most inputs, so "
            "this may be another campaign's sheet. To add its rows as outside data, remove the "
            "run_id column. If they were done in place of those runs, tell with overwrite=True "
            "(--overwrite)."
        )


def _is_unlike(definition: Definition, old: Run, new: Run) -> bool:
    if (name := definition.id) in old.labels and old.labels[str(name)] != new.labels.get(str(name)):
        return True
    far = [
        _is_far(p, a, b)
        for p, a, b in zip(definition.parameters, old.design, new.design, strict=True)
        if not isinstance(p, Fidelity) and None not in (a, b)
    ]
    return sum(far) > len(far) / 2


def _is_far(p: Parameter, a: Any, b: Any) -> bool:
    if not isinstance(p, Numeric):
        return bool(a != b)
    scale = math.log if p.log else float
    return abs(scale(a) - scale(b)) > _ADJUSTMENT * (scale(p.high) - scale(p.low))


def corrected(study: "Study", old: Run, row: Row, *, overwrite: bool) -> Run:
    """The run after the row. Only with `overwrite` may a run that has ended change its facts."""
    definition, source = study.definition, row.source or old.source
    settled = old.status != "pending" and not overwrite
    design, labels = relocate(study, row, old, settled=settled or old.continues is not None)
    design = definition.blanked(design, source)
    if source == old.source and design == definition.blanked(old.design, source):
        design = old.design
    # What is on record need not be told again, but a row must say something.
    says_something = row.status or any(name in row.columns for name in definition.measured)
    if not (says_something and old.outcomes and old.status in ("completed", "excluded")):
        check_results(study, row)
    new = _with_results(definition, old, row, overwrite=overwrite)
    new = replace(new, source=source, design=design, labels=labels, note=row.note or old.note)
    new = trimmed(definition, study.runs, new)
    new = replace(new, cost=_cost(study, old, new, row.cost))
    if settled:
        _refuse_conflict(study, old, new, row)
    if design != old.design:
        _refuse_mangled(definition, old, new, row)
    doubt_inputs(definition, row, design, ranges=design != old.design)
    return new


def check_results(study: "Study", row: Row) -> None:
    """Refuse a row that lacks a result which it needs."""
    definition, needed = study.definition, study.definition.deciding
    status, present = row.ending(definition), [name for name in needed if name in row.columns]
    is_unmeasured = status == "completed" and not any(name in row.outcomes for name in needed)
    if is_unmeasured or (status is None and not present):
        raise row.blank((present or needed)[0], "it is blank. Fill in a number")
    if status == "completed" and row.source == definition.target_source:
        for name in (name for name in definition.measured if name not in row.columns):
            if len(definition.objectives) == 1:
                raise row.missing(name)
            for label in [label for label in row.labels if label not in study.labels][:1]:
                row.doubts.append(f"no column {name!r}; {label!r} was kept as a label")


def doubt_inputs(definition: Definition, row: Row, design: Design, *, ranges: bool) -> None:
    for i, name in ((i, definition.names[i]) for i in row.inputs if design[i] is None):
        if name in row.columns and i not in definition.knobs:
            row.doubts.append(f"{name} does not apply, so its value was left out")
    if ranges and (names := definition.outside_ranges(design)):
        row.doubts.append(f"outside the range of {cells.listing(names)}; kept, as old data")


def _with_results(definition: Definition, old: Run, row: Row, *, overwrite: bool) -> Run:
    def merged(kept: Mapping[Any, float], told: Mapping[Any, float]) -> dict[Any, float]:
        """A number that a spreadsheet has merely shortened keeps its digits."""
        same = {k for k in kept.keys() & told.keys() if cells.same_number(told[k], kept[k])}
        return dict(kept) | {k: v for k, v in told.items() if overwrite or k not in same}

    outcomes = merged(old.outcomes, row.outcomes)
    censored = {k: v for k, v in old.censored.items() if k not in row.outcomes} | {**row.censored}
    changed = {
        k
        for k, v in old.outcomes.items()
        if not cells.same_number(outcomes[k], v) or censored.get(k) != old.censored.get(k)
    }
    errors = merged({k: v for k, v in old.errors.items() if k not in changed}, row.errors)
    status = row.ending(definition)
    stays_out = old.status == "excluded" and old.outcomes and not (changed or row.status)
    if status is None or stays_out or (status == "pending" and not overwrite):
        status = old.status
    curve = {} if overwrite and row.curve is not None else dict(old.curve)
    for name, pairs in (row.curve or {}).items():
        kept, told = dict(curve.get(name, ())), dict(pairs)
        curve[name] = tuple(merged(kept, told).items())
    if row.curve is not None and overwrite:  # The old result may be of another setting.
        outcomes = {k: v for k, v in outcomes.items() if k in row.outcomes or k not in row.columns}
        censored = {k: v for k, v in censored.items() if k in outcomes}
    if status == "pending" != old.status:
        outcomes, censored, curve = dict(row.outcomes), dict(row.censored), {}
    errors = {k: v for k, v in errors.items() if k in outcomes}
    return replace(
        old, status=status, outcomes=outcomes, censored=censored, errors=errors, curve=curve
    )


def _cost(study: "Study", old: Run, new: Run, told: float | None) -> float:
    # A cost that is merely the one on record is not a statement: exported runs carry it.
    if told is not None and not cells.same_number(told, old.cost):
        return told
    if old.status == "pending" and old.origin != "outside":  # The planner's expectation.
        same_knobs = study.definition.with_knobs(new.design, old.design) == new.design
        same_price = new.source == old.source and study.price(new) == study.price(old)
        stands = same_knobs and same_price and new.status != "cancelled"
    else:
        is_same = (new.source, new.design, new.labels) == (old.source, old.design, old.labels)
        stands = _is_stated(study, old) or (is_same and "cancelled" not in (new.status, old.status))
    return old.cost if stands else study.price(new)


def _is_stated(study: "Study", run: Run) -> bool:
    """Whether the run's cost was told. What a source cost before a new price is not known."""
    is_repriced = run.run_id < study.definition.priced_from.get(run.source, 0)
    return not is_repriced and run.cost != study.price(run)


def _refuse_mangled(definition: Definition, old: Run, new: Run, row: Row) -> None:
    """A spreadsheet in another locale can turn 12.345678 into 12345678."""
    for p, before, value in zip(definition.parameters, old.design, new.design, strict=True):
        if not isinstance(p, Real) or value in (None, before):
            continue
        if abs(value - (p.low + p.high) / 2) > 2 * (p.high - p.low):
            raise row.error(
                p.name,
                f"{value} is far outside {p.low:g} to {p.high:g}. Check the decimal mark, or tell "
                "it without a run_id",
            )


def _refuse_conflict(study: "Study", old: Run, new: Run, row: Row) -> None:
    definition = study.definition
    facts: list[tuple[str, object, object]] = [
        ("source", old.source, new.source),
        ("status", old.status, new.status),
    ]
    if (name := definition.id) is not None and name in old.labels:
        facts.append((name, old.labels[name], new.labels.get(name)))
    facts += zip(definition.names, old.design, new.design, strict=True)
    facts += [(name, old.written(name), new.written(name)) for name in old.outcomes]
    facts += [(definition.error_columns[k], v, new.errors.get(k)) for k, v in old.errors.items()]
    for name, pairs in old.curve.items():
        readings = dict(new.curve.get(name, ()))
        facts += [(name, value, readings.get(setting, value)) for setting, value in pairs]
    if _is_stated(study, old):
        facts.append(("cost", old.cost, new.cost))
    for column, before, after in facts:
        if before != after:
            raise row.error(
                column, f"run {old.run_id} already has {before!r}, not {after!r}. {CURES}"
            )
