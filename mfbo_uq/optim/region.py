"""A box with discrete columns and constraints, on NumPy rows in their own units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch.quasirandom import SobolEngine

from mfbo_uq.errors import InputError
from mfbo_uq.optim.cardinality import Cardinality
from mfbo_uq.optim.lattice import Array, Lattice, Listed, Mask, Steps
from mfbo_uq.optim.polytope import Polytope

Rule = Callable[[Array], Array]
_LIFTS = 3  # Raising some amounts lowers others, which may then be too small in turn.


@dataclass(kw_only=True, eq=False)
class Region:
    """The masks say which columns are the source, unordered levels, held, or searched by log.

    Attributes:
        box: `2 x width`. A held column has one value.
        origin: With `span`, what maps the unit cube to the box, after any logarithm.
        A: The linear constraints' coefficients, with `limits` as `2 x constraints`.
        rule: For rows, a violation that is 0 where it holds.
    """

    box: Array
    axes: Sequence[Steps | Listed | None]
    source: Mask
    levels: Mask
    held: Mask
    logged: Mask
    origin: Array
    span: Array
    A: Array
    limits: Array
    rule: Rule | None
    counts: Sequence[Cardinality]

    def __post_init__(self) -> None:
        self.lattice = Lattice(self.axes)
        self.movable: Mask = ~self.levels & ~self.source & (self.box[0] < self.box[1])
        self.has_rules = self.rule is not None or bool(self.counts)
        A = self.A * ~self.held
        limits = self.limits - self.A @ (self.box[0] * self.held)
        self.tied: Mask = np.asarray(A.any(axis=0))
        self._slack, live = 1e-9 * np.abs(self.A) @ np.abs(self.box).max(axis=0), A.any(axis=1)
        if (~live & ((limits[0] > self._slack) | (limits[1] < -self._slack))).any():
            raise InputError("No design meets the linear constraints.")
        self.polytope = None
        if live.any():
            low, high = self.box[:, self.tied]
            lower, upper = limits[:, live]
            lattice = Lattice([a for a, tied in zip(self.axes, self.tied, strict=True) if tied])
            self.polytope = Polytope(low, high, A[live][:, self.tied], lower, upper, lattice)

    def meets_linear(self, X: Array, eps: float = 1e-15) -> Mask:
        if self.polytope is None:
            return np.ones(len(X), dtype=bool)
        return self.polytope.contains(X[:, self.tied], eps=eps)

    def meets(self, X: Array, eps: float = 1e-15) -> Mask:
        return self.violation(X, eps) == 0 if self.has_rules else self.meets_linear(X, eps)

    def violation(self, X: Array, eps: float = 1e-15) -> Array:
        """0 for rows that meet every constraint, and larger the farther they are from that."""
        total = np.zeros(len(X))
        if self.polytope is not None:
            total += self.polytope.violation(X[:, self.tied], eps=eps)
        for count in self.counts:
            total += count.violation(X)
        if self.rule is not None and len(X):
            missed = self.rule(X)
            total += np.where(np.isnan(missed), np.inf, np.maximum(missed, 0))
        return total

    def rounded(self, X: Array) -> Array:
        rounded = self.lattice.rounded(np.minimum(np.maximum(X, self.box[0]), self.box[1]))
        rounded[:, self.source] = np.rint(X[:, self.source])
        return rounded

    def settled(self, X: Array, free: Mask | None = None) -> Array:
        """Rounded rows, most of which meet the linear constraints and the counts."""
        if self.counts:
            X, free = np.where(self.source, X, X.clip(*self.box)), _all(X) if free is None else free
            # Of the zeros, those that are free may come into use first.
            priority = np.abs(X) / self.span + 1e-300 * free
            for count in self.counts:
                unused = count.surplus(priority, self.box)
                X[unused], priority[unused], free = 0.0, -1.0, free & ~unused
            X = self._projected(X, free)
            for count in [*self.counts] * _LIFTS:
                if (short := count.lift(X, free)).any():
                    free = free & ~short
                    X = self._projected(X, free & (X != 0))
            return X
        return self._projected(X, free)

    def _projected(self, X: Array, free: Mask | None) -> Array:
        settled = self.rounded(X)
        if self.polytope is not None:
            free = None if free is None else free[:, self.tied]
            settled[:, self.tied] = self.polytope.settle(X[:, self.tied], free)
        return settled

    def repaired(self, X: Array, repairs: int) -> Array:
        """The rows, with a thorough search for up to `repairs` that break a linear constraint."""
        if self.polytope is not None and not self.counts:  # The search knows nothing of counts.
            for row in np.flatnonzero(~self.meets_linear(X))[: max(repairs, 0)]:
                X[row, self.tied] = self.polytope.repair(X[row, self.tied])
        return X

    def drawn(self, n: int, rng: np.random.Generator, enough: int) -> Array:
        """`n` settled rows that fill the space, repaired until `enough` meet the linear limits."""
        engine = SobolEngine(len(self.axes), scramble=True, seed=int(rng.integers(2**31)))
        U = engine.draw(n, dtype=torch.float64).numpy()
        X, free = self.origin + U * self.span, None
        X[:, self.logged] = np.exp(X[:, self.logged])
        for column, axis in enumerate(self.axes):
            if isinstance(axis, Listed):  # Each is as likely as another, however they are spaced.
                X[:, column] = axis.values[(U[:, column] * len(axis.values)).astype(int)]
        if self.polytope is not None:
            X[:, self.tied] = self.polytope.sample(n, rng)
        if self.counts:
            X, free = np.where(self.held, self.box[0], X), _all(X)
            for count in self.counts:
                free &= ~count.thin_out(X, self.box, self.tied, rng)
        X = self.settled(X, free)
        return self.repaired(X, enough - int(self.meets_linear(X).sum()))

    def every_design(self, limit: int) -> Array | None:
        """All feasible designs, if the space is discrete and has at most `limit`."""
        lattice = self.lattice
        if (self.movable & ~lattice.mask).any():
            return None
        # Columns are added one by one, dropping the rows that no choice of the rest can save.
        X = self.box[:1]
        most = 50 * limit if self.polytope is not None or self.has_rules else limit
        reach = np.sort(self.A[:, None] * (self.box - self.box[0]), axis=1)
        lower, upper = self.limits[0] - self._slack, self.limits[1] + self._slack
        for i, column in enumerate(np.flatnonzero(lattice.mask)):
            size = int(lattice.last[i]) + 1
            if len(X) * size > most:
                return None
            values = lattice.values(np.arange(size)[:, None] + 0 * lattice.last)[:, i]
            X = X.repeat(size, axis=0)
            X[:, column] = np.resize(values, len(X))
            sums, (down, up) = X @ self.A.T, reach[..., column + 1 :].sum(axis=-1).T
            X = X[((sums + up >= lower) & (sums + down <= upper)).all(axis=1)]
            for count in self.counts:
                so_far = count.columns[count.columns <= column]
                X = X[np.count_nonzero(X[:, so_far], axis=1) <= count.upper]
        X = self.rounded(X)
        X = X[self.meets(X)]
        return X if len(X) <= limit else None


def _all(X: Array) -> Mask:
    return np.ones(X.shape, dtype=bool)
