"""The values that discrete columns may take: even steps, or a list."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]


class Steps(NamedTuple):
    """`low`, `low + step` and so on, up to `high`."""

    low: float
    high: float
    step: float


class Listed(NamedTuple):
    """Sorted numbers; with `log`, the nearest one is judged by ratio."""

    values: Array
    log: bool = False


class Lattice:
    """Numbers the allowed values of each discrete column from 0: these are their *places*.

    `axes` has an entry for every column, None for a real one. `places` and `values` take and give
    the discrete columns alone.
    """

    def __init__(self, axes: Sequence[Steps | Listed | None]) -> None:
        self.axes = list(axes)
        self.mask: Mask = np.array([axis is not None for axis in axes], dtype=bool)
        discrete = [axis for axis in axes if axis is not None]
        self.listed = {i: a for i, a in enumerate(discrete) if isinstance(a, Listed)}
        even = [a if isinstance(a, Steps) else Steps(0, len(a.values) - 1, 1) for a in discrete]
        self._low, self._high, self._step = np.array(even, dtype=float).reshape(-1, 3).T
        self.last: Array = np.floor((self._high - self._low) / self._step + 1e-9)
        self._tens = np.array([_tens(axis) for axis in even])

    def places(self, X: Array) -> Array:
        """The place of the nearest allowed value."""
        K: Array = np.rint((X - self._low) / self._step).clip(0, self.last)
        for i, (values, log) in self.listed.items():
            between = np.sqrt(values[1:] * values[:-1]) if log else (values[1:] + values[:-1]) / 2
            K[..., i] = between.searchsorted(X[..., i])
        return K

    def values(self, K: Array) -> Array:
        K = K.clip(0, self.last)
        X = self._low + K * self._step
        # 6 + 12 * 0.1 must read 7.2, not 7.200000000000001.
        X = np.where(self._tens > 0, np.rint(X * self._tens) / self._tens.clip(min=1), X)
        X = X.clip(self._low, self._high)
        for i, (values, _) in self.listed.items():
            X[..., i] = values[K[..., i].astype(int)]
        return X

    def rounded(self, X: Array) -> Array:
        """Whole rows, with each discrete column at its nearest allowed value."""
        if not self.mask.any():
            return X
        X = X.copy()
        X[..., self.mask] = self.values(self.places(X[..., self.mask]))
        return X


def _tens(axis: Steps) -> float:
    """The power of ten that makes every value whole; 0 if a float has too few digits for that."""
    numbers = (Decimal(repr(float(x))).normalize() for x in (axis.low, axis.step))
    digits = max(0, *(-int(number.as_tuple().exponent) for number in numbers))
    size = max(abs(axis.low), abs(axis.high))
    return 10.0**digits if digits <= 22 and size * 10.0**digits < 1e14 else 0.0
