"""Decimal points, decimal commas and thousands separators."""

import re
from collections.abc import Sequence

from mfbo_uq.study.cells import Cell, plain_number

_SPACERS = (
    " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}'\N{RIGHT SINGLE QUOTATION MARK}"
)
_OTHER = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(
        rf"[+\-\N{{MINUS SIGN}}]?[1-9]\d{{0,2}}(?P<gap>[{_SPACERS}{other}])\d{{3}}"
        rf"((?P=gap)\d{{3}})*([{mark}]\d*)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}


def _readings(text: str) -> dict[str, float]:
    """The text's value under each decimal mark that makes it a number."""
    found = {}
    for mark, other in _OTHER.items():
        bare = text
        if grouped := _GROUPED[mark].fullmatch(text):
            bare = text.replace(grouped["gap"], "")
        if other not in bare and (value := plain_number(bare.replace(mark, "."))) is not None:
            found[mark] = value
    return found


def _marks(column: Sequence[dict[str, float]]) -> set[str]:
    """The decimal marks that some cell leaves no doubt about."""
    return {mark for readings in column if len(readings) == 1 for mark in readings}


def _mark_for(
    cell: Cell, groups_thousands: bool, in_column: set[str], in_file: set[str], delimiter: str
) -> str | None:
    """The decimal mark of a cell such as 1,234, whose separator may also mark thousands."""
    sign = "," if "," in cell else "."
    evidence = in_column or in_file
    if evidence == {sign} or (not evidence and (sign == "." or delimiter == ";")):
        return sign
    if evidence != {_OTHER[sign]}:
        return None
    # The file's decimals use the other mark, but a person may have typed this column.
    us_thousands = sign == "," and delimiter == ","
    return _OTHER[sign] if us_thousands or groups_thousands else None


def attach_numbers(columns: Sequence[Sequence[Cell]], delimiter: str) -> None:
    """Give each cell its value as a number, or the reason why that is in doubt."""
    readings = [[_readings(cell) for cell in column] for column in columns]
    in_file = set().union(*map(_marks, readings))
    for column, options in zip(columns, readings, strict=True):
        in_column = _marks(options)
        grouped = any(
            len(o) == 1 and _OTHER[next(iter(o))] in c for c, o in zip(column, options, strict=True)
        )
        for cell, values in zip(column, options, strict=True):
            if len(set(values.values())) == 1:
                cell.number = next(iter(values.values()))
            elif values and (mark := _mark_for(cell, grouped, in_column, in_file, delimiter)):
                cell.number = values[mark]
            elif values:
                low, high = sorted(values.values(), key=abs)
                cell.doubt = (
                    f"{str(cell)!r} could mean {low:g} or {high:g}. Use one decimal mark "
                    "throughout "
                    "the file, and no thousands separators"
                )
