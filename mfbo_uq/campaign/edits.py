"""Small edits, such as one more level or another step, as the arguments of `Campaign.revise`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from mfbo_uq.campaign.space_edits import SpaceEdits, known
from mfbo_uq.errors import InputError
from mfbo_uq.io.importing.hints import Limits, columns_meant
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.objectives import Direction
from mfbo_uq.study.specs import (
    Categorical,
    Constraint,
    Descriptors,
    Discrete,
    Fidelity,
    Integer,
    Level,
    LinearConstraint,
    Numeric,
    OutcomeConstraint,
    Parameter,
    Real,
    Source,
)

T = TypeVar("T")


@dataclass
class Edits:
    """Each edit changes what it names, and leaves the rest of a parameter or a source alone."""

    sources: Mapping[str, float] = field(default_factory=dict)
    noise: Mapping[str, float | None] = field(default_factory=dict)
    reopen: Sequence[str] = ()
    target: str | None = None
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    steps: Mapping[str, float | None] = field(default_factory=dict)
    log: Sequence[str] = ()
    no_log: Sequence[str] = ()
    real: Sequence[str] = ()
    integer: Sequence[str] = ()
    discrete: Mapping[str, Sequence[float]] = field(default_factory=dict)
    fidelity: Mapping[str, float] = field(default_factory=dict)
    fidelity_sources: Mapping[str, Sequence[str]] = field(default_factory=dict)
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    add_levels: Sequence[tuple[str, str]] = ()
    retire_levels: Sequence[tuple[str, str]] = ()
    descriptors: Mapping[str, Sequence[str]] = field(default_factory=dict)
    fill: Mapping[str, str] = field(default_factory=dict)
    retire: Sequence[str] = ()
    objectives: Mapping[str, Direction] = field(default_factory=dict)
    thresholds: Mapping[str, float | None] = field(default_factory=dict)
    limits: Mapping[str, Limits | None] = field(default_factory=dict)
    sums: Mapping[str, Limits | None] = field(default_factory=dict)
    space: SpaceEdits = field(default_factory=SpaceEdits)

    def arguments(self, old: Definition) -> dict[str, Any]:
        everything = [*old.names, *old.source_names, *old.objective_names]
        retire = [known(name, everything, "input, source or objective") for name in self.retire]
        sources = self._sources(old)
        all_sources = list(dict.fromkeys([*old.source_names, *sources]))
        parameters = self._parameters(old, all_sources)
        names = list(dict.fromkeys([*old.names, *parameters]))
        parameters |= self.space.parameters(
            {p.name: _offered(old, p) for p in old.parameters} | parameters
        )
        sources |= self.space.sources({s.name: s for s in old.sources} | sources, names)
        goals = self._objectives(old, retire)
        constraints = self.space.constraints(self._constraints(old, names), names)
        limited = [c.name for c in constraints if isinstance(c, OutcomeConstraint)]
        outcomes = [*goals["objective"], *limited, *old.formulas]
        declared = [outcome for outcome in old.declared if outcome.name in outcomes]
        return {
            "parameters": list(parameters.values()),
            "sources": list(sources.values()),
            "fill": _spelt(self.fill, names),
            "retire": [name for name in retire if name not in old.objective_names],
            "constraints": constraints,
            "outcomes": self.space.outcomes(declared, outcomes),
            "target_source": self.target and known(self.target, all_sources, "source"),
            **goals,
        }

    def _sources(self, old: Definition) -> dict[str, Source]:
        before = dict(zip(old.source_names, old.sources, strict=True))
        changed = {
            name: replace(before[name], cost=cost) if name in before else Source(name, cost)
            for name, cost in _spelt(self.sources, old.source_names).items()
        }
        updates: list[tuple[str, dict[str, Any]]] = [
            *((name, {"noise": noise}) for name, noise in self.noise.items()),
            *((name, {"queryable": True}) for name in self.reopen),
        ]
        for given, update in updates:
            name = known(given, list(before | changed), "source")
            changed[name] = replace((before | changed)[name], **update)
        return changed

    def _parameters(self, old: Definition, sources: Sequence[str]) -> dict[str, Parameter]:
        before = dict(zip(old.names, old.parameters, strict=True))
        names = [*old.names, *(name for name in self.fill if not cells.match(name, old.names))]
        wishes: dict[str, dict[str, Any]] = {}
        for flag in ("ranges", "steps", "discrete", "fidelity", "fidelity_sources"):
            for name, value in _each(getattr(self, flag), names).items():
                wishes.setdefault(name, {})[flag] = value
        for flag in ("log", "no_log", "real", "integer"):
            for name in _each(dict.fromkeys(getattr(self, flag)), names):
                wishes.setdefault(name, {})[flag] = True
        changed: dict[str, Parameter] = {
            name: _numeric(name, before.get(name), wish, sources) for name, wish in wishes.items()
        }
        changed |= {name: Descriptors(name, columns) for name, columns in self.descriptors.items()}
        changed |= self._categories(old, before)
        return {
            n: replace(p, when=before[n].when) if n in before else p for n, p in changed.items()
        }

    def _categories(self, old: Definition, before: Mapping[str, Parameter]) -> dict[str, Parameter]:
        categories = {name: p for name, p in before.items() if isinstance(p, Categorical)}
        offered: dict[str, list[Level]] = {}
        for name, texts in _spelt(self.levels, old.names).items():
            levels = categories[name].levels if name in categories else ()
            offered[name] = [_level(text, levels) for text in texts]
        for is_added, edits in ((True, self.add_levels), (False, self.retire_levels)):
            for given, text in edits:
                name = known(given, list({**categories, **offered}), "category")
                if name not in offered:
                    offered[name] = old.offered(categories[name])
                if not is_added:
                    offered[name].remove(known(text, offered[name], f"level of {name}"))
                    continue
                level = _level(text, categories[name].levels if name in categories else ())
                offered[name] += [] if level in offered[name] else [level]
        described = _spelt(self.space.level_descriptors, list(offered))
        categories = {name: p for name, p in categories.items() if name not in described}
        return {
            name: Categorical(name, levels, descriptors=_by_level(categories.get(name)))
            for name, levels in offered.items()
        }

    def _objectives(self, old: Definition, retire: Sequence[str]) -> dict[str, Any]:
        directions = {goal.name: goal.direction for goal in old.objectives}
        directions |= _spelt(self.objectives, old.outcomes)
        directions = {name: way for name, way in directions.items() if name not in retire}
        thresholds = {
            goal.name: goal.threshold
            for goal in old.objectives
            if directions.get(goal.name) == goal.direction
        } | {known(n, list(directions), "objective"): v for n, v in self.thresholds.items()}
        return {
            "objective": list(directions),
            "direction": list(directions.values()),
            "thresholds": {name: value for name, value in thresholds.items() if value is not None},
        }

    def _constraints(self, old: Definition, names: Sequence[str]) -> list[Constraint]:
        """A limit or a sum takes the place of any on the same columns. None only removes."""
        edits: list[tuple[Any, Limits | None]] = list(_spelt(self.limits, old.outcomes).items())
        for terms, ends in self.sums.items():
            edits.append((dict.fromkeys(columns_meant(terms, names), 1.0), ends))
        constraints = list(old.constraints)
        for subject, ends in edits:
            others = [c for c in constraints if _subject(c) != subject]
            if ends is None and others == constraints:
                shown = subject if isinstance(subject, str) else " + ".join(subject)
                raise InputError(f"There is no limit on {shown} to remove.")
            kind = OutcomeConstraint if isinstance(subject, str) else LinearConstraint
            constraints = others + ([kind(subject, lower=ends[0], upper=ends[1])] if ends else [])
        return constraints


def _subject(constraint: Constraint) -> object:
    return getattr(constraint, "coefficients", None) or getattr(constraint, "name", None)


def _offered(old: Definition, p: Parameter) -> Parameter:
    """As `revise` takes it: a level that is listed is on offer."""
    if not isinstance(p, Categorical) or p.name not in old.retired:
        return p
    return replace(p, levels=old.offered(p), descriptors=_by_level(p))


def _by_level(p: Categorical | None) -> dict[str, dict[Level, float]] | None:
    if p is None or p.descriptors is None:
        return None
    return {
        name: dict(zip(p.levels, column, strict=True)) for name, column in p.descriptors.items()
    }


def _spelt(given: Mapping[str, T], names: Sequence[str]) -> dict[str, T]:
    """With the campaign's spelling of each name that it has already."""
    return {cells.match(name, names) or name: value for name, value in given.items()}


