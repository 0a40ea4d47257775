"""A campaign's inputs, inferred from its tables."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from mfbo_uq.errors import DataWarning, InputError
from mfbo_uq.io.importing.dataset import Dataset, Observed, columns_in, columns_meant, is_numeric
from mfbo_uq.io.importing.labels import why_no_input
from mfbo_uq.io.tables.rows import column_named
from mfbo_uq.study import cells, fold
from mfbo_uq.study.definition import MAX_PARAMETERS, RESERVED
from mfbo_uq.study.specs import Categorical, Descriptors, Parameter

Holders = Sequence[tuple[Dataset, str]]  # The tables that have a column, and its header in each.
_FAMILY = 32  # With an id, this many numeric columns describe a candidate.
_ELEMENTS = (
    "A[cglmrstu]|B[aeikr]?|C[adeflmorsu]?|Dy|E[rsu]|F[emr]?|G[ade]|H[efgo]?|I[nr]?|Kr?|L[aiu]"
    "|M[gno]|N[abdeiop]?|Os?|P[abdmortu]?|R[abehnu]|S[bceimnr]?|T[abcehilm]|U|V|W|Xe|Yb?|Z[nr]"
)
_COMPOUND = re.compile(rf"(({_ELEMENTS})\d*)+")


class Hints(NamedTuple):
    """What the flags say of the columns. Each text stands for some, as in `columns_meant`."""

    inputs: Sequence[str]  # If there are any, a column that no flag names is a label.
    numbers: Sequence[str]
    categories: Sequence[str]
    ignored: Sequence[str]
    optional: Sequence[str]  # Inputs that do not always apply, and so have blanks.
    knobs: Sequence[str]
    descriptors: Mapping[str, str]
    id: str | None

    @property
    def named(self) -> list[str]:
        texts = [*self.inputs, *self.numbers, *self.categories, *self.ignored]
        return list(dict.fromkeys(map(fold, texts)))


@dataclass
class Inferred:
    inputs: dict[str, Parameter | Observed] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)  # Why each other column is no input.
    stated: set[str] = field(default_factory=set)  # The columns that a flag names.
    id: str | None = None


def infer(data: Dataset | None, pool: Dataset | None, hints: Hints) -> Inferred:
    """An input must be in both tables, unless an id leads from the data to the pool."""
    if pool is None and (hints.id or hints.descriptors):
        raise InputError("--id and --descriptors describe a pool. Give --candidates too.")
    tables = [table for table in (data, None if pool is data else pool) if table]
    first = tables[0].inputs
    columns = [*first, *(c for t in tables[1:] for c in t.inputs if column_named(c, first) is None)]
    numbers, categories = columns_in(hints.numbers, columns), columns_in(hints.categories, columns)
    ignored = columns_in((n for n in hints.ignored if not column_named(n, RESERVED)), columns)
    named = {*numbers, *categories, *ignored}
    listed = columns_in(hints.inputs, columns)
    free = [column for column in listed or columns if column not in named]
    groups = _descriptors(pool, hints, set(free)) if pool else {}
    members = {column: group for group in groups.values() for column in group.columns}
    optional = columns_in(hints.optional, [*columns, *groups])
    may_lack = [*optional, *columns_in(hints.knobs, columns)]
    found = Inferred(id=_id(pool, tables, hints, bool(groups)) if pool else None)
    found.stated = {*named, *optional, *listed}
    needed = [pool] if found.id else tables
    for column in columns:
        if group := members.get(column):
            found.inputs[group.name] = group
            continue
        holders = [(t, name) for t in tables if (name := column_named(column, t.inputs))]
        is_everywhere = all(any(t is table for table, _ in holders) for t in needed)
        may_be_label = column not in found.stated and len(columns) > 1
        if found.id and column == column_named(found.id, columns):
            found.labels[column] = "the id of a candidate"
        elif column in ignored or not (is_everywhere or column in may_lack):
            found.labels[column] = "ignored" if column in ignored else "not in both tables"
        elif may_be_label and ((reason := why_no_input(*holders[-1])) or listed):
            found.labels[column] = reason or "not among --inputs"
        elif column in categories or not (column in numbers or _is_numeric(holders)):
            found.inputs[column] = category(column, holders, column in named, column in optional)
        else:
            found.inputs[column] = observed(holders, column in optional)
        seen = found.inputs.get(column)
        if isinstance(seen, Observed) and len(seen.values) < 2 and column not in named:
            found.labels[column] = "it never varies"
            del found.inputs[column]
    if not found.inputs:
        reasons = "; ".join([f"{name}: {what}" for name, what in found.labels.items()][:20])
        raise InputError(f"No column can serve as an input: {reasons or 'there are none'}.")
    return found


def _is_numeric(holders: Holders) -> bool:
    return is_numeric(value for table, name in holders for value in table.filled(name))


def observed(holders: Holders, is_optional: bool) -> Observed:
    values = sorted({n for t, name in holders for n in t.numbers(name, skip_missing=is_optional)})
    return Observed(values, bool(values) and not any(v % 1 for v in values))


def category(
    column: str, holders: Holders, is_as_spelt: bool, is_optional: bool
) -> Categorical | Observed:
    values = []
    for table, name in holders:
        table.refuse_errors(name)
        values += table.filled(name).tolist()
    if is_optional:  # As the name of a level, "none" is too likely to be taken for a blank.
        values = [value for value in values if not cells.is_missing(value) or fold(value) == "none"]
    spelt = Counter(unicodedata.normalize("NFC", str(value).strip()) for value in values)
    texts = [text for text, _ in spelt.most_common()]
    levels = sorted(texts if is_as_spelt else _merged(column, texts))
    return Categorical(column, levels) if levels else Observed((), integer=False)


def _merged(column: str, texts: Sequence[str]) -> list[str]:
    """One level for spellings that differ by case, unless they are different compounds."""
    alike: dict[str, list[str]] = {}
    for text in texts:
        alike.setdefault(fold(text), []).append(text)
    levels = []
    for spellings in alike.values():
        differ = len({re.sub(r"[^A-Za-z]", "", text) for text in spellings}) > 1
        are_compounds = differ and all(map(_COMPOUND.fullmatch, spellings))
        levels += spellings if are_compounds else spellings[:1]
        if differ:
            fate = (
                "different levels. If they are one, give --levels or spell them alike"
                if are_compounds
                else "one level. --categorical keeps them apart"
            )
            message = f"Column {column!r}: {' and '.join(spellings)} were taken as {fate}."
            warnings.warn(message, DataWarning, stacklevel=2)
    return levels


def stated_descriptors(texts: Mapping[str, str], columns: Sequence[str]) -> dict[str, Descriptors]:
    return {name: Descriptors(name, columns_meant(text, columns)) for name, text in texts.items()}


def _descriptors(pool: Dataset, hints: Hints, unnamed: set[str]) -> dict[str, Descriptors]:
    """Columns numbered after one stem, such as bit0 to bit2047, or else all the numeric ones."""
    if hints.descriptors or len(pool.inputs) <= (_FAMILY if hints.id else MAX_PARAMETERS):
        return stated_descriptors(hints.descriptors, pool.inputs)
    free = [c for c in pool.inputs if c in unnamed and c != hints.id and pool.is_numeric(c)]
    families: dict[str, list[str]] = {}
    for column in free:
        families.setdefault(re.sub(r"[\W_]*\d+\W?$", "", column), []).append(column)
    groups = {stem: columns for stem, columns in families.items() if len(columns) >= _FAMILY}
    rest = [c for stem, columns in families.items() if stem not in groups for c in columns]
    if len(rest) >= _FAMILY:
        inputs = {column for column in rest if not why_no_input(pool, column)}
        groups[""] = [c for c in free if c in inputs or c in groups.get("", ())]
    taken = {"", *map(fold, (*pool.frame.columns, *RESERVED, *pool.outcomes))}
    names = {
        stem: f"{stem} descriptors".strip() if fold(stem) in taken else stem for stem in groups
    }
    return {names[stem]: Descriptors(names[stem], c) for stem, c in groups.items() if c}


def _id(pool: Dataset, tables: list[Dataset], hints: Hints, has_descriptors: bool) -> str | None:
    """With descriptors, a column of names is the only way to tell a person which one to run."""
    if hints.id is not None:
        if (column := column_named(hints.id, pool.inputs)) is None:
            raise InputError(
                f"{pool.file} has no column {hints.id!r} for --id. Its columns are "
                f"{cells.listing(pool.inputs)}."
            )
        return column
    for column in (c for c in pool.inputs if has_descriptors and not pool.is_numeric(c)):
        is_key = pool.frame[column].notna().all() and not pool.repeats(column)
        if is_key and all(column_named(column, table.inputs) for table in tables):
            return column
    return None
