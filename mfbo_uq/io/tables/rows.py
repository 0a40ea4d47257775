"""A user's table as raw cells, and the names of its columns."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

import pandas as pd
from pandas.api.types import is_list_like

from mfbo_uq.errors import InputError
from mfbo_uq.io.tables.limits import MAX_RUNS, MAX_SIZE, check_size, too_many_runs
from mfbo_uq.study import cells, fold
from mfbo_uq.study.rows import Line
from mfbo_uq.study.specs import Curve

Table = pd.DataFrame | pd.Series | Mapping[str, Any] | Iterable[Mapping[str, Any]]
T = TypeVar("T")
_ERROR = re.compile(r"#[¡¿]?[^\W\d_]{2}[\w/ ]*[!?]|#N/?[ABDV]|Err:\d{3}|#{3,}")  # In any language.


def spreadsheet_error(value: Any) -> str:
    """What to do about a cell such as #DIV/0!; nothing for any other."""
    if not isinstance(value, str) or not _ERROR.fullmatch(value.strip()):
        return ""
    cure = "Mend the formula, or type the value" if value.strip("# ") else "Widen the column"
    return f"{cells.shown(value)} is a spreadsheet's error. {cure}, and save the file again"


def looks_numeric(value: Any) -> bool:
    """A number, or a cell that was meant to be one."""
    is_number = cells.as_number(value) is not None
    return is_number or bool(getattr(value, "doubt", None) or spreadsheet_error(value))


def source_column(
    header: str, sources: Sequence[str], reported: Sequence[str]
) -> tuple[str, str] | None:
    """The source of a header such as `lab:yield`, and what it holds: nothing for a bare `lab`."""
    text = fold(header).replace(" :", ":").replace(": ", ":")
    for source in (source for source in sources if text.startswith(fold(source))):
        if not (rest := text.removeprefix(fold(source))):
            return source, ""
        if rest[0] == ":":
            exact = [name for name in reported if header.endswith(name) and fold(name) == rest[1:]]
            if name := next(iter(exact), None) or column_named(rest[1:], reported):
                return source, name
    return None


@dataclass(slots=True)
class Record(Line):
    """A row's raw cells, by the campaign's name of each column.

    If the row is the end of a curve, `curve` holds each outcome's earlier readings.
    """

    columns: dict[str, Any]
    curve: dict[str, Curve] | None = None

    @property
    def is_empty(self) -> bool:
        return all(map(cells.is_blank, self.columns.values()))

    def has(self, column: str) -> bool:
        return not cells.is_blank(self.columns.get(column))

    def has_number(self, column: str) -> bool:
        """Whether the cell is neither blank nor a mark such as n/a."""
        return not cells.is_missing(self.columns.get(column))

    def read(self, column: str, convert: Callable[[Any], T]) -> T:
        if column not in self.columns:
            raise self.missing(column)
        try:
            return convert(self.columns[column])
        except InputError as error:
            raise self.error(column, spreadsheet_error(self.columns[column]) or error) from None


def records(
    table: Table, without: Collection[str] = (), *, are_runs: bool = False
) -> tuple[list[Any], list[Mapping[Any, Any]]]:
    """Each row's number, as the user would look it up, and its cells.

    A DataFrame's columns named in `without` are left out, so that thousands of them cost nothing.
    """
    if isinstance(table, pd.Series):
        return [0], [table.to_dict()]
    if isinstance(table, Mapping):
        columns = [v for v in table.values() if is_list_like(v) and getattr(v, "shape", None) != ()]
        if not columns:
            return [0], [table]
        check_size(rows=max(len(v) if isinstance(v, Sized) else 0 for v in columns))
        try:
            table = pd.DataFrame(dict(table))
        except ValueError as error:
            raise InputError(f"The columns do not make a table: {error}.") from None
    if isinstance(table, pd.DataFrame):
        check_size(rows=len(table), columns=len(table.columns))
        if are_runs and len(table) > MAX_RUNS and table.notna().any(axis=1).sum() > MAX_RUNS:
            raise too_many_runs()
        if table.index.name == "run_id" and "run_id" not in table:
            table = table.reset_index()
        if table.columns.has_duplicates:
            raise InputError(
                f"Two columns are named {table.columns[table.columns.duplicated()][0]!r}. Remove "
                "one."
            )
        if without:
            table = table.loc[:, [str(header).strip() not in without for header in table.columns]]
        check_size(cells=table.size)
        places = list(table.index) if table.index.is_unique else list(range(len(table)))
        headers, rows = list(table.columns), table.to_numpy(dtype=object).tolist()
        return places, [dict(zip(headers, row, strict=True)) for row in rows]
    most = MAX_RUNS if are_runs else MAX_SIZE["rows"]
    listed: list[Any] = list(islice(table, most + 1)) if is_list_like(table) else [None]
    check_size(rows=len(listed))
    if len(listed) > most:
        raise too_many_runs()
    found = [row.to_dict() if isinstance(row, pd.Series) else row for row in listed]
    if not all(isinstance(row, Mapping) for row in found):
        raise InputError(
            f"Expected a DataFrame, a dict or a list of dicts, not {cells.shown(table)}."
        )
    return list(range(len(found))), found


def column_named(header: object, known: Sequence[str]) -> str | None:
    if isinstance(header, str) and header in known:
        return header
    try:
        found = cells.match(header, known)
    except InputError as error:
        raise InputError(f"The column {error}.") from None
    is_id = fold(header) in ("run id", "runid", "run-id")
    return "run_id" if found is None and is_id and "run_id" in known else found
