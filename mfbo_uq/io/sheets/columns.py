"""Rows of raw cells as a DataFrame whose text cells know their values as numbers."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mfbo_uq.io.sheets.expected import Expected
from mfbo_uq.io.sheets.grids import Grid, Row
from mfbo_uq.io.sheets.numbers import Column, Quantity, attach_numbers, mark_bounds
from mfbo_uq.io.sheets.units import settle_unit, unit_in
from mfbo_uq.study import fold
from mfbo_uq.study.cells import Cell

WIDE = 100  # From this many columns on, those of plain numbers become arrays, for speed.
_DIGITS = set("0123456789")
_NOT_PLAIN = re.compile(r" (0\d|\d{16}| )")  # Leading zeros, long codes and blanks need their text.
_PLAINLY_DECIMAL = re.compile(r"\.(\d{1,2} |\d{4})| -?0\.")


def as_frame(
    rows: Mapping[int, Row],
    names: Sequence[str],
    units: Sequence[str],
    grid: Grid,
    expected: Expected,
    mark: str | None,
) -> tuple[pd.DataFrame, list[str]]:
    """The table, and remarks on how its numbers were read. `mark` is the decimal mark, if known.

    `units` is the row of units, if there is one. The table's `attrs` hold each column's unit.
    """
    results = {fold(name) for name in expected.results}
    arrays, columns = [], []
    for i, raw in enumerate(zip(*rows.values(), strict=True)):
        stated = unit_in(units[i]) if units else ""
        if len(names) < WIDE or stated or (array := _plain(raw, grid.delimiter, mark)) is None:
            array, distinct = _cells(raw, grid)
            known = expected.numeric_column(names[i]) or ""
            sizes, unit = expected.sizes.get(known), expected.units.get(known)
            columns.append(
                Column(names[i], distinct, sizes, fold(names[i]) in results, unit, stated)
            )
        arrays.append(pd.Series(array, dtype=array.dtype, copy=False))
    attach_numbers(columns, grid.delimiter, mark)
    remarks = [
        f"column {c.name!r}: {r}" for c in columns if (r := settle_unit(c, not grid.delimiter))
    ]
    for column in columns:
        mark_bounds(column)
    table = pd.DataFrame(dict(enumerate(arrays)), columns=range(len(names)))
    table.index, table.columns = pd.Index(list(rows)), pd.Index(names)
    table.attrs["units"] = {column.name: column.unit for column in columns if column.unit}
    return table, remarks


def _cells(raw: Sequence[Any], grid: Grid) -> tuple[np.ndarray, list[Any]]:
    """A column, in which equal texts are one object, and its distinct cells."""
    made: dict[tuple[type, Any], Any] = {}
    array = np.empty(len(raw), dtype=object)
    for i, value in enumerate(raw):
        if (key := (type(value), value)) not in made:
            is_ready = isinstance(value, Cell) or not isinstance(value, str)
            made[key] = value if is_ready else Quantity(grid.text(value)) or None
        array[i] = made[key]
    return array, [cell for cell in made.values() if cell is not None]


def _plain(raw: Sequence[Any], delimiter: str, mark: str | None) -> np.ndarray | None:
    """A column of nothing but numbers that can be read in one way only."""
    if not delimiter:
        return np.array(raw) if set(map(type, raw)) <= {int, float} else None
    distinct = set(raw)
    if distinct <= _DIGITS:  # A fingerprint's bits.
        return np.frombuffer("".join(raw).encode(), np.uint8) - ord("0")
    text = f" {' '.join(distinct)} "
    if text.encode(errors="replace").translate(None, b"0123456789.eE+- ") or _NOT_PLAIN.search(
        text
    ):
        return None
    if "." in text and (mark == "," or not (delimiter == "," or _PLAINLY_DECIMAL.search(text))):
        return None
    kind = float if re.search("[.eE]", text) else int
    try:
        values = dict(zip(distinct, map(kind, distinct), strict=True))
        return np.fromiter(map(values.__getitem__, raw), kind, len(raw))
    except (ValueError, OverflowError):
        return None
