"""An xlsx file as one grid for each visible sheet, its cells as a spreadsheet shows them."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import repeat
from typing import Any

from mfbo_uq.errors import InputError
from mfbo_uq.io.sheets.grids import Grid, Row
from mfbo_uq.io.sheets.numbers import Quantity
from mfbo_uq.study.cells import Cell

_MAX_UNPACKED = 500_000_000
_LAST_ROW = 2**20
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_MERGED = re.compile(rb'mergeCell\s+ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
# Libraries that cannot calculate store 0 for a formula, and leave this request to do so.
_UNCALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')
_ATTACHMENTS = {"xl/comments": "comments on cells", "xl/drawings/drawing": "charts or pictures"}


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


def workbook_grids(content: bytes) -> list[Grid]:
    with _unpacking():
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(part.file_size for part in archive.infolist()) > _MAX_UNPACKED:
            raise InputError(
                f"it unpacks to over {_MAX_UNPACKED // 10**6} MB, the most that is supported"
            )
        book, parts = _load(content, formulas=False), archive.namelist()
        main = [archive.read(part) for part in parts if part.endswith("workbook.xml")]
        stale = any(map(_UNCALCULATED.search, main))
        attached = [v for k, v in _ATTACHMENTS.items() if any(p.startswith(k) for p in parts)]
        # A read-only sheet tells neither its merged cells nor whether it has formulas.
        xml = {sheet.title: archive.read(sheet._worksheet_path) for sheet in book.worksheets}
        filled = [title for title in xml if re.search(rb"<(\w+:)?(v|is|f)[ >]", xml[title])]
        calculating = [title for title in xml if _FORMULA.search(xml[title])]
        written = _load(content, formulas=True) if calculating else None
        grids = []
        for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
            formulas = written[sheet.title] if written and sheet.title in calculating else None
            others = [f"the sheet {title!r}" for title in filled if title != sheet.title]
            rows = _unmerged(_rows(sheet, formulas, stale), xml[sheet.title])
            extras = [*others, *attached, *["formulas"] * (formulas is not None)]
            grids.append(Grid(rows, title=sheet.title, extras=extras))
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
