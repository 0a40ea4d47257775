"""Tables that describe inputs, and hold no runs."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from mfbo_uq.errors import InputError, RowError
from mfbo_uq.io.sheets.expected import Expected
from mfbo_uq.io.sheets.reading import Dialect, read_table
from mfbo_uq.io.tables.rows import column_named, looks_numeric
from mfbo_uq.study import cells
from mfbo_uq.study.specs import Categorical

Described = Mapping[str, pd.DataFrame | None]  # By category, a row of numbers for each level.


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

    def number(row: Any, column: str) -> float:
        try:
            return cells.number(table.at[row, column])
        except InputError as error:
            raise RowError(f"{file}: Row {row}", column, str(error)) from None

    numbers = [[number(row, column) for column in columns] for row in table.index]
    return pd.DataFrame(numbers, list(map(str, table[key])), columns)


def with_described_levels(inputs: Mapping[str, Any], described: Described) -> dict[str, Any]:
    """A level that has descriptors is on offer, though it was never tried."""
    inputs = dict(inputs)
    for text, table in described.items():
        name = cells.match(text, list(inputs))
        if name and table is not None and isinstance(p := inputs[name], Categorical):
            untried = [level for level in table.index if cells.match(level, p.levels) is None]
            inputs[name] = replace(p, levels=[*p.levels, *untried])
    return inputs
