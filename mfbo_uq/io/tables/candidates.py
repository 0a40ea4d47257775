"""A user's table as a pool of candidates."""

import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mfbo_uq.errors import DataWarning, InputError, RowError
from mfbo_uq.io.tables.designs import read_id, read_inputs, whole_design
from mfbo_uq.io.tables.results import read_cost
from mfbo_uq.io.tables.rows import Row, Table, column_named, read_rows, records
from mfbo_uq.io.tables.tiers import Tiers, by_result, pool_tiers
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import Candidate, Pool, id_text, row_key
from mfbo_uq.study.specs import Categorical, Descriptors, Design, Discrete, Integer, Parameter, Real


def read_pool(table: Table | None, definition: Definition) -> tuple[Pool | None, list[Row]]:
    """The pool, checked, and a row for each result in a column that is named after a source.

    Of the reserved and outcome columns, only `source` and `cost` count.
    """
    if table is None:
        if definition.id is not None or definition.descriptors:
            raise InputError("Descriptors and id describe a pool. Give its table as candidates.")
        return None, []
    pool, results = gather(table, definition, {})
    check_offer(pool)
    warn_left_out(pool)
    return pool, results


def as_frame(table: Table) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    places, listed = records(table)
    return pd.DataFrame(listed, index=places, dtype=object)


def gather(
    table: Table, definition: Definition, earlier: Mapping[str, np.ndarray], *, tiers: bool = True
) -> tuple[Pool, list[Row]]:
    """`earlier` holds matrices of descriptors whose rows must keep their numbers."""
    table = as_frame(table) if definition.descriptors else table
    rows = read_rows(table, definition, keep_empty=True, descriptors=False, tiers=tiers)
    columns = pool_tiers(rows, definition)
    matrices, numbers = {}, {}
    if isinstance(table, pd.DataFrame) and definition.descriptors:
        filled = _filled(table, rows)
        if not filled.all():
            table, rows = table.loc[filled], [rows[i] for i in np.flatnonzero(filled)]
        for i, p in definition.descriptors.items():
            matrices[p.name], numbers[i] = _distinct(_matrix(table, p, rows), earlier.get(p.name))
    else:
        rows = [row for row in rows if not row.is_empty]
    unique: dict[tuple[str | None, Hashable], tuple[Row, float]] = {}
    named: dict[Hashable, Row] = {}
    keys: list[Hashable] = []
    for place, row in enumerate(rows):
        source = row.source(definition) if row.has("source") else None
        inputs = read_inputs(row, definition, ()) | {i: n[place] for i, n in numbers.items()}
        row.design = whole_design(row, definition, inputs, source)
        key: Hashable = row.design, tuple(row.labels.items())
        if definition.id is not None:
            row.labels[definition.id] = row.read(definition.id, read_id)
            key = id_text(row.labels[definition.id])
        if (first := named.setdefault(key, row)).design != row.design:
            first.design = _same_design(first, row, str(definition.id))
        keys.append(key)
        unique.setdefault((source, key), (row, _known_cost(row)))
    candidates = [
        Candidate(source, named[key].design or (), row.labels)
        for (source, key), (row, _) in unique.items()
    ]
    pool = Pool(definition, candidates, [cost for _, cost in unique.values()], matrices)
    return pool, _results(rows, [named[key] for key in keys], columns, definition)


def _same_design(first: Row, row: Row, id: str) -> Design:
    """One source's row of a candidate may lack inputs that another's has."""
    pairs = list(zip(first.design or (), row.design or (), strict=True))
    if any(a != b and None not in (a, b) for a, b in pairs):
        problem = f"{id_text(row.labels[id])!r} also names another design, in {first.place.lower()}"
        raise row.error(id, f"{problem}. Give each candidate its own id")
    return tuple(b if a is None else a for a, b in pairs)


def _results(
    rows: Sequence[Row], firsts: Sequence[Row], columns: Tiers, definition: Definition
) -> list[Row]:
    """A value that stands in several rows of one candidate is one result."""
    if not columns:
        return []
    for row, first in zip(rows, firsts, strict=True):
        row.values, row.design = {}, first.design
        if row is not first:
            row.tiers = {k: v for k, v in row.tiers.items() if str(v) != str(first.tiers.get(k))}
    return by_result(rows, columns, definition)


def widened(definition: Definition, table: pd.DataFrame) -> Definition:
    """With room for the table's values in the ranges and levels that were only inferred."""
    parameters = dict(zip(definition.names, definition.parameters, strict=True))
    for i, header in enumerate(table.columns):
        if (name := column_named(header, definition.names)) and name in definition.inferred:
            parameters[name] = _holding(parameters[name], table.iloc[:, i].dropna().unique())
    return replace(definition, parameters=list(parameters.values()))


