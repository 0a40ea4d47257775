"""Frozen descriptions of inputs, sources, outcomes and constraints, checked on construction."""

import ast
import math
import numbers
import sys
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from decimal import Decimal
from itertools import islice
from typing import Any

from mfbo_uq.errors import InputError
from mfbo_uq.study.formula import Formula

Level = str | int | float | bool
Design = tuple[Any, ...]  # A `Level` for each parameter, or None if it does not apply.
Curve = tuple[tuple[float, float], ...]  # Readings as (setting of a knob, value), ascending.
MAX_PARAMETERS = 500
MAX_SOURCES = 50
MAX_LEVELS = 1000
MAX_DESCRIPTORS = 4096
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # Full-width forms of ASCII.


def fold(name: object) -> str:
    """A name as it is compared: without letter case, stray spaces or accents' encodings."""
    return " ".join(unicodedata.normalize("NFC", str(name)).translate(_NARROW).split()).casefold()


def finite(value: Any, what: str) -> float:
    """The value as a float, or an error that says what it was meant to be."""
    if isinstance(value, numbers.Rational) and abs(value) > sys.float_info.max:  # type: ignore[operator]
        raise InputError(f"{what} is too large.")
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


def as_tuple(items: Any, what: str, most: int = MAX_LEVELS) -> tuple[Any, ...]:
    """A list, an array or a column as a tuple of plain values. No more than `most` are read."""
    if isinstance(items, str | bytes) or not isinstance(items, Iterable):
        raise InputError(f"{what} must be a list, not {items!r}.")
    items = tuple(islice(items, most + 1))
    if len(items) > most:
        raise InputError(f"{what} are more than {most:,}, the most that is supported.")
    return tuple(item.item() if getattr(item, "ndim", None) == 0 else item for item in items)


def whole(value: Any, least: int, what: str) -> int:
    if type(value) is int:
        finite(value, what)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def not_negative(value: Any, what: str) -> float | None:
    """A number of at least zero, or None if none is given."""
    if value is not None and finite(value, what) < 0:
        raise InputError(f"{what} cannot be negative, but is {value!r}.")
    return None if value is None else float(value)


def _interval(low: float | None, high: float | None) -> tuple[float, float]:
    return -math.inf if low is None else low, math.inf if high is None else high


def _store(spec: object, **values: object) -> None:
    for key, value in values.items():
        object.__setattr__(spec, key, value)


def _check_condition(text: Any) -> None:
    formula = Formula(text)
    if not (formula.is_condition or isinstance(formula.tree, ast.Name)):
        formula.refuse("must be true or false, such as 'a + b <= 1'")


@dataclass(frozen=True)
class _Input:
    name: str
    _: KW_ONLY
    when: str | None = None

    def __post_init__(self) -> None:
        check_name(self.name, "a parameter")
        if self.when is not None:
            _check_condition(self.when)


@dataclass(frozen=True)
class _Range(_Input):
    low: float
    high: float
    _: KW_ONLY
    log: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        low = finite(self.low, f"The low end of {self.name!r}")
        high = finite(self.high, f"The high end of {self.name!r}")
        if not low < high:
            raise InputError(f"{self.name!r}: low ({low:g}) must be below high ({high:g}).")
        if self.log and low <= 0:
            raise InputError(f"{self.name!r}: a log scale needs low above zero, not {low:g}.")
        _store(self, low=low, high=high, log=bool(self.log))

    def holds(self, value: float) -> bool:
        """Whether a run at this value lies within the range. It need not lie on a step."""
        return self.low <= value <= self.high

    def _check_step(self, step: Any) -> float:
        if positive(step, f"The step of {self.name!r}") > (self.high - self.low) * (1 + 1e-9):
            raise InputError(
                f"{self.name!r}: a step of {step:g} is longer than the range from {self.low:g} "
                f"to {self.high:g}."
            )
        return float(step)

    def _nearest(self, value: float, step: float | None) -> float:
        if step is None:
            return float(min(max(value, self.low), self.high))
        # Decimal arithmetic gives 7.2 where floats would give 7.199999999999999.
        low, high, size = (Decimal(repr(number)) for number in (self.low, self.high, step))
        last = math.floor((high - low) / size + Decimal("1e-9"))
        steps = min(max(round((float(value) - self.low) / step), 0), last)
        return min(float(low + steps * size), self.high)


@dataclass(frozen=True)
class Real(_Range):
    """A continuous input from `low` to `high`.

    `log` models and searches its logarithm. With a `step`, suggestions are `low`, `low + step`
    and so on. `scatter` is the standard deviation of what is made about the value that is drawn.
    Like any input, it may apply only `when` a formula holds.
    """

    _: KW_ONLY
    step: float | None = None
    scatter: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.step is not None:
            _store(self, step=self._check_step(self.step))
        _store(self, scatter=not_negative(self.scatter, f"The scatter of {self.name!r}"))

    def snap(self, value: float) -> float:
        """The nearest value that may be suggested."""
        return self._nearest(value, self.step)


