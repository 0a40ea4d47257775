"""Text as numbers: decimal points and commas, thousands separators, and amounts with a unit."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mfbo_uq.study.cells import Cell, plain_number, split_sign

_SPACERS = (
    " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}'\N{RIGHT SINGLE QUOTATION MARK}"
)
_OTHER = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9]\d{{0,2}}(?P<gap>[{_SPACERS}{other}])\d{{3}}((?P=gap)\d{{3}})*([{mark}]\d*)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}
_LOOK_ALIKES = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | dict.fromkeys(
    map(ord, "\N{MINUS SIGN}\N{EN DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}"), ord("-")
)
_POWER = re.compile(r"(?<=\d)(\s*[x*\xd7]\s*10\^|[dD](?=[+-]\d\d$))")  # 2x10^3, Fortran's 2D+03
_SYMBOL = (
    r"([pnuµμmcdkMG]?(m|g|s|[lL]|M|mol|Pa|bar|V|A|W|Wh|Ah|J|cal|N|Hz|eV|S|Ω|Da|B)"
    r"|(sec|second|min|minute|hr|hour|day|week)s?|h|d|K|[°º] ?[CF]?|℃|deg ?[CF]?|C|Å|rpm|RPM|psi"
    r"|atm|m?[Tt]orr|sccm|pp[mb]|eq|equiv|phr|cP|dB|(wt|mol|vol|at)\.? ?%|%|[$€£¥]|USD|EUR)"
    r"(\^?-?[123]|[²³])?\.?"
)
UNIT = re.compile(rf"{_SYMBOL}( ?[/·] ?{_SYMBOL}){{0,2}}")
_COUNTED = re.compile(r" [a-z]{3,}")  # 5 cycles
_GRADES = set("ABLNSdl")  # Straight after digits these make names: 316L, 4A, 3d.
_ACCOUNTING = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-")
_DECIMAL = re.compile(r"-?(0\.\d+|\d+\.(\d\d?|\d{4,}))", re.ASCII)  # Its point marks no thousands.
_LONGEST = 400


class Quantity(Cell):
    """A cell that may hold a number with a unit."""

    unit: str = ""


class Amount(NamedTuple):
    values: dict[str, float]  # Under each decimal mark that makes the text a number.
    unit: str = ""


def _values(text: str) -> dict[str, float]:
    found = {}
    for mark, other in _OTHER.items():
        bare = text
        if grouped := _GROUPED[mark].fullmatch(text):
            bare = text.replace(grouped["gap"], "")
        if other not in bare and (value := plain_number(bare.replace(mark, "."))) is not None:
            found[mark] = value
    return found


def reading(value: Any) -> Amount:
    """All that a cell could mean as a number, taken on its own. A bound is read as its limit."""
    if not isinstance(value, str):
        return Amount({} if isinstance(value, bool) else dict.fromkeys(_OTHER, value))
    if isinstance(value, Quantity) and value.number is not None:
        return Amount(dict.fromkeys(_OTHER, value.number), value.unit)
    if len(value) <= _LONGEST and _DECIMAL.fullmatch(value):  # The commonest cell, and quickly.
        return Amount({".": float(value)})
    _, text = split_sign(value.strip().translate(_LOOK_ALIKES))
    if len(text) > _LONGEST or not re.match(r"[$€£¥]?[+-]?[.,]?\d", text):
        return Amount({})
    if values := _values(text) or _values(_POWER.sub("e", text)):
        return Amount(values)
    for cut in range(len(text), 0, -1):  # The longest start that is a number.
        digits, unit = text[:cut], text[cut:]
        if not digits[-1].isdigit() or unit in _GRADES:
            continue
        if not unit and digits[0] in "$€£¥":
            digits, unit = digits[1:], digits[0]
        is_unit = UNIT.fullmatch(unit.strip()) or _COUNTED.fullmatch(unit)
        if is_unit and (values := _values(digits)):
            return Amount(values, unit.strip())
    return Amount({})


def distance(value: float, sizes: Iterable[float]) -> float:
    """How many orders of magnitude a number is from the nearest of some others."""
    logs = (math.log10(abs(size)) for size in sizes if 0 < abs(size) < math.inf)
    return min((abs(math.log10(abs(value) or 1e-300) - log) for log in logs), default=math.inf)


@dataclass
class Column:
    """A column's distinct cells, and what is known of its numbers."""

    name: str
    cells: Sequence[Any]
    sizes: Sequence[float] | None = None  # Numbers met before; None if it may not hold numbers.
    is_result: bool = False
    unit: tuple[str, float] | None = None  # With its scale, as on record or once it is settled.
    stated_unit: str = ""  # In a row of units.

    def __post_init__(self) -> None:
        pairs = [(cell, reading(cell)) for cell in self.cells]
        self.numbers = [(cell, read) for cell, read in pairs if read.values]
        certain = [(cell, read.values) for cell, read in self.numbers if not _is_open(read)]
        self.marks = {mark for _, values in certain if len(values) == 1 for mark in values}
        self.is_grouped = any(_OTHER[m] in c for c, v in certain if len(v) == 1 for m in v)
        # Rounded, so that there are few to compare with.
        self.neighbours = {float(f"{min(v.values()):.0e}") for _, v in certain}
        if self.is_result and not self.neighbours:
            self.neighbours = {float(f"{size:.0e}") for size in self.sizes or ()}


