"""Frozen descriptions of inputs, sources and constraints, checked on construction."""

import math
import numbers
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from mfbo_uq.errors import InputError

Level = str | int | float | bool
Design = tuple[Level, ...]
MAX_LEVELS = 1000


def fold(name: object) -> str:
    """A name as it is compared: without letter case, stray spaces or accents' encodings."""
    return " ".join(unicodedata.normalize("NFC", str(name)).split()).casefold()


def finite(value: Any, what: str) -> float:
    """The value as a float, or an error that says what it was meant to be."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def positive(value: Any, what: str) -> float:
    if finite(value, what) <= 0:
        raise InputError(f"{what} must be above zero, not {value!r}.")
    return float(value)


def check_name(name: Any, what: str) -> None:
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"The name of {what} must be text that is not blank, not {name!r}.")


def check_distinct(names: Iterable[object], what: str) -> None:
    seen: dict[str, object] = {}
    for name in names:
        if fold(name) in seen:
            raise InputError(
                f"{what} {seen[fold(name)]!r} and {name!r} are the same, letter case and "
                "spaces aside. Rename or remove one."
            )
        seen[fold(name)] = name


def _store(spec: object, **values: object) -> None:
    for key, value in values.items():
        object.__setattr__(spec, key, value)


@dataclass(frozen=True)
class _Range:
    name: str
    low: float
    high: float
    _: KW_ONLY
    log: bool = False

    def __post_init__(self) -> None:
        check_name(self.name, "a parameter")
        low = finite(self.low, f"The low end of {self.name!r}")
        high = finite(self.high, f"The high end of {self.name!r}")
        if not low < high:
            raise InputError(f"{self.name!r}: low ({low:g}) must be below high ({high:g}).")
        if self.log and low <= 0:
            raise InputError(f"{self.name!r}: a log scale needs low above zero, not {low:g}.")
        _store(self, low=low, high=high, log=bool(self.log))


@dataclass(frozen=True)
class Real(_Range):
    """A continuous input from `low` to `high`; `log` models and searches its logarithm."""


@dataclass(frozen=True)
class Integer(_Range):
    """A whole-numbered input from `low` to `high`, both included."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low % 1 or self.high % 1:
            raise InputError(f"{self.name!r}: an Integer's ends must be whole numbers.")
        _store(self, low=int(self.low), high=int(self.high))


@dataclass(frozen=True)
class Categorical:
    """An input that takes one of several unordered levels: texts, numbers or booleans."""

    name: str
    levels: Sequence[Level]

    def __post_init__(self) -> None:
        check_name(self.name, "a parameter")
        if isinstance(self.levels, str | bytes) or not isinstance(self.levels, Iterable):
            raise InputError(f"{self.name!r}: levels must be a list, not {self.levels!r}.")
        levels = tuple(v.item() if hasattr(v, "item") else v for v in self.levels)
        if not 1 <= len(levels) <= MAX_LEVELS:
            raise InputError(
                f"{self.name!r} has {len(levels)} levels; it needs 1 to {MAX_LEVELS:,}."
            )
        for level in levels:
            if isinstance(level, str):
                check_name(level, f"a level of {self.name!r}")
            elif not isinstance(level, bool):
                finite(level, f"A level of {self.name!r} that is not text")
        # Case may be all that tells two levels apart (Co and CO), so only true repeats fail.
        if min(len(set(levels)), len({str(v).strip() for v in levels})) < len(levels):
            raise InputError(f"{self.name!r} lists a level twice. Remove the repeat.")
        _store(self, levels=levels)


Parameter = Real | Integer | Categorical


@dataclass(frozen=True)
class Source:
    """A way to measure a design.

    `noise` is the objective's standard deviation, where it is known. A source that is not
    `queryable` only supplies old data, and may cost nothing.
    """

    name: str
    cost: float
    _: KW_ONLY
    noise: float | None = None
    queryable: bool = True

    def __post_init__(self) -> None:
        check_name(self.name, "a source")
        what = f"The cost of source {self.name!r}"
        free = not self.queryable and finite(self.cost, what) == 0
        _store(self, cost=0.0 if free else positive(self.cost, what))
        _store(self, queryable=bool(self.queryable))
        if self.noise is not None:
            if finite(self.noise, f"The noise of source {self.name!r}") < 0:
                raise InputError(f"The noise of source {self.name!r} cannot be negative.")
            _store(self, noise=float(self.noise))


@dataclass(frozen=True, kw_only=True)
class _Limits:
    lower: float | None = None
    upper: float | None = None

    def _check_limits(self, what: str) -> None:
        if self.lower is None and self.upper is None:
            raise InputError(f"The constraint on {what} needs a lower or an upper limit.")
        for side in ("lower", "upper"):
            if (value := getattr(self, side)) is not None:
                _store(self, **{side: finite(value, f"The {side} limit on {what}")})
        if self.limits[0] > self.limits[1]:
            raise InputError(f"The constraint on {what} has its lower limit above its upper.")

    @property
    def limits(self) -> tuple[float, float]:
        """The lower and upper limit, infinite where there is none."""
        return (
            -math.inf if self.lower is None else self.lower,
            math.inf if self.upper is None else self.upper,
        )


@dataclass(frozen=True)
class LinearConstraint(_Limits):
    """Limits on a weighted sum of numeric inputs; `lower == upper` is an equality."""

    coefficients: Mapping[str, float]

    def __post_init__(self) -> None:
        if not isinstance(self.coefficients, Mapping):
            raise InputError("A linear constraint takes a dict, such as {'a': 1, 'b': 1}.")
        weights = {k: finite(v, f"The coefficient of {k!r}") for k, v in self.coefficients.items()}
        if not any(weights.values()):
            raise InputError("A linear constraint needs a coefficient that is not zero.")
        _store(self, coefficients=weights)
        self._check_limits(" + ".join(map(str, weights)))


@dataclass(frozen=True)
class OutcomeConstraint(_Limits):
    """Limits on another measured column, judged at the target source."""

    name: str

    def __post_init__(self) -> None:
        check_name(self.name, "an outcome")
        self._check_limits(repr(self.name))
        if self.lower == self.upper:
            raise InputError(f"No measurement of {self.name!r} hits one value: give a band.")


Constraint = LinearConstraint | OutcomeConstraint
