"""A file as a table: its header found, its rows numbered as a spreadsheet shows them."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from mfbo_uq.errors import DataWarning, InputError
from mfbo_uq.io.sheets.columns import WIDE, as_frame
from mfbo_uq.io.sheets.expected import Expected
from mfbo_uq.io.sheets.grids import Grid, Row, find_header
from mfbo_uq.io.sheets.non_data import COMMENT, UNITS, Body
from mfbo_uq.io.sheets.numbers import reading
from mfbo_uq.io.sheets.text import decode, text_grids
from mfbo_uq.io.sheets.workbooks import is_workbook, workbook_grids
from mfbo_uq.io.store.storage import read_bytes
from mfbo_uq.io.tables.limits import MAX_RUNS, check_size, too_many_runs
from mfbo_uq.study import fold
from mfbo_uq.study.cells import about, as_number, is_missing, listing, shown

MAX_BYTES = 500_000_000
_MOST_NON_DATA = 200  # Rows of titles, units and totals that may come on top of the runs.
FREE_TEXT = re.compile(r"\b(note|comment|remark|observation|description|bemerkung|kommentar)s?\b")
_QUOTE_COMMAS = "A decimal comma needs quotation marks, or semicolons between cells"


@dataclass(frozen=True)
class Dialect:
    """What the user says of a file. Whatever is None is worked out."""

    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None  # "." or ","
    is_sheet_optional: bool = False


class Sheet(NamedTuple):
    table: pd.DataFrame
    remarks: list[str]  # What the user should check.
    left_out: list[str]  # All that the file holds and the table does not.


def read_table(path: Path, expected: Expected, dialect: Dialect | None = None) -> pd.DataFrame:
    """The file's table, with a warning for each guess. Text is not converted: each text cell is
    a `Cell`, which also knows its value as a number."""
    sheet = read_sheet(path, expected, dialect)
    if sheet.table.empty:
        raise InputError(f"{path}: there are no rows under the header.")
    for remark in sheet.remarks:
        warnings.warn(f"{path}: {remark}.", DataWarning, stacklevel=2)
    return sheet.table


def read_tables(
    data: Path | None,
    pool: Path | None,
    expected: Expected,
    dialect: Dialect,
    factors: Path | None = None,
) -> dict[Path, pd.DataFrame]:
    """A campaign's tables, by file. Each must keep to the units of those before it."""
    if factors and factors in (data, pool):
        raise InputError(f"{factors} cannot hold runs as well as factors. Use two files.")
    tables: dict[Path, pd.DataFrame] = {}
    for file in dict.fromkeys(filter(None, (data, pool, factors))):
        for earlier in tables.values():
            expected = expected.after(earlier)
            # The sheet's name was meant for the first file, unless this has one of that name too.
            dialect = replace(dialect, is_sheet_optional=True)
        tables[file] = read_table(file, replace(expected, is_factors=file == factors), dialect)
    return tables


def read_sheet(path: Path, expected: Expected, dialect: Dialect | None = None) -> Sheet:
    content = read_bytes(path, MAX_BYTES)
    with about(path):
        return parse(content, expected, dialect or Dialect())


def parse(content: bytes, expected: Expected, dialect: Dialect) -> Sheet:
    remarks: list[str] = []
    if is_workbook(content):
        grids = _chosen(workbook_grids(content, _most_runs(expected, "rows")), dialect)
    else:
        text, remarks = decode(content, dialect.encoding)
        grids = text_grids(text)
    grid, start = find_header(grids, {fold(name) for name in expected.names})
    *titles, header = ([grid.text(cell) for cell in row] for row in islice(grid.rows, start + 1))
    left_out = ["text above the header"] * any(map(any, titles))
    rows = _rows_under(header, grid, start + 2, expected)
    _name_row_names(header, rows)
    named = [i for i, name in enumerate(header) if name]
    names = [header[i] for i in named]
    cut = {n: row if len(row) == len(named) else [row[i] for i in named] for n, row in rows.items()}
    cut = {number: row for number, row in cut.items() if any(map(grid.text, row))}
    non_data = Body(cut, expected.words).non_data(is_factors=expected.is_factors)
    data = {number: row for number, row in cut.items() if number not in non_data}
    unheaded = list(_unheaded(header, {n: r for n, r in rows.items() if n not in non_data}, grid))
    if grid.delimiter and len(names) < WIDE:
        _refuse_swallowed_rows(data, grid.delimiter)
        if grid.delimiter == "," and dialect.decimal != ".":
            _refuse_split_numbers(header, {number: rows[number] for number in data}, expected)
    units = [grid.text(cell) for n, what in non_data.items() if what == UNITS for cell in cut[n]]
    table, on_numbers = as_frame(data, names, units, grid, expected, dialect.decimal)
    left_out += [f"{what} in row {number}" for number, what in non_data.items()]
    left_out += [f"{shown(cell)} in row {number}, under no header" for number, _, cell in unheaded]
    remarks += on_numbers
    if hidden := [f"row {number}" for number in data if number in grid.hidden]:
        remarks.append(
            f"hidden, as by a filter, but read like the rest: {listing(hidden, 5)}. To leave a row "
            "out, delete it or give it the status excluded"
        )
    # Unnamed columns on the left are only row numbers or margins.
    if strays := [f"{shown(cell)} in row {n}" for n, i, cell in unheaded if i > named[0]]:
        remarks.append(f"left out, as under no header: {listing(strays, 3)}")
    if skipped := [f"row {n} ({what})" for n, what in non_data.items() if what != COMMENT]:
        remarks.append(f"left out, as not data: {listing(skipped, 5)}")
    return Sheet(table, remarks, left_out)