def _each(given: Mapping[str, T], names: Sequence[str]) -> dict[str, T]:
    """For each input that a text stands for. A text that stands for none names a new input."""
    found: dict[str, T] = {}
    for text, value in _spelt(given, names).items():
        try:
            found |= dict.fromkeys(columns_meant(text, names), value)
        except InputError:
            found[text] = value
    return found


def _level(text: str, levels: Sequence[Level]) -> Level:
    """The known level that is spelt so, or else a new one: a number, if the others are."""
    if (same := next((level for level in levels if str(level) == text), None)) is not None:
        return same
    number = cells.plain_number(text)
    if number is None or not levels or any(isinstance(level, str | bool) for level in levels):
        return text
    return int(number) if number.is_integer() else number


def _numeric(
    name: str, old: Parameter | None, wish: Mapping[str, Any], sources: Sequence[str]
) -> Parameter:
    p = old if isinstance(old, Numeric) else None
    log = "log" in wish or (p is not None and p.log and "no_log" not in wish)
    as_range = wish.keys() & {"steps", "real", "integer", "fidelity", "fidelity_sources"}
    if "discrete" in wish or (isinstance(p, Discrete) and not as_range):
        if as_range:
            raise InputError(f"{name!r} cannot both list its values and be a range.")
        values = wish.get("discrete", p.values if isinstance(p, Discrete) else ())
        low, high = wish.get("ranges", (min(values), max(values)))
        kept = [int(v) if v == int(v) else v for v in values if low <= v <= high]
        return Discrete(name, kept, log=log)
    if p is None and "ranges" not in wish:
        raise InputError(
            f"{name!r} is not a numeric input. To add it, give --range {name}=LOW:HIGH."
        )
    low, high = wish["ranges"] if p is None or "ranges" in wish else (p.low, p.high)
    was_whole = isinstance(p, Integer) or (isinstance(p, Fidelity) and p.integer)
    # Whole numbers are often only what `init` saw in the data, so asking for a fraction lifts that.
    has_fraction = any(number % 1 for number in (low, high, wish.get("steps") or 0))
    is_whole = "integer" in wish or (was_whole and "real" not in wish and not has_fraction)
    knob = p if isinstance(p, Fidelity) else None
    if knob is not None or wish.keys() & {"fidelity", "fidelity_sources"}:
        if "steps" in wish or (knob is None and "fidelity" not in wish):
            raise InputError(f"A knob such as {name!r} needs --fidelity, and takes no --step.")
        named = [known(source, sources, "source") for source in wish.get("fidelity_sources", ())]
        target = wish.get("fidelity", knob and knob.target)
        having = named or (knob.sources if knob else None)
        return Fidelity(name, low, high, target=target, log=log, integer=is_whole, sources=having)
    step = wish.get("steps", p.step if isinstance(p, Real | Integer) else None)
    if is_whole:
        return Integer(name, low, high, log=log, step=1 if step is None else step)
    no_step = was_whole and step == 1 and "steps" not in wish
    return Real(name, low, high, log=log, step=None if no_step else step)