def _is_open(read: Amount) -> bool:
    return len(set(read.values.values())) > 1


def attach_numbers(columns: Sequence[Column], delimiter: str, decimal: str | None) -> None:
    """Give each `Quantity` its value as a number, or the reason why that is in doubt."""
    in_file = set().union(*(column.marks for column in columns))
    for column in columns:
        for cell, read in column.numbers:
            if not isinstance(cell, Quantity):
                continue
            cell.unit, mark = read.unit, next(iter(read.values))
            if _is_open(read):
                mark = decimal or _mark_for(cell, read, column, in_file, delimiter)
            if mark:
                cell.number = read.values[mark]
            else:
                low, high = sorted(read.values.values(), key=abs)
                cell.doubt = (
                    f"{str(cell)!r} could mean {low:g} or {high:g}. Give --decimal point or "
                    "--decimal comma, or write it without a thousands separator"
                )
        _doubt_accounting(column)


def mark_bounds(column: Column) -> None:
    """A cell such as <0.05 has a limit, and is itself no number."""
    for cell, _ in column.numbers:
        if is_bound(cell):
            cell.bound, cell.number = cell.number, None


def is_bound(cell: Any) -> bool:
    return isinstance(cell, Quantity) and bool(split_sign(cell.translate(_LOOK_ALIKES))[0])


def _mark_for(cell: str, read: Amount, column: Column, in_file: set[str], delimiter: str) -> str:
    """The decimal mark of a cell such as 1,234, whose separator may also mark thousands."""
    sign = "," if "," in cell else "."
    other, evidence = _OTHER[sign], column.marks or in_file
    if evidence == {sign} or (not evidence and (sign, delimiter) == (".", ",")):
        return sign
    small, large = (distance(read.values[m], column.neighbours) for m in (sign, other))
    if evidence == {other}:
        # The file's decimals use the other mark, but a person may have typed this column.
        is_usual = (sign, delimiter) == (",", ",") or column.is_grouped
        return other if is_usual or large < small else ""
    # Where semicolons separate cells, a comma is the usual decimal mark; elsewhere a point is.
    is_usual = (sign == ",") == (delimiter == ";")
    return sign if is_usual and not evidence and large >= small else ""


def _doubt_accounting(column: Column) -> None:
    """(12) and 12- are negative to an accountant, but (111) alone is more likely a name."""
    for cell in column.cells:
        is_shaped = isinstance(cell, Quantity) and _ACCOUNTING.fullmatch(cell)
        if is_shaped and (column.numbers or re.search(r"[.,]\d", cell)):
            cell.doubt = f"{str(cell)!r} may be negative. Write it with a minus sign, or alone"
