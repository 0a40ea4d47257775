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
from mfbo_uq.io.sheets.grids import Grid, Row
from mfbo_uq.io.sheets.header import find_header
from mfbo_uq.io.sheets.non_data import COMMENT, Body
from mfbo_uq.io.sheets.numbers import reading
from mfbo_uq.io.sheets.text import decode, text_grids
from mfbo_uq.io.sheets.workbooks import is_workbook, workbook_grids
from mfbo_uq.io.store.storage import read_bytes
from mfbo_uq.io.tables.limits import MAX_RUNS, check_size, too_many_runs
from mfbo_uq.study.cells import as_number, is_missing, listing, shown
from mfbo_uq.study.specs import fold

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
    data: Path | None, pool: Path | None, expected: Expected, dialect: Dialect
) -> dict[Path, pd.DataFrame]:
    """A campaign's results and its pool, by file. They may be one file, which is read once."""
    tables = {} if data is None else {data: read_table(data, expected, dialect)}
    if pool is None or pool in tables:
        return tables
    if data is not None:
        # The sheet's name was meant for the results, unless the pool has one of that name too.
        dialect = replace(dialect, is_sheet_optional=True)
        seen = {
            str(name): [number for number in map(as_number, column) if number is not None]
            for name, column in tables[data][:100].items()
        }
        names, sizes = [*expected.names, *seen], {**seen, **expected.sizes}
        expected = replace(expected, names=names, sizes={k: v for k, v in sizes.items() if v})
    return tables | {pool: read_table(pool, expected, dialect)}


def read_sheet(path: Path, expected: Expected, dialect: Dialect | None = None) -> Sheet:
    content = read_bytes(path, MAX_BYTES)
    try:
        return parse(content, expected, dialect or Dialect())
    except InputError as error:
        raise InputError(f"{path}: {str(error).rstrip('.')}.") from None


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
    non_data, doubts = Body(cut, expected.words).non_data()
    data = {number: row for number, row in cut.items() if number not in non_data}
    unheaded = list(_unheaded(header, {n: r for n, r in rows.items() if n not in non_data}, grid))
    table, on_numbers = as_frame(data, names, grid, expected, dialect.decimal)
    left_out += [f"{what} in row {number}" for number, what in non_data.items()]
    left_out += [f"{shown(cell)} in row {number}, under no header" for number, _, cell in unheaded]
    remarks += [*doubts, *on_numbers]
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
    if grid.delimiter and len(names) < WIDE:
        remarks += islice(_swallowed_rows(data, grid.delimiter), 1)
        if grid.delimiter == "," and dialect.decimal != ".":
            remarks += islice(_split_numbers(header, {n: rows[n] for n in data}, expected), 1)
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


def _swallowed_rows(rows: Mapping[int, Row], delimiter: str) -> Iterator[str]:
    for number, row in rows.items():
        for cell in (cell for cell in row if "\n" in cell or "\r" in cell):
            if cell.splitlines()[-1].count(delimiter) >= len(row) - 1 - (cell is not row[-1]) > 0:
                yield f"a cell in row {number} seems to hold other rows. Check its quotation marks"


def _split_numbers(
    header: Sequence[str], rows: Mapping[int, Row], expected: Expected
) -> Iterator[str]:
    """Digits after a whole number, where a row is too long or digits are out of place."""
    ends = {
        number: [
            i
            for i, (whole, part) in enumerate(pairwise(row[: len(header)]), 1)
            if part.isdigit() and whole.lstrip("+-").isdigit() and fold(header[i - 1]) != "run_id"
        ]
        for number, row in rows.items()
    }
    shortest = min(map(len, rows.values()), default=0)
    # Results that always had decimals, and now have none, may have lost them to a label.
    fractional = {
        fold(name)
        for name in expected.results
        if (sizes := expected.sizes.get(name)) and 2 * sum(bool(v % 1) for v in sizes) > len(sizes)
    }
    results = {fold(name) for name in expected.results}
    wordy = {
        i
        for i in set().union(*ends.values())
        if FREE_TEXT.search(fold(header[i]))
        or _is_mostly_text([row[i] for row in rows.values()])
        or (fold(header[i - 1]) in results and _takes_turns(rows, i))
        or (
            fold(header[i - 1]) in fractional
            and fold(header[i]) not in expected.words
            and not any("." in row[i - 1] for row in rows.values())
        )
    }
    for number, row in rows.items():
        is_long = len(row) > (shortest if len(rows) > 1 else len(header))
        for i in (i for i in ends[number] if is_long or i in wordy):
            yield (
                f"in row {number}, {row[i - 1]},{row[i]} was read as two cells, under "
                f"{header[i - 1]!r} and {header[i]!r}. {_QUOTE_COMMAS}"
            )


def _takes_turns(rows: Mapping[int, Row], i: int) -> bool:
    """Whether a column is blank wherever the one before it has decimals, which some rows have."""
    beside = [row[i] for row in rows.values() if "." in row[i - 1]]
    return bool(beside) and not any(beside)


def _is_mostly_text(column: Sequence[str]) -> bool:
    words = sum(not is_missing(cell) and not reading(cell).values for cell in column)
    return 2 * words >= len(column)
