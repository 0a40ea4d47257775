"""A campaign's inputs, guessed from its tables."""

import re
import shlex
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import dropwhile
from typing import Any

import numpy as np
import pandas as pd

from mfbo_uq.errors import DataWarning, InputError
from mfbo_uq.io.importing.blends import find_blends
from mfbo_uq.io.importing.hints import Hints, columns_meant
from mfbo_uq.io.importing.labels import bookkeeping, words
from mfbo_uq.io.importing.parameters import Entry, describe, is_numeric, parameter
from mfbo_uq.io.importing.suspects import suspect_inputs
from mfbo_uq.io.tables.rows import column_named, source_column
from mfbo_uq.io.tables.tiers import holds_results
from mfbo_uq.study import cells
from mfbo_uq.study.definition import MAX_PARAMETERS, RESERVED
from mfbo_uq.study.specs import (
    Categorical,
    Descriptors,
    Discrete,
    Fidelity,
    Integer,
    LinearConstraint,
    Parameter,
    Real,
    fold,
)

_FAMILY = 32  # With an id, this many numeric columns describe a candidate.
_POOL_FROM = 20  # Open rows. Fewer may well be runs that are under way.
_ANOTHER_RESULT = "it is open where the results are, so it is a result too"
_FLAGS = {
    Real: "--range, --step, --log, --ignore",
    Integer: "--range, --real, --categorical, --ignore",
    Discrete: "--discrete, --ignore",
    Categorical: "--levels, --ignore",
    Fidelity: "--fidelity, --range",
    Descriptors: "--descriptors",
}


@dataclass
class Table:
    """A file's table, whose `outcomes`, reserved columns and those `aside` are no inputs.

    Nor are the `tiers`: by header, the source and what of it the column holds, if that is said.
    """

    file: str
    frame: pd.DataFrame
    outcomes: Sequence[str]
    aside: Sequence[str] = ()
    sources: Sequence[str] = ()

    def __post_init__(self) -> None:
        names = self.frame.columns
        if self.frame.empty:
            raise InputError(f"{self.file}: there are no rows under the header.")
        if names.has_duplicates:
            raise InputError(
                f"{self.file}: two columns are named {names[names.duplicated()][0]!r}."
            )
        known = [*RESERVED, *self.outcomes, *self.aside]
        self.roles = {name: column_named(name, known) for name in names}
        for outcome in set(self.outcomes) & set(names):  # T and t may both be columns.
            self.roles |= {n: None for n, role in self.roles.items() if role == outcome != n}
        self.tiers = {
            name: found
            for name in names
            if not self.roles[name] and (found := source_column(name, self.sources, known))
            if found[1] or holds_results(self.frame[name].tolist())
        }
        self.roles |= {name: held or self.outcomes[0] for name, (_, held) in self.tiers.items()}
        self.inputs = [name for name, role in self.roles.items() if role is None]

    def _missing(self, *roles: str) -> np.ndarray:
        columns = [name for name, role in self.roles.items() if role in roles]
        return self.frame[columns].map(cells.is_missing).all(axis=1).to_numpy(dtype=bool)

    @cached_property
    def open(self) -> np.ndarray:
        """For each row, whether it lacks every result."""
        return self._missing(*self.outcomes)

    @property
    def is_also_pool(self) -> bool:
        """Most rows are still to be tried, and nothing says that they are under way."""
        untried = (self.open & self._missing("status", "run_id")).sum()
        has_results = set(self.outcomes) & set(self.roles.values())
        return bool(has_results and untried >= _POOL_FROM and 2 * untried > len(self.frame))

    @property
    def has_plain_results(self) -> bool:
        """Whether results stand under an outcome's name, and not only under a source's."""
        columns = [n for n, role in self.roles.items() if role in self.outcomes]
        plain = self.frame[[name for name in columns if name not in self.tiers]]
        return not plain.map(cells.is_missing).to_numpy(dtype=bool).all()

    def entries(self, column: str) -> list[Entry]:
        source = next((name for name, role in self.roles.items() if role == "source"), None)
        sources = [""] * len(self.frame) if source is None else self.frame[source].map(fold)
        rows = zip(self.frame.index, sources, self.frame[column].tolist(), strict=True)
        return [Entry(self.file, *row) for row in rows if not cells.is_blank(row[-1])]

    def is_numeric(self, column: str) -> bool:
        return self.frame[column].dtype != object or is_numeric(
            self.frame[column].dropna().tolist()
        )

    def why_no_input(self, column: str) -> str:
        values = self.frame[column].dropna().tolist()
        if not values:
            return ""
        if reason := bookkeeping(column, values, self.outcomes, column == self.frame.columns[0]):
            return reason
        is_empty = cells.is_missing if is_numeric(values) else cells.is_blank
        empty = self.frame[column].map(is_empty).to_numpy(dtype=bool)
        is_telling = self.open.sum() > ("status" not in self.roles.values()) and not self.open.all()
        if is_telling and is_empty is cells.is_missing and empty[self.open].all():
            return _ANOTHER_RESULT
        if 2 * empty.sum() > len(empty):
            message = f"Column {column!r} is mostly blank, so it is kept as a label, not an input."
            warnings.warn(f"{self.file}: {message}", DataWarning, stacklevel=2)
            return "mostly blank"
        return ""


