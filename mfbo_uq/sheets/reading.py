"""A file as a table: its header found, its rows numbered as a spreadsheet shows them."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from mfbo_uq.errors import InputError
from mfbo_uq.sheets.grids import (
    MAX_BYTES,
    MAX_COLUMNS,
    Grid,
    is_workbook,
    text_grids,
    workbook_grids,
)
from mfbo_uq.sheets.numbers import attach_numbers
from mfbo_uq.sheets.writing import unguard
from mfbo_uq.store.storage import read_bytes
from mfbo_uq.study.cells import Cell, is_blank, listing, plain_number
from mfbo_uq.study.specs import fold
from mfbo_uq.tables.rows import check_length

_HEADER_WITHIN = 100  # rows


class _Found(NamedTuple):
    score: tuple[int, int]  # Expected names in the header, and then all its names.
    row: int
    grid: Grid


def read_table(path: Path, expected: Sequence[str], *, sheet: str | None = None) -> pd.DataFrame:
    """The table under the row that holds the most `expected` column names. Text is not guessed at:
    each text cell is a `Cell`, which also knows its value as a number."""
    content = read_bytes(path, MAX_BYTES)
    try:
        workbook = is_workbook(content)
        grids = workbook_grids(content) if workbook else text_grids(content)
        if workbook and sheet is not None:
            titles, grids = (
                [g.name for g in grids],
                [g for g in grids if fold(g.name) == fold(sheet)],
            )
            if not grids:
                raise InputError(f"it has no sheet {sheet!r}, only {listing(titles)}")
        found = [_find_header(grid, {fold(name) for name in expected}) for grid in grids]
        best = max(found, key=lambda f: f.score, default=None)
        if best is None or not best.score[1]:
            raise InputError("it is empty")
        if (
            workbook
            and len(
                rivals := [f.grid.name for f in found if f.score[0] == best.score[0] and f.score[1]]
            )
            > 1
        ):
            raise InputError(
                f"the sheets {listing(rivals)} all look like the table. Keep one, or choose with "
                "--sheet"
            )
        return _table(best, "" if workbook else best.grid.name)
    except InputError as error:
        raise InputError(f"{path}: {str(error).rstrip('.')}.") from None


def _text(value: Any, *, guarded: bool = True) -> str:
    text = "" if value is None else str(value).replace("\N{ZERO WIDTH SPACE}", "").strip()
    if not guarded:  # A workbook's cells have types, so its text is literal.
        return text
    as_text = re.fullmatch(r'="([^"]*)"', text)  # How some programs protect leading zeros.
    return as_text[1] if as_text else unguard(text)


def _find_header(grid: Grid, expected: set[str]) -> _Found:
    head: list[list[Any]] = []
    rest = grid.rows
    try:
        head.extend(islice(rest, _HEADER_WITHIN))
    except InputError as error:  # Perhaps only the delimiter is wrong; it matters if this one wins.
        rest = _failing(error)
    scores = [
        (
            len({fold(t) for t in texts} & expected),
            sum(plain_number(t) is None for t in texts) and len(texts),
        )
        for texts in (list(filter(None, map(_text, row))) for row in head)
    ]
    score = max(scores, default=(0, 0))
    return _Found(score, scores.index(score) if scores else 0, Grid(grid.name, chain(head, rest)))


def _failing(error: Exception) -> Iterator[list[Any]]:
    yield from ()
    raise error


def _table(found: _Found, delimiter: str) -> pd.DataFrame:
    rows = enumerate(found.grid.rows, start=1)
    header = [
        _text(value, guarded=bool(delimiter)) for value in next(islice(rows, found.row, None))[1]
    ]
    named = [i for i, name in enumerate(header) if name]
    if len(named) > MAX_COLUMNS:
        raise InputError(f"it has over {MAX_COLUMNS:,} columns, the most that is supported")
    body: dict[int, list[Any]] = {}
    for number, row in rows:
        check_length(len(body))
        texts = [_text(value, guarded=bool(delimiter)) for value in row] + [""] * (
            len(header) - len(row)
        )
        is_comment = texts[0].startswith("#") and not any(texts[1:]) and len(named) > 1
        if not any(texts) or is_comment or all(texts[i] == header[i] for i in named):
            continue
        # Unnamed columns on the left are row numbers or margins; on the right, a split number.
        if delimiter and (stray := next((t for t in texts[named[-1] + 1 :] if t), None)):
            hint = ". A decimal comma needs quotation marks, or semicolons between cells" * (
                delimiter == ","
            )
            raise InputError(
                f"row {number} has more cells than the header, such as {stray!r}{hint}"
            )
        body[number] = [_cell(row[i] if i < len(row) else None, texts[i]) for i in named]
    columns = [
        [cell for cell in column if isinstance(cell, Cell)]
        for column in zip(*body.values(), strict=True)
    ]
    attach_numbers(columns, delimiter)
    return pd.DataFrame(
        list(body.values()), index=list(body), columns=[header[i] for i in named], dtype=object
    )


def _cell(value: Any, text: str) -> Any:
    return value if isinstance(value, int | float) else None if is_blank(text) else Cell(text)
