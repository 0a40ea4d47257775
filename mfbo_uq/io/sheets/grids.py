"""Rows of raw cells, from a text file or a worksheet."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from mfbo_uq.io.sheets.writing import unguard

Row = list[Any]  # Text, with "" for a blank; from a workbook also numbers and booleans.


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
