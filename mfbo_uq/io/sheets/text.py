"""A text file as one grid for each delimiter that it might use."""

import csv
import re
from collections.abc import Iterator

from bs4 import UnicodeDammit

from mfbo_uq.errors import InputError
from mfbo_uq.io.sheets.grids import Grid, Row
from mfbo_uq.io.tables.limits import check_size

_DELIMITERS = ",;\t|"
_LINE = re.compile(r"[^\r\n]*+(\r\n?|\n)|[^\r\n]+")
_NOT_TEXT = "it is not text in {}. Save it as CSV UTF-8 or .xlsx, or give its --encoding"


def decode(content: bytes, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text, and a remark if the file was not Unicode and no `encoding` was given."""
    allowed = [encoding] if encoding else ["utf-8", "windows-1252"]
    found = UnicodeDammit(content, user_encodings=allowed)
    used = found.original_encoding
    if content and used not in (*map(found.find_codec, allowed), found.detector.sniffed_encoding):
        raise InputError(_NOT_TEXT.format(" or ".join(allowed)))
    remark = "it was read as Windows-1252. If names look garbled, give --encoding, such as cp1251"
    return found.unicode_markup or "", [remark] * (used == "windows-1252" and not encoding)


def text_grids(text: str) -> list[Grid]:
    text = text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").rstrip("\x1a\0")
    if "\0" in text:  # Fixed-width exports pad their texts so.
        text = re.sub(r'(?<=[^\d\0\s.,;])\0+(?=[,;\t|"\r\n])', "", text)
    if "\0" in text:
        raise InputError(_NOT_TEXT.format("any known encoding"))
    lines = max(text.count("\n"), text.count("\r"))
    check_size(rows=lines - 1, cells=max(map(text.count, _DELIMITERS)) + lines)
    if hint := re.match(r'"?sep=([^"\r\n ])"?[^\S\r\n]*(?=[\r\n])', text, re.IGNORECASE):
        return [Grid(_split(text[hint.end() :], hint[1]), hint[1])]
    return [Grid(_split(text, delimiter), delimiter) for delimiter in _DELIMITERS]


def _split(text: str, delimiter: str) -> Iterator[Row]:
    number, ended = 0, False

    def lines() -> Iterator[str]:
        nonlocal ended
        for line in _LINE.finditer(text):
            check_size(columns=max(map(line[0].count, _DELIMITERS)) + 1)
            yield line[0]
        ended = True

    try:
        reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
        for number, row in enumerate(reader, 1):
            if ended:  # The reader ran off the end inside this row.
                raise InputError(f"a quotation mark in row {number} is never closed")
            yield row
    except csv.Error as error:
        raise InputError(
            f"row {number + 1} cannot be read ({error}). Look for a stray quotation mark"
        ) from None
