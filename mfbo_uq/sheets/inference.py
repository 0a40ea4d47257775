"""A campaign's parameters, guessed from its tables."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from mfbo_uq.errors import InputError
from mfbo_uq.study import cells
from mfbo_uq.study.definition import RESERVED
from mfbo_uq.study.specs import Categorical, Integer, Parameter, Real, fold
from mfbo_uq.tables.rows import column_named

_NAMES_FROM = 8  # From this many rows, text that never repeats names things, not levels.


@dataclass
class Hints:
    """The user's corrections, by column."""

    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    ignore: Sequence[str] = ()
    categorical: Sequence[str] = ()
    real: Sequence[str] = ()
    log: Sequence[str] = ()

    def of(self, column: str, columns: Sequence[str]) -> dict[str, Any]:
        found = {}
        for flag, names in vars(self).items():
            for name in names:
                if (meant := cells.match(name, columns)) is None:
                    raise InputError(
                        f"There is no input column {name!r}. The columns are "
                        f"{cells.listing(columns)}."
                    )
                if meant == column:
                    found[flag] = names[name] if isinstance(names, Mapping) else True
        return found


def infer(
    tables: Mapping[str, pd.DataFrame], objective: str, hints: Hints
) -> tuple[list[Parameter], list[str]]:
    """The parameters, and a line on each column. A parameter must be in every one of `tables`."""
    for name, table in tables.items():
        if table.columns.has_duplicates:
            raise InputError(
                f"{name}: two columns are named {table.columns[table.columns.duplicated()][0]!r}."
            )
    known = [*RESERVED, objective]
    hints = replace(hints, ignore=[name for name in hints.ignore if fold(name) not in RESERVED])
    inputs = [
        [c for c in table.columns if column_named(c, known) is None] for table in tables.values()
    ]
    columns = [
        *inputs[0],
        *(c for other in inputs[1:] for c in other if cells.match(c, inputs[0]) is None),
    ]
    parameters, lines = [], []
    for column in columns:
        hint = hints.of(column, columns)
        own = [cells.match(column, names) for names in inputs]
        if hint.get("ignore") or None in own:
            result: Parameter | str = "ignored" if hint.get("ignore") else "not in both tables"
        else:
            parts = [
                _entries(name, table, str(c))
                for (name, table), c in zip(tables.items(), own, strict=True)
            ]
            result = _parameter(
                column, [entry for part in parts for entry in part], hint, len(columns) > 1
            )
        if isinstance(result, str):
            lines.append(f"{column}: a label, not an input ({result})")
        else:
            parameters.append(result)
            lines.append(f"{column}: {describe(result)}")
    if not parameters:
        raise InputError(
            "No column can serve as an input: " + ("; ".join(lines) or "there are none") + "."
        )
    return parameters, lines


def describe(parameter: Parameter) -> str:
    if isinstance(parameter, Categorical):
        return f"categorical, {len(parameter.levels)} levels: {cells.listing(parameter.levels)}"
    kind = "integer" if isinstance(parameter, Integer) else "real"
    return f"{kind}, {parameter.low:g} to {parameter.high:g}" + ", log scale" * parameter.log


Entry = tuple[str, tuple[str, str], Any]  # Where it stands, its table and source, and its value.


def _entries(name: str, table: pd.DataFrame, column: str) -> Iterator[Entry]:
    source = cells.match("source", list(table.columns))
    sources = [""] * len(table) if source is None else table[source].map(fold)
    for row, of, value in zip(table.index, sources, table[column], strict=True):
        if not cells.is_blank(value):
            yield f"{name}: Row {row}, column {column!r}", (name, of), value


def _is_numeric(value: Any) -> bool:
    has_leading_zero = isinstance(value, str) and re.fullmatch(r"0\d+", value)
    return not has_leading_zero and (
        cells.as_number(value) is not None or bool(getattr(value, "doubt", None))
    )


def _parameter(
    column: str, entries: Sequence[Entry], hint: dict[str, Any], may_be_label: bool
) -> Parameter | str:
    """The parameter, or why the column is none."""
    if "levels" in hint:
        return Categorical(column, hint["levels"])
    distinct = {str(value): value for *_, value in entries}.values()
    if not hint.get("categorical") and (
        hint or 2 * sum(map(_is_numeric, distinct)) > len(distinct)
    ):
        return _numeric(column, entries, hint)
    if not entries:
        return "empty"
    repeats = Counter((group, fold(value)) for _, group, value in entries)
    longest = max(Counter(group for _, group, _ in entries).values())
    if may_be_label and not hint and longest >= _NAMES_FROM and max(repeats.values()) == 1:
        return "no value repeats; --categorical makes it one"
    spellings: dict[str, str] = {}
    for text, _ in Counter(str(value).strip() for *_, value in entries).most_common():
        spellings.setdefault(text if hint else fold(text), text)
    return Categorical(column, sorted(spellings.values()))


def _numeric(column: str, entries: Sequence[Entry], hint: dict[str, Any]) -> Parameter | str:
    values = []
    for place, _, value in entries:
        try:
            values.append(cells.number(value))
        except InputError as error:
            raise InputError(
                f"{place}: {error}. If the column holds categories, use --categorical."
            ) from None
    low, high = hint.get("ranges") or (min(values, default=0), max(values, default=0))
    if low == high and "ranges" not in hint:
        return "it never varies; --range makes it one"
    # A range of 0 to 1, or 1 to 2, that was only ever run at its ends is still a continuum.
    whole = (
        not hint.get("real")
        and values
        and not any(v % 1 for v in (*values, low, high))
        and high - low > 1
    )
    return (Integer if whole else Real)(column, low, high, log=hint.get("log", False))
