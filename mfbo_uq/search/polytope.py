"""The designs in a box that meet linear constraints, in unit coordinates."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, LinearConstraint, milp

from mfbo_uq.errors import InputError

Array = NDArray[np.float64]
_SOLVER = {"time_limit": 5.0}


class Polytope:
    """`low <= x <= high` and `lower <= A x <= upper`, with whole numbers where `integer` says."""

    def __init__(
        self,
        low: Array,
        high: Array,
        A: Array,
        lower: Array,
        upper: Array,
        integer: NDArray[np.bool_],
    ) -> None:
        self.low, self.high, self.integer = low, high, integer
        self.A, self.lower, self.upper = A, lower, upper
        # The solver's tolerances are absolute, so it sees real columns and all rows at unit size.
        self._unit = np.where(integer | (high == low), 1.0, high - low)
        size = np.abs(A * self._unit).max(axis=1).clip(min=1e-300)
        self._rows = (
            A * self._unit / size[:, None],
            (lower - A @ low) / size,
            (upper - A @ low) / size,
        )
        self._box = Bounds(0, (high - low) / self._unit)
        if self._solve(np.zeros(len(low)), whole=True) is None:
            raise InputError(
                "No design meets the linear constraints within the parameters' ranges. "
                "Loosen a limit or widen a range."
            )

    def contains(self, X: Array) -> NDArray[np.bool_]:
        sums, size = X @ self.A.T, np.abs(self.A) @ np.maximum(abs(self.low), abs(self.high))
        slack = np.minimum(1e-9, 1e-9 * size) + 1e-15 * size
        return np.asarray(((sums >= self.lower - slack) & (sums <= self.upper + slack)).all(axis=1))

    def _solve(self, direction: Array, *, whole: bool) -> Array | None:
        found = milp(
            direction,
            constraints=LinearConstraint(*self._rows),
            integrality=self.integer & whole,
            bounds=self._box,
            options=_SOLVER,
        )
        return None if found.x is None else self.low + found.x * self._unit

    @cached_property
    def _corners(self) -> Array:
        d = len(self.low)
        directions = np.vstack([np.eye(d), np.random.default_rng(0).standard_normal((d, d))])
        corners = [self._solve(sign * c, whole=False) for c in directions for sign in (1, -1)]
        return np.array([corner for corner in corners if corner is not None])

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Roughly uniform points, with integers still relaxed, by hit-and-run on `n` chains.

        Directions mix the corners, so they keep every equality, even one that two inequalities
        imply; BoTorch's sampler needs an interior and runs one chain at a time.
        """
        centre = self._corners.mean(axis=0)
        rows = np.vstack([np.eye(len(centre)), self.A])
        least, most = np.r_[self.low, self.lower], np.r_[self.high, self.upper]
        size = np.abs(rows) @ (self.high - self.low)
        X = np.tile(centre, (n, 1))
        for _ in range(20 + 5 * len(centre)):
            direction = rng.standard_normal((n, len(self._corners))) @ (self._corners - centre)
            rate, value = direction @ rows.T, X @ rows.T
            moves = np.abs(rate) > 1e-10 * size
            rate = np.where(moves, rate, 1.0)
            ends = np.sort([(least - value) / rate, (most - value) / rate], axis=0)
            back = np.where(moves, ends[0], -1.0e3).max(axis=1)
            ahead = np.where(moves, ends[1], 1.0e3).min(axis=1)
            X += (back + rng.random(n) * (ahead - back))[:, None] * direction
        return X.clip(self.low, self.high)

    def repair(self, x: Array) -> Array:
        """The nearest design, in L1, that meets everything; `x` itself if none was found."""
        d, (A, lower, upper) = len(x), self._rows
        u, eye = (x - self.low) / self._unit, np.eye(d)
        # Variables: the design, then its distance from x in each column.
        found = milp(
            np.r_[np.zeros(d), 1 / np.maximum(self._box.ub, 1)],
            constraints=[
                LinearConstraint(np.hstack([A, 0 * A]), lower, upper),
                LinearConstraint(np.block([[eye, eye], [-eye, eye]]), np.r_[u, -u]),
            ],
            integrality=np.r_[self.integer, np.zeros(d)],
            bounds=Bounds(0, np.r_[self._box.ub, np.full(d, np.inf)]),
            options=_SOLVER,
        )
        if found.x is not None:
            x = self.low + found.x[:d] * self._unit
        return self._polish(np.where(self.integer, x.round(), x))

    def _polish(self, x: Array) -> Array:
        """Remove what the solver's tolerance leaves, moving only real columns off their ends."""
        for _ in range(3):
            x = x.clip(self.low, self.high)
            sums = self.A @ x
            excess = sums - sums.clip(self.lower, self.upper)
            tight = (excess != 0) | (self.lower == self.upper)
            free = ~self.integer & (x > self.low) & (x < self.high)
            if not excess.any() or not free.any():
                break
            x[free] -= np.linalg.lstsq(self.A[tight][:, free], excess[tight], rcond=None)[0]
        return x.clip(self.low, self.high)
