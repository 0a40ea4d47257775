"""A user's table as a pool of candidates."""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from mfbo_uq.errors import InputError
from mfbo_uq.io.tables import parser, tiers
from mfbo_uq.io.tables.headers import named_records
from mfbo_uq.io.tables.rows import Record, Table, records
from mfbo_uq.study import Candidate, Definition, Design, Pool, Row, cells
from mfbo_uq.study.pool import id_text, row_key
from mfbo_uq.study.specs import Descriptors


def as_frame(table: Table) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    places, listed = records(table)
    return pd.DataFrame(listed, index=places, dtype=object)


def read_candidates(
    table: Table, definition: Definition, earlier: Mapping[str, np.ndarray], *, results: bool = True
) -> tuple[Pool, list[Row]]:
    """The candidates, and any `results` in columns that are named after a source.

    Of the reserved and outcome columns, only `source` and `cost` count. `earlier` holds matrices
    of descriptors whose rows must keep their numbers.
    """
    table = as_frame(table) if definition.descriptors else table
    raw = named_records(table, definition, descriptors=False)
    filled = np.array([not record.is_empty for record in raw], dtype=bool)
    matrices, numbers = {}, {}
    if isinstance(table, pd.DataFrame) and definition.descriptors and not filled.all():
        others = table.loc[~filled]
        filled[~filled] = (others.notna() & (others != "")).any(axis=1).to_numpy()
        table = table.loc[filled]
    raw = [raw[i] for i in np.flatnonzero(filled)]
    known = tiers.pool_results(raw, definition) if results else []
    for i, p in definition.descriptors.items():
        matrix = _matrix(as_frame(table), p, raw)
        matrices[p.name], numbers[i] = _distinct(matrix, earlier.get(p.name))
    rows, keys = [], []
    firsts: dict[Hashable, Row] = {}
    designs: dict[Hashable, Design] = {}
    unique: dict[tuple[str | None, Hashable], tuple[Row, float]] = {}
    for place, record in enumerate(raw):
        source = parser.read_source(record, definition) if record.has("source") else None
        rows.append(row := parser.read_design(record, definition, source, definition.knobs))
        row.inputs = {**row.inputs, **{i: n[place] for i, n in numbers.items()}}
        design = row.design(definition)
        keys.append(key := _key(row, design, definition.id))
        other = firsts.setdefault(key, row)
        if (first := designs.setdefault(key, design)) != design:
            designs[key] = _joined(first, design, row, other, str(definition.id))
        unique.setdefault((source, key), (row, _known_cost(record)))
    candidates = [Candidate(s, designs[key], row.labels) for (s, key), (row, _) in unique.items()]
    pool = Pool(definition, candidates, [cost for _, cost in unique.values()], matrices)
    # A value that stands in several rows of one candidate is one result.
    distinct = {(keys[i], str(record.columns)): (i, record) for i, record in known}
    told = []
    for i, record in distinct.values():
        inputs = {j: value for j, value in enumerate(designs[keys[i]]) if value is not None}
        line = record.place, tuple(record.columns), record.headers
        row = Row(*line, source=record.columns["source"], inputs=inputs, labels=rows[i].labels)
        told.append(parser.with_results(row, record, definition))
    return pool, told


def _key(row: Row, design: Design, id: str | None) -> Hashable:
    if id is None:
        return design, tuple(row.labels.items())
    if id not in row.labels:
        raise row.blank(id, "it is blank. Fill in the candidate's id")
    return id_text(row.labels[id])


def _joined(first: Design, design: Design, row: Row, other: Row, id: str) -> Design:
    """One source's row of a candidate may lack inputs that another's has."""
    pairs = list(zip(first, design, strict=True))
    if any(a != b and None not in (a, b) for a, b in pairs):
        problem = f"{id_text(row.labels[id])!r} also names another design, in {other.place.lower()}"
        raise row.error(id, f"{problem}. Give each candidate its own id")
    return tuple(b if a is None else a for a, b in pairs)


def _known_cost(record: Record) -> float:
    """Words such as "high" are no known cost, but a wrong number is an error."""
    value = record.columns.get("cost")
    is_word = isinstance(value, str) and not any(map(str.isdigit, value))
    cost = None if is_word and "inf" not in str(value).lower() else parser.read_cost(record)
    return math.nan if cost is None else cost


def _matrix(table: pd.DataFrame, p: Descriptors, rows: Sequence[Record]) -> np.ndarray:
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


def _numbers(block: np.ndarray, p: Descriptors, rows: Sequence[Record]) -> np.ndarray:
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
            raise rows[i].error(p.columns[j], problem)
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
