"""Tables as files in which text stays text."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from mfbo_uq.errors import InputError
from mfbo_uq.io.store.storage import append, replace_file
from mfbo_uq.study.cells import is_blank, plain_number

_FORMULA = re.compile(r"'*\s*[=+\-@]")
_SPLITS = re.compile(r"[;\t,]\s*[=+\-@]|\r")
_TO_ESCAPE = re.compile(r"[\0-\x08\x0b-\x1f]|_(?=x[0-9A-Fa-f]{4}_)")  # In xlsx, as _x000D_.
_OTHER_WORKBOOKS = re.compile(r"\.(xl(?!sx$)\w+|f?ods|ots|sxc|numbers|gnumeric|et)", re.IGNORECASE)


def _is_risky(text: str) -> bool:
    return bool(_FORMULA.match(text)) and plain_number(text.lstrip("'")) is None


def guard(value: Any) -> Any:
    """An apostrophe before any text that a spreadsheet would run as a formula."""
    return f"'{value}" if isinstance(value, str) and _is_risky(value) else value


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and _is_risky(text) else text


def _rows(table: pd.DataFrame) -> list[list[Any]]:
    body = table.to_numpy(dtype=object).tolist()
    return [list(table.columns), *([None if is_blank(v) else v for v in row] for row in body)]


def as_csv(table: pd.DataFrame, delimiter: str = ",") -> str:
    text = io.StringIO()
    for row in _rows(table):
        # Unquoted, "a;=b" would split into a formula where the semicolon separates cells.
        # A carriage return would start a row, and not every Python quotes it unasked.
        splits = any(isinstance(value, str) and _SPLITS.search(value) for value in row)
        quoting: Any = csv.QUOTE_ALL if splits else csv.QUOTE_MINIMAL
        csv.writer(text, delimiter=delimiter, lineterminator="\n", quoting=quoting).writerow(
            map(guard, row)
        )
    return text.getvalue()


def _as_workbook(table: pd.DataFrame) -> bytes:
    from openpyxl import Workbook

    book, content = Workbook(), io.BytesIO()
    for i, row in enumerate(_rows(table), start=1):
        for j, value in enumerate(row, start=1):
            cell = book.worksheets[0].cell(i, j)
            if isinstance(value, str):
                cell.value = _TO_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", value)
                cell.data_type, cell.number_format = "s", "@"
            else:
                cell.value = value
    book.save(content)
    return content.getvalue()


def check_format(path: Path) -> None:
    if _OTHER_WORKBOOKS.fullmatch(path.suffix):
        raise InputError(f"Cannot write {path}. Choose a name that ends in .xlsx, .csv or .tsv.")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write xlsx, TSV or CSV, by the name's ending."""
    if path.suffix.lower() == ".xlsx":
        content = _as_workbook(table)
    else:
        text = as_csv(table, "\t" if path.suffix.lower() == ".tsv" else ",")
        # Excel needs the mark to read UTF-8, and some other programs stumble over it.
        content = text.encode("utf-8" if text.isascii() else "utf-8-sig", errors="replace")
    if is_stream(path):
        append(path, content)
    else:
        replace_file(path.resolve(), content)


def is_stream(path: Path) -> bool:
    """A pipe or a device, which is written to and never replaced."""
    # /dev/stdout may lead to a plain file, which the shell has open.
    is_descriptor = re.fullmatch(r"/dev/(stdout|stderr|fd/\d+)", path.as_posix())
    return path.exists() and (bool(is_descriptor) or not path.is_file())