@dataclass(frozen=True)
class Integer(_Range):
    """A whole-numbered input from `low` to `high`, both included, in steps counted from `low`."""

    _: KW_ONLY
    step: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low % 1 or self.high % 1:
            raise InputError(f"{self.name!r}: an Integer's ends must be whole numbers.")
        if self._check_step(self.step) % 1:
            raise InputError(f"{self.name!r}: an Integer's step must be a whole number.")
        _store(self, low=int(self.low), high=int(self.high), step=int(self.step))

    def snap(self, value: float) -> int:
        """The nearest value that may be suggested."""
        return round(self._nearest(value, self.step))


@dataclass(frozen=True)
class Discrete(_Input):
    """An input that takes one of the listed numbers. The model knows their order and spacing."""

    values: Sequence[float]
    _: KW_ONLY
    log: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        values = as_tuple(self.values, f"The values of {self.name!r}")
        for value in values:
            finite(value, f"A value of {self.name!r}")
        if len(values) < 2:
            raise InputError(f"{self.name!r} needs 2 to {MAX_LEVELS:,} values, not {len(values)}.")
        kind = int if all(isinstance(value, int) for value in values) else float
        if len(set(map(kind, values))) < len(values):
            raise InputError(f"{self.name!r} lists a value twice. Remove the repeat.")
        if self.log and min(values) <= 0:
            raise InputError(f"{self.name!r}: a log scale needs values above zero.")
        _store(self, values=tuple(sorted(map(kind, values))), log=bool(self.log))

    @property
    def low(self) -> float:
        return self.values[0]

    @property
    def high(self) -> float:
        return self.values[-1]

    def holds(self, value: float) -> bool:
        return value in self.values

    def snap(self, value: float) -> float:
        """The nearest listed value, on the parameter's own scale."""
        if self.log and value > 0:
            return min(self.values, key=lambda listed: abs(math.log(listed) - math.log(value)))
        return min(self.values, key=lambda listed: abs(listed - value))


@dataclass(frozen=True)
class Fidelity(_Range):
    """A knob that trades accuracy for cost, such as a mesh size or a number of epochs.

    Only a run with the knob at `target` is a result. `sources` names the sources that have the
    knob; by default, all do. If it is `resumable`, a run can be carried on to a later setting,
    and may report its results along the way.
    """

    _: KW_ONLY
    target: float
    integer: bool = False
    sources: Sequence[str] | None = None
    resumable: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        target = finite(self.target, f"The target of {self.name!r}")
        if not self.holds(target):
            raise InputError(
                f"{self.name!r}: the target ({target:g}) must lie within the range from "
                f"{self.low:g} to {self.high:g}."
            )
        _store(self, target=target, integer=bool(self.integer), resumable=bool(self.resumable))
        if self.resumable and not (self.low > 0 and target == self.high):
            raise InputError(
                f"{self.name!r} is resumable, so it counts work done: its low end must be above "
                f"zero, and its target must be its high end, {self.high:g}."
            )
        if self.integer:
            if self.low % 1 or self.high % 1 or target % 1:
                raise InputError(f"{self.name!r}: an integer knob's ends and target must be whole.")
            _store(self, low=int(self.low), high=int(self.high), target=int(target))
        if self.sources is not None:
            _store(self, sources=as_tuple(self.sources, f"The sources of {self.name!r}"))
            if not self.sources:
                raise InputError(f"{self.name!r} needs a source. Leave sources out for all.")

    @property
    def step(self) -> int | None:
        return 1 if self.integer else None

    def snap(self, value: float) -> float:
        """The nearest value that may be suggested. Round-off does not miss the target."""
        if math.isclose(value, self.target, rel_tol=1e-9):
            return self.target
        nearest = self._nearest(value, self.step)
        return round(nearest) if self.integer else nearest


@dataclass(frozen=True)
class Descriptors(_Input):
    """Many numeric columns of a pool that together describe a candidate, such as a fingerprint."""

    columns: Sequence[str]

    def __post_init__(self) -> None:
        super().__post_init__()
        given = as_tuple(self.columns, f"The columns of {self.name!r}", MAX_DESCRIPTORS)
        columns = tuple(str(column).strip() for column in given)
        if not columns:
            raise InputError(f"{self.name!r} has 0 columns; it needs 1 to {MAX_DESCRIPTORS:,}.")
        if len(set(columns)) < len(columns):
            raise InputError(f"{self.name!r} lists a column twice. Remove the repeat.")
        _store(self, columns=columns)


