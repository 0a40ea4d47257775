"""Limits on how many of some columns are not zero."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfbo_uq.optim.lattice import Array, Mask

_FULL = 0.7  # This share of random designs use as many columns as they may.
_SWAP, _DROP = 0.15, 0.05  # The shares of moves that swap, and that drop, an ingredient.


class Cardinality(NamedTuple):
    """A `box` is `2 x width`, and a column that it keeps away from zero is always in use.

    `least` holds, for every column of a row, the least amount that counts towards `lower`.
    """

    columns: NDArray[np.intp]
    lower: float
    upper: float
    least: Array

    def violation(self, X: Array) -> Array:
        used = np.count_nonzero(X[:, self.columns], axis=1)
        return np.asarray(np.maximum(used - self.upper, self.lower - used).clip(min=0))

    def surplus(self, priority: Array, box: Array, most: Array | None = None) -> Mask:
        """The entries that must be zero if only those of the highest priority are kept."""
        low, high = box[:, self.columns]
        forced = (low > 0) | (high < 0)
        order = np.where(forced, np.inf, np.where(low == high, -1.0, priority[:, self.columns]))
        rank = (-order).argsort(axis=1, kind="stable").argsort(axis=1)
        surplus = np.zeros(priority.shape, dtype=bool)
        surplus[:, self.columns] = (rank >= (self.upper if most is None else most)) & ~forced
        return surplus

    def lift(self, X: Array, free: Mask) -> Mask:
        """In place, raise the `lower` largest amounts to the least that counts. Return which."""
        least = self.least[self.columns]
        shares = np.abs(X[:, self.columns]) / least.clip(min=1e-100)
        rank = (-shares - 1e-9 * free[:, self.columns]).argsort(axis=1).argsort(axis=1)
        short = np.zeros(X.shape, dtype=bool)
        short[:, self.columns] = (rank < self.lower) & (shares < 1) & (least > 0)
        X[short] = np.where(X < 0, -self.least, self.least)[short]
        return short

    def thin_out(self, X: Array, box: Array, tied: Mask, rng: np.random.Generator) -> Mask:
        """Zero a random choice of each row's columns, in place, and return which."""
        upper = int(min(self.upper, len(self.columns)))
        fewer = rng.integers(min(max(int(self.lower), 1), upper), upper + 1, size=(len(X), 1))
        most = np.where(rng.random((len(X), 1)) < _FULL, upper, fewer)
        unused = self.surplus(rng.random(X.shape) + (X != 0), box, most)
        parts = self.columns[tied[self.columns]]
        before = np.abs(X[:, parts]).sum(axis=1, keepdims=True)
        X[unused] = 0.0
        # Scaling the rest back to their total keeps a uniform mixture uniform.
        after = np.abs(X[:, parts]).sum(axis=1, keepdims=True)
        X[:, parts] *= before / np.where(after > 0, after, np.inf)
        return unused

    def resting(self, X: Array, rng: np.random.Generator) -> Mask:
        """The zeros that a move leaves alone: those of every full row, and of half the others."""
        zeros = X[:, self.columns] == 0
        used = (~zeros).sum(axis=1)
        rests = (used >= self.upper) | ((rng.random(len(X)) < 0.5) & (used >= max(self.lower, 1)))
        resting = np.zeros(X.shape, dtype=bool)
        resting[:, self.columns] = zeros & rests[:, None]
        return resting

    def exchange(self, X: Array, free: Mask, movable: Mask, rng: np.random.Generator) -> None:
        """In some rows, in place, drop a used column or give its amount to an unused one."""
        columns = self.columns[movable[self.columns]]
        if len(columns) < 2:
            return
        draw = rng.random(len(X))
        rows = np.flatnonzero(draw < _SWAP + _DROP)
        order = rng.random((len(rows), len(columns))) + (X[rows][:, columns] != 0)
        old, new = columns[order.argmax(axis=1)], columns[order.argmin(axis=1)]
        X[rows, new] = np.where(draw[rows] < _SWAP, X[rows, old], X[rows, new])
        X[rows, old] = 0.0
        free[np.ix_(rows, columns)] = X[np.ix_(rows, columns)] != 0

    def swaps(self, x: Array, movable: Mask) -> Array:
        """Every design in which an unused column takes the amount of a used one."""
        columns = self.columns[movable[self.columns]]
        used, unused = columns[x[columns] != 0], columns[x[columns] == 0]
        old, new = used.repeat(len(unused)), np.tile(unused, len(used))
        X, rows = np.tile(x, (len(old), 1)), np.arange(len(old))
        X[rows, new], X[rows, old] = x[old], 0.0
        return X
