"""A file's bytes as grids of cells: one for each delimiter that it might use, or each sheet."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from mfbo_uq.errors import InputError
from mfbo_uq.tables.rows import check_length

MAX_BYTES = 100_000_000
MAX_COLUMNS = 2000
_MAX_UNPACKED = 500_000_000
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Grid(NamedTuple):
    name: str  # The delimiter, or the sheet's title.
    rows: Iterator[list[Any]]


def is_workbook(content: bytes) -> bool:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "it is an old .xls workbook, or has a password. Save it as plain .xlsx or as CSV"
        )
    return content.startswith(b"PK\x03\x04")


def decode(content: bytes) -> str:
    encoding = next((name for bom, name in _BOMS.items() if content.startswith(bom)), None)
    if encoding is None and (head := content[:400]).count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = (
                content.decode(attempt)
                .replace("\N{ZERO WIDTH NO-BREAK SPACE}", "")
                .rstrip("\x1a\0")
            )
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise InputError(
        "it is not text in UTF-8, UTF-16 or Windows-1252. Save it as CSV UTF-8 or .xlsx"
    )


def text_grids(content: bytes) -> list[Grid]:
    text = decode(content)
    check_length(max(text.count("\n"), text.count("\r")) - 1)
    hint = re.match(r'"?sep=(.)"?\s*[\r\n]', text, re.IGNORECASE)
    return [
        Grid(delimiter, _split(text, delimiter)) for delimiter in (hint[1] if hint else ",;\t|")
    ]


def _split(text: str, delimiter: str) -> Iterator[list[Any]]:
    number, ended = 0, False

    def lines() -> Iterator[str]:
        nonlocal ended
        yield from io.StringIO(text, newline="")
        ended = True

    try:
        for number, row in enumerate(
            csv.reader(lines(), delimiter=delimiter, skipinitialspace=True), 1
        ):
            if ended:  # The reader ran off the end inside this row.
                raise InputError(f"a quotation mark in row {number} is never closed")
            yield row
    except csv.Error as error:
        raise InputError(
            f"row {number + 1} cannot be read ({error}). Look for a stray quotation mark"
        ) from None


def workbook_grids(content: bytes) -> list[Grid]:
    from openpyxl import load_workbook

    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > _MAX_UNPACKED
        ):
            raise InputError(
                f"it unpacks to over {_MAX_UNPACKED // 10**6} MB, the most that is supported"
            )
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore"
            )  # About styles and extensions, which do not matter here.
            values, formulas = (
                load_workbook(io.BytesIO(content), read_only=True, data_only=d)
                for d in (True, False)
            )
    except InputError:
        raise
    except Exception as error:  # A damaged archive can fail in any of several libraries.
        raise _unreadable(error) from None
    visible = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
    return [Grid(sheet.title, _sheet_rows(sheet, formulas[sheet.title])) for sheet in visible]


def _unreadable(error: Exception) -> InputError:
    return InputError(
        f"it is not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV"
    )


def _sheet_rows(values: Any, formulas: Any) -> Iterator[list[Any]]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs declare a size that is too small.
    try:
        for row, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
            # A formula that was never calculated stays as text, so it is not mistaken for a blank.
            yield [
                f.value if v.value is None and v.data_type == "n" else v.value
                for v, f in zip(row, written, strict=True)
            ]
    except Exception as error:
        raise _unreadable(error) from None
