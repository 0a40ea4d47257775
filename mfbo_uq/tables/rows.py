"""A user's table as rows whose columns have the campaign's names."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from mfbo_uq.errors import InputError
from mfbo_uq.study import cells
from mfbo_uq.study.definition import RESERVED, Definition
from mfbo_uq.study.specs import Design, Level, fold

Table = pd.DataFrame | pd.Series | Mapping[str, Any] | Iterable[Mapping[str, Any]]
MAX_TABLE_ROWS = 1_000_000
T = TypeVar("T")


@dataclass
class Row:
    """`values` holds the columns that the campaign knows, and `labels` any others."""

    place: str
    values: dict[str, Any]
    labels: dict[str, Level]

    def has(self, column: str) -> bool:
        return not cells.is_blank(self.values.get(column))

    def error(self, column: str, problem: object) -> InputError:
        return InputError(f"{self.place}, column {column!r}: {problem}.")

    def read(self, column: str, convert: Callable[[Any], T]) -> T:
        if column not in self.values:
            found = cells.listing([*self.values, *self.labels])
            raise self.error(
                column, f"the column is missing. Add it; the columns found are {found}"
            )
        try:
            return convert(self.values[column])
        except InputError as error:
            raise self.error(column, error) from None

    def optional_number(self, column: str) -> float | None:
        return (
            None if cells.is_missing(self.values.get(column)) else self.read(column, cells.number)
        )

    def source(self, definition: Definition) -> str:
        if len(definition.sources) == 1 and not self.has("source"):
            return definition.target_source
        return self.read(
            "source", partial(cells.choice, known=definition.source_names, what="source")
        )

    def design(self, definition: Definition, default: Design | None = None) -> Design:
        return tuple(
            default[i]
            if default is not None and not self.has(p.name)
            else self.read(p.name, partial(cells.parameter_value, p))
            for i, p in enumerate(definition.parameters)
        )


def _records(table: Table) -> tuple[list[Any], list[Mapping[Any, Any]]]:
    """Each row's number, as the user would look it up, and its cells."""
    if isinstance(table, pd.Series):
        return [0], [table.to_dict()]
    if isinstance(table, Mapping):
        if not any(pd.api.types.is_list_like(v) and getattr(v, "ndim", 1) for v in table.values()):
            return [0], [table]
        try:
            table = pd.DataFrame(dict(table))
        except ValueError as error:
            raise InputError(f"The columns do not make a table: {error}.") from None
    if isinstance(table, pd.DataFrame):
        check_length(len(table))
        if table.index.name == "run_id" and "run_id" not in table:
            table = table.reset_index()
        if table.columns.has_duplicates:
            raise InputError(
                f"Two columns are named {table.columns[table.columns.duplicated()][0]!r}. Remove "
                "one."
            )
        places = list(table.index) if table.index.is_unique else list(range(len(table)))
        return places, [
            dict(zip(table.columns, row, strict=True)) for row in table.to_numpy(dtype=object)
        ]
    listed = list(table) if isinstance(table, Iterable) and not isinstance(table, str) else [None]
    records = [row.to_dict() if isinstance(row, pd.Series) else row for row in listed]
    if not all(isinstance(row, Mapping) for row in records):
        raise InputError(
            f"Expected a DataFrame, a dict or a list of dicts, not {cells.shown(table)}."
        )
    check_length(len(records))
    return list(range(len(records))), records


def check_length(rows: int) -> None:
    if rows > MAX_TABLE_ROWS:
        raise InputError(f"The table has over {MAX_TABLE_ROWS:,} rows, the most that is supported.")


def column_named(header: object, known: Sequence[str]) -> str | None:
    try:
        found = cells.match(header, known)
    except InputError as error:
        raise InputError(f"The column {error}.") from None
    is_id = fold(header) in ("run id", "runid", "run-id")
    return "run_id" if found is None and is_id and "run_id" in known else found


def read_rows(
    table: Table, definition: Definition, labels: Sequence[str] = (), *, keep_empty: bool = False
) -> list[Row]:
    """The rows that are not empty. `labels` are the spellings of other columns seen before."""
    known = [*RESERVED, *definition.names, *definition.outcomes]
    rows, names = [], {}
    for place, record in zip(*_records(table), strict=True):
        row = Row(f"Row {place}", {}, {})
        for header, value in record.items():
            if header not in names:
                names[header] = column_named(header, [*known, *labels]) or str(header).strip()
            name = names[header]
            if name in row.values:
                raise row.error(name, "two columns have this name. Remove or rename one")
            if name in known:
                row.values[name] = value
            elif not cells.is_blank(value):
                row.labels[name] = cells.plain(value)
        if keep_empty or row.labels or any(map(row.has, row.values)):
            rows.append(row)
    return rows
