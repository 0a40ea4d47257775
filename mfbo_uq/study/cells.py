"""One cell of a table as a number or a name, however it was typed."""

import math
import numbers
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from typing import Any, TypeVar

import numpy as np

from mfbo_uq.errors import InputError
from mfbo_uq.study import specs
from mfbo_uq.study.specs import Categorical, Level, Numeric, fold

T = TypeVar("T")
MAX_MAGNITUDE = 1e100  # Squares and sums of squares must stay finite.
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SIGNS = {"<": "<", "<=": "<", "≤": "<", ">": ">", ">=": ">", "≥": ">"}
_BOUND = re.compile(r"([<>]=?|[≤≥])\s*(.+)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")

_NO_NUMBER = {"na", "nan", "n/a", "#n/a", "n.a.", "n.d.", "<na>", "null", "none", "pending", "tbd"}
_DASHES = "-\N{EN DASH}\N{EM DASH}\N{MINUS SIGN}"
STATUSES = ("pending", "completed", "failed", "cancelled", "excluded")
_WORDS = {
    "completed": "done, complete, finished, ok, success, successful, succeeded",
    "failed": "fail, failure, error, crashed, crash",
    "cancelled": "canceled, cancel, skipped, not run",
    "pending": "running, in progress, queued, planned, waiting, open, todo, to do",
    "excluded": "exclude",
}
_MEANINGS = {word: status for status in STATUSES for word in (status, *_WORDS[status].split(", "))}


class Cell(str):
    """Text from a file, with its value as a number under that file's conventions, if any."""

    number: float | None = None
    bound: float | None = None  # The number of a cell such as <0.05, which is itself none.
    doubt: str | None = None  # Why it cannot be read as a number, though it looks like one.


@contextmanager
def about(subject: object, after: str = "", only: type[InputError] = InputError) -> Iterator[None]:
    """Say what any error in the block is about, such as a file or an argument."""
    try:
        yield
    except only as error:
        raise InputError(f"{subject}: {str(error).rstrip('.')}.{after}") from None


