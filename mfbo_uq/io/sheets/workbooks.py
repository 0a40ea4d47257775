"""An xlsx file as one grid for each visible sheet, its cells as a spreadsheet shows them."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice, repeat
from typing import Any

from mfbo_uq.errors import InputError
from mfbo_uq.io.sheets.grids import Grid, Row
from mfbo_uq.io.sheets.numbers import Quantity
from mfbo_uq.io.tables.limits import MAX_SIZE, check_size, too_many_runs
from mfbo_uq.study.cells import Cell

_MAX_UNPACKED = 500_000_000
_MAX_PACKING = 200  # Real tables shrink by a factor of 5 to 30.
_LAST_ROW = 2**20
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_MERGED = re.compile(rb'mergeCell\s+ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
# Libraries that cannot calculate store 0 for a formula, and leave this request to do so.
_UNCALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')
_FILLED_ROW = re.compile(rb"</(?:(?<!></)v|t)>.*?(?:</row>|\Z)", re.DOTALL)
_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row(?=[^<>]*\shidden="(?:1|true)")[^<>]*\sr="(\d{1,7})"')
_ESCAPE = re.compile(r"_x(00[0-9A-Fa-f]{2})_")  # How xlsx writes a control character.


def is_workbook(content: bytes) -> bool:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "it is an old .xls workbook, or has a password. Save it as plain .xlsx or as CSV"
        )
    return content.startswith(b"PK\x03\x04")


@contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged archive can fail in any of several libraries.
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"it is not a readable .xlsx workbook ({cause}). Save it again as .xlsx or CSV"
        ) from None


def _load(content: bytes, *, formulas: bool) -> Any:
    from openpyxl import load_workbook

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which do not matter here.
        return load_workbook(io.BytesIO(content), read_only=True, data_only=not formulas)


def _check_size(archive: zipfile.ZipFile, packed: int, most_runs: float) -> None:
    """Counting in the raw XML takes a moment, where parsing it could take minutes."""
    size = sum(part.file_size for part in archive.infolist())
    if size > min(_MAX_UNPACKED, 10**7 + _MAX_PACKING * packed):
        raise InputError(
            f"it unpacks to {size // 10**6:,} MB. The most that is supported is "
            f"{_MAX_UNPACKED // 10**6} MB, and {_MAX_PACKING} times the file's size"
        )
    sheets = (archive.read(part) for part in archive.namelist() if "worksheets/" in part)
    rows = [sum(1 for _ in islice(_FILLED_ROW.finditer(x), MAX_SIZE["rows"] + 2)) for x in sheets]
    check_size(rows=max(rows, default=0) - 1)
    if min(filter(None, rows), default=0) > most_runs:
        raise too_many_runs()


def workbook_grids(content: bytes, most_runs: float) -> list[Grid]:
    with _unpacking():
        archive = zipfile.ZipFile(io.BytesIO(content))
        _check_size(archive, len(content), most_runs)
        book = _load(content, formulas=False)
        main = [archive.read(part) for part in archive.namelist() if part.endswith("workbook.xml")]
        stale = any(map(_UNCALCULATED.search, main))
        grids, written = [], None
        for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
            # A read-only sheet does not tell its merged cells, hidden rows or formulas.
            xml, formulas = archive.read(sheet._worksheet_path), None
            if _FORMULA.search(xml):
                written = written or _load(content, formulas=True)
                formulas = written[sheet.title]
            rows = _unmerged(_rows(sheet, formulas, stale), xml)
            hidden = set(map(int, _HIDDEN_ROW.findall(xml)))
            grids.append(Grid(rows, title=sheet.title, hidden=hidden))
        return grids


def _rows(values: Any, formulas: Any, stale: bool) -> Iterator[Row]:
    with _unpacking():
        for sheet in filter(None, (values, formulas)):
            sheet.reset_dimensions()  # Some programs declare a size that is too small.
        written = formulas.iter_rows() if formulas else repeat(())
        for number, (row, sources) in enumerate(zip(values.iter_rows(), written, strict=False)):
            if number >= _LAST_ROW:
                raise ValueError("it has more rows than a sheet can")
            shown = [_shown(cell) for cell in row]
            for i, (cell, source) in enumerate(zip(row, sources, strict=False)):
                no_value = cell.value is None or (stale and cell.value == 0)
                if source.data_type == "f" and cell.data_type == "n" and no_value:
                    shown[i] = _never_calculated(getattr(source.value, "text", source.value))
            yield shown


def _never_calculated(formula: object) -> Cell:
    cell = Cell(formula)
    cell.doubt = (
        f"{str(formula)!r} is a formula that was never calculated. Open the file in a "
        "spreadsheet, recalculate it and save it"
    )
    return cell


def _shown(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, str):
        return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    if type(value) not in (int, float) or not abs(value) < 1e300:
        return "" if value is None else value if isinstance(value, bool) else str(value)
    # A percent sign in quotation marks, or escaped, is a decoration that scales nothing.
    if "%" in (style := cell.number_format) and "%" in re.sub(r'"[^"]*"|[\\_*].', "", style):
        percentage = Quantity(f"{100 * value:.15g}%")
        percentage.number, percentage.unit = float(percentage[:-1]), "%"
        return percentage
    return value


def _unmerged(rows: Iterator[Row], xml: bytes) -> Iterator[Row]:
    """A cell that is merged down over several rows counts for each of them."""
    from openpyxl.utils import column_index_from_string

    starts: dict[int, list[tuple[int, int]]] = {}
    for letters, first, last in _MERGED.findall(xml):
        column = column_index_from_string(letters.decode()) - 1
        starts.setdefault(int(first), []).append((column, int(last)))
    carried: dict[int, tuple[int, Any]] = {}
    for number, row in enumerate(rows, 1):
        carried = {column: span for column, span in carried.items() if span[0] >= number}
        if any(value != "" for value in row):
            for column, (_, value) in carried.items():
                row += [""] * (column + 1 - len(row))
                row[column] = value
        carried |= {c: (last, row[c]) for c, last in starts.get(number, ()) if c < len(row)}
        yield row
