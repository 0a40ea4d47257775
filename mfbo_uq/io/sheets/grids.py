"""Rows of raw cells, and text as one such grid for each delimiter that it might use."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from mfbo_uq.errors import InputError
from mfbo_uq.io.sheets.writing import unguard
from mfbo_uq.io.tables.rows import check_length

Row = list[Any]  # Text, with "" for a blank; from a workbook also numbers and booleans.


@dataclass
class Grid:
    rows: Iterator[Row]
    delimiter: str = ""  # A worksheet has none,
    title: str = ""  # and a text file no title.
    extras: list[str] = field(default_factory=list)  # What it holds besides its cells' values.

    def text(self, value: Any) -> str:
        """A cell's text, without what was put there only to protect it."""
        text = str(value).replace("\N{ZERO WIDTH SPACE}", "").strip()
        if not self.delimiter or not text.startswith(("=", "'")):
            return text
        as_text = re.fullmatch(r'="([^"]*)"', text)  # How some programs keep leading zeros.
        return as_text[1] if as_text else unguard(text)


def text_grids(text: str) -> list[Grid]:
    check_length(max(text.count("\n"), text.count("\r")) - 1)
    lines = io.StringIO(text, newline="").readlines()
    if hint := re.match(r'"?sep=([^"\r\n ])"?\s*[\r\n]', text, re.IGNORECASE):
        return [Grid(_split(["\n", *lines[1:]], hint[1]), hint[1])]
    return [Grid(_split(lines, delimiter), delimiter) for delimiter in ",;\t|"]


def _split(lines: Sequence[str], delimiter: str) -> Iterator[Row]:
    number, ended = 0, False

    def feed() -> Iterator[str]:
        nonlocal ended
        yield from lines
        ended = True

    try:
        reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=True)
        for number, row in enumerate(reader, 1):
            if ended:  # The reader ran off the end inside this row.
                raise InputError(f"a quotation mark in row {number} is never closed")
            yield row
    except csv.Error as error:
        raise InputError(
            f"row {number + 1} cannot be read ({error}). Look for a stray quotation mark"
        ) from None
