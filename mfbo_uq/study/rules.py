"""Which inputs apply to a design, and which rules it breaks, for many designs at once."""

import graphlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mfbo_uq.errors import InputError
from mfbo_uq.study import cells
from mfbo_uq.study.formula import Columns, Formula, beyond
from mfbo_uq.study.specs import (
    CardinalityConstraint,
    Categorical,
    Constraint,
    Descriptors,
    Design,
    Discrete,
    Fidelity,
    InputConstraint,
    Numeric,
    Outcome,
    OutcomeConstraint,
    Parameter,
)

Rule = InputConstraint | CardinalityConstraint | OutcomeConstraint | Outcome
_TRACE = 0.01  # Less than this share of its range is only a trace of an ingredient.


class Rules:
    """The formulas of a campaign, checked against its parameters.

    Attributes:
        conditions: By input, its `when`, after those that it depends on.
        constraints: The rules on inputs, but for linear ones. A limit on a formula is one, and an
            `Outcome` stands for the rule that its formula is defined.
        cardinalities: `(columns, lower, upper)` for each count that a search keeps by zeros.
        least: By input, the least amount that counts towards a lower limit on such a count.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        constraints: Sequence[Constraint],
        formulas: Mapping[str, Formula],
    ) -> None:
        self.parameters, self.formulas = {p.name: p for p in parameters}, formulas
        self._index = {name: i for i, name in enumerate(self.parameters)}
        self.constraints: list[Rule] = [
            c
            for c in constraints
            if isinstance(c, InputConstraint | CardinalityConstraint)
            or (isinstance(c, OutcomeConstraint) and c.name in formulas)
        ]
        self.constraints += [Outcome(name) for name, f in formulas.items() if f.is_partial]
        self._required = {
            c.formula: Formula(c.formula) for c in constraints if isinstance(c, InputConstraint)
        }
        conditions = {p.name: Formula(p.when) for p in parameters if p.when is not None}
        self.all_formulas = [*conditions.values(), *self._required.values(), *formulas.values()]
        for formula in self.all_formulas:
            self._check(formula)
        self.conditions = {name: conditions[name] for name in _in_order(conditions)}
        counts = [c for c in constraints if isinstance(c, CardinalityConstraint)]
        self.cardinalities = [
            ([self._index[name] for name in c.names], *c.counts)
            for c in counts
            if all([self._can_be_zero(name) for name in c.names])  # noqa: C419  It checks each.
        ]
        self.least = {
            name: _least_amount(self.parameters[name])
            for c in counts
            if c.lower
            for name in c.names
        }
        # Zeros alone settle neither a lower limit nor a count of inputs that may be absent.
        self.searched = [
            c
            for c in self.constraints
            if not isinstance(c, CardinalityConstraint)
            or c.lower
            or conditions.keys() & set(c.names)
        ]
        named = [name for formula in self.all_formulas for name in formula.names]
        named += [name for count in counts for name in count.names]
        self._used = {name: self._index[name] for name in (*named, *conditions)}
        self._levels = {
            name: np.array(p.levels, dtype=object)
            for name in self._used
            if isinstance(p := self.parameters[name], Categorical)
        }

    def _check(self, formula: Formula) -> None:
        unusable = Fidelity | Descriptors
        usable = {name: p for name, p in self.parameters.items() if not isinstance(p, unusable)}
        for name in (name for name in formula.constants if name in self.parameters):
            formula.refuse(f"could mean the input or the number {name}. Write `{name}` or digits")
        for name in formula.names:
            if name not in usable:
                what = "a knob or descriptors" if name in self.parameters else "no input"
                formula.refuse(f"names {name!r}, which is {what}. Use {cells.listing(usable)}")
            levels = getattr(usable[name], "levels", ())
            if name in formula.numbers and any(isinstance(level, str) for level in levels):
                formula.refuse(f"takes the category {name!r} for a number. Use ==, != or in")
        for name, value in formula.levels:
            if not isinstance(p := usable[name], Categorical):
                if isinstance(value, str):
                    formula.refuse(f"compares the number {name!r} with the text {value!r}")
            elif value not in p.levels:
                known = cells.listing(map(repr, p.levels))
                formula.refuse(f"names an unknown level {value!r}. {name!r} has {known}")

    def _can_be_zero(self, name: str) -> bool:
        p = self.parameters.get(name)
        if not isinstance(p, Numeric) or isinstance(p, Fidelity):
            raise InputError(f"A cardinality constraint names {name!r}, which is no numeric input.")
        if p.snap(0) != 0 and p.when is None:
            raise InputError(
                f"A cardinality constraint counts {name!r}, which can never be zero. Let its "
                "range and steps include 0, or leave it out."
            )
        return p.snap(0) == 0

    def columns(self, designs: Sequence[Design]) -> dict[str, np.ndarray]:
        """The inputs that formulas and counts use. A nameless column gives the number of rows."""
        return {"": np.empty(len(designs))} | {
            name: np.array([d[i] for d in designs], object if name in self._levels else float)
            for name, i in self._used.items()
        }

    def decoded(self, rows: Any) -> dict[str, np.ndarray]:
        """The same from encoded rows, where levels are numbered from 0."""
        X = np.asarray(rows, dtype=float)
        columns = {"": np.empty(len(X))} | {name: X[:, i] for name, i in self._used.items()}
        for name, levels in self._levels.items():
            codes = np.rint(np.nan_to_num(columns[name])).astype(int)
            columns[name] = levels.take(codes, mode="clip")
        return columns

    def resolve(
        self, columns: Columns, ignored: Collection[str] = ()
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The columns with blanks for inputs that do not apply, and by input where it does."""
        count = len(next(iter(columns.values())))
        blanked, masks = dict(columns), {}
        for name in dict.fromkeys([*ignored, *self.conditions]):
            is_out = name in ignored
            masks[name] = np.zeros(count, bool) if is_out else self.conditions[name].holds(blanked)
            if name in blanked:
                column = np.asarray(blanked[name])
                blank: Any = np.nan if column.dtype.kind in "biuf" else None
                blanked[name] = np.where(masks[name], column, blank)
        return blanked, masks

    def applies(self, columns: Columns, ignored: Collection[str] = ()) -> np.ndarray:
        applies = np.ones((len(next(iter(columns.values()))), len(self.parameters)), dtype=bool)
        for name, mask in self.resolve(columns, ignored)[1].items():
            applies[:, self._index[name]] = mask
        return applies

    def values(self, name: str, columns: Columns) -> np.ndarray:
        """A formula outcome. It is NaN if it is undefined, or needs an input that is unknown."""
        return self._outcome(name, *self.resolve(columns))[0]

    def _outcome(self, name: str, blanked: Columns, masks: Columns) -> tuple[np.ndarray, Any]:
        """An input whose `when` is false adds nothing: it is zero, or none of its levels."""
        formula, columns, unknown = self.formulas[name], dict(blanked), np.False_
        for used in formula.names:
            column = columns[used]
            if used in masks:
                is_level = used in self._levels and used not in formula.numbers
                column = np.where(masks[used], column, np.array("" if is_level else 0, object))
            columns[used] = column
            unknown = unknown | (column != column)
            if column.dtype == object:
                unknown = unknown | np.equal(column, np.array(None))
        values = formula.values(columns)
        return np.where(np.abs(values) <= cells.MAX_MAGNITUDE, values, np.nan), unknown

    def misses(
        self, columns: Columns, rules: Sequence[Rule]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each rule, how far each design is from meeting it, and the number that it limits."""
        blanked, masks = self.resolve(columns)
        for rule in rules:
            if isinstance(rule, InputConstraint):
                yield (miss := self._required[rule.formula].violation(blanked)), miss
            elif isinstance(rule, CardinalityConstraint):
                yield self._miscount(rule, blanked, masks)
            else:
                values, unknown = self._outcome(rule.name, blanked, masks)
                limits = rule.range if isinstance(rule, Outcome) else rule.limits
                yield beyond(values, *limits) * ~(unknown & np.isnan(values)), values

    def _miscount(
        self, rule: CardinalityConstraint, blanked: Columns, masks: Columns
    ) -> tuple[np.ndarray, np.ndarray]:
        """Any trace counts towards the upper limit, but only a real amount towards the lower."""
        amounts, (lower, upper) = np.abs([blanked[name] for name in rule.names]), rule.counts
        least = np.array([[self.least.get(name, 0.0) * (1 - 1e-9)] for name in rule.names])
        used, present = (amounts > 0).sum(axis=0), (amounts > least).sum(axis=0)
        unknown = sum(np.isnan(blanked[name]) & masks.get(name, True) for name in rule.names)
        miss = np.maximum(used - upper, lower - present - unknown).clip(min=0)
        return miss, np.where(used > upper, used, present)

    def allowed(self, designs: Sequence[Design]) -> np.ndarray:
        allowed = np.ones(len(designs), dtype=bool)
        for miss, _ in self.misses(self.columns(designs), self.constraints):
            allowed &= miss == 0
        return allowed

    def violation(self, rows: np.ndarray) -> np.ndarray:
        """For encoded rows, taken as whole designs whatever their source; 0 where all holds."""
        return np.sum([miss for miss, _ in self.misses(self.decoded(rows), self.searched)], axis=0)


def _least_amount(p: Any) -> float:
    """The smallest listed value or the step, or else 1% of the range. A range may begin lower."""
    if isinstance(p, Discrete):
        return min(abs(value) for value in p.values if value)
    return float(min(p.step or _TRACE * (p.high - p.low), abs(p.snap(0)) or np.inf))


def _in_order(conditions: Mapping[str, Formula]) -> list[str]:
    graph = {name: formula.names for name, formula in conditions.items()}
    try:
        return [name for name in graphlib.TopologicalSorter(graph).static_order() if name in graph]
    except graphlib.CycleError as error:
        circle = " depends on ".join(map(repr, reversed(error.args[1])))
        raise InputError(f"The conditions form a circle: {circle}. Remove one when.") from None