@dataclass(frozen=True)
class Categorical(_Input):
    """An input that takes one of several unordered levels: texts, numbers or booleans.

    `descriptors` is a table of numbers indexed by level, from which an untried level is
    predicted. It is kept, and may be given, as a dict of columns in the order of `levels`.
    """

    levels: Sequence[Level]
    _: KW_ONLY
    descriptors: Any = field(default=None, hash=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        levels = as_tuple(self.levels, f"The levels of {self.name!r}")
        if not levels:
            raise InputError(f"{self.name!r} has 0 levels; it needs 1 to {MAX_LEVELS:,}.")
        for level in levels:
            if isinstance(level, str):
                check_name(level, f"a level of {self.name!r}")
            elif not isinstance(level, bool):
                finite(level, f"A level of {self.name!r} that is not text")
        levels = tuple(v if isinstance(v, str | int) else float(v) for v in levels)
        # Case may be all that tells two levels apart (Co and CO), so only true repeats fail.
        if min(len(set(levels)), len({str(v).strip() for v in levels})) < len(levels):
            raise InputError(f"{self.name!r} lists a level twice. Remove the repeat.")
        _store(self, levels=levels)
        if self.descriptors is not None:
            _store(self, descriptors=self._read_descriptors(self.descriptors))

    def level(self, value: Level) -> Level | None:
        """The level that is this value, as a text or as a number. Letter case counts."""
        if value in self.levels:
            return self.levels[self.levels.index(value)]
        return next((v for v in self.levels if str(v).strip() == str(value).strip()), None)

    def _read_descriptors(self, table: Any) -> dict[str, tuple[float, ...]]:
        what = f"The descriptors of {self.name!r}"
        if not hasattr(table, "items"):
            raise InputError(f"{what} must be a table indexed by level, or a dict of columns.")
        given = as_tuple(table.items(), what, MAX_DESCRIPTORS)
        columns = {str(name).strip(): column for name, column in given}
        if not columns or len(columns) < len(given):
            raise InputError(f"{what} need at least one column, and no column twice.")
        return {
            name: self._described(column, f"{what}, column {name!r},")
            for name, column in columns.items()
        }

    def _described(self, column: Any, what: str) -> tuple[float, ...]:
        if hasattr(column, "items"):
            rows: dict[str, list[Any]] = {str(level).strip(): [] for level in self.levels}
            spelt = {level: str(level).strip() for level in self.levels}  # 1.0 is the level 1.
            for level, value in column.items():
                rows.get(spelt.get(level, str(level).strip()), []).append(value)
            for level, found in rows.items():
                if len(found) != 1:
                    problem = "repeat" if found else "miss"
                    raise InputError(f"{what} {problem} the level {level!r}. Give it one row.")
            column = [found[0] for found in rows.values()]
        values = as_tuple(column, what)
        if len(values) != len(self.levels):
            raise InputError(f"{what} have {len(values)} values for {len(self.levels)} levels.")
        return tuple(
            float(value) if isinstance(value, bool) else finite(value, f"{what} at {level!r},")
            for level, value in zip(self.levels, values, strict=True)
        )


Numeric = Real | Integer | Discrete | Fidelity
Parameter = Numeric | Categorical | Descriptors


@dataclass(frozen=True)
class Match:
    """A direction: bring the outcome as close as possible to `value`."""

    value: float

    def __post_init__(self) -> None:
        _store(self, value=finite(self.value, "The value to match"))


@dataclass(frozen=True)
class Source:
    """A way to measure a design.

    `noise` is the objective's standard deviation, where it is known. A source that is not
    `queryable` only supplies old data, and may cost nothing. `ignores` names the inputs that
    this source does not have.
    """

    name: str
    cost: float
    _: KW_ONLY
    noise: float | None = None
    queryable: bool = True
    ignores: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_name(self.name, "a source")
        what = f"The cost of source {self.name!r}"
        free = not self.queryable and finite(self.cost, what) == 0
        _store(self, cost=0.0 if free else positive(self.cost, what))
        _store(self, queryable=bool(self.queryable))
        _store(self, noise=not_negative(self.noise, f"The noise of source {self.name!r}"))
        _store(self, ignores=_names(self.ignores, f"The inputs that {self.name!r} ignores"))


def _names(given: Any, what: str) -> tuple[str, ...]:
    names = as_tuple(given, what, MAX_PARAMETERS)
    for name in names:
        check_name(name, "a parameter")
        if names.count(name) > 1:
            raise InputError(f"{what} list {name!r} twice. Remove the repeat.")
    return names


@dataclass(frozen=True)
class Outcome:
    """What is known of an objective or a limited column.

    Attributes:
        low: The least that it can be.
        high: The most that it can be.
        error: The column that holds each result's standard error.
        formula: How it follows from the inputs, if it is known exactly and never measured.
    """

    name: str
    _: KW_ONLY
    low: float | None = None
    high: float | None = None
    error: str | None = None
    formula: str | None = None

    def __post_init__(self) -> None:
        check_name(self.name, "an outcome")
        for end in ("low", "high"):
            if (value := getattr(self, end)) is not None:
                _store(self, **{end: finite(value, f"The {end} end of {self.name!r}")})
        low, high = self.range
        if not low < high:
            raise InputError(f"{self.name!r}: low ({low:g}) must be below high ({high:g}).")
        if self.error is not None:
            check_name(self.error, f"the error column of {self.name!r}")
        if self.formula is not None:
            Formula(self.formula)
            if (self.low, self.high, self.error) != (None, None, None):
                raise InputError(
                    f"{self.name!r} is a formula, so it takes no range and no error. To limit "
                    "it, use an OutcomeConstraint."
                )

    @property
    def range(self) -> tuple[float, float]:
        """The low and high end, infinite where there is none."""
        return _interval(self.low, self.high)

    def check(self, value: float, sign: str = "") -> None:
        """Refuse a result, or a bound with this sign, that the range rules out."""
        low, high = self.range
        if (value < low and sign != ">") or (value > high and sign != "<"):
            raise InputError(
                f"{sign}{value:g} is outside the range of {self.name!r}, {low:g} to {high:g}"
            )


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
        return _interval(self.lower, self.upper)


@dataclass(frozen=True)
class LinearConstraint(_Limits):
    """Limits on a weighted sum of numeric inputs; `lower == upper` is an equality."""

    coefficients: Mapping[str, float]

    def __post_init__(self) -> None:
        if not isinstance(self.coefficients, Mapping):
            raise InputError("A linear constraint takes a dict, such as {'a': 1, 'b': 1}.")
        _names(self.coefficients, "The inputs of a linear constraint")
        weights = {k: finite(v, f"The coefficient of {k!r}") for k, v in self.coefficients.items()}
        if not any(weights.values()):
            raise InputError("A linear constraint needs a coefficient that is not zero.")
        _store(self, coefficients=weights)
        self._check_limits(" + ".join(map(str, weights)))

    @property
    def terms(self) -> str:
        """The sum as people write it, such as `a - 2 b`."""
        terms = (name if w == 1 else f"{w:g} {name}" for name, w in self.coefficients.items())
        return " + ".join(terms).replace("+ -", "- ")


@dataclass(frozen=True)
class OutcomeConstraint(_Limits):
    """Limits on another measured column, judged at the target source.

    Where inputs have a `scatter`, `chance` is the share of the parts that must meet the limits.
    """

    name: str
    _: KW_ONLY
    chance: float | None = None

    def __post_init__(self) -> None:
        check_name(self.name, "an outcome")
        self._check_limits(repr(self.name))
        if self.lower == self.upper:
            raise InputError(f"No measurement of {self.name!r} hits one value: give a band.")
        if self.chance is not None:
            what = f"The chance for the limit on {self.name!r}"
            if not 0 < finite(self.chance, what) < 1:
                raise InputError(f"{what} must lie between 0 and 1, not {self.chance:g}.")
            _store(self, chance=float(self.chance))

    @property
    def share(self) -> float:
        """The `chance`, which is 0.95 by default."""
        return self.chance or 0.95


@dataclass(frozen=True)
class InputConstraint:
    """A formula that every suggestion must meet, such as `"h0 <= 2.2 * h1"`.

    A comparison with an input that does not apply forbids nothing.
    """

    formula: str

    def __post_init__(self) -> None:
        _check_condition(self.formula)


@dataclass(frozen=True)
class CardinalityConstraint(_Limits):
    """Limits on how many of the named inputs are not zero."""

    names: Sequence[str]

    def __post_init__(self) -> None:
        _store(self, names=_names(self.names, "The inputs of a cardinality constraint"))
        if not self.names:
            raise InputError("A cardinality constraint needs the names of some inputs.")
        self._check_limits(f"the {self.terms}")
        for side in ("lower", "upper"):
            if (value := getattr(self, side)) is not None:
                if value < 0 or value % 1:
                    raise InputError(f"A limit on the {self.terms} must be a count, not {value:g}.")
                _store(self, **{side: int(value)})
        if self.counts[0] > len(self.names):
            raise InputError(f"The {self.terms} cannot reach {self.lower}.")

    @property
    def counts(self) -> tuple[int, int]:
        """The least and the most that may be in use."""
        return int(self.lower or 0), int(min(self.limits[1], len(self.names)))

    @property
    def terms(self) -> str:
        return f"number in use of {', '.join(self.names)}"


Constraint = LinearConstraint | OutcomeConstraint | InputConstraint | CardinalityConstraint