def with_zeros(frame: pd.DataFrame, ingredients: Sequence[str]) -> pd.DataFrame:
    """As a campaign will read it: in these groups of columns, a blank beside amounts is 0."""
    for text in ingredients:
        with suppress(InputError):  # Only the pool may have these columns.
            group = frame[columns_meant(text, list(frame.columns))].astype(object)
            blank = group.map(cells.is_blank)
            unused = blank.mul(~blank.all(axis=1), axis=0)
            frame = frame.assign(**{str(name): c for name, c in group.mask(unused, 0).items()})
    return frame


@dataclass
class Inferred:
    columns: dict[str, Parameter | str] = field(default_factory=dict)  # Or what else it is.
    sums: list[tuple[LinearConstraint, str]] = field(default_factory=list)  # And a remark.
    id: str | None = None
    other_results: list[str] = field(default_factory=list)  # No fact of a candidate.
    open_ended: list[str] = field(default_factory=list)  # No flag gave the range or the levels.
    examples: dict[str, str] = field(default_factory=dict)  # Of how a unit was read.

    @property
    def parameters(self) -> list[Parameter]:
        return [p for p in self.columns.values() if not isinstance(p, str)]

    @property
    def lines(self) -> list[str]:
        """All this, for the user to check."""
        return [
            f"{name}: {p}"
            if isinstance(p, str)
            else f"{name}: {describe(p)}{self.examples.get(name, '')} [{_FLAGS[type(p)]}]"
            for name, p in self.columns.items()
        ] + [
            f"{' + '.join(c.coefficients)}: {describe_limits(c.lower, c.upper)}{remark}"
            for c, remark in self.sums
        ]


