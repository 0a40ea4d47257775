"""Rules, conditions and known outcomes, as the command line gives them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from mfbo_uq.errors import InputError
from mfbo_uq.io.importing.hints import Limits, columns_meant
from mfbo_uq.study import cells
from mfbo_uq.study.specs import (
    CardinalityConstraint,
    Categorical,
    Constraint,
    InputConstraint,
    Level,
    Outcome,
    Parameter,
    Source,
)

T = TypeVar("T")
Described = Mapping[str, Mapping[str, float]]  # By level, and then by column.


def known(name: str, names: Sequence[T], what: str) -> T:
    if (found := cells.match(name, list(dict.fromkeys(names)))) is None:
        raise InputError(f"Unknown {what}: {name!r}. There are {cells.listing(names) or 'none'}.")
    return found


@dataclass
class SpaceEdits:
    """Each field is a flag. A value of None takes back what was set."""

    require: Sequence[str] = ()
    drop_rule: Sequence[str] = ()
    at_most: Mapping[str, int | None] = field(default_factory=dict)
    when: Mapping[str, str | None] = field(default_factory=dict)
    source_ignores: Mapping[str, str | None] = field(default_factory=dict)
    level_descriptors: Mapping[str, Described | None] = field(default_factory=dict)
    outcome_range: Mapping[str, Limits | None] = field(default_factory=dict)
    outcome_error: Mapping[str, str | None] = field(default_factory=dict)
    outcome_formula: Mapping[str, str | None] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def parameters(self, given: Mapping[str, Parameter]) -> dict[str, Parameter]:
        """Those that change."""
        changed: dict[str, Parameter] = {}
        for text, formula in self.when.items():
            for name in columns_meant(text, list(given)):
                changed[name] = replace(given[name], when=formula)
        categories = {n: p for n, p in {**given, **changed}.items() if isinstance(p, Categorical)}
        for text, table in self.level_descriptors.items():
            p = categories[known(text, list(categories), "category")]
            changed[p.name] = replace(p, descriptors=None if table is None else _columns(p, table))
        return changed

    def sources(self, given: Mapping[str, Source], inputs: Sequence[str]) -> dict[str, Source]:
        """Those that change."""
        changed = {}
        for text, names in self.source_ignores.items():
            source = given[known(text, list(given), "source")]
            ignores = () if names is None else columns_meant(names, inputs)
            changed[source.name] = replace(source, ignores=ignores)
        return changed

    def constraints(self, given: Sequence[Constraint], inputs: Sequence[str]) -> list[Constraint]:
        constraints = list(given)
        for formula in self.drop_rule:
            rules = {c.formula: c for c in constraints if isinstance(c, InputConstraint)}
            spelt = {"".join(text.split()): text for text in rules}.get("".join(formula.split()))
            constraints.remove(rules[spelt or known(formula, list(rules), "rule")])
        for rule in map(InputConstraint, self.require):
            constraints += [rule] * (rule not in constraints)
        for text, upper in self.at_most.items():
            names = columns_meant(text, inputs)
            counts = (c for c in constraints if isinstance(c, CardinalityConstraint))
            old = next((c for c in counts if set(c.names) == set(names)), None)
            if old is None and upper is None:
                raise InputError(f"There is no count of {cells.listing(names)} to remove.")
            constraints = [c for c in constraints if c is not old]
            if (lower := old.lower if old else None) is not None or upper is not None:
                constraints.append(CardinalityConstraint(names, lower=lower, upper=upper))
        return constraints

    def outcomes(self, given: Sequence[Outcome], names: Sequence[str]) -> list[Outcome]:
        """`names` are the campaign's outcomes. A formula may add one."""
        fields: dict[str, dict[str, Any]] = {o.name: dict(vars(o)) for o in given}
        for text, formula in self.outcome_formula.items():
            fields[cells.match(text, names) or text] = {"formula": formula}
        for text, ends in self.outcome_range.items():
            low, high = ends or (None, None)
            fields.setdefault(known(text, names, "outcome"), {}).update(low=low, high=high)
        for text, column in self.outcome_error.items():
            fields.setdefault(known(text, names, "outcome"), {}).update(error=column)
        outcomes = (replace(Outcome(name), **values) for name, values in fields.items())
        return [outcome for outcome in outcomes if outcome != Outcome(outcome.name)]


def _columns(p: Categorical, table: Described) -> dict[str, dict[Level, float]]:
    columns: dict[str, dict[Level, float]] = {}
    for level in p.levels:
        if (row := cells.match(level, list(table))) is None:
            raise InputError(f"The descriptors of {p.name!r} miss the level {level!r}. Add a row.")
        for name, value in table[row].items():
            columns.setdefault(name, {})[level] = value
    return columns
