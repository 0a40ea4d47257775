"""Carries the runs over to a revised definition."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mfbo_uq.errors import InputError
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import Pool
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Categorical, Descriptors, Design, Integer, Level, Real

if TYPE_CHECKING:
    from mfbo_uq.study.study import Study


def _as_told(name: str) -> str:
    """The label that keeps a value whose column stays, but no longer takes it."""
    return f"{name} (as told)"


def input_kinds(definition: Definition) -> list[object]:
    """All that bears on how a design is read, which a plain range does not."""
    return [
        (type(p), p.name, p.log, p.when) if isinstance(p, Real | Integer) else p
        for p in definition.parameters
    ]


def _shape(definition: Definition) -> object:
    ignored = {source.name: source.ignores for source in definition.sources if source.ignores}
    return input_kinds(definition), definition.outcomes, definition.declared, definition.id, ignored


def carried(
    study: "Study", new: Definition, pool: Pool | None, fills: Mapping[str, Level]
) -> list[Run]:
    """Each run is taken apart by column and put together anew. What is left over is a label."""
    old, runs = study.definition, []
    if _shape(old) == _shape(new):
        return list(study.runs)
    _check_curves(study, new)
    arrivals = [name for name in new.columns if name not in old.columns]
    promoted = {name: cells.match(name, study.labels) for name in arrivals}
    taken = {*new.names, *new.measured, *new.error_columns.values()}
    for run in study.runs:
        facts = _facts(run, old, new, promoted)
        with cells.about(f"Run {run.run_id} does not fit the revision"):
            design, results = _design(run, old, new, pool, {**fills, **facts}), _results(new, facts)
        unused = {*new.formulas, *(n for n, v in zip(new.names, design, strict=True) if v is None)}
        unused |= set(new.reserved) - set(old.reserved)
        labels = {
            _as_told(k) if k in unused else k: v
            for k, v in facts.items()
            if k in unused or k not in taken
        }
        runs.append(replace(run, design=design, labels=labels, **results))
    return runs


def _check_curves(study: "Study", new: Definition) -> None:
    before, after = (
        [p.name for p in d.knobs.values() if p.resumable] for d in (study.definition, new)
    )
    for run in (run for run in study.runs if run.curve or run.continues is not None):
        if before != after:
            raise InputError(
                f"{before[0]!r} must stay the resumable knob, as run {run.run_id} has a curve "
                "along it, or carries a run on."
            )
        with cells.about(f"Run {run.run_id} does not fit the revision"):
            for name in new.measured:
                for _, value in run.curve.get(name, ()):
                    new.outcome(name).check(value)


def _facts(
    run: Run, old: Definition, new: Definition, promoted: Mapping[str, str | None]
) -> dict[str, Any]:
    """`promoted` gives, for each new column, any label that held it so far."""
    facts: dict[str, Any] = dict(run.labels)
    facts |= {name: run.written(name) for name in run.outcomes if name not in old.formulas}
    for name, error in run.errors.items():
        facts[(old.error_columns | new.error_columns).get(name, f"{name} error")] = error
    for name, label in promoted.items():
        if label in facts:
            facts[name] = facts.pop(str(label))
    for i, (name, value) in enumerate(zip(old.names, run.design, strict=True)):
        if i not in old.descriptors and value is not None:
            facts[name] = value
    for name in (*new.names, *new.outcomes):
        if name not in facts and _as_told(name) in facts:
            facts[name] = facts.pop(_as_told(name))
    return facts


def _results(new: Definition, facts: Mapping[str, Level]) -> dict[str, Any]:
    outcomes, censored, errors = {}, {}, {}
    for name in (name for name in new.measured if not cells.is_missing(facts.get(name))):
        outcomes[name], sign = cells.result(new.outcome(name), facts[name])
        if sign:
            censored[name] = sign
        if not cells.is_missing(error := facts.get(new.error_columns.get(name, ""))):
            errors[name] = cells.standard_error(error)
    return {"outcomes": outcomes, "censored": censored, "errors": errors}


def _design(
    run: Run, old: Definition, new: Definition, pool: Pool | None, facts: Mapping[str, Level]
) -> Design:
    index = pool.named(facts.get(new.id, ""), run.source) if pool and new.id else None
    listed = None if pool is None or index is None else pool.candidates[index].design
    before = dict(zip(old.names, run.design, strict=True))
    values: list[Any] = []
    for i, p in enumerate(new.parameters):
        if p.name in facts and not isinstance(p, Descriptors):
            values.append(_value(p, facts[p.name]))
        elif listed is not None or not isinstance(p, Descriptors):
            values.append(listed and listed[i])
        elif p in old.parameters:
            values.append(before[p.name])
        else:
            raise InputError(f"no candidate has its id, so its {p.name!r} is not known")
    absent = new.absent(tuple(values), run.source)
    for name in (n for i, n in enumerate(new.names) if values[i] is None and i not in absent):
        raise InputError(
            f"it has no {name!r}. Give its value in the runs so far with "
            f"fill={{{name!r}: ...}} (--fill {name}=...)"
        )
    design = list(new.blanked(tuple(values), run.source))
    implied = [old.names[i] for i in old.lacked(run.source)]
    for i, knob in ((i, new.knobs[i]) for i in new.lacked(run.source) if i not in absent):
        if values[i] != knob.target and knob.name not in implied:
            raise InputError(
                f"{run.source} would lack the knob {knob.name!r}, but ran it at {values[i]}"
            )
        design[i] = None if before.get(knob.name) is None else knob.target
    return tuple(design)


def _value(p: Any, value: Level) -> Level:
    if isinstance(p, Categorical) and (level := p.level(value)) is not None:
        return level
    try:
        return cells.parameter_value(p, value)
    except InputError as error:
        raise InputError(f"for {p.name!r}, {error}") from None
