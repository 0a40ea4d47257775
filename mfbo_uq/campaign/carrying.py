"""Carries the pool and the runs over to a revised definition."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mfbo_uq.campaign.changes import as_told
from mfbo_uq.campaign.checks import check_feasible
from mfbo_uq.campaign.revision import Revision, same_level
from mfbo_uq.errors import InputError
from mfbo_uq.io.tables.candidates import (
    as_frame,
    check_offer,
    gather,
    read_pool,
    warn_left_out,
    widened,
)
from mfbo_uq.io.tables.frames import label_names
from mfbo_uq.io.tables.results import checked_result
from mfbo_uq.io.tables.rows import Row
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import Candidate, Pool, id_text
from mfbo_uq.study.runs import Run, with_formulas
from mfbo_uq.study.specs import Categorical, Descriptors, Design, Integer, Level, Parameter, Real


def carry(
    revision: Revision, old: Definition, pool: Pool | None, runs: Sequence[Run]
) -> tuple[tuple[Definition, Pool | None, list[Run]], list[Row]]:
    """The revised definition, pool and runs, and the results that new candidates bring.

    Nothing that is given is changed.
    """
    new = revision.definition(old, pool, runs)
    for name in ("candidates", "more_candidates"):
        if new.inferred and (table := getattr(revision, name)) is not None:
            frame: Any = as_frame(table)
            revision, new = replace(revision, **{name: frame}), widened(new, frame)
    fills = revision.fills(old, new)
    revised, results = _pool(revision, new, pool, fills)
    if revised is None:
        check_feasible(new)
    arrivals = [*new.names, *new.outcomes, *new.error_columns.values(), *filter(None, [new.id])]
    labels = label_names(pool, runs)
    promoted = {
        n: n if n in labels else cells.match(n, labels) for n in arrivals if n not in old.columns
    }
    mover = _Mover(old, new, revised, fills, {k: v for k, v in promoted.items() if v is not None})
    return (new, revised, with_formulas(new, [mover.moved(run) for run in runs])), results


def _pool(
    revision: Revision, new: Definition, old: Pool | None, fills: Mapping[str, Level]
) -> tuple[Pool | None, list[Row]]:
    if old is None and revision.more_candidates is not None and revision.candidates is None:
        raise InputError("This campaign has no pool to add to. Give the table as candidates.")
    earlier = {}
    if old is not None:  # Runs refer to rows of descriptors, so those keep their numbers.
        kept = [p.name for p in old.definition.descriptors.values() if p in new.parameters]
        earlier = {name: old.descriptors[name] for name in kept}
    if revision.candidates is not None:
        pool, results = gather(revision.candidates, new, earlier)
    elif old is not None:
        pool, results = _same_candidates(old, new, fills, earlier), []
    else:
        return read_pool(None, new)
    if revision.more_candidates is not None:
        more, known = gather(revision.more_candidates, new, pool.descriptors)
        pool, results = _joined(pool, more), results + known
        warn_left_out(more)
    check_offer(pool)
    if revision.candidates is not None:
        warn_left_out(pool)
    return pool, results


def _inputs(definition: Definition) -> list[object]:
    """All that bears on how a design is read, which a plain range does not."""
    return [
        (type(p), p.name, p.log, p.when) if isinstance(p, Real | Integer) else p
        for p in definition.parameters
    ]


def _same_candidates(
    old: Pool, new: Definition, fills: Mapping[str, Level], earlier: Mapping[str, np.ndarray]
) -> Pool:
    before = old.definition
    candidates, costs = _with_payers(old, new)
    if (_inputs(before), before.id) == (_inputs(new), new.id) and not (
        set(old.labels) & {*new.outcomes, *new.error_columns.values()}
    ):
        pool = Pool(new, candidates, costs, old.descriptors)
        pool.packed = old.packed
        return pool
    # Read back as a table, a label can become an input and an input a label.
    columns: dict[str, Any] = {"source": [c.source for c in candidates], "cost": costs}
    columns |= {name: [c.labels.get(name) for c in candidates] for name in old.labels}
    described = []
    for i, p in enumerate(before.parameters):
        values: list[Any] = [c.design[i] for c in candidates]
        if isinstance(p, Descriptors):
            if p.name in new.names:
                described.append(
                    pd.DataFrame(
                        old.descriptors[p.name][[v or 0 for v in values]], columns=list(p.columns)
                    )
                )
        elif p.name in new.names or i not in before.knobs:
            columns[p.name] = values
    for name, value in fills.items():
        header = name if name in columns else cells.match(name, old.labels) or name
        given = columns.get(header, [None] * len(candidates))
        columns[header] = [value if cell is None else cell for cell in given]
    try:
        table = pd.concat([pd.DataFrame(columns, dtype=object), *described], axis=1)
        return gather(table, new, earlier, tiers=False)[0]
    except InputError as error:
        raise InputError(
            f"The candidates no longer fit. Give them anew, or fill a new parameter. {error}"
        ) from None


def _with_payers(old: Pool, new: Definition) -> tuple[list[Candidate], list[float]]:
    """A cost with no source is the target's, so it must be tied to it before the target changes."""
    target, candidates, costs = old.definition.target_source, [], []
    for candidate, cost in zip(old.candidates, old.costs.tolist(), strict=True):
        if target == new.target_source or candidate.source is not None or math.isnan(cost):
            candidates.append(candidate)
            costs.append(cost)
        else:
            candidates += [candidate._replace(source=name) for name in new.source_names]
            costs += [cost if name == target else math.nan for name in new.source_names]
    return candidates, costs


