"""What a campaign is about. It is immutable: a revision makes a new one."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar, get_args

import numpy as np

from mfbo_uq.errors import InputError
from mfbo_uq.study import cells
from mfbo_uq.study.formula import Columns, Formula
from mfbo_uq.study.objectives import Objective
from mfbo_uq.study.rules import Rules
from mfbo_uq.study.specs import (
    MAX_PARAMETERS,
    MAX_SOURCES,
    CardinalityConstraint,
    Categorical,
    Constraint,
    Descriptors,
    Design,
    Fidelity,
    Level,
    LinearConstraint,
    Numeric,
    Outcome,
    OutcomeConstraint,
    Parameter,
    Real,
    Source,
    as_tuple,
    check_distinct,
    check_name,
    fold,
    whole,
)

RESERVED = ("run_id", "source", "status", "cost", "note")
MAX_CONSTRAINTS = 100_000
MAX_BLOCKS = 10
_MOST = {"parameters": MAX_PARAMETERS, "sources": MAX_SOURCES}
_ROUND_OFF = 1e-8
_TWO_DIGITS = 0.005  # The most that rounding to two digits moves a part, as a share of the whole.
T = TypeVar("T")


def listed(items: Iterable[T], kind: Any, what: str) -> tuple[T, ...]:
    names = " or ".join(option.__name__ for option in get_args(kind) or [kind])
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise InputError(f"{what} must be a list of {names}, not {items!r}.")
    items = as_tuple(items, f"The {what}", _MOST.get(what, MAX_CONSTRAINTS))
    for item in items:
        if not isinstance(item, kind):
            raise InputError(f"{what} must be a list of {names}, but holds {item!r}.")
    return items


def _with(design: Design, values: Mapping[int, Any]) -> Design:
    return tuple(values.get(i, old) for i, old in enumerate(design)) if values else design


@dataclass(frozen=True, kw_only=True)
class Definition:
    """The parameters, sources, objectives and constraints, checked against each other.

    Attributes:
        declared: The `Outcome`s that were given. `outcome` has one for every name.
        top: How many of a pool's best candidates are sought, if not just the best.
        id: The pool's column that names a candidate. Runs and candidates hold it as a label.
        blocks: The labels, such as a plate, by which runs share an offset.
        retired: By parameter, the levels that stay in its `levels` for the sake of past runs,
            but are no longer offered.
        priced_from: By source, the first `run_id` at its present price, if that was revised.
        inferred: The inputs whose range or levels are only those seen in the pool, and so grow
            with it.
        units: By column, the unit in which files gave it, and the factor from the number that was
            written to the one that is kept: 1, or 0.01 for percentages that are kept as fractions.
    """

    parameters: Sequence[Parameter]
    sources: Sequence[Source]
    target_source: str
    objectives: Sequence[Objective]
    constraints: Sequence[Constraint] = ()
    declared: Sequence[Outcome] = ()
    top: int | None = None
    id: str | None = None
    blocks: tuple[str, ...] = ()
    retired: Mapping[str, Sequence[Level]] = field(default_factory=dict)
    priced_from: Mapping[str, int] = field(default_factory=dict)
    inferred: Sequence[str] = field(default=(), compare=False)
    units: Mapping[str, tuple[str, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        kinds = {"parameters": Parameter, "sources": Source, "constraints": Constraint}
        for name, kind in kinds.items():
            object.__setattr__(self, name, listed(getattr(self, name), kind, name))
        object.__setattr__(self, "declared", listed(self.declared, Outcome, "outcomes"))
        for name, most in _MOST.items():
            if not 1 <= (count := len(getattr(self, name))) <= most:
                raise InputError(f"A campaign needs 1 to {most} {name}, not {count}.")
        self._check_columns()
        self._check_sources()
        self._check_outcomes()
        self._check_blocks()
        if len(resumable := [p.name for p in self.knobs.values() if p.resumable]) > 1:
            raise InputError(f"Only one knob can be resumable, not {cells.listing(resumable)}.")
        if len(self.knobs) == len(self.parameters):
            raise InputError("A campaign needs a parameter to choose, besides its Fidelity knobs.")
        numeric = [p.name for i, p in self.numeric.items() if i not in self.knobs]
        for name in (name for c in self.linear for name in c.coefficients if name not in numeric):
            raise InputError(
                f"A linear constraint names {name!r}, which is not one of the numeric "
                f"parameters: {', '.join(numeric) or 'there are none'}."
            )
        for name in (n for n in self.rules.conditions for c in self.linear if n in c.coefficients):
            raise InputError(
                f"A linear constraint names {name!r}, which applies only sometimes. Write the "
                "rule as an InputConstraint, or let the input be zero in place of its when."
            )
        for name in self.retired:
            p = dict(zip(self.names, self.parameters, strict=True)).get(name)
            if not isinstance(p, Categorical) or not self.offered(p):
                raise InputError(f"{name!r} has no level left to offer.")

    def _check_columns(self) -> None:
        if self.id is not None:
            check_name(self.id, "the id column")
        limited = [name for name in self.outcomes if name not in self.objective_names]
        own = [*self.names, *self.objective_names, *limited, *filter(None, [self.id])]
        own += self.error_columns.values()
        own += [column for p in self.descriptors.values() for column in p.columns]
        for name in (name for name in own if fold(name) in self.reserved):
            reserved = ", ".join(self.reserved)
            raise InputError(f"The column name {name!r} is reserved, as are {reserved}. Rename it.")
        derived = [f"{outcome}_{moment}" for outcome in self.outcomes for moment in ("mean", "std")]
        # Columns may differ by case alone (T and t); `match` then needs the exact spelling.
        name, count = Counter(name.strip() for name in (*own, *derived)).most_common(1)[0]
        if count > 1:
            raise InputError(f"Two columns are named {name!r}. Rename one.")

    def _check_blocks(self) -> None:
        object.__setattr__(self, "blocks", as_tuple(self.blocks, "The blocks", MAX_BLOCKS))
        check_distinct(self.blocks, "The blocks")
        for name in self.blocks:
            check_name(name, "a block")
            if fold(name) in map(fold, (*self.known_columns, *self.names, *self.source_names)):
                raise InputError(
                    f"{name!r} cannot be a block, as the campaign already uses that name. A block "
                    "is a column of labels, such as a plate, that is neither chosen nor measured."
                )

    def _check_sources(self) -> None:
        check_distinct(self.source_names, "The sources")
        known = f"The sources are {', '.join(self.source_names)}."
        if self.target_source not in self.source_names:
            raise InputError(f"Unknown target_source {self.target_source!r}. {known}")
        if not self.source(self.target_source).queryable:
            raise InputError(f"The target source {self.target_source!r} must be queryable.")
        for knob in self.knobs.values():
            for name in (name for name in knob.sources or () if name not in self.source_names):
                raise InputError(
                    f"The knob {knob.name!r} names an unknown source {name!r}. {known}"
                )
        inputs = [name for i, name in enumerate(self.names) if i not in self.knobs]
        for source in (source for source in self.sources if source.ignores):
            if source.name == self.target_source:
                raise InputError(f"The target source {source.name!r} cannot ignore an input.")
            for name in (name for name in source.ignores if name not in inputs):
                raise InputError(
                    f"{source.name!r} ignores {name!r}, which is not one of the inputs "
                    f"{cells.listing(inputs)}. A knob lists its own sources."
                )
            if len(source.ignores) == len(inputs):
                raise InputError(f"{source.name!r} ignores every input. Leave it one.")

    def _check_outcomes(self) -> None:
        for name, count in Counter(outcome.name for outcome in self.declared).items():
            if count > 1:
                raise InputError(f"The outcome {name!r} is described twice. Join the two.")
            if name not in self.outcomes:
                raise InputError(
                    f"The outcome {name!r} is neither an objective nor limited. This campaign "
                    f"has {cells.listing(self.outcomes)}."
                )
        if not self.measured:
            raise InputError("Every outcome is a formula, so there is nothing to measure.")
        if self.top is not None:
            object.__setattr__(self, "top", whole(self.top, 1, "top"))
            if len(self.objectives) > 1:
                raise InputError("top ranks candidates by one objective, not by several.")

    def check_magnitudes(self) -> None:
        """Refuse numbers that no table could tell. A saved campaign opens without this check."""
        sizes = {p.name: max(-p.low, p.high) for p in self.numeric.values()}
        for p in (p for p in self.parameters if isinstance(p, Categorical) and p.descriptors):
            sizes[p.name] = np.abs(list(p.descriptors.values())).max()
        for name, size in [*sizes.items(), *((s.name, s.cost) for s in self.sources)]:
            if size > cells.MAX_MAGNITUDE:
                raise InputError(
                    f"{name!r} has a number beyond {cells.MAX_MAGNITUDE:g}, the most that is "
                    "supported. Use larger units."
                )

    @cached_property
    def names(self) -> list[str]:
        return [p.name for p in self.parameters]

    @cached_property
    def source_names(self) -> list[str]:
        return [source.name for source in self.sources]

    @cached_property
    def objective_names(self) -> list[str]:
        return [objective.name for objective in self.objectives]

    @cached_property
    def outcomes(self) -> list[str]:
        """The objectives, then each limited column, then any other formula."""
        limited = [c.name for c in self.constraints if isinstance(c, OutcomeConstraint)]
        return list(dict.fromkeys([*self.objective_names, *limited, *self.formulas]))

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        return {o.name: Formula(o.formula) for o in self.declared if o.formula is not None}

    @cached_property
    def measured(self) -> list[str]:
        """The outcomes that are not formulas."""
        return [name for name in self.outcomes if name not in self.formulas]

    @cached_property
    def sought(self) -> list[str]:
        """What a result without a name could be: the measured objectives, or else any outcome."""
        return [name for name in self.objective_names if name in self.measured] or self.measured

    @cached_property
    def deciding(self) -> list[str]:
        """The outcomes of which one makes a run completed. With several objectives, any will do."""
        return self.measured if len(self.objectives) > 1 else self.sought

    @cached_property
    def reported(self) -> list[str]:
        """The columns in which a source says how a run ended."""
        return [*self.measured, *self.error_columns.values(), "status", "cost", "note"]

    @cached_property
    def error_columns(self) -> dict[str, str]:
        """By outcome, the column of its standard errors, if it has one."""
        return {o.name: o.error for o in self.declared if o.error is not None}

    def outcome(self, name: str) -> Outcome:
        return next((o for o in self.declared if o.name == name), None) or Outcome(name)

    @property
    def reserved(self) -> tuple[str, ...]:
        return RESERVED if self.resumable is None else (*RESERVED, "continues")

    @cached_property
    def columns(self) -> list[str]:
        """The headers that mean something in a table of results, but for descriptors' columns."""
        inputs = [p.name for p in self.parameters if not isinstance(p, Descriptors)]
        results = [*self.outcomes, *self.error_columns.values()]
        return [*self.reserved, *filter(None, [self.id]), *inputs, *results]

    @cached_property
    def descriptor_columns(self) -> set[str]:
        return {column for p in self.descriptors.values() for column in p.columns}

    @cached_property
    def known_columns(self) -> set[str]:
        """The headers that are not labels."""
        return {*self.columns, *self.descriptor_columns}

    @cached_property
    def numeric(self) -> dict[int, Numeric]:
        return {i: p for i, p in enumerate(self.parameters) if isinstance(p, Numeric)}

    @cached_property
    def knobs(self) -> dict[int, Fidelity]:
        return {i: p for i, p in enumerate(self.parameters) if isinstance(p, Fidelity)}

    @cached_property
    def resumable(self) -> int | None:
        """The place of the knob along which a run can be carried on."""
        return next((i for i, p in self.knobs.items() if p.resumable), None)

    @cached_property
    def scatter(self) -> dict[int, float]:
        """By place, the standard deviation of each input that has one."""
        return {i: p.scatter for i, p in self.numeric.items() if isinstance(p, Real) and p.scatter}

    @cached_property
    def descriptors(self) -> dict[int, Descriptors]:
        return {i: p for i, p in enumerate(self.parameters) if isinstance(p, Descriptors)}

    @cached_property
    def linear(self) -> list[LinearConstraint]:
        return [c for c in self.constraints if isinstance(c, LinearConstraint)]

    @cached_property
    def limits(self) -> list[OutcomeConstraint]:
        """The limits on measured outcomes. One on a formula is among the `rules`."""
        limits = (c for c in self.constraints if isinstance(c, OutcomeConstraint))
        return [limit for limit in limits if limit.name not in self.formulas]

    @cached_property
    def rules(self) -> Rules:
        return Rules(self.parameters, self.constraints, self.formulas)

    @cached_property
    def ingredients(self) -> list[Sequence[str]]:
        """The groups of inputs of which only so many may be other than zero."""
        return [c.names for c in self.constraints if isinstance(c, CardinalityConstraint)]

    @cached_property
    def optional(self) -> set[str]:
        """The inputs that may be blank in a run."""
        lacked = (self.names[i] for source in self.source_names for i in self.lacked(source))
        return {*self.rules.conditions, *(n for s in self.sources for n in s.ignores), *lacked}

    @cached_property
    def has_blanks(self) -> bool:
        """Whether some input does not always apply."""
        return bool(self.rules.conditions) or any(source.ignores for source in self.sources)

    def absent(self, design: Design, source: str | None = None) -> frozenset[int]:
        """The places of the inputs that do not apply. Most designs are like an earlier one."""
        if not self.has_blanks:
            return frozenset()
        places, known = self._cases
        if (key := (source, *(design[i] for i in places))) not in known:
            applies = self.applies(self.rules.columns([design]), source)[0]
            known[key] = frozenset(np.flatnonzero(~applies).tolist())
        return known[key]

    @cached_property
    def _cases(self) -> tuple[list[int], dict[Design, frozenset[int]]]:
        names = {name for formula in self.rules.conditions.values() for name in formula.names}
        return [i for i, name in enumerate(self.names) if name in names], {}

    def applies(self, columns: Columns, source: str | None = None) -> np.ndarray:
        """`n x parameters`: which inputs apply, by `when` and by what the source ignores."""
        return self.rules.applies(columns, () if source is None else self.source(source).ignores)

    def blanked(self, design: Design, source: str | None = None) -> Design:
        """With None for each input that does not apply, and each knob that the source lacks."""
        return _with(design, dict.fromkeys([*self.absent(design, source), *self.lacked(source)]))

    def all_blanked(self, designs: Sequence[Design], source: str | None = None) -> list[Design]:
        if not self.has_blanks or not designs:
            return list(designs)
        applies = self.applies(self.rules.columns(designs), source)
        return list(map(tuple, np.where(applies, np.array(designs, object), np.array(None))))

    # An encoded row holds the parameters with levels coded from 0, and last the source's index.
    def applies_encoded(self, rows: np.ndarray) -> np.ndarray:
        rows = np.asarray(rows, dtype=float)
        applies = self.applies(self.rules.decoded(rows))
        for i, source in enumerate(self.sources):
            if source.ignores and (own := np.rint(rows[:, -1]) == i).any():
                applies[own] = self.applies(self.rules.decoded(rows[own]), source.name)
        return applies

    def formula_values(self, name: str, rows: np.ndarray) -> np.ndarray:
        """A formula outcome at encoded rows, whatever their source; NaN where it is undefined."""
        return self.rules.values(name, self.rules.decoded(rows))

    @property
    def violation(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """A `Domain`'s `rule`; None if there is none."""
        return self.rules.violation if self.rules.searched else None

    @property
    def cardinalities(self) -> list[tuple[list[int], int, int]]:
        """A `Domain`'s `at_most`."""
        return self.rules.cardinalities

    @property
    def least_amounts(self) -> dict[int, float]:
        """By column, the least amount that counts towards a cardinality's lower limit."""
        return {self.names.index(name): least for name, least in self.rules.least.items()}

    @property
    def objective(self) -> str:
        """The first objective's name."""
        return self.objectives[0].name

    @property
    def target(self) -> int:
        return self.source_names.index(self.target_source)

    def source(self, name: str) -> Source:
        return self.sources[self.source_names.index(name)]

    def knobs_of(self, source: str) -> dict[int, Fidelity]:
        return {i: p for i, p in self.knobs.items() if p.sources is None or source in p.sources}

    def lacked(self, source: str | None) -> list[int]:
        """The places of the knobs that the source does not have."""
        return [
            i for i, p in self.knobs.items() if source and source not in (p.sources or [source])
        ]

    def at_target(self, design: Design) -> Design:
        """The design with every knob that is not blank at its target."""
        return _with(design, {i: p.target for i, p in self.knobs.items() if design[i] is not None})

    def on_source(self, design: Design, source: str) -> Design:
        """The design with the knobs that the source lacks at their targets."""
        return _with(design, {i: self.knobs[i].target for i in self.lacked(source)})

    def with_knobs(self, design: Design, of: Design | None) -> Design:
        """The design with the knobs of another, or with blank ones."""
        return _with(design, {i: of and of[i] for i in self.knobs})

    def offered(self, parameter: Categorical) -> list[Level]:
        """The levels that may be suggested."""
        retired = self.retired.get(parameter.name, ())
        return [level for level in parameter.levels if level not in retired]

    def outside_ranges(self, design: Sequence[Any]) -> list[str]:
        """The parameters whose value is beyond the range, not listed, or a retired level."""
        numbers = ((p, design[i]) for i, p in self.numeric.items() if design[i] is not None)
        beyond = [p.name for p, value in numbers if not p.holds(value)]
        return beyond + [
            name
            for name, levels in self.retired.items()
            if design[self.names.index(name)] in levels
        ]

    def meets(self, constraint: LinearConstraint, design: Sequence[Any]) -> bool:
        """A blend that was written with few digits, such as three times 0.33, passes too."""
        weights = {self.names.index(name): w for name, w in constraint.coefficients.items()}
        if any(design[i] is None for i in weights):  # The source lacks one of the terms.
            return True
        terms = [w * design[i] for i, w in weights.items()]
        (lower, upper), size = constraint.limits, sum(map(abs, terms))
        miss = max(lower - sum(terms), sum(terms) - upper)
        if miss <= _ROUND_OFF * size:
            return True
        is_sum = len(set(weights.values())) == 1
        if not (lower == upper or (is_sum and len(weights) > 2)):
            return False
        # Whole, stepped and listed numbers are exact, and so is a part that is absent.
        errors = [
            min(abs(w) * cells.last_place(design[i]) / 2, _TWO_DIGITS * (size + miss))
            for i, w in weights.items()
            if isinstance(p := self.parameters[i], Real) and p.step is None and design[i] != 0
        ]
        weighing = _TWO_DIGITS * size if errors and is_sum and lower == upper else 0.0
        return bool(miss <= max(sum(errors), weighing) + _ROUND_OFF * size)
