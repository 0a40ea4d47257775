"""The definition that follows from a revision."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from mfbo_uq.errors import InputError
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition, listed
from mfbo_uq.study.objectives import Objective, read_objectives
from mfbo_uq.study.pool import Candidate
from mfbo_uq.study.runs import Run
from mfbo_uq.study.slips import refuse_slips
from mfbo_uq.study.specs import (
    Categorical,
    Constraint,
    Level,
    OutcomeConstraint,
    Parameter,
    Source,
    as_tuple,
)
from mfbo_uq.study.study import Study

Named = TypeVar("Named", bound=Parameter | Source)


def revised(
    study: Study,
    parameters: Sequence[Parameter],
    sources: Sequence[Source],
    retire: Sequence[str],
    objectives: Sequence[Objective],
    **replaced: Any,
) -> Definition:
    """Parameters and sources replace those of their names. Other fields are `replaced` whole."""
    old, given = study.definition, listed(parameters, Parameter, "parameters")
    # A known noise is that of the first objective, and says nothing of another.
    same = objectives[0].name == old.objective
    kept = [source if same else replace(source, noise=None) for source in old.sources]
    inputs, ways = _merged(old.parameters, given), _merged(kept, listed(sources, Source, "sources"))
    for name in as_tuple(retire, "retire"):
        _retire(name, inputs, ways)
    retired = {k: v for k, v in old.retired.items() if k in inputs}
    for p in (p for p in given if p.name in inputs):
        retired.pop(p.name, None)
        if isinstance(p, Categorical) and (gone := _unlisted(p, study)):
            inputs[p.name], retired[p.name] = _keeping(p, gone, old), gone
    used = {run.source for run in study.runs}
    repriced = [s.name for s in old.sources if ways[s.name].cost != s.cost and s.name in used]
    constraints = listed(replaced.get("constraints", old.constraints), Constraint, "constraints")
    limits = [c for c in constraints if isinstance(c, OutcomeConstraint)]
    wanted = {goal.name for goal in objectives} | {limit.name for limit in limits}
    declared = [o for o in old.declared if o.name in wanted or o.formula is not None]
    unchanged = [p.name for p in old.parameters if _extent(p) == _extent(inputs.get(p.name))]
    new = replace(
        old,
        parameters=list(inputs.values()),
        sources=list(ways.values()),
        objectives=objectives,
        retired=retired,
        priced_from={**old.priced_from, **dict.fromkeys(repriced, len(study.runs) + 1)},
        inferred=[name for name in unchanged if name in old.inferred],
        **{"declared": declared, **replaced, "constraints": constraints},
    )
    # A block takes the spelling of the label that it was so far.
    blocks = tuple(cells.match(name, study.labels) or name for name in new.blocks)
    if (old.resumable is None) != (new.resumable is None):  # Part runs are priced in another way.
        new = replace(new, priced_from=dict.fromkeys(sorted(used), len(study.runs) + 1))
    if blocks != new.blocks:
        new = replace(new, blocks=blocks)
    if given or sources:
        new.check_magnitudes()
    refuse_slips(new, old)
    return new


def _retire(name: str, parameters: dict[str, Parameter], sources: dict[str, Source]) -> None:
    if (name in parameters) == (name in sources):
        problem = "is both a parameter and" if name in sources else "is no parameter or"
        raise InputError(
            f"Cannot retire {name!r}: it {problem} a source. This campaign has "
            f"{cells.listing([*parameters, *sources])}."
        )
    if name in sources:
        sources[name] = replace(sources[name], queryable=False)
        return
    del parameters[name]
    for key, source in sources.items():
        sources[key] = replace(source, ignores=[n for n in source.ignores if n != name])


def revised_objectives(
    old: Definition, objective: Any, direction: Any, thresholds: Any
) -> tuple[Objective, ...]:
    """What is None stays as it is. A threshold lasts as long as its objective's direction."""
    before = {goal.name: goal for goal in old.objectives}
    given = old.objective_names if objective is None else objective
    names = (given,) if isinstance(given, str) else as_tuple(given, "objective")
    if direction is None:
        for name in (name for name in names if name not in old.objective_names):
            raise InputError(f"The new objective {name!r} needs a direction.")
        direction = [before[name].direction for name in names]
    goals = read_objectives(names, direction, thresholds)
    unchanged = {replace(goal, threshold=None): goal for goal in old.objectives}
    return tuple(unchanged.get(goal, goal) for goal in goals) if thresholds is None else goals


def read_fills(fill: Any, old: Definition, new: Definition) -> dict[str, Level]:
    """The value of each new parameter in the runs so far, where one is given or implied."""
    if not isinstance(fill, Mapping | None):
        raise InputError(f"fill must be a dict from parameter to value, not {fill!r}.")
    added: dict[str, Any] = {
        p.name: p
        for i, p in enumerate(new.parameters)
        if (p.name not in old.names or p.name in old.optional) and i not in new.descriptors
    }
    fills: dict[str, Level] = {p.name: p.target for p in new.knobs.values() if p.name in added}
    for name, value in (fill or {}).items():
        if name not in added:
            raise InputError(f"fill names {name!r}, which is not a parameter being added.")
        with cells.about(f"The fill of {name!r}"):
            fills[name] = cells.parameter_value(added[name], value)
    return fills


def _extent(p: Parameter | None) -> list[object]:
    return [getattr(p, name, None) for name in ("low", "high", "levels", "values")]


def _merged(old: Sequence[Named], given: Sequence[Named]) -> dict[str, Named]:
    names = [item.name for item in given]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{name!r} is given twice. Remove one.")
    return {item.name: item for item in (*old, *given)}


def _unlisted(p: Categorical, study: Study) -> tuple[Level, ...]:
    """The values that runs, candidates or formulas hold, and the new list of levels lacks."""
    old, pool = study.definition, study.pool
    holders: list[Run | Candidate] = [*study.runs, *(pool.candidates if pool else ())]
    if p.name in old.names:
        i = old.names.index(p.name)
        held = [holder.design[i] for holder in holders if holder.design[i] is not None]
        if isinstance(old.parameters[i], Categorical):
            held += [v for f in old.rules.all_formulas for name, v in f.levels if name == p.name]
    else:
        held = [holder.labels[p.name] for holder in holders if p.name in holder.labels]
    return tuple(value for value in dict.fromkeys(held) if p.level(value) is None)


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
