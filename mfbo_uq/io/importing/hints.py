"""What the user says of a table's columns, in place of what would be inferred."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

from mfbo_uq.errors import InputError
from mfbo_uq.io.tables.rows import column_named
from mfbo_uq.study import cells
from mfbo_uq.study.definition import RESERVED
from mfbo_uq.study.specs import fold

Limits = tuple[float | None, float | None]
_OF_ONE_COLUMN = (
    *("ranges", "levels", "steps", "discrete", "fidelity", "fidelity_sources"),
    *("ignore", "categorical", "real", "log"),
)


@dataclass
class Hints:
    """Each name is a column's, or stands for several as in `columns_meant`."""

    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    steps: Mapping[str, float] = field(default_factory=dict)
    discrete: Mapping[str, Sequence[float]] = field(default_factory=dict)
    fidelity: Mapping[str, float] = field(default_factory=dict)
    fidelity_sources: Mapping[str, Sequence[str]] = field(default_factory=dict)
    ignore: Sequence[str] = ()
    categorical: Sequence[str] = ()
    real: Sequence[str] = ()
    log: Sequence[str] = ()
    descriptors: Mapping[str, str] = field(default_factory=dict)
    id: str | None = None
    sums: Mapping[str, Limits] = field(default_factory=dict)
    no_sum: bool = False
    optional: Sequence[str] = ()  # Inputs that do not always apply, and so have blanks.

    def names(self, column: str) -> bool:
        """Whether a flag names this very column."""
        return any(fold(n) == fold(column) for flag in _OF_ONE_COLUMN for n in getattr(self, flag))

    def by_column(self, columns: Sequence[str]) -> dict[str, dict[str, Any]]:
        found: dict[str, dict[str, Any]] = {column: {} for column in columns}
        for flag in _OF_ONE_COLUMN:
            given = getattr(self, flag)
            for name in (n for n in given if flag != "ignore" or not column_named(n, RESERVED)):
                for column in columns_meant(name, columns):
                    found[column][flag] = given[name] if isinstance(given, Mapping) else True
        return found


def columns_meant(text: str, columns: Sequence[str]) -> list[str]:
    """One column, a pattern such as `bit*`, a run `FIRST:LAST`, or a list with commas or `+`."""
    if (column := column_named(text, columns)) is not None:
        return [column]
    for separator in ",+":
        if separator in text:
            parts = (columns_meant(part, columns) for part in text.split(separator))
            return list(dict.fromkeys(column for part in parts for column in part))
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
