"""Tables that describe inputs, and hold no runs."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from mfbo_uq.errors import InputError, RowError
from mfbo_uq.io.importing.dataset import Dataset, columns_in
from mfbo_uq.io.importing.inference import Hints, Inferred, category, observed
from mfbo_uq.io.sheets.expected import Expected
from mfbo_uq.io.sheets.reading import FREE_TEXT, Dialect, read_table
from mfbo_uq.io.tables.rows import Record, column_named, looks_numeric, records
from mfbo_uq.study import cells, fold
from mfbo_uq.study.specs import Categorical

Described = Mapping[str, pd.DataFrame | None]  # By category, a row of numbers for each level.
_END = re.compile(r"(low|high)(er)?( (bound|limit|level))?|m(in|ax)(imum)?")
_RANGE = re.compile(r"[\d.,]+ ?([-\N{EN DASH}]|to) ?[\d.,]+( .*)?")


def factors(sheet: Dataset, hints: Hints) -> Inferred:
    """An input for each column of a sheet of factors, which lists that input's values."""
    if sum(bool(_END.fullmatch(fold(name))) for name in sheet.inputs) > 1:
        raise InputError(
            f"{sheet.file} seems to have a row for each factor. Give each a column, with its name "
            "above its values, or give --range NAME=LOW:HIGH."
        )
    found = Inferred(id=hints.id)
    ignored = columns_in(hints.ignored, sheet.inputs, strict=False)
    categories = columns_in(hints.categories, sheet.inputs, strict=False)
    numbers = columns_in(hints.numbers, sheet.inputs, strict=False)
    for name in sheet.frame.columns:
        values = set(sheet.filled(name))
        if name in ignored or not values or FREE_TEXT.fullmatch(fold(name)):
            continue
        if name not in sheet.inputs:
            raise InputError(f"{sheet.file}: no input can be named {name!r}. Rename the column.")
        if name not in categories and len(values) == 1 and _RANGE.fullmatch(str(min(values))):
            raise InputError(
                f"{sheet.file}: {name!r} holds the range {min(values)}. List its values, one to a "
                "row, or remove the column and give --range."
            )
        is_numeric = name in numbers or (sheet.is_numeric(name) and len(values) > 1)
        if is_numeric and name not in categories:
            found.inputs[name] = observed([(sheet, name)], is_optional=False)
        else:
            found.inputs[name] = category(name, [(sheet, name)], True, is_optional=False)
    return found


def read_level_descriptors(files: Mapping[str, str | None], dialect: Dialect) -> Described:
    dialect = replace(dialect, is_sheet_optional=True)
    return {n: _descriptors(n, Path(file), dialect) if file else None for n, file in files.items()}


def _descriptors(name: str, file: Path, dialect: Dialect) -> pd.DataFrame:
    """The levels are in the column of the input's name, or else in the first."""
    table = read_table(file, Expected([name]), dialect)
    key = column_named(name, list(table.columns)) or table.columns[0]
    columns = [c for c in table.columns if c != key and any(map(looks_numeric, table[c]))]
    if not columns:
        raise InputError(f"{file} has no column of numbers beside the levels in {key!r}.")
    for row in table.index[table[key].isna() | table[key].duplicated()]:
        raise RowError(
            f"{file}: Row {row}", key, "it is blank or a repeat. Give each level one row"
        )
    rows = (Record(f"{file}: Row {n}", dict(row)) for n, row in zip(*records(table), strict=True))
    numbers = [[row.read(column, cells.number) for column in columns] for row in rows]
    return pd.DataFrame(numbers, list(map(str, table[key])), columns)


def with_described_levels(inputs: Mapping[str, Any], described: Described) -> dict[str, Any]:
    """A level that has descriptors is on offer, though it was never tried."""
    inputs = dict(inputs)
    for text, table in described.items():
        name = cells.match(text, list(inputs)) or text
        if table is not None and isinstance(p := inputs.get(name), Categorical | None):
            tried = p.levels if p else ()
            untried = [level for level in table.index if cells.match(level, tried) is None]
            inputs[name] = Categorical(name, [*tried, *untried])
    return inputs
