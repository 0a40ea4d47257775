"""Rows of raw cells, from a text file or a worksheet, and which of them names the columns."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from statistics import median_high
from typing import Any, NamedTuple

from mfbo_uq.errors import InputError
from mfbo_uq.io.sheets.numbers import reading
from mfbo_uq.io.sheets.writing import unguard
from mfbo_uq.study import fold
from mfbo_uq.study.cells import listing

Row = list[Any]  # Text, with "" for a blank; from a workbook also numbers and booleans.
_WITHIN = 100  # rows
_UNSPLIT = re.compile(r'\t|[\d"][;|]|[;|][-\d"]|\S,"')  # Left in a cell by the wrong delimiter.


@dataclass
class Grid:
    rows: Iterator[Row]
    delimiter: str = ""  # A worksheet has none,
    title: str = ""  # and a text file no title.
    hidden: Collection[int] = ()  # The numbers of rows.

    def text(self, value: Any) -> str:
        """A cell's text, without what was put there only to protect it."""
        text = str(value).replace("\N{ZERO WIDTH SPACE}", "").strip()
        if not self.delimiter or not text.startswith(("=", "'")):
            return text
        as_text = re.fullmatch(r'="([^"]*)"', text)  # How some programs keep leading zeros.
        return as_text[1] if as_text else unguard(text)


class _Score(NamedTuple):
    """How much a row looks like a header, the weightiest sign first."""

    expected: int = 0
    spans_table: bool = False
    splits_evenly: bool = False
    splits_cleanly: bool = False
    words: int = 0
    has_row_below: bool = False


def find_header(grids: Sequence[Grid], expected: Collection[str]) -> tuple[Grid, int]:
    """The grid, and the index of its header. `expected` names are folded."""
    found = [_best_row(grid, expected) for grid in grids]
    score, row, grid = max(found, key=lambda f: f[0], default=(_Score(), 0, None))
    if grid is None or not (score.words or score.expected):
        if grid is not None and any(grid.text(cell) for row in grid.rows for cell in row):
            raise InputError(f"none of its first {_WITHIN} rows names the columns. Add a header")
        raise InputError("it is empty")
    rivals = [g.title for s, _, g in found if s.words and s.expected == score.expected]
    if len(rivals) > 1 and not grid.delimiter:
        # With no expected name to go by, a sheet of notes is still no rival to a table.
        tables = [g.title for s, _, g in found if s.splits_evenly and s.has_row_below]
        if score.expected or tables != [grid.title]:
            raise InputError(
                f"the sheets {listing(rivals)} all look like the table. Keep one, or choose with "
                "--sheet"
            )
    return grid, row


def _best_row(grid: Grid, expected: Collection[str]) -> tuple[_Score, int, Grid]:
    head: list[Row] = []
    rest = grid.rows
    try:
        head.extend(islice(rest, _WITHIN))
    except InputError as error:  # Perhaps only the delimiter is wrong; it matters if this one wins.
        rest = _failing(error)
    texts = [[grid.text(cell) for cell in row] for row in head]
    counts = [sum(map(bool, row)) for row in texts]
    usual = median_high([count for count in counts if count] or [0])
    unsplit = sum(any(map(_UNSPLIT.search, row[:_WITHIN])) for row in texts)
    clean = not grid.delimiter or 3 * unsplit < sum(map(bool, counts))
    scores = []
    for i, row in enumerate(texts):
        names = set(row) - {""}
        words = sum(not reading(name).values for name in names)
        matches = len({fold(name) for name in names}.intersection(expected))
        if not words:
            scores.append(_Score(matches if matches == len(names) else 0))
            continue
        corner = not row[0]  # Row names often have no heading.
        below = [len(r) for r, count in zip(texts[i:], counts[i:], strict=True) if count][1:]
        even = not grid.delimiter or not below or median_high(below) == len(row)
        spans = 2 * (counts[i] + corner) > usual
        follows = any(counts[i + 1 : i + 2])
        scores.append(_Score(matches, spans, len(row) > 1 and even, clean, words + corner, follows))
    # Among one grid's rows an even split says nothing: a header may be longer than its rows.
    best = max(range(len(scores)), key=lambda i: scores[i]._replace(splits_evenly=True), default=0)
    return scores[best] if scores else _Score(), best, replace(grid, rows=chain(head, rest))


def _failing(error: Exception) -> Iterator[Row]:
    yield from ()
    raise error
