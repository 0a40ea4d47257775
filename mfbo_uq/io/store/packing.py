"""How a file keeps a large pool small: by column, with packed descriptors and known values."""

import base64
import binascii
import math
import zlib
from collections.abc import Iterator, Sequence, Sized
from itertools import groupby
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from mfbo_uq.errors import InputError
from mfbo_uq.study import Candidate, Definition, Design, Level, Pool, Run, cells
from mfbo_uq.study.specs import Descriptors, Numeric

_DTYPES = {"bits": "u1", "uint8": "u1", "float32": "<f4", "float64": "<f8"}
_LEAST_PACKED = 100  # Fewer runs are worth a line each, which people can read.


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Matrix(Strict):
    """Row after row, compressed by zlib, in base 64. A row of bits is padded to whole bytes."""

    type: Literal["bits", "uint8", "float32", "float64"]
    rows: int = Field(ge=1)
    data: str

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Matrix":
        kind: Any = "bits" if matrix.dtype == np.uint8 and matrix.max() <= 1 else matrix.dtype.name
        raw = np.packbits(matrix, axis=1) if kind == "bits" else matrix.astype(_DTYPES[kind])
        data = base64.b64encode(zlib.compress(raw.tobytes(), level=1)).decode()
        return cls(type=kind, rows=len(matrix), data=data)

    def array(self, p: Descriptors) -> np.ndarray:
        width = math.ceil(len(p.columns) / 8) if self.type == "bits" else len(p.columns)
        size = self.rows * width * np.dtype(_DTYPES[self.type]).itemsize
        try:
            reader = zlib.decompressobj()
            raw = reader.decompress(base64.b64decode(self.data, validate=True), size + 1)
        except (binascii.Error, zlib.error, ValueError, OverflowError):
            raw = b""
        if len(raw) != size or not reader.eof:
            raise InputError(f"the descriptors of {p.name!r} cannot be unpacked")
        matrix = np.frombuffer(bytearray(raw), _DTYPES[self.type]).reshape(self.rows, width)
        if self.type == "bits":
            return np.unpackbits(matrix, axis=1, count=len(p.columns))
        return matrix


class PackedPool(Strict):
    """A pool, as one list for each column. A blank is null."""

    design: dict[str, list[Level | None]]
    source: list[str | None] | None = None
    cost: list[float | None] | None = None
    labels: dict[str, list[Level | None]] = {}
    descriptors: dict[str, Matrix] = {}

    def pool(self, definition: Definition) -> Pool:
        count = len(next(iter(self.design.values()), []))
        sources, costs = self.source or [None] * count, self.cost or [None] * count
        lists: list[Sized] = [*self.design.values(), *self.labels.values(), sources, costs]
        if (
            any(len(column) != count for column in lists)
            or self.design.keys() != set(definition.names)
            or self.descriptors.keys() != {p.name for p in definition.descriptors.values()}
            or not set(sources) <= {None, *definition.source_names}
            or (definition.id is not None and None in self.labels.get(definition.id, [None]))
            or any(cost is not None and cost < 0 for cost in costs)
        ):
            raise InputError("the candidates do not fit the parameters and sources")
        matrices = {
            p.name: self.descriptors[p.name].array(p) for p in definition.descriptors.values()
        }
        columns = [
            [read_value(p, value, matrices) for value in self.design[p.name]]
            for p in definition.parameters
        ]
        named = self.labels.items()
        labels = ({k: v for k, c in named if (v := c[i]) is not None} for i in range(count))
        candidates = list(map(Candidate, sources, zip(*columns, strict=True), labels))
        check_blanks(definition, candidates)
        pool = Pool(definition, candidates, np.array(costs, dtype=float), matrices)
        pool.packed = {name: matrix.model_dump() for name, matrix in self.descriptors.items()}
        return pool


