"""A user's table as a pool of candidates."""

import math
import warnings
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from mfbo_uq.errors import DataWarning, InputError, RowError
from mfbo_uq.io.tables.designs import read_id, read_inputs, whole_design
from mfbo_uq.io.tables.results import read_cost
from mfbo_uq.io.tables.rows import Row, Table, read_rows, records
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import Candidate, Pool, id_text, row_key
from mfbo_uq.study.specs import Descriptors


def read_pool(table: Table | None, definition: Definition) -> Pool | None:
    """The pool, checked. Of the reserved and outcome columns, only `source` and `cost` count."""
    if table is None:
        if definition.id is not None or definition.descriptors:
            raise InputError("Descriptors and id describe a pool. Give its table as candidates.")
        return None
    pool = gather(table, definition, {})
    check_offer(pool)
    warn_left_out(pool)
    return pool


def gather(table: Table, definition: Definition, earlier: Mapping[str, np.ndarray]) -> Pool:
    """`earlier` holds matrices of descriptors whose rows must keep their numbers."""
    if definition.descriptors and not isinstance(table, pd.DataFrame):
        places, listed = records(table)
        table = pd.DataFrame(listed, index=places, dtype=object)
    rows = read_rows(table, definition, keep_empty=True, descriptors=False)
    matrices, numbers = {}, {}
    if isinstance(table, pd.DataFrame) and definition.descriptors:
        filled = _filled(table, rows)
        if not filled.all():
            table, rows = table.loc[filled], [rows[i] for i in np.flatnonzero(filled)]
        for i, p in definition.descriptors.items():
            matrices[p.name], numbers[i] = _distinct(_matrix(table, p, rows), earlier.get(p.name))
    else:
        rows = [row for row in rows if not row.is_empty]
    unique: dict[Hashable, tuple[Candidate, float]] = {}
    named: dict[str, tuple[Row, Candidate]] = {}
    for place, row in enumerate(rows):
        source = row.source(definition) if row.has("source") else None
        inputs = read_inputs(row, definition, ()) | {i: n[place] for i, n in numbers.items()}
        candidate = Candidate(source, whole_design(row, definition, inputs), row.labels)
        key: Hashable = candidate.design, tuple(row.labels.items())
        if definition.id is not None:
            row.labels[definition.id] = row.read(definition.id, read_id)
            key = id_text(row.labels[definition.id])
            first, twin = named.setdefault(key, (row, candidate))
            if twin.design != candidate.design:
                problem = f"{key!r} also names another design, in {first.place.lower()}"
                raise row.error(definition.id, f"{problem}. Give each candidate its own id")
        unique.setdefault((source, key), (candidate, _known_cost(row)))
    candidates = [candidate for candidate, _ in unique.values()]
    return Pool(definition, candidates, [cost for _, cost in unique.values()], matrices)


def check_offer(pool: Pool) -> None:
    if not pool.offered[pool.definition.target].any():
        raise InputError(
            f"No candidate is open to the target source {pool.definition.target_source!r} within "
            f"the parameters' ranges and the linear constraints.{_example(pool)}"
        )


def warn_left_out(pool: Pool) -> None:
    designs = [pool.candidates[i].design for i in np.flatnonzero(~pool.allowed)]
    beyond = sum(bool(pool.definition.outside_ranges(design)) for design in designs)
    counts = {
        "lie outside the parameters' ranges": beyond,
        "break a linear constraint or lie between steps": len(designs) - beyond,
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
