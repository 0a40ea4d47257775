"""The space that a search moves in: a box, whole-numbered columns and linear constraints."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from mfbo_uq.errors import InputError
from mfbo_uq.search.polytope import Polytope

Rows = Sequence[tuple[Sequence[float], float, float]]
_MAX_REPAIRS = 48  # Each costs a small integer programme.


class Domain:
    """Designs as `m x (d + 1)` rows in their own units; the source's column is carried along.

    `constraints` holds `(coefficients for all columns, lower, upper)`. Random draws are made on
    the CPU, so that every device sees the same ones.
    """

    def __init__(
        self,
        bounds: Tensor,
        source_feature: int,
        *,
        categorical: Sequence[int] = (),
        integer: Sequence[int] = (),
        log: Sequence[int] = (),
        constraints: Rows = (),
    ) -> None:
        if (
            bounds.ndim != 2
            or len(bounds) != 2
            or not ((bounds[0] <= bounds[1]) & bounds.isfinite()).all()
        ):
            raise InputError("bounds must be 2 x (d + 1) and finite, with the lower row first.")
        self.bounds, self.source_feature = bounds, source_feature
        columns = torch.arange(bounds.shape[1], device=bounds.device)

        def mask(chosen: Sequence[int]) -> Tensor:
            return torch.isin(columns, columns[list(chosen)])

        self.categorical, self.integer = mask(categorical), mask(integer)
        self.whole = self.categorical | self.integer
        self.movable = ~self.categorical & (columns != source_feature) & (bounds[0] < bounds[1])
        self.polytope, self.tied = None, mask([])
        if constraints:
            A, lower, upper = (
                np.array(part, dtype=float) for part in zip(*constraints, strict=True)
            )
            self.tied = mask(np.flatnonzero(A.any(axis=0)).tolist())
            if (self.tied & (self.categorical | (columns == source_feature))).any():
                raise InputError("A linear constraint cannot involve a category or the source.")
            low, high = bounds[:, self.tied].cpu().double().numpy()
            whole = self.integer[self.tied].cpu().numpy()
            self.polytope = Polytope(low, high, A[:, A.any(axis=0)], lower, upper, whole)
        # A constraint is linear only in a column's own units.
        self._log = mask(log) & ~self.tied
        self._has_log = bool(self._log.any())
        # Widening by a half gives a whole-numbered column's end values their fair share.
        pad = 0.499 * (self.whole & ~self.tied).to(bounds)
        self._low, high_end = self._warp(bounds + torch.stack([-pad, pad]))
        self._span = (high_end - self._low).where(high_end > self._low, 1.0)

    def _warp(self, X: Tensor) -> Tensor:
        return X.where(~self._log, X.where(self._log, 1.0).log()) if self._has_log else X

    def to_unit(self, X: Tensor) -> Tensor:
        return (self._warp(X) - self._low) / self._span

    def from_unit(self, U: Tensor) -> Tensor:
        X = torch.addcmul(self._low, U, self._span)
        return X.where(~self._log, X.where(self._log, 0.0).exp()) if self._has_log else X

    def contains(self, X: Tensor) -> Tensor:
        inside = ((self.bounds[0] <= X) & (self.bounds[1] >= X))[:, self.movable].all(dim=1)
        if self.polytope is None:
            return inside
        meets = self.polytope.contains(X[:, self.tied].cpu().double().numpy())
        return inside & torch.tensor(meets, device=X.device)

    def snap(self, X: Tensor, *, repairs: int = _MAX_REPAIRS) -> Tensor:
        """Rounded and clipped rows that meet the constraints; those that cannot are dropped."""
        codes = self.whole | ~self.movable
        X = X.where(~codes, X.round().where(self.whole, X))
        source = X[:, self.source_feature].round()
        X = X.clamp(self.bounds[0], self.bounds[1])
        X[:, self.source_feature] = source
        if self.polytope is None:
            return X
        for row in (~self.contains(X)).nonzero()[:repairs, 0]:
            X[row, self.tied] = X.new_tensor(
                self.polytope.repair(X[row, self.tied].cpu().double().numpy())
            )
        return X[self.contains(X)]

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """Up to `n` feasible designs that fill the space."""
        engine = SobolEngine(self.bounds.shape[1], scramble=True, seed=int(rng.integers(2**31)))
        X = self.from_unit(engine.draw(n, dtype=torch.float64).to(self.bounds))
        if self.polytope is not None:
            X[:, self.tied] = X.new_tensor(self.polytope.sample(n, rng))
        return self.snap(X)

    def near(self, X: Tensor, n: int, rng: np.random.Generator) -> Tensor:
        """Up to `n` feasible designs around the rows of `X`, at several distances."""
        U = self.to_unit(X)[rng.integers(len(X), size=n)]
        step = rng.standard_normal(U.shape) * 10 ** rng.uniform(-2, -0.5, size=(n, 1))
        # Redrawing a few columns outright also tries other levels and other corners.
        redraw = U.new_tensor(rng.random(U.shape)) < 1 / U.shape[1]
        U = U.new_tensor(rng.random(U.shape)).where(redraw, U + U.new_tensor(step) * self.movable)
        return self.snap(self.from_unit(U), repairs=4)

    def neighbours(self, x: Tensor) -> Tensor:
        """The feasible designs one level, or a few whole steps, away from `x` in one column."""
        blocks = [x[None]]
        for column in self.whole.nonzero()[:, 0].tolist():
            low, high = self.bounds[:, column].tolist()
            steps = x.new_tensor([-4, -2, -1, 1, 2, 4])
            values = (
                x.new_tensor(np.arange(low, high + 1))
                if self.categorical[column]
                else x[column] + steps
            )
            blocks.append(x.repeat(len(values), 1))
            blocks[-1][:, column] = values
        return self.snap(torch.cat(blocks), repairs=0)

    def every_design(self, limit: int) -> Tensor | None:
        """All feasible designs, if the space is discrete and has at most `limit`."""
        ends = self.bounds.T.tolist()
        counts = [
            int(high - low) + 1 if whole else 1
            for (low, high), whole in zip(ends, self.whole, strict=True)
        ]
        if (self.movable & ~self.whole).any() or math.prod(counts) > limit:
            return None
        grid = np.indices(counts).reshape(len(counts), -1).T
        return self.snap(self.bounds[0] + self.bounds.new_tensor(grid), repairs=0)
