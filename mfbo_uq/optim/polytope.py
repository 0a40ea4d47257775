"""The designs in a box that meet linear constraints."""

from functools import cached_property, partial

import numpy as np

from mfbo_uq.errors import InputError
from mfbo_uq.feasibility import feasible_point
from mfbo_uq.optim.lattice import Array, Lattice, Listed, Mask

_CRUMB = 1e-8  # Of a column's range.
_STOCK = 1024  # Points spread through the polytope once, from which every sample sets out.


class Polytope:
    """`low <= x <= high` and `lower <= A x <= upper`, with discrete columns on their lattice."""

    def __init__(
        self, low: Array, high: Array, A: Array, lower: Array, upper: Array, lattice: Lattice
    ) -> None:
        self.low, self.high, self.lattice = low, high, lattice
        self.A, self.lower, self.upper = A, lower, upper
        # The last step may stop short of the upper bound.
        self._least, self._most = lattice.rounded(low), lattice.rounded(high)
        self._span = np.where(high > low, high - low, 1.0)
        self._tens = 10.0 ** np.maximum(3 - np.floor(np.log10(self._span)), 0)
        self._size = np.abs(A * self._span).max(axis=1).clip(min=1e-300)
        self._unit_rows = A * self._span / self._size[:, None]
        self._magnitude = np.abs(A) @ np.maximum(abs(low), abs(high))
        grids = [a and (a.values if isinstance(a, Listed) else a.step) for a in lattice.axes]
        ends, limits = np.stack([self._least, self._most]), np.stack([lower, upper])
        self._solve = partial(feasible_point, ends, grids, A, limits)
        if self._solve() is None:
            raise InputError(
                "No design meets the linear constraints within the parameters' ranges and steps. "
                "Loosen a limit, widen a range or use a finer step."
            )

    def slack(self, eps: float = 1e-15) -> Array:
        """How far round-off may take each sum past its limits."""
        slack: Array = np.minimum(1e-9, 1e-9 * self._magnitude) + eps * self._magnitude
        return slack

    def contains(self, X: Array, *, eps: float = 1e-15) -> Mask:
        return np.asarray((np.abs(self._excess(X @ self.A.T)) <= self.slack(eps)).all(axis=-1))

    def violation(self, X: Array, *, eps: float = 1e-15) -> Array:
        """0 for the rows that it contains, and otherwise their miss as a share of the ranges."""
        excess = np.abs(self._excess(X @ self.A.T))
        return np.asarray((excess * (excess > self.slack(eps))) @ (1 / self._size))

    def _excess(self, sums: Array) -> Array:
        return sums - np.minimum(np.maximum(sums, self.lower), self.upper)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Roughly uniform points, with discrete columns still relaxed."""
        return self._wander(self._stock[np.resize(rng.permutation(_STOCK), n)], 3, rng)

    @cached_property
    def _shape(self) -> tuple[Array, Array]:
        """A central point, and the polytope's principal axes, from some of its corners."""
        d = len(self.low)
        directions = np.vstack([np.eye(d), np.random.default_rng(0).standard_normal((d, d))])
        found = [
            self._solve(minimize=sign * c / self._span, relaxed=True)
            for c in directions
            for sign in (1, -1)
        ]
        corners = np.array([corner for corner in found if corner is not None])
        centre = corners.mean(axis=0)
        _, lengths, axes = np.linalg.svd((corners - centre) / self._span, full_matrices=False)
        return centre, lengths[:, None] * axes * self._span

    @cached_property
    def _stock(self) -> Array:
        start = np.tile(self._shape[0], (_STOCK, 1))
        return self._wander(start, 20 + 5 * len(self.low), np.random.default_rng(0))

    def _wander(self, X: Array, steps: int, rng: np.random.Generator) -> Array:
        """Hit-and-run, with one chain for each row.

        Directions mix the corners, so they keep every equality, even one that two inequalities
        imply; BoTorch's sampler needs an interior and runs one chain at a time.
        """
        axes, rows = self._shape[1].T, np.vstack([np.eye(len(self.low)), self.A])
        least, most = np.r_[self._least, self.lower], np.r_[self._most, self.upper]
        still = 1e-10 * np.abs(rows) @ self._span
        chains = X.T.copy()
        for _ in range(steps):
            direction = axes @ rng.standard_normal((axes.shape[1], len(X)))
            rate, value = rows @ direction, rows @ chains
            moves = np.abs(rate) > still[:, None]
            rate = np.where(moves, rate, 1.0)
            ends = (least[:, None] - value) / rate, (most[:, None] - value) / rate
            back = np.where(moves, np.minimum(*ends), -1.0e3).max(axis=0)
            ahead = np.where(moves, np.maximum(*ends), 1.0e3).min(axis=0)
            chains += (back + rng.random(len(X)) * (ahead - back)) * direction
        return chains.T.clip(self._least, self._most)

    def settle(self, X: Array, free: Mask | None = None) -> Array:
        """Move all rows at once towards the constraints and the lattice, in their `free` columns.

        This is quick but not thorough, so check the result with `contains`.
        """
        free = np.ones(X.shape, dtype=bool) if free is None else free
        X = wanted = self._project(X, free)
        real = free & ~self.lattice.mask
        if self.lattice.mask.any():
            X = self._walk(self._project(self.lattice.rounded(wanted), real), wanted, free)
            X = self._project(X, real)
        return self._tidied(X, real)

    def _tidied(self, X: Array, real: Mask) -> Array:
        """Solvers leave 1e-10 and 59.9999999995 where 0 and 60 are meant."""
        tidy = np.rint(X * self._tens) / self._tens
        for end in (self._least, self._most):
            tidy = np.where(np.abs(X - end) <= _CRUMB * self._span, end, tidy)
        close = np.abs(tidy - X) <= _CRUMB * self._span
        tidy = self._project(np.where(close & ~self.lattice.mask, tidy, X), real & ~close)
        return np.where(self.contains(tidy)[:, None], tidy, X)

    def _project(self, X: Array, free: Mask) -> Array:
        """Least-squares moves onto the broken limits; a column that meets its bound stays there."""
        X = X.clip(self._least, self._most)
        if not free.any():
            return X
        A, m = self._unit_rows, len(self.A)
        products = (A[:, None] * A).reshape(m * m, -1).T
        todo, active = np.arange(len(X)), np.tile(self.lower == self.upper, (len(X), 1))
        for _ in range(X.shape[1] + m + 1):
            excess = self._excess(X[todo] @ self.A.T)
            broken = np.abs(excess) > self.slack() / 8
            left = broken.any(axis=1) & free.any(axis=1)
            if not left.any():
                break
            todo, free, active = todo[left], free[left], (active | broken)[left]
            gram = (free @ products).reshape(-1, m, m) * (active[:, None] & active[..., None])
            pull = (excess[left] / self._size * active)[..., None]
            pull = np.linalg.solve(gram + 1e-12 * np.eye(m), pull)[..., 0]
            moved = X[todo] - free * (pull @ A) * self._span
            X[todo] = inside = moved.clip(self._least, self._most)
            free = free & (inside == moved)
        return X

    def _walk(self, X: Array, wanted: Array, free: Mask) -> Array:
        """Take single steps that mend the most, first in the columns that rounding moved most."""
        lattice, todo = self.lattice, np.flatnonzero(~self.contains(X))
        columns = np.tile(np.flatnonzero(lattice.mask), 2)
        for _ in range(len(columns)):
            if not len(todo):
                break
            x, rows = X[todo], np.arange(len(todo))
            K = lattice.places(x[:, lattice.mask])
            options = np.hstack([lattice.values(K - 1), lattice.values(K + 1)])
            change, sums = options - x[:, columns], x @ self.A.T
            after = sums[:, None] + change[..., None] * self.A.T[columns]
            gain = np.abs(self._excess(sums))[:, None] - np.abs(self._excess(after))
            gain = gain @ (1 / self._size) * free[todo][:, columns]
            away = np.abs(options - wanted[todo][:, columns]) / self._span[columns]
            best = np.where(gain > 1e-12, gain * (1 - 1e-3 * away), 0.0).argmax(axis=1)
            helps = gain[rows, best] > 1e-12
            todo = todo[helps]
            X[todo, columns[best[helps]]] = options[rows, best][helps]
            todo = todo[~self.contains(X[todo])]
        return X

    def repair(self, x: Array) -> Array:
        """The nearest design, in L1, that meets everything; about `x` itself if none was found."""
        found = self._solve(near=x)
        X = self.lattice.rounded(x if found is None else found)[None]
        # The solver's tolerance leaves a little to do.
        repaired: Array = self._project(X, ~self.lattice.mask[None])[0]
        return repaired
