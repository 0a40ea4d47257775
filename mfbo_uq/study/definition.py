"""What a campaign is about. It never changes while the campaign runs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from mfbo_uq.errors import InputError
from mfbo_uq.study.specs import (
    Categorical,
    Constraint,
    Integer,
    LinearConstraint,
    OutcomeConstraint,
    Parameter,
    Real,
    Source,
    check_distinct,
    check_name,
    fold,
)

RESERVED = ("run_id", "source", "status", "cost", "note")
MAX_PARAMETERS = 500
MAX_SOURCES = 50
T = TypeVar("T")


def _listed(items: Iterable[T], kinds: tuple[type, ...], what: str) -> tuple[T, ...]:
    names = " or ".join(kind.__name__ for kind in kinds)
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise InputError(f"{what} must be a list of {names}, not {items!r}.")
    items = tuple(items)
    for item in items:
        if not isinstance(item, kinds):
            raise InputError(f"{what} must be a list of {names}, but holds {item!r}.")
    return items


@dataclass(frozen=True, kw_only=True)
class Definition:
    parameters: Sequence[Parameter]
    sources: Sequence[Source]
    target_source: str
    objective: str
    direction: str
    constraints: Sequence[Constraint] = ()

    def __post_init__(self) -> None:
        kinds: dict[str, tuple[type, ...]] = {
            "parameters": (Real, Integer, Categorical),
            "sources": (Source,),
            "constraints": (LinearConstraint, OutcomeConstraint),
        }
        for field, allowed in kinds.items():
            object.__setattr__(self, field, _listed(getattr(self, field), allowed, field))
        for field, most in (("parameters", MAX_PARAMETERS), ("sources", MAX_SOURCES)):
            if not 1 <= (count := len(getattr(self, field))) <= most:
                raise InputError(f"A campaign needs 1 to {most} {field}, not {count}.")
        check_name(self.objective, "the objective (one column)")
        if self.direction not in ("minimize", "maximize"):
            raise InputError(f"direction must be 'minimize' or 'maximize', not {self.direction!r}.")
        self._check_names()
        numeric = [p.name for p in self.parameters if not isinstance(p, Categorical)]
        for name in (name for c in self.linear for name in c.coefficients if name not in numeric):
            raise InputError(
                f"A linear constraint names {name!r}, which is not one of the numeric "
                f"parameters: {', '.join(numeric) or 'there are none'}."
            )

    def _check_names(self) -> None:
        for name in (*self.names, *self.outcomes):
            if fold(name) in RESERVED:
                raise InputError(
                    f"The column name {name!r} is reserved, as are {', '.join(RESERVED)}. Rename "
                    "it."
                )
        derived = [f"{outcome}_{moment}" for outcome in self.outcomes for moment in ("mean", "std")]
        # Columns may differ by case alone (T and t); `match` then needs the exact spelling.
        columns = [name.strip() for name in (*self.names, *self.outcomes, *derived)]
        for name in (name for name in set(columns) if columns.count(name) > 1):
            raise InputError(f"Two columns are named {name!r}. Rename one.")
        check_distinct(self.source_names, "The sources")
        if self.target_source not in self.source_names:
            raise InputError(
                f"Unknown target_source {self.target_source!r}. The sources are "
                f"{', '.join(self.source_names)}."
            )
        if not self.source(self.target_source).queryable:
            raise InputError(f"The target source {self.target_source!r} must be queryable.")

    @cached_property
    def names(self) -> list[str]:
        return [p.name for p in self.parameters]

    @cached_property
    def source_names(self) -> list[str]:
        return [source.name for source in self.sources]

    @cached_property
    def outcomes(self) -> list[str]:
        """The objective, then each constrained column."""
        return list(dict.fromkeys([self.objective, *(c.name for c in self.limits)]))

    @property
    def linear(self) -> list[LinearConstraint]:
        return [c for c in self.constraints if isinstance(c, LinearConstraint)]

    @property
    def limits(self) -> list[OutcomeConstraint]:
        return [c for c in self.constraints if isinstance(c, OutcomeConstraint)]

    @property
    def sign(self) -> int:
        """What turns the objective into something to maximise."""
        return 1 if self.direction == "maximize" else -1

    @property
    def target(self) -> int:
        return self.source_names.index(self.target_source)

    def source(self, name: str) -> Source:
        return self.sources[self.source_names.index(name)]

    def outside_ranges(self, design: Sequence[Any]) -> list[str]:
        """The numeric parameters whose value in a design lies beyond their range."""
        return [
            p.name
            for p, value in zip(self.parameters, design, strict=True)
            if not isinstance(p, Categorical) and not p.low <= value <= p.high
        ]

    def meets_linear(self, design: Sequence[Any], *, tolerance: float = 1e-8) -> bool:
        for constraint in self.linear:
            terms = [
                w * design[self.names.index(name)] for name, w in constraint.coefficients.items()
            ]
            (lower, upper), slack = constraint.limits, tolerance * sum(map(abs, terms))
            if not lower - slack <= sum(terms) <= upper + slack:
                return False
        return True