def _holding(p: Parameter, values: Any) -> Parameter:
    if isinstance(p, Categorical) and p.descriptors is None:
        for value in (value for value in values if not cells.is_missing(value)):
            if cells.match(value, p.levels) is None:
                p = replace(p, levels=[*p.levels, cells.plain(value)])
    if not isinstance(p, Real | Integer | Discrete):
        return p
    least = math.ulp(0) if p.log else -cells.MAX_MAGNITUDE  # Any other is refused, with its row.
    read = (number for number in map(cells.as_number, values) if number is not None)
    numbers = [number for number in read if least <= number <= cells.MAX_MAGNITUDE]
    if isinstance(p, Discrete):
        return replace(p, values=sorted({*p.values, *(v if v % 1 else int(v) for v in numbers)}))
    if isinstance(p, Integer) and p.step == 1 and any(number % 1 for number in numbers):
        p = Real(p.name, p.low, p.high, log=p.log, when=p.when)
    low, high = min([p.low, *numbers]), max([p.high, *numbers])
    if p.step:  # Steps count from the low end.
        low = float(f"{p.low - p.step * math.floor((p.low - low) / p.step + 1e-9):.15g}")
        high = math.ceil(high) if isinstance(p, Integer) else high
    return replace(p, low=low, high=high)


def check_offer(pool: Pool) -> None:
    if not pool.offered[pool.definition.target].any():
        raise InputError(
            f"No candidate is open to the target source {pool.definition.target_source!r} within "
            f"the parameters' ranges and the constraints.{_example(pool)}"
        )


def warn_left_out(pool: Pool) -> None:
    designs = [pool.candidates[i].design for i in np.flatnonzero(~pool.allowed)]
    beyond = sum(bool(pool.definition.outside_ranges(design)) for design in designs)
    counts = {
        "lie outside the parameters' ranges": beyond,
        "break a constraint or lie between steps": len(designs) - beyond,
    }
    if found := " and ".join(f"{n:,} candidates {what}" for what, n in counts.items() if n):
        message = f"Of {len(pool.candidates):,}, {found}. They will not be suggested."
        warnings.warn(message + _example(pool), DataWarning, stacklevel=4)


def _example(pool: Pool) -> str:
    first = np.flatnonzero(~pool.allowed)[:1]
    return "".join(f" In the first, {pool.off_offer(pool.candidates[i].design)}." for i in first)


def _known_cost(row: Row) -> float:
    """Words such as "high" are no known cost, but a wrong number is an error."""
    value = row.values.get("cost")
    is_word = isinstance(value, str) and not any(map(str.isdigit, value))
    cost = None if is_word and "inf" not in str(value).lower() else read_cost(row)
    return math.nan if cost is None else cost


def _filled(table: pd.DataFrame, rows: Sequence[Row]) -> np.ndarray:
    """Which rows hold anything, descriptors included."""
    filled = np.array([not row.is_empty for row in rows], dtype=bool)
    if not filled.all():
        blank = table.loc[~filled]
        filled[~filled] = (blank.notna() & (blank != "")).any(axis=1).to_numpy()
    return filled


def _matrix(table: pd.DataFrame, p: Descriptors, rows: Sequence[Row]) -> np.ndarray:
    """The descriptors in the smallest type that holds them exactly. No wider copy is made."""
    headers = {str(header).strip(): i for i, header in enumerate(table.columns)}
    if missing := [column for column in p.columns if column not in headers]:
        raise InputError(f"The candidates lack columns of {p.name!r}: {cells.listing(missing, 5)}.")
    matrix = np.zeros((len(table), len(p.columns)), dtype=np.uint8)
    places = [headers[column] for column in p.columns]
    height = max(1, 2**22 // len(places))
    for start in range(0, len(table), height):
        block = table.iloc[start : start + height].iloc[:, places].to_numpy()
        block = _numbers(block, p, rows[start : start + height])
        matrix = matrix.astype(np.result_type(matrix, block), copy=False)
        matrix[start : start + height] = block
    return matrix


def _numbers(block: np.ndarray, p: Descriptors, rows: Sequence[Row]) -> np.ndarray:
    given = block
    if block.dtype.kind not in "biuf":
        codes, distinct = pd.factorize(block.ravel(), use_na_sentinel=False)
        read = [v if isinstance(v, bool | np.bool_) else cells.as_number(v) for v in distinct]
        block = np.array(read, dtype=float)[codes].reshape(block.shape)
    if block.dtype.kind == "f":
        for i, j in np.argwhere(~(np.abs(block, dtype=float) <= cells.MAX_MAGNITUDE))[:1]:
            problem = (
                f"{cells.shown(given[i, j])} is not a finite number. Every descriptor needs one"
            )
            raise RowError(rows[i].place, p.columns[j], problem)
        block = block + 0.0  # Minus zero would make an equal row look different.
    with np.errstate(all="ignore"):
        for kind in (np.uint8, np.float32):
            if np.array_equal(small := block.astype(kind), block):
                return small
    return block.astype(np.float64)


def _distinct(matrix: np.ndarray, earlier: np.ndarray | None) -> tuple[np.ndarray, list[int]]:
    """The rows without repeats, after any earlier ones, and the number that each row now has."""
    kept = 0 if earlier is None else len(earlier)
    matrix = matrix if earlier is None else np.concatenate([earlier, matrix])
    seen: dict[bytes, int] = {}
    numbers = [seen.setdefault(row_key(row), len(seen)) for row in matrix]
    if len(seen) < len(matrix):
        matrix = matrix[np.unique(numbers, return_index=True)[1]]
    return matrix, numbers[kept:]