def _joined(pool: Pool, more: Pool) -> Pool:
    """Both pools' candidates. One that is given again takes the place of the old one."""
    name = pool.definition.id

    def key(c: Candidate) -> Hashable:
        return id_text(c.labels[name]) if name else (c.design, frozenset(c.labels.items()))

    designs = {key(c): c.design for c in more.candidates}
    joined = {
        (c.source, key(c)): (c, cost)
        for part in (pool, more)
        for c, cost in zip(part.candidates, part.costs.tolist(), strict=True)
        if designs.get(key(c), c.design) == c.design
    }
    candidates, costs = zip(*joined.values(), strict=True)
    return Pool(pool.definition, candidates, costs, more.descriptors)


@dataclass
class _Mover:
    """`promoted` gives, for each new input, outcome or id, the label that held it so far."""

    old: Definition
    new: Definition
    pool: Pool | None
    fills: Mapping[str, Level]
    promoted: Mapping[str, str]

    def moved(self, run: Run) -> Run:
        old, new = self.old, self.new
        if self._is_same:
            return run
        # Whatever is no longer an input or an outcome stays with the run, as a label.
        facts: dict[str, Any] = dict(run.labels)
        facts |= {name: run.written(name) for name in run.outcomes if name not in old.formulas}
        for name, error in run.errors.items():
            facts[(old.error_columns | new.error_columns).get(name, f"{name} error")] = error
        for name, label in self.promoted.items():
            if label in facts:
                facts[name] = facts.pop(label)
        for i, (name, value) in enumerate(zip(old.names, run.design, strict=True)):
            if i not in old.descriptors and value is not None:
                facts[name] = value
        for name in (*new.names, *new.outcomes):
            if name not in facts and as_told(name) in facts:
                facts[name] = facts.pop(as_told(name))
        try:
            design, results = self._design(run, facts), self._results(facts)
        except InputError as error:
            raise InputError(f"Run {run.run_id} does not fit the revision: {error}.") from None
        unused = [name for name, value in zip(new.names, design, strict=True) if value is None]
        labels = {
            as_told(k) if k in unused or k in new.formulas else k: v
            for k, v in facts.items()
            if k in unused or k not in {*new.names, *new.measured, *new.error_columns.values()}
        }
        return replace(run, design=design, labels=labels, **results)

    @cached_property
    def _is_same(self) -> bool:
        def shape(d: Definition) -> object:
            ignored = {source.name: source.ignores for source in d.sources if source.ignores}
            return _inputs(d), d.outcomes, d.declared, d.id, ignored

        return shape(self.old) == shape(self.new)

    def _results(self, facts: Mapping[str, Level]) -> dict[str, Any]:
        outcomes, censored, errors = {}, {}, {}
        for name in (name for name in self.new.measured if not cells.is_missing(facts.get(name))):
            outcomes[name], sign = checked_result(self.new.outcome(name), facts[name])
            if sign:
                censored[name] = sign
            if not cells.is_missing(error := facts.get(self.new.error_columns.get(name, ""))):
                errors[name] = cells.standard_error(error)
        return {"outcomes": outcomes, "censored": censored, "errors": errors}

    def _design(self, run: Run, facts: dict[str, Level]) -> Design:
        old, new, candidate = self.old, self.new, None
        if self.pool is not None and new.id is not None:
            index = self.pool.named(facts.get(new.id, ""), run.source)
            candidate = None if index is None else self.pool.candidates[index].design
        design = tuple(
            self._value(i, p, run, facts, candidate) for i, p in enumerate(new.parameters)
        )
        absent = new.absent(design, run.source)
        for name in (n for i, n in enumerate(new.names) if design[i] is None and i not in absent):
            raise InputError(
                f"it has no {name!r}. Give its value in the runs so far with "
                f"fill={{{name!r}: ...}} (--fill {name}=...)"
            )
        design = new.blanked(design, run.source)
        placed = new.on_source(design, run.source)
        lacked = old.knobs.keys() - old.knobs_of(run.source).keys()
        implied = [old.names[i] for i in lacked]
        for name, value, target in zip(new.names, design, placed, strict=True):
            if value != target and name in facts and name not in implied:
                raise InputError(
                    f"{run.source} would lack the knob {name!r}, but ran it at {value}"
                )
        return placed

    def _value(
        self, i: int, p: Parameter, run: Run, facts: Mapping[str, Level], candidate: Design | None
    ) -> Any:
        if isinstance(p, Descriptors):
            if candidate is not None:
                return candidate[i]
            if p in self.old.parameters:
                return run.design[self.old.names.index(p.name)]
            raise InputError(f"no candidate has its id, so its {p.name!r} is not known")
        if p.name in facts:
            value = facts[p.name]
            if isinstance(p, Categorical) and (level := same_level(value, p.levels)) is not None:
                return level
            try:
                return cells.parameter_value(p, value)
            except InputError as error:
                raise InputError(f"for {p.name!r}, {error}") from None
        if p.name in self.fills:
            return self.fills[p.name]
        return None if candidate is None else candidate[i]