def infer(data: Table | None, pool: Table | None, hints: Hints, sources: Sequence[str]) -> Inferred:
    """An input must be in both tables, unless an id leads from the data to the pool."""
    tables = [table for table in (data, None if pool is data else pool) if table]
    first = tables[0].inputs
    columns = [*first, *(c for t in tables[1:] for c in t.inputs if column_named(c, first) is None)]
    by_column = hints.by_column(columns)
    _warn_of_near_tiers(tables[0], [column for column in columns if not by_column[column]])
    if pool is None and (hints.id or hints.descriptors):
        raise InputError("--id and --descriptors describe a pool. Give --candidates too.")
    groups = _descriptors(pool, hints, by_column) if pool else []
    found = Inferred(id=_id(pool, tables, hints, bool(groups)) if pool else None)
    members = {column: group for group in groups for column in group.columns}
    named = [*columns, *(group.name for group in groups)]
    optional = {name for text in hints.optional for name in columns_meant(text, named)}
    for column in columns:
        if group := members.get(column):
            found.columns.setdefault(group.name, group)
            continue
        if found.id and column == column_named(found.id, columns):
            found.columns[column] = "the id of a candidate [--id]"
            continue
        hint = by_column[column]
        if listed := hint.get("fidelity_sources"):
            hint["fidelity_sources"] = [cells.choice(name, sources, "source") for name in listed]
        own = [(table, name) for table in tables if (name := column_named(column, table.inputs))]
        needed = [] if "fidelity" in hint or column in optional else [pool] if found.id else tables
        may_be_label = len(columns) > 1 and column not in optional
        if hint.get("ignore") or not all(any(t is table for table, _ in own) for t in needed):
            reason = "ignored" if hint.get("ignore") else "not in both tables"
            found.columns[column] = f"a label, not an input ({reason})"
        elif isinstance(
            result := _column(column, own, hint, may_be_label, column in optional), str
        ):
            flag = "--range" if own[-1][0].is_numeric(own[-1][1]) else "--categorical"
            found.columns[column] = f"a label, not an input ({result}) [{flag} makes it one]"
            found.other_results += [column] * (result == _ANOTHER_RESULT)
        else:
            found.columns[column], found.examples[column] = result, _as_read(own)
            if not any(key in hint for key in ("ranges", "levels")) and not hint.get("discrete"):
                found.open_ended.append(column)
    for table in tables:
        for name, (source, held) in table.tiers.items():
            found.columns[name] = f"{held or 'the results'} of the source {source}"
    if not found.parameters:
        reasons = "; ".join(found.lines[:20]) or "there are none"
        raise InputError(f"No column can serve as an input: {reasons}.")
    shares = _add_sums(found, None if pool else data, hints, optional)
    unsure = {p.name for p in found.parameters if not by_column.get(p.name)}
    _warn_of_suspects(
        pool or tables[0], found, unsure - shares - optional, is_pool=pool is not None
    )
    return found


def _warn_of_near_tiers(table: Table, columns: Sequence[str]) -> None:
    pairs = [(source, outcome) for source in table.sources for outcome in table.outcomes]
    meant = {words(f"{a} {b}"): f"{s}:{y}" for s, y in pairs for a, b in ((s, y), (y, s))}
    for column in columns:
        if header := meant.get(words(re.sub(r"[()\[\]@]", " ", column))):
            message = f"Column {column!r} was not read as results. For that, name it {header!r}."
            warnings.warn(message, DataWarning, stacklevel=2)


def _warn_of_suspects(table: Table, found: Inferred, unsure: set[str], *, is_pool: bool) -> None:
    """Such columns stay inputs, as their values alone prove nothing."""
    inputs = {
        p.name: table.frame[name] if isinstance(p, Categorical) else _numbers(table.frame[name])
        for p in found.parameters
        if not isinstance(p, Descriptors) and (name := column_named(p.name, table.inputs))
    }
    results = [name for name, role in table.roles.items() if role in table.outcomes]
    late = list(dropwhile(lambda name: name not in results, table.frame.columns))
    suspects = suspect_inputs(
        pd.DataFrame(inputs),
        pd.DataFrame({name: _numbers(table.frame[name]) for name in results}),
        after_results=late if inputs.keys() - late else (),
        is_pool=is_pool,
    )
    for name, reason in suspects.items():
        if name in unsure:
            keep = "--categorical" if isinstance(found.columns[name], Categorical) else "--range"
            warnings.warn(
                f"{table.file}: Column {name!r} {reason}. As an input, you would be asked to set "
                f"it. --ignore {shlex.quote(name)} leaves it out, and {keep} confirms it.",
                DataWarning,
                stacklevel=2,
            )


def _numbers(column: "pd.Series[Any]") -> "pd.Series[float]":
    return (column.map(cells.as_number) if column.dtype == object else column).astype(float)


def _column(
    column: str,
    own: Sequence[tuple[Table, str]],
    hint: Mapping[str, Any],
    may_be_label: bool,
    is_optional: bool,
) -> Parameter | str:
    if may_be_label and not hint and (reason := own[-1][0].why_no_input(own[-1][1])):
        return reason
    entries = [entry for table, name in own for entry in table.entries(name)]
    if is_optional:  # As the name of a level, "none" is too likely to be taken for a blank.
        is_text = hint.get("categorical") or not is_numeric([entry.value for entry in entries])
        entries = [
            entry
            for entry in entries
            if not cells.is_missing(entry.value) or (is_text and fold(entry.value) == "none")
        ]
    return parameter(column, entries, hint, may_be_label)


