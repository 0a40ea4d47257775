"""A text file as one grid for each delimiter that it might use."""

import codecs
import csv
import math
import re
from collections.abc import Iterator

from charset_normalizer import from_bytes

from mfbo_uq.errors import InputError
from mfbo_uq.io.sheets.grids import Grid, Row
from mfbo_uq.io.tables.limits import check_size

# The encodings to choose among, and which are preferred. Left to itself, the library garbles
# short Western files, and UTF-8 that has a few symbols in it.
_RANKS = {"utf_8": 0, "utf_16": 0, "utf_32": 0, "cp1252": 1, "utf_16_le": 2, "utf_16_be": 2}
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_DELIMITERS = ",;\t|"
_LINE = re.compile(r"[^\r\n]*+(\r\n?|\n)|[^\r\n]+")
_NOT_TEXT = "it is not text in {}. Save it as CSV UTF-8 or .xlsx, or give its --encoding"


def decode(content: bytes, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text, and a remark if its encoding was a guess."""
    if encoding and not content.startswith(_MARKS):
        try:
            return content.decode(encoding), []
        except LookupError:
            raise InputError(f"{encoding!r} is no encoding. Give one such as cp1251") from None
        except UnicodeError:
            raise InputError(_NOT_TEXT.format(encoding)) from None
    found = from_bytes(content, cp_isolation=list(_RANKS), threshold=math.inf)
    if not found:
        raise InputError(_NOT_TEXT.format("Unicode or Windows-1252"))
    best = min(found, key=lambda match: ("\0" in str(match)[:10], _RANKS[match.encoding]))
    if not _RANKS[best.encoding]:
        return str(best), []
    word = re.search(r"\w{0,9}[^\0-\x7f]\w{0,9}|$", str(best))
    example = f", which gives {word[0]!r}" if word and word[0] else ""
    return str(best), [
        f"its encoding was guessed to be {best.encoding}{example}. If that is wrong, give "
        "--encoding, such as cp1250 or cp1251"
    ]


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