def _chosen(grids: list[Grid], dialect: Dialect) -> list[Grid]:
    chosen = [grid for grid in grids if fold(grid.title) == fold(dialect.sheet)]
    if dialect.sheet is None or (not chosen and dialect.is_sheet_optional):
        return grids
    if not chosen:
        titles = listing(grid.title for grid in grids)
        raise InputError(f"it has no sheet {dialect.sheet!r}, only {titles}")
    return chosen


def _most_runs(expected: Expected, *counted: str) -> float:
    return MAX_RUNS + _MOST_NON_DATA if expected.runs in counted else math.inf


def _rows_under(
    header: Sequence[str], grid: Grid, first: int, expected: Expected
) -> dict[int, Row]:
    """The rows that are not empty or the header again, none shorter than it."""
    folded = set(map(fold, expected.results))
    results = [i for i, name in enumerate(header) if fold(name) in folded]
    rows: dict[int, Row] = {}
    cells, room = 0, _most_runs(expected, "rows", "results")
    for number, row in enumerate(grid.rows, first):
        row += [""] * (len(header) - len(row)) if row else []
        is_header = all(grid.text(cell) == name for cell, name in zip(row, header, strict=False))
        if any(map(grid.text, row[len(header) :] if is_header else row)):
            rows[number], cells = row, cells + len(row)
            check_size(rows=len(rows), columns=len(row), cells=cells)
            room -= expected.runs == "rows" or not all(is_missing(row[i]) for i in results)
            if room < 0:
                raise too_many_runs()
    return rows


def _name_row_names(header: list[str], rows: Mapping[int, Row]) -> None:
    """A first column of names with no heading, as pandas and R write it, is worth keeping."""
    if header[0] or "name" in map(fold, header):
        return
    names = {row[0] for row in rows.values() if row[0] != "" and not reading(row[0]).values}
    if 2 * len(names) > len(rows):
        header[0] = "name"


def _unheaded(
    header: Sequence[str], rows: Mapping[int, Row], grid: Grid
) -> Iterator[tuple[int, int, str]]:
    """The row, column and text of each cell that has no header."""
    gaps = [i for i, name in enumerate(header) if not name]
    last = max(i for i, name in enumerate(header) if name)
    for number, row in rows.items():
        for i in (*gaps, *range(len(header), len(row))):
            if not (text := grid.text(row[i])):
                continue
            # A side note has room in the header. A number beside the table may be pushed out of it.
            is_pushed = text[0].isdigit() and row[i - 1] != ""
            if grid.delimiter and i > last and (i >= len(header) or is_pushed):
                hint = f". {_QUOTE_COMMAS}" * (grid.delimiter == ",")
                raise InputError(
                    f"row {number} has more cells than the header, such as {shown(text)}{hint}"
                )
            yield number, i, text


def _refuse_swallowed_rows(rows: Mapping[int, Row], delimiter: str) -> None:
    for number, row in rows.items():
        for cell in (cell for cell in row if "\n" in cell or "\r" in cell):
            parts = cell.splitlines()[-1].split(delimiter)
            is_row = len(parts) >= max(len(row) - (cell is not row[-1]), 2)
            if is_row and any(as_number(part) is not None for part in parts):
                raise InputError(
                    f"a cell in row {number} holds other rows. Remove its stray quotation marks"
                )


def _refuse_split_numbers(
    header: Sequence[str], rows: Mapping[int, Row], expected: Expected
) -> None:
    """Digits after a whole number, in a row that is too long or a column where they do not fit."""
    shortest = min(map(len, rows.values())) if len(rows) > 1 else len(header)
    results = set(map(fold, expected.results))
    for i, (left, right) in enumerate(pairwise(header)):
        split = [n for n, r in rows.items() if r[i].lstrip("+-").isdigit() and r[i + 1].isdigit()]
        if not split or fold(left) == "run_id":
            continue
        beside_decimals = [row[i + 1] for row in rows.values() if "." in row[i]]
        is_misplaced = fold(left) in results and (
            FREE_TEXT.search(fold(right))
            or _is_mostly_text([row[i + 1] for row in rows.values()])
            or (beside_decimals and not any(beside_decimals))
        )
        for number in (n for n in split if is_misplaced or len(rows[n]) > shortest):
            raise InputError(
                f"in row {number}, {rows[number][i]},{rows[number][i + 1]} could be one number, or "
                f"two cells under {left!r} and {right!r}. {_QUOTE_COMMAS}. If they are two, give "
                "--decimal point"
            )


def _is_mostly_text(column: Sequence[str]) -> bool:
    words = sum(not is_missing(cell) and not reading(cell).values for cell in column)
    return 2 * words >= len(column)
