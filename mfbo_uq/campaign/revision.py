"""A revision: what was asked for, and the definition that follows from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import Any, TypeVar

from mfbo_uq.errors import InputError
from mfbo_uq.io.tables.rows import Table
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition, listed
from mfbo_uq.study.objectives import Objective, read_objectives
from mfbo_uq.study.pool import Candidate, Pool
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import (
    Categorical,
    Constraint,
    Level,
    Outcome,
    OutcomeConstraint,
    Parameter,
    Source,
    as_tuple,
)

Named = TypeVar("Named", bound=Parameter | Source)


@dataclass(frozen=True, kw_only=True)
class Revision:
    """The arguments of `Campaign.revise`. What is None stays as it is, but `top` is removed."""

    parameters: Sequence[Parameter] = ()
    sources: Sequence[Source] = ()
    fill: Mapping[str, Any] | None = None
    retire: Sequence[str] = ()
    constraints: Sequence[Constraint] | None = None
    outcomes: Sequence[Outcome] | None = None
    top: int | EllipsisType | None = ...
    candidates: Table | None = None
    more_candidates: Table | None = None
    id: str | None = None
    objective: Any = None
    direction: Any = None
    thresholds: Mapping[str, float] | None = None
    target_source: str | None = None

    def definition(self, old: Definition, pool: Pool | None, runs: Sequence[Run]) -> Definition:
        objectives = self._objectives(old)
        # A known noise is that of the first objective, and says nothing of another.
        same = objectives[0].name == old.objective
        kept = [source if same else replace(source, noise=None) for source in old.sources]
        given = listed(self.parameters, Parameter, "parameters")
        parameters = _merged(old.parameters, given)
        sources = _merged(kept, listed(self.sources, Source, "sources"))
        for name in as_tuple(self.retire, "retire"):
            if (name in parameters) == (name in sources):
                problem = "is both a parameter and" if name in sources else "is no parameter or"
                raise InputError(
                    f"Cannot retire {name!r}: it {problem} a source. This campaign has "
                    f"{cells.listing([*parameters, *sources])}."
                )
            if name in sources:
                sources[name] = replace(sources[name], queryable=False)
            else:
                del parameters[name]
                for key, source in sources.items():
                    sources[key] = replace(source, ignores=[n for n in source.ignores if n != name])
        retired = {k: v for k, v in old.retired.items() if k in parameters}
        for p in (p for p in given if p.name in parameters):
            retired.pop(p.name, None)
            if isinstance(p, Categorical) and (gone := _unlisted(p, old, pool, runs)):
                parameters[p.name], retired[p.name] = _keeping(p, gone, old), gone
        used = {run.source for run in runs}
        repriced = [s.name for s in old.sources if sources[s.name].cost != s.cost]
        constraints = old.constraints if self.constraints is None else self.constraints
        constraints = listed(constraints, Constraint, "constraints")
        limited = [c for c in constraints if isinstance(c, OutcomeConstraint)]
        wanted = {item.name for item in objectives} | {item.name for item in limited}
        declared = [o for o in old.declared if o.name in wanted or o.formula is not None]
        new = Definition(
            parameters=list(parameters.values()),
            sources=list(sources.values()),
            target_source=old.target_source if self.target_source is None else self.target_source,
            objectives=objectives,
            constraints=constraints,
            declared=declared if self.outcomes is None else self.outcomes,
            top=old.top if isinstance(self.top, EllipsisType) else self.top,
            id=old.id if self.id is None else self.id,
            retired=retired,
            priced_from={**old.priced_from, **{s: len(runs) + 1 for s in repriced if s in used}},
            units=old.units,
            inferred=[
                name
                for name, p in zip(old.names, old.parameters, strict=True)
                if name in old.inferred and _extent(p) == _extent(parameters.get(name))
            ],
        )
        if given or self.sources:
            new.check_magnitudes()
        return new

    def _objectives(self, old: Definition) -> tuple[Objective, ...]:
        before = {goal.name: goal for goal in old.objectives}
        given = old.objective_names if self.objective is None else self.objective
        names = (given,) if isinstance(given, str) else as_tuple(given, "objective")
        directions = self.direction
        if directions is None:
            for name in (name for name in names if name not in old.objective_names):
                raise InputError(f"The new objective {name!r} needs a direction.")
            directions = [before[name].direction for name in names]
        goals = read_objectives(names, directions, self.thresholds)
        if self.thresholds is not None:
            return goals
        unchanged = {replace(goal, threshold=None): goal for goal in old.objectives}
        return tuple(unchanged.get(goal, goal) for goal in goals)

    def fills(self, old: Definition, new: Definition) -> dict[str, Level]:
        """The value of each new parameter in the runs so far, where one is given or implied."""
        if not isinstance(self.fill, Mapping | None):
            raise InputError(f"fill must be a dict from parameter to value, not {self.fill!r}.")
        fills: dict[str, Level] = {p.name: p.target for p in new.knobs.values()}
        added: dict[str, Any] = {
            p.name: p
            for i, p in enumerate(new.parameters)
            if (p.name not in old.names or p.name in old.optional) and i not in new.descriptors
        }
        for name, value in (self.fill or {}).items():
            if name not in added:
                raise InputError(f"fill names {name!r}, which is not a parameter being added.")
            try:
                fills[name] = cells.parameter_value(added[name], value)
            except InputError as error:
                raise InputError(f"The fill of {name!r}: {error}.") from None
        return {name: value for name, value in fills.items() if name in added}


def _extent(p: Parameter | None) -> list[object]:
    return [getattr(p, name, None) for name in ("low", "high", "levels", "values")]


def _merged(old: Sequence[Named], given: Sequence[Named]) -> dict[str, Named]:
    names = [item.name for item in given]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{name!r} is given twice. Remove one.")
    return {item.name: item for item in (*old, *given)}


def same_level(value: Level, levels: Sequence[Level]) -> Level | None:
    """The level that is this value, as a text or as a number. Letter case counts."""
    if value in levels:
        return levels[levels.index(value)]
    return next((level for level in levels if str(level).strip() == str(value).strip()), None)


def _unlisted(
    p: Categorical, old: Definition, pool: Pool | None, runs: Sequence[Run]
) -> tuple[Level, ...]:
    """The values that runs, candidates or formulas hold, and the new list of levels lacks."""
    holders: list[Run | Candidate] = [*runs, *(pool.candidates if pool else ())]
    if p.name in old.names:
        i = old.names.index(p.name)
        held = [holder.design[i] for holder in holders if holder.design[i] is not None]
        if isinstance(old.parameters[i], Categorical):
            held += [v for f in old.rules.all_formulas for name, v in f.levels if name == p.name]
    else:
        held = [holder.labels[p.name] for holder in holders if p.name in holder.labels]
    return tuple(value for value in dict.fromkeys(held) if same_level(value, p.levels) is None)


def _keeping(p: Categorical, gone: Sequence[Level], old: Definition) -> Categorical:
    """The parameter with these levels too, described as they were before."""
    levels = (*p.levels, *gone)
    if p.descriptors is None:
        return replace(p, levels=levels)
    before: Any = dict(zip(old.names, old.parameters, strict=True)).get(p.name)
    known = getattr(before, "descriptors", None) or {}
    if not p.descriptors.keys() <= known.keys() or not set(gone) <= set(before.levels):
        raise InputError(
            f"The descriptors of {p.name!r} miss {cells.listing(gone)}, which the campaign still "
            "holds. List and describe every level first, and then retire those."
        )
    descriptors = {
        name: (*column, *(known[name][before.levels.index(level)] for level in gone))
        for name, column in p.descriptors.items()
    }
    return replace(p, levels=levels, descriptors=descriptors)
