"""A file's table before there is a campaign: which columns hold results, and which may be set."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mfbo_uq.errors import InputError, RowError
from mfbo_uq.io.tables.rows import column_named, looks_numeric, source_column, spreadsheet_error
from mfbo_uq.io.tables.tiers import holds_results
from mfbo_uq.study import cells, fold
from mfbo_uq.study.definition import RESERVED

_POOL_FROM = 20  # Open rows. Fewer may well be runs that are under way.


@dataclass(frozen=True)
class Observed:
    """A column's distinct numbers, of which the flags make a numeric input."""

    values: Sequence[float]
    integer: bool


@dataclass
class Dataset:
    """A table whose `outcomes`, reserved columns and those `aside` are no inputs.

    Nor are the `tiers`: by header, one of the `sources` and the outcome that the header names.
    """

    file: Path
    frame: pd.DataFrame
    outcomes: Sequence[str] = ()
    aside: Sequence[str] = ()
    sources: Sequence[str] = ()

    def __post_init__(self) -> None:
        names = self.frame.columns
        for name in names[names.duplicated()]:
            raise InputError(f"{self.file}: two columns are named {name!r}.")
        known = [*RESERVED, *self.outcomes, *self.aside]
        self.roles = {name: column_named(name, list(dict.fromkeys(known))) for name in names}
        for outcome in set(self.outcomes) & set(names):  # T and t may both be columns.
            self.roles |= {n: None for n, role in self.roles.items() if role == outcome != n}
        self.tiers = {
            name: found
            for name in names
            if not self.roles[name] and (found := source_column(name, self.sources, known))
            if found[1] or holds_results(self.frame[name].tolist())
        }
        self.roles |= {name: held or self.outcomes[0] for name, (_, held) in self.tiers.items()}
        self.inputs = self.columns(None)

    def columns(self, *roles: str | None) -> list[str]:
        return [name for name, role in self.roles.items() if role in roles]

    def lacks(self, columns: Iterable[str]) -> np.ndarray:
        """For each row, whether all of these columns are empty."""
        return self.frame[list(columns)].map(cells.is_missing).all(axis=1).to_numpy(dtype=bool)

    @cached_property
    def open(self) -> np.ndarray:
        """For each row, whether it lacks every result."""
        return self.lacks(self.columns(*self.outcomes))

    @property
    def is_also_pool(self) -> bool:
        """Most rows are still to be tried, and nothing says that they are under way."""
        untried = (self.open & self.lacks(self.columns("status", "run_id"))).sum()
        has_results = self.columns(*self.outcomes)
        return bool(has_results and untried >= _POOL_FROM and 2 * untried > len(self.frame))

    @property
    def has_plain_results(self) -> bool:
        """Whether results stand under an outcome's name, and not only under a source's."""
        return not self.lacks(n for n in self.columns(*self.outcomes) if n not in self.tiers).all()

    def filled(self, column: str) -> "pd.Series[Any]":
        return self.frame[column].dropna()

    def is_numeric(self, column: str) -> bool:
        return self.frame[column].dtype != object or is_numeric(self.filled(column))

    def repeats(self, column: str) -> bool:
        """Whether a value occurs twice for one source."""
        keys = self.frame[[column, *self.columns("source")]].dropna(subset=column)
        return bool(keys.map(str).duplicated().any())

    def numbers(self, column: str, *, skip_missing: bool = False) -> set[float]:
        found = set()
        for row, value in self.filled(column).items():
            try:
                if not (skip_missing and cells.is_missing(value)):
                    found.add(cells.number(value))
            except InputError as error:
                self.refuse_errors(column)
                problem = f"{error}. If the column holds categories, use --categorical"
                raise RowError(f"{self.file}: Row {row}", column, problem) from None
        return found

    def refuse_errors(self, column: str) -> None:
        for row, value in self.filled(column).items():
            if error := spreadsheet_error(value):
                problem = f"{error}. If the column is no input, give --ignore"
                raise RowError(f"{self.file}: Row {row}", column, problem)


def is_numeric(values: Iterable[Any]) -> bool:
    """Most of the distinct values are numbers, so the others are slips and not levels."""
    distinct = {str(value): value for value in values if not cells.is_missing(value)}
    # Leading zeros mark a code, such as 007.
    codes = {text for text in distinct if text.isdigit() and text[0] == "0" != text}
    numbers = sum(looks_numeric(value) for text, value in distinct.items() if text not in codes)
    return 2 * numbers > len(distinct)


def with_zeros(frame: pd.DataFrame, ingredients: Iterable[str]) -> pd.DataFrame:
    """As a campaign will read it: in these groups of columns, a blank beside amounts is 0."""
    for text in ingredients:
        names = columns_in([text], list(frame.columns), strict=False)  # Only a pool may have them.
        blank = (group := frame[names].astype(object)).map(cells.is_blank)
        unused = blank.mul(~blank.all(axis=1), axis=0).astype(bool)
        frame = frame.assign(**{str(name): c for name, c in group.mask(unused, 0).items()})
    return frame


def columns_meant(text: str, columns: Sequence[str]) -> list[str]:
    """One column, a pattern such as `bit*`, a run `FIRST:LAST`, or a list with commas or `+`."""
    if (column := column_named(text, columns)) is not None:
        return [column]
    for separator in ",+":
        if separator in text:
            return columns_in(text.split(separator), columns)
    first, _, last = text.partition(":")
    if last and None not in (ends := [column_named(first, columns), column_named(last, columns)]):
        start, stop = sorted(columns.index(end) for end in ends)
        return list(columns[start : stop + 1])
    pattern = fold(text).replace("[", "[[]")  # Brackets hold units here.
    if found := [column for column in columns if fnmatchcase(fold(column), pattern)]:
        return found
    raise InputError(
        f"There is no input column {text!r}. The columns are {cells.listing(columns)}."
    )


def columns_in(texts: Iterable[str], columns: Sequence[str], *, strict: bool = True) -> list[str]:
    """All the columns that these texts stand for. Unless `strict`, a text may stand for none."""
    found = []
    for text in texts:
        with suppress(*[] if strict else [InputError]):
            found += columns_meant(text, columns)
    return list(dict.fromkeys(found))