def is_blank(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    if value is None or type(value) is float:  # The commonest cells, without the slow checks.
        return value is None or value != value
    if isinstance(value, numbers.Number | np.datetime64 | np.timedelta64):
        return bool(value != value)
    return type(value).__name__ in ("NAType", "NaTType")  # pandas' two blanks


def is_missing(value: Any) -> bool:
    """Blank, or what people and programs write where there is no number, such as n/a or -."""
    if isinstance(value, str):
        return not value.strip().strip(_DASHES) or value.strip().lower() in _NO_NUMBER
    return is_blank(value)


def plain_number(text: str) -> float | None:
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    return float(text) if _NUMBER.fullmatch(text) else None


def as_number(value: Any) -> float | None:
    if type(value) is float:
        return value
    if isinstance(value, Cell):
        return value.number
    if isinstance(value, str):
        return plain_number(value)
    if isinstance(value, bool | np.bool_):
        return None
    if getattr(value, "ndim", None) == 0:  # A NumPy or torch scalar.
        value = value.item()
    try:
        return float(value) if isinstance(value, numbers.Real | Decimal) else None
    except OverflowError:
        return math.inf


def number(value: Any) -> float:
    if (result := as_number(value)) is None or math.isnan(result):
        if is_blank(value):
            raise InputError("it is blank. Fill in a number")
        if getattr(value, "doubt", None):
            raise InputError(value.doubt)
        raise InputError(f"{shown(value)} is not a finite number. Write the number alone")
    if abs(result) > MAX_MAGNITUDE:
        raise InputError(
            f"{shown(value)} is infinite or too large. If the run failed, set its status to failed"
        )
    return result


def split_sign(value: Any) -> tuple[str, Any]:
    """The sign of a bound such as <0.05, which is "<" or ">", and the rest; or else no sign."""
    found = _BOUND.fullmatch(value.strip()) if isinstance(value, str) else None
    return (_SIGNS[found[1]], found[2]) if found else ("", value)


def result(outcome: specs.Outcome, value: Any) -> tuple[float, str]:
    """A result's number, and its sign if it is only a bound."""
    outcome.check(*(found := _signed(value)))
    return found


def _signed(value: Any) -> tuple[float, str]:
    sign, rest = split_sign(value)
    if not sign or getattr(value, "doubt", None):
        return number(value), ""
    if (bound := getattr(value, "bound", None)) is None:
        if _THOUSANDS.fullmatch(rest):
            raise InputError(f"the comma in {shown(value)} could mark decimals or thousands")
        bound = plain_number(rest.replace(",", "."))
    if bound is None:
        raise InputError(f"{shown(value)} is no bound. Write the limit's number, as in <0.05")
    return number(bound), sign


def standard_error(value: Any) -> float:
    if (error := number(value)) < 0:
        raise InputError(f"a standard error cannot be negative, but is {error:g}")
    return error


def status(value: Any) -> str:
    return _MEANINGS.get(fold(value)) or choice(value, STATUSES, "status")


def says_failed(value: Any) -> bool:
    return isinstance(value, str) and _MEANINGS.get(fold(value)) == "failed"


def shown(value: Any) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    text = repr(str(value) if isinstance(value, str) else value)
    return text if len(text) <= 60 else text[:57] + "..."


def plain(value: Any) -> Level:
    """A value as JSON can hold it."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return str(value).strip()


def match(value: Any, known: Sequence[T]) -> T | None:
    """The one name that the value stands for, by ever looser readings; None if there is none.

    The last reading undoes a spreadsheet's work on names that look like numbers (001 to 1).
    """
    text, value_number = str(value).strip(), as_number(value)
    readings = (
        lambda name: str(name).strip() == text,
        lambda name: fold(name) == fold(text),
        lambda name: text.startswith("'") and fold(name) == fold(text[1:]),
        lambda name: text.endswith(".") and fold(name) == fold(text[:-1]),
        lambda name: value_number is not None and as_number(name) == value_number,
    )
    for same in readings:
        found = [name for name in known if same(name)]
        if len(found) > 1:
            raise InputError(f"{shown(value)} could be any of {listing(found)}. Write one exactly")
        if found:
            return found[0]
    return None


def choice(value: Any, known: Sequence[T], what: str) -> T:
    if type(value) is str and value in known:
        return known[known.index(value)]
    if is_blank(value):
        raise InputError(f"it is blank. Write one of {listing(known)}")
    if (found := match(value, known)) is None:
        raise InputError(f"unknown {what} {shown(value)}. This campaign has {listing(known)}")
    return found


def listing(names: Iterable[object], most: int = 20) -> str:
    names = [str(name) for name in names]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def parameter_value(parameter: Numeric | Categorical, value: Any) -> Level:
    if isinstance(parameter, Categorical):
        return choice(value, parameter.levels, "level")
    result = number(value)
    if parameter.log and result <= 0:
        raise InputError(f"{result:g} has no logarithm, and this parameter is on a log scale")
    if isinstance(parameter, specs.Discrete):
        listed = parameter.snap(result)
        return listed if same_number(result, listed) else result
    if isinstance(parameter, specs.Fidelity) and same_number(result, parameter.target):
        return parameter.target
    if isinstance(parameter, specs.Integer) or (
        isinstance(parameter, specs.Fidelity) and parameter.integer
    ):
        if abs(result - round(result)) > 1e-9:
            raise InputError(f"{result!r} is not a whole number")
        return round(result)
    return result


def last_place(value: float) -> float:
    """The unit of the last digit that a number shows: 0.01 for 0.33."""
    _, digits, exponent = Decimal(repr(float(value))).normalize().as_tuple()
    return float(10.0 ** (int(exponent) if len(digits) >= 3 else min(int(exponent), 0)))


def is_rounding(told: float, exact: float) -> bool:
    """Whether `exact`, cut to the digits that `told` shows, gives `told`."""
    return abs(told - exact) <= 0.5000001 * last_place(told)


def same_number(told: float, exact: float) -> bool:
    """Equal but for the digits, from the sixth on, that spreadsheets drop unasked."""
    close = math.isclose(told, exact, rel_tol=1e-14)
    return close or (math.isclose(told, exact, rel_tol=1e-5) and is_rounding(told, exact))