def _as_read(own: Sequence[tuple[Table, str]]) -> str:
    values = (value for table, name in own for value in table.frame[name])
    cell = next((v for v in values if getattr(v, "unit", "") and v.number), None)
    return "" if cell is None else f" ({cell} is {cell.number:g})"


def _descriptors(
    pool: Table, hints: Hints, by_column: Mapping[str, Mapping[str, Any]]
) -> list[Descriptors]:
    """Columns numbered after one stem, such as bit0 to bit2047, or else all the numeric ones."""
    if hints.descriptors:
        return [Descriptors(n, columns_meant(t, pool.inputs)) for n, t in hints.descriptors.items()]
    if len(pool.inputs) <= (_FAMILY if hints.id else MAX_PARAMETERS):
        return []
    free = [c for c in pool.inputs if not by_column.get(c) and c != hints.id and pool.is_numeric(c)]
    families: dict[str, list[str]] = {}
    for column in free:
        families.setdefault(re.sub(r"[\W_]*\d+\W?$", "", column), []).append(column)
    groups = {stem: columns for stem, columns in families.items() if len(columns) >= _FAMILY}
    rest = [c for stem, columns in families.items() if stem not in groups for c in columns]
    if len(rest) >= _FAMILY:
        inputs = {column for column in rest if not pool.why_no_input(column)}
        groups[""] = [c for c in free if c in inputs or c in groups.get("", ())]
    taken = {fold(name) for name in (*pool.frame.columns, *RESERVED, *pool.outcomes)}
    return [
        Descriptors(stem if stem and fold(stem) not in taken else f"{stem} descriptors".strip(), c)
        for stem, c in groups.items()
        if c
    ]


def _id(pool: Table, tables: Sequence[Table], hints: Hints, has_descriptors: bool) -> str | None:
    """With descriptors, a column of names is the only way to tell a person which one to run."""
    if hints.id is not None:
        if (column := column_named(hints.id, pool.inputs)) is None:
            raise InputError(
                f"{pool.file} has no column {hints.id!r} for --id. Its columns are "
                f"{cells.listing(pool.inputs)}."
            )
        return column
    for column in (c for c in pool.inputs if has_descriptors and not pool.is_numeric(c)):
        keys = {(entry.source, str(entry.value)) for entry in pool.entries(column)}
        if len(keys) == len(pool.frame) and all(column_named(column, t.inputs) for t in tables):
            return column
    return None


def _add_sums(found: Inferred, data: Table | None, hints: Hints, optional: set[str]) -> set[str]:
    """Add the stated sums and those that the data keep, and return the columns that are in any.

    A pool offers only its own rows anyway.
    """
    names = [p.name for p in found.parameters if isinstance(p, Real | Integer)]
    for text, (lower, upper) in hints.sums.items():
        weights = dict.fromkeys(columns_meant(text, names), 1)
        found.sums.append((LinearConstraint(weights, lower=lower, upper=upper), ""))
    stated = {name for constraint, _ in found.sums for name in constraint.coefficients}
    names = [name for name in names if name not in stated | optional]
    if data is None or len(names) < 2:
        return stated
    numbers = data.frame[names].apply(_numbers).dropna().to_numpy()
    for blend in find_blends(numbers) if len(numbers) else ():
        weights = {names[i]: 1 for i in blend.columns}
        stated |= set(weights)
        if hints.no_sum:
            continue
        constraint = LinearConstraint(weights, lower=blend.total, upper=blend.total)
        found.sums.append((constraint, " in every row, and in suggestions too unless --no-sum"))
        # 33 + 33 + 33 are rounded, not whole, and a share that was only ever 0 or 1 is no switch.
        is_mixed = blend.total == 1 and any(isinstance(found.columns[n], Real) for n in weights)
        for name in weights if blend.error or is_mixed else ():
            if isinstance(p := found.columns[name], Integer) and p.step == 1:
                found.columns[name] = Real(name, p.low, p.high, log=p.log)
    return stated


def describe_limits(lower: float | None, upper: float | None) -> str:
    if lower is None or upper is None:
        return f"at most {upper:g}" if lower is None else f"at least {lower:g}"
    return f"{lower:g}" if lower == upper else f"from {lower:g} to {upper:g}"
