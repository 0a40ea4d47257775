"""What the flags of `init` and `edit` make of a campaign's description."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import click

from mfbo_uq.cli import options
from mfbo_uq.cli.flags import Flags
from mfbo_uq.cli.inputs import INPUT_FLAGS, known, parameter
from mfbo_uq.errors import InputError
from mfbo_uq.io.importing.dataset import Observed, columns_in, columns_meant
from mfbo_uq.io.importing.inference import stated_descriptors
from mfbo_uq.study import Definition, Level, cells, fold, specs
from mfbo_uq.study.objectives import Direction
from mfbo_uq.study.specs import Constraint, Parameter, Source


@dataclass
class Draft:
    """A description while it changes: `init` starts from an empty one, `edit` from a campaign's.

    Each flag changes what it names and nothing else. The value None takes a setting back.
    """

    parameters: dict[str, Parameter] = field(default_factory=dict)
    sources: dict[str, Source] = field(default_factory=dict)
    target: str | None = None
    directions: dict[str, Direction] = field(default_factory=dict)
    thresholds: dict[str, float | None] = field(default_factory=dict)
    constraints: list[Constraint] = field(default_factory=list)
    declared: dict[str, specs.Outcome] = field(default_factory=dict)
    retired_levels: Mapping[str, Sequence[Level]] = field(default_factory=dict)
    blocks: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, old: Definition) -> Self:
        return cls(
            {p.name: p for p in old.parameters},
            {source.name: source for source in old.sources},
            old.target_source,
            {goal.name: goal.direction for goal in old.objectives},
            {goal.name: goal.threshold for goal in old.objectives},
            list(old.constraints),
            {outcome.name: outcome for outcome in old.declared},
            old.retired,
            list(old.blocks),
        )

    @property
    def outcomes(self) -> list[str]:
        limited = [c.name for c in self.constraints if isinstance(c, specs.OutcomeConstraint)]
        formulas = [name for name, outcome in self.declared.items() if outcome.formula]
        return list(dict.fromkeys([*self.directions, *limited, *formulas]))

    def arguments(self) -> dict[str, Any]:
        """What both `Campaign` and its `revise` take."""
        return {
            "parameters": list(self.parameters.values()),
            "sources": list(self.sources.values()),
            "target_source": self.target,
            "objective": list(self.directions),
            "direction": list(self.directions.values()),
            "thresholds": {n: value for n, value in self.thresholds.items() if value is not None},
            "constraints": self.constraints,
            "blocks": self.blocks,
            "outcomes": [o for name, o in self.declared.items() if o != specs.Outcome(name)],
        }

    def edit_results(self, flags: Flags) -> None:
        """Apply the flags for sources and outcomes, which `init` needs before it reads a table."""
        self._edit_sources(flags)
        self._edit_objectives(flags)
        for text, ends in flags["limit"].items():
            self._limit(cells.match(text, self.outcomes) or text, ends)
        for text, chance in flags["chance"].items():
            limits = [c for c in self.constraints if isinstance(c, specs.OutcomeConstraint)]
            name = known(text, [limit.name for limit in limits], "limit")
            changed = {id(c): replace(c, chance=chance) for c in limits if c.name == name}
            self.constraints = [changed.get(id(c), c) for c in self.constraints]
        for text in flags["block"]:
            others = [name for name in self.blocks if fold(name) != fold(text)]
            self.blocks = [] if fold(text) == "none" else [*others, text]
        self.declared = {
            name: self.declared.get(name, specs.Outcome(name)) for name in self.outcomes
        }
        for text, formula in flags["outcome_formula"].items():
            name = cells.match(text, self.outcomes) or text
            self.declared[name] = specs.Outcome(name, formula=formula)
        for text, ends in flags["outcome_range"].items():
            low, high = ends or (None, None)
            _update(self.declared, text, "outcome", low=low, high=high)
        for text, column in flags["outcome_error"].items():
            _update(self.declared, text, "outcome", error=column)

    def edit_inputs(self, flags: Flags, inferred: Mapping[str, Parameter | Observed]) -> None:
        """Add the `inferred` inputs, and apply the flags for inputs and their constraints."""
        before = {**self.parameters, **inferred}
        names = [*before, *(name for name in flags["fill"] if not cells.match(name, list(before)))]
        changes = {n: {"when": getattr(self.parameters.get(n), "when", None)} for n in inferred}
        resumable = {text: True for text in flags["resumable"] if fold(text) != "none"}
        if len(resumable) < len(flags["resumable"]):
            knobs = (n for n, p in self.parameters.items() if getattr(p, "resumable", False))
            resumable = dict.fromkeys(knobs, False) | resumable
        flags = Flags(flags, resumable=resumable)
        for flag in INPUT_FLAGS:
            for text, value in flags[flag].items():
                for name in _inputs_meant(text, [*names, *(n for n in changes if n not in names)]):
                    changes.setdefault(name, {})[flag] = value
        for name, change in changes.items():
            retired = self.retired_levels.get(name, ())
            self.parameters[name] = parameter(name, before.get(name), change, self.sources, retired)
        names = list(self.parameters)
        for text, lacked in flags["source_ignores"].items():
            ignores = columns_meant(lacked, names) if lacked else ()
            _update(self.sources, text, "source", ignores=ignores)
        for text, ends in flags["sum"].items():
            self._limit(dict.fromkeys(columns_meant(text, names), 1.0), ends)
        self._edit_rules(flags)
        for text, upper in flags["at_most"].items():
            self._count(columns_meant(text, names), upper)

    def _edit_sources(self, flags: Flags) -> None:
        for text, cost in flags["source"].items():
            name = cells.match(text, list(self.sources)) or text
            old = self.sources.get(name) or Source(name, 1)
            is_retired = cells.match(name, list(flags["retire"]))  # Only then may it cost nothing.
            self.sources[name] = replace(old, cost=cost, queryable=old.queryable and not is_retired)
        for text, noise in flags["noise"].items():
            _update(self.sources, text, "source", noise=noise)
        for text in flags["reopen"]:
            _update(self.sources, text, "source", queryable=True)
        if "target" in flags:
            self.target = known(flags["target"], list(self.sources), "source")

    def _edit_objectives(self, flags: Flags) -> None:
        for text, direction in _directions(flags).items():
            name = cells.match(text, self.outcomes) or text
            if self.directions.get(name) != direction:
                self.directions[name], self.thresholds[name] = direction, None
        for text in flags["retire"]:
            if retired := cells.match(text, list(self.directions)):
                del self.directions[retired], self.thresholds[retired]
        for text, value in flags["threshold"].items():
            self.thresholds[known(text, list(self.directions), "objective")] = value

    def _limit(self, subject: Any, ends: tuple[float | None, float | None] | None) -> None:
        """Limit an outcome or a sum, in place of any limit that it had."""
        is_sum = isinstance(subject, dict)
        key = "coefficients" if is_sum else "name"
        others = [c for c in self.constraints if getattr(c, key, None) != subject]
        if ends is None and others == self.constraints:
            shown = " + ".join(subject) if is_sum else subject
            raise InputError(f"There is no limit on {shown} to remove.")
        chances = (getattr(c, "chance", None) for c in self.constraints if c not in others)
        kind = (
            specs.LinearConstraint
            if is_sum
            else partial(specs.OutcomeConstraint, chance=next(chances, None))
        )
        self.constraints = others + ([kind(subject, lower=ends[0], upper=ends[1])] if ends else [])

    def _edit_rules(self, flags: Flags) -> None:
        for formula in flags["drop_rule"]:
            rules = {c.formula: c for c in self.constraints if isinstance(c, specs.InputConstraint)}
            spelt = {"".join(text.split()): text for text in rules}.get("".join(formula.split()))
            self.constraints.remove(rules[spelt or known(formula, list(rules), "rule")])
        added = map(specs.InputConstraint, flags["require"])
        self.constraints += [rule for rule in added if rule not in self.constraints]

    def _count(self, names: list[str], upper: int | None) -> None:
        counts = (c for c in self.constraints if isinstance(c, specs.CardinalityConstraint))
        old = next((c for c in counts if set(c.names) == set(names)), None)
        if old is None and upper is None:
            raise InputError(f"There is no count of {cells.listing(names)} to remove.")
        self.constraints = [c for c in self.constraints if c is not old]
        if (lower := old.lower if old else None) is not None or upper is not None:
            self.constraints.append(specs.CardinalityConstraint(names, lower=lower, upper=upper))


def _update(items: dict[str, Any], text: str, what: str, **changes: Any) -> None:
    name = known(text, list(items), what)
    items[name] = replace(items[name], **changes)


def _inputs_meant(text: str, names: Sequence[str]) -> list[str]:
    """A text that stands for no input names a new one, or a list of them."""
    if found := columns_in([text], names, strict=False):
        return found
    parts = re.split(",(?! )", text)
    return [name for part in parts for name in columns_in([part], names, strict=False) or [part]]


def _directions(flags: Flags) -> dict[str, Direction]:
    bare = [way for way in ("minimize", "maximize") if way in flags]
    found: dict[str, Direction] = {}
    for given in flags["objective"]:
        name, _, way = given.rpartition("=")
        try:
            direction = _direction(way if name else "")
        except ValueError:
            if len(bare) != 1:
                raise click.UsageError(
                    f"--objective {given!r} must end in =min, =max or =match:VALUE, or come with "
                    "one of --minimize and --maximize."
                ) from None
            name, direction = given, bare[0]  # A column's name may hold an equals sign.
        if found.setdefault(name, direction) != direction:
            raise click.UsageError(f"--objective gives {name!r} two directions.")
    return found


def _direction(text: str) -> Direction:

    way = text.strip().lower()
    if way in ("min", "max", "minimize", "maximize", "minimise", "maximise"):
        return f"{way[:3]}imize"
    if way.startswith("match:"):
        return specs.Match(options.number(way.removeprefix("match:")))
    raise ValueError(text)


def revision(old: Definition, flags: Flags, pool_columns: list[str]) -> dict[str, Any]:
    """The arguments of `Campaign.revise`, but for its tables."""

    everything = [*old.names, *old.source_names, *old.objective_names]
    retire = [known(name, everything, "input, source or objective") for name in flags["retire"]]
    draft = Draft.of(old)
    draft.edit_results(flags)
    draft.edit_inputs(flags, stated_descriptors(flags["descriptors"], pool_columns))
    given = draft.arguments() | {n: flags[n] for n in ("id", "budget", "top") if n in flags}
    # What no flag touched must not be given again: that would offer its retired levels.
    for kind in ("parameters", "sources"):
        untouched = set(map(id, getattr(old, kind)))
        given[kind] = [item for item in given[kind] if id(item) not in untouched]
    return given | {
        "fill": {cells.match(n, list(draft.parameters)) or n: v for n, v in flags["fill"].items()},
        "retire": [name for name in retire if name not in old.objective_names],
    }
