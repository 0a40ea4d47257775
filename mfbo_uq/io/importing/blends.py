"""Columns that always add up to one total, as the shares of a blend do."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mfbo_uq.io.importing.dataset import Dataset, Observed
from mfbo_uq.study.cells import as_number
from mfbo_uq.study.specs import LinearConstraint

_WHOLES = (1.0, 100.0)
_ROUNDING = 0.021  # Of a whole: four shares, each rounded to two digits.
_EXACT = 0.002  # Any other total is believed only if it holds this closely.
_MOST_COLUMNS = 60


class Blend(NamedTuple):
    columns: tuple[int, ...]
    total: float
    error: float  # The worst row's, as a share of the total.


def keep_sums(
    data: Dataset, inputs: Mapping[str, Any], apart: Collection[str]
) -> tuple[dict[str, Any], list[LinearConstraint]]:
    """The inputs, with shares as real numbers, and a constraint for each sum that the data keep."""
    inputs, sums = dict(inputs), []
    names = [name for name, p in inputs.items() if isinstance(p, Observed) and name not in apart]
    numbers = data.frame[names].map(as_number).dropna().to_numpy(dtype=float)
    for blend in find_blends(numbers) if numbers.size else ():
        shares = [names[i] for i in blend.columns]
        sums.append(
            LinearConstraint(dict.fromkeys(shares, 1), lower=blend.total, upper=blend.total)
        )
        # 33 + 33 + 33 are rounded, not whole, and a share that was only ever 0 or 1 is no switch.
        if blend.error or (blend.total == 1 and not all(inputs[n].integer for n in shares)):
            inputs |= {name: replace(inputs[name], integer=False) for name in shares}
    return inputs, sums


def find_blends(table: np.ndarray) -> list[Blend]:
    """Disjoint sets of columns of a `rows x columns` array, each with a constant sum."""
    table = np.unique(table, axis=0)
    free = [i for i, column in enumerate(table.T) if column.min() >= 0 and np.ptp(column) > 0]
    found: list[Blend] = []
    while 2 <= len(free) <= _MOST_COLUMNS:
        blends = [b for columns in _guesses(table, free) if (b := _blend(table, columns))]
        if not blends:
            break
        # Two blends together are constant too, so of equally good sets take the smallest.
        found.append(min(blends, key=lambda b: (b.total not in _WHOLES, b.error, len(b.columns))))
        free = [i for i in free if i not in found[-1].columns]
    return found


def _guesses(table: np.ndarray, free: list[int]) -> Iterator[tuple[int, ...]]:
    """Neighbouring columns, and those that least squares weighs alike to make a constant."""
    for start in range(len(free)):
        for stop in range(start + 2, len(free) + 1):
            yield tuple(free[start:stop])
    scale = table[:, free].max(axis=0)
    weights = np.linalg.lstsq(table[:, free] / scale, np.ones(len(table)))[0] / scale
    for weight in weights[weights > 0]:
        alike = np.abs(weights - weight) < 0.3 * weight
        yield tuple(i for i, is_alike in zip(free, alike, strict=True) if is_alike)


def _blend(table: np.ndarray, columns: tuple[int, ...]) -> Blend | None:
    shares = table[:, columns]
    sums = shares.sum(axis=1)
    total = next((w for w in _WHOLES if np.abs(sums - w).max() <= _ROUNDING * w), None)
    if total is None:
        total = float(f"{np.median(sums):.4g}")
    off = float(np.abs(sums - total).max())
    if len(columns) < 2 or not total or len(table) < (4 if total in _WHOLES else 8):
        return None
    spreads = np.ptp(shares, axis=0)
    # Columns that hardly vary add up to a constant by themselves: two must offset each other.
    if np.sort(spreads)[-2] <= 8 * off or (total not in _WHOLES and off > _EXACT * total):
        return None
    if (is_noise := shares.max(axis=0) <= 2 * off).any():  # No larger than the rounding.
        return _blend(table, tuple(np.array(columns)[~is_noise].tolist()))
    return Blend(columns, total, round(off / total, 9))
