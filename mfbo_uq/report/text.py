"""Numbers, names and tables as people read them."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from mfbo_uq.study.cells import is_blank


def plain(text: object) -> str:
    """Names from a file must not carry control codes into a terminal or a picture."""
    return "".join(c if c.isprintable() else " " for c in str(text))


def show(value: Any, digits: int = 6) -> str:
    if isinstance(value, str) and value.strip():
        return plain(value)
    if is_blank(value):
        return "-"
    if isinstance(value, numbers.Integral) or not isinstance(value, numbers.Real):
        return plain(value)
    short = f"{value + 0.0:.{digits}g}"
    return f"{float(short):.0f}" if 1 <= abs(float(short)) < 1e9 and "e" in short else short


def brief(value: Any) -> str:
    """For a sentence: a number that was typed stays whole, and any other gets about four digits."""
    if not isinstance(value, float) or float(f"{value:.6g}") == value:
        return show(value)
    return show(round(value)) if 1000 <= abs(value) < 1e9 else show(value, 4)


def to_within(value: float, width: float) -> str:
    """To the second digit of an interval's width, and with ten digits at most."""
    if not (abs(value) < math.inf and 0 < width < math.inf):
        return show(value)
    return show(round(value, 1 - math.floor(math.log10(width))), 10)


def with_interval(estimate: float, lower: float, upper: float) -> str:
    return "{} ({} to {})".format(*(to_within(v, upper - lower) for v in (estimate, lower, upper)))


def percent(share: float) -> str:
    """An estimate is never shown as a certainty."""
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def joined(items: Iterable[object], most: int = 8) -> str:
    names = [str(item) for item in items]
    if len(names) > most:
        names[most - 1 :] = [f"{len(names) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def lines(self) -> list[str]:
        every = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*every, strict=True)]
        return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in every]


class Section(NamedTuple):
    """A heading over a table, sentences or both."""

    heading: str
    table: Table | None = None
    lines: Sequence[str] = ()