def check_blanks(definition: Definition, holders: Sequence[Run | Candidate]) -> None:
    """Only an input that does not apply, or a knob that the source lacks, may be null."""
    by_source: dict[str | None, list[Design]] = {}
    for holder in (holder for holder in holders if None in holder.design):
        by_source.setdefault(holder.source, []).append(holder.design)
    for source, designs in by_source.items():
        applies = definition.applies(definition.rules.columns(designs), source)
        applies[:, definition.lacked(source)] = False
        for _, i in np.argwhere(applies & np.equal(np.array(designs, object), np.array(None)))[:1]:
            raise InputError(f"a design has no {definition.names[i]!r}, though that applies")


def read_value(p: Any, value: Any, matrices: dict[str, np.ndarray]) -> Level | None:
    if value is None:
        return None
    # A float may not hold a long whole number, and earlier releases took any range.
    is_long = not isinstance(value, str) and abs(value) > 2**53
    if is_long and isinstance(p, Numeric) and p.holds(value):
        return value
    if not isinstance(p, Descriptors):
        return cells.parameter_value(p, value)
    if type(value) is not int or not 0 <= value < len(matrices.get(p.name, ())):
        raise InputError(f"{p.name!r} has no row {value!r}")
    return value


def columns_of(pool: Pool) -> dict[str, Any]:
    candidates, names = pool.candidates, pool.definition.names
    columns: dict[str, Any] = {
        "design": {name: [c.design[i] for c in candidates] for i, name in enumerate(names)}
    }
    if any(c.source is not None for c in candidates):
        columns["source"] = [c.source for c in candidates]
    if not np.isnan(pool.costs).all():
        columns["cost"] = [None if math.isnan(cost) else cost for cost in pool.costs.tolist()]
    if pool.labels:
        columns["labels"] = {name: [c.labels.get(name) for c in candidates] for name in pool.labels}
    if pool.descriptors:
        pool.packed = pool.packed or {
            name: Matrix.of(matrix).model_dump() for name, matrix in pool.descriptors.items()
        }
        columns["descriptors"] = pool.packed
    return columns


class KnownValues(Strict):
    """Completed outside runs of one source and cost, from `run_id` on, each of one candidate."""

    run_id: int
    source: str
    cost: float = Field(ge=0)
    candidates: list[int]
    outcomes: dict[str, list[float]]

    def runs(self, pool: Pool | None) -> Iterator[Run]:
        if (
            pool is None
            or self.source not in pool.definition.source_names
            or not all(0 <= index < len(pool.candidates) for index in self.candidates)
            or any(len(column) != len(self.candidates) for column in self.outcomes.values())
        ):
            raise InputError(f"the runs from {self.run_id} on do not fit the candidates")
        for i, index in enumerate(self.candidates):
            yield Run(
                run_id=self.run_id + i,
                source=self.source,
                design=pool.candidates[index].design,
                cost=self.cost,
                origin="outside",
                status="completed",
                outcomes={name: column[i] for name, column in self.outcomes.items()},
                labels=pool.candidates[index].labels,
            )


def packed_runs(runs: Sequence[Run], pool: Pool) -> Iterator[Run | dict[str, Any]]:
    """The runs in order, with long stretches of known values as one entry each."""

    def kind(pair: tuple[Run, int]) -> object:
        run, index = pair
        if index < 0 or run.origin != "outside" or run.status != "completed" or run.note:
            return None
        if run.censored or run.errors or run.curve:
            return None
        _, design, labels = pool.candidates[index]
        same = design == run.design and labels == run.labels
        return (run.source, run.cost, *run.outcomes) if same else None

    for key, group in groupby(zip(runs, pool.identities_of(runs).tolist(), strict=True), kind):
        stretch, indices = zip(*group, strict=True)
        if key is None or len(stretch) < _LEAST_PACKED:
            yield from stretch
            continue
        first = stretch[0]
        yield {
            "run_id": first.run_id,
            "source": first.source,
            "cost": first.cost,
            "candidates": indices,
            "outcomes": {name: [run.outcomes[name] for run in stretch] for name in first.outcomes},
        }
