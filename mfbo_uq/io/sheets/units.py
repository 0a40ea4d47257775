"""A column's unit and scale. Units are never converted, so a column can have only one."""

import re
from functools import lru_cache
from typing import Any

from mfbo_uq.errors import InputError
from mfbo_uq.io.sheets.numbers import UNIT, Column, distance, is_bound

_IN_HEADER = re.compile(r"[(\[]\s*([^()\[\]]+?)\s*[)\]]$")
_SPELLINGS = {  # Patterns, and the one spelling that is compared.
    r"(?<=[a-z]{2})s\b|[. ]|[°º]|deg": "",
    "℃": "C",
    r"\b(hour|hr)\b": "h",
    "minute": "min",
    "sec(ond)?": "s",
    "day": "d",
    "equiv": "eq",
    "RPM": "rpm",
    r"\b[uμ]": "µ",
    r"(\b|(?<=[mµnd]))l\b": "L",
}


def unit_in(text: str) -> str:
    """The unit that a cell in a row of units names, if it is a known one."""
    bare = text.strip("()[] ")
    return bare if UNIT.fullmatch(bare) else ""


@lru_cache(maxsize=256)
def _is_same(first: str, second: str) -> bool:
    """Whether two units differ only in spelling. A bare % may be short for mol%, say."""
    units = {first, second}
    for pattern, usual in _SPELLINGS.items():
        units = {re.sub(pattern, usual, unit) for unit in units}
    return len(units) == 1 or ("%" in units and all(unit.endswith("%") for unit in units))


def settle_unit(column: Column, is_workbook: bool) -> str:
    """Scale the cells that are in the column's unit, and refuse any others.

    The result is a remark, if the unit is new to a column that is known to be numeric.
    """
    amounts = [cell for cell, read in column.numbers if read.unit and cell.number is not None]
    plain = [(cell, min(read.values.values())) for cell, read in column.numbers if not read.unit]
    bare = [value for cell, value in plain if value and not is_bound(cell)]
    if on_record := column.unit:
        _check_bare(column, *on_record, bare)
    in_header = unit_in(found[1]) if (found := _IN_HEADER.search(column.name)) else ""
    stated = column.stated_unit or in_header
    if not amounts:
        column.unit = on_record or ((stated, 1) if column.stated_unit else None)
        return ""
    first = next((cell for cell in amounts if cell.number), amounts[0])  # Zero shows no scale.
    unit, scale = on_record or (stated or first.unit, 1)
    if unit == "%" and not on_record:
        scale = _percent_scale(
            column, amounts, bare, is_workbook and "%" not in column.name + stated
        )
    # A lone result such as "12 approx" may have a remark, and no unit.
    is_open = not (on_record or stated or unit == "%") and bool(
        bare or (column.is_result and len(amounts) == 1)
    )
    for cell in amounts:
        if not _is_same(cell.unit, unit):
            _refuse(cell, f"is in {cell.unit}, but this column is in {unit}. Write it in {unit}")
        elif is_open:
            _refuse(cell, f"is not a number alone. Remove {unit}, or write it in every row")
        elif scale != 1:
            cell.number = float(f"{cell.number * scale:.15g}")
    for cell in (cell for cell, _ in plain if scale != 1 and is_bound(cell) and not bare):
        cell.doubt = f"{str(cell)!r} could be a fraction or a percentage. Write it with a %"
    column.unit = None if is_open else (unit, scale)
    if on_record or column.sizes is None or first.number is None or (stated and unit != "%"):
        return ""
    return f"{str(first)!r} was read as {first.number:g}, and the rest alike"


def _refuse(cell: Any, problem: str) -> None:
    cell.number, cell.doubt = None, f"{str(cell)!r} {problem}"


def _check_bare(column: Column, unit: str, scale: float, bare: list[float]) -> None:
    """A number alone is in the unit on record, unless the file shows otherwise."""
    if (stated := column.stated_unit) and not _is_same(stated, unit):
        raise InputError(
            f"column {column.name!r} is in {stated}, but the campaign has it in {unit}. Write it "
            f"in {unit}"
        )
    most = 2 * max(map(abs, [1, *(column.sizes or ())]))
    for value in (value for value in bare if scale != 1 and (stated or abs(value) > most)):
        raise InputError(
            f"column {column.name!r} has {value:g}, but the campaign keeps its percentages as "
            f"fractions. Write {value:g}% or {value * scale:g}"
        )


def _percent_scale(column: Column, amounts: list[Any], bare: list[float], usual: bool) -> float:
    """0.01 if the numbers so far are fractions or, with none, if that is `usual`; otherwise 1."""
    if not (known := [abs(size) for size in column.sizes or () if size] or list(map(abs, bare))):
        return 0.01 if usual else 1
    top, size = max(abs(cell.number) for cell in amounts), max(known)
    is_nearer = distance(top / 100, [size]) < distance(top, [size])
    # After results of 5, a result of 55% is a leap and no fraction.
    return 0.01 if is_nearer and (size <= 1 or not column.is_result) else 1
