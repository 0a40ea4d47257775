"""The space that a search moves in: a box, discrete columns and linear constraints."""

import copy
import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from mfbo_uq.errors import InputError
from mfbo_uq.optim.lattice import Array, Lattice, Listed, Mask, Steps
from mfbo_uq.optim.polytope import Polytope

Rows = Sequence[tuple[Sequence[float], float, float]]
_MAX_REPAIRS = 48  # Each costs a small integer programme.
_NEW_LEVEL = 0.2  # About this share of the designs from `around` have a level redrawn.


def _array(X: Tensor) -> Array:
    return X.detach().cpu().double().numpy()


class Domain:
    """Designs as `m x (d + 1)` rows in their own units; the source's column is carried along.

    Random draws are made on the CPU, so that every device sees the same ones.

    Args:
        bounds: `2 x (d + 1)`.
        source_feature: The source's column.
        categorical: Columns of unordered levels, coded from 0.
        integer: Columns of whole numbers.
        log: Columns that are searched by their logarithm.
        constraints: `(coefficients for all columns, lower, upper)`.
        steps: By column, the step between its values, counted from the lower bound.
        grids: By column, the only numbers that it may take.
        offered: By categorical column, the codes that may be suggested.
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
        steps: Mapping[int, float] | None = None,
        grids: Mapping[int, Sequence[float]] | None = None,
        offered: Mapping[int, Sequence[int]] | None = None,
    ) -> None:
        if (
            bounds.ndim != 2
            or len(bounds) != 2
            or not ((bounds[0] <= bounds[1]) & bounds.isfinite()).all()
        ):
            raise InputError("bounds must be 2 x (d + 1) and finite, with the lower row first.")
        width = bounds.shape[1]
        self.bounds, self.source_feature = bounds, source_feature
        self._box = _array(bounds).copy()

        def mask(chosen: Sequence[int]) -> Mask:
            return np.isin(np.arange(width), np.arange(width)[list(chosen)])

        self._source, self._levels = mask([source_feature]), mask(categorical)
        self._held = mask([])
        self.categorical, self.integer = self._mask(self._levels), self._mask(mask(integer))
        self._A = np.array([row[0] for row in constraints], dtype=float).reshape(-1, width)
        self._limits = np.array([row[1:] for row in constraints], dtype=float).reshape(-1, 2).T
        tied = self._A.any(axis=0)
        if (tied & (self._levels | self._source)).any():
            raise InputError("A linear constraint cannot involve a category or the source.")
        lists = {**(grids or {}), **(offered or {})}
        whole, logged = self._levels | mask(integer), mask(log)
        self._restrict(
            [
                _axis(c, low, high, whole[c], logged[c], (steps or {}).get(c), lists.get(c))
                for c, (low, high) in enumerate(self._box.T)
            ]
        )
        # A constraint is linear only in a column's own units.
        self._logged = logged & ~tied
        self._log, self._has_log = self._mask(self._logged), bool(self._logged.any())
        # Widening by half a step gives a stepped column's end values their fair share.
        pad = np.array([a.step if isinstance(a, Steps) else 0.0 for a in self._lattice.axes])
        pad = 0.499 * ~tied * np.stack([-np.where(logged, pad.clip(max=self._box[0]), pad), pad])
        self._low, high_end = self._warp(bounds + bounds.new_tensor(pad))
        self._span = (high_end - self._low).where(high_end > self._low, 1.0)
        self._origin, self._range = _array(self._low), _array(self._span)

    def _mask(self, mask: Mask) -> Tensor:
        return torch.tensor(mask, device=self.bounds.device)

    def _restrict(self, axes: Sequence[Steps | Listed | None]) -> None:
        """Set all that depends on which columns are held."""
        self._lattice = Lattice(axes)
        self._movable = ~self._levels & ~self._source & (self._box[0] < self._box[1])
        A = self._A * ~self._held
        limits = self._limits - self._A @ (self._box[0] * self._held)
        self._tied, live = A.any(axis=0), A.any(axis=1)
        slack = 1e-9 * np.abs(self._A) @ np.abs(self._box).max(axis=0)
        if (~live & ((limits[0] > slack) | (limits[1] < -slack))).any():
            raise InputError("No design meets the linear constraints.")
        self.polytope = None
        if live.any():
            low, high = self._box[:, self._tied]
            lower, upper = limits[:, live]
            lattice = Lattice([axis for axis, tied in zip(axes, self._tied, strict=True) if tied])
            self.polytope = Polytope(low, high, A[live][:, self._tied], lower, upper, lattice)
        self.movable, self.tied = self._mask(self._movable), self._mask(self._tied)
        self.whole = self._mask(self._lattice.mask)

    def holding(self, values: Mapping[int, float]) -> "Domain":
        """This domain with some columns held at the given values, which need not lie on a step.

        `bounds` and the unit scaling stay those of the whole domain.
        """
        held, axes = copy.copy(self), list(self._lattice.axes)
        held._box, held._held = self._box.copy(), self._held.copy()
        for column, value in values.items():
            low, high = self.bounds[:, column].tolist()
            if not low <= value <= high:
                raise InputError(
                    f"An input cannot be fixed at {value:g}: its range is {low:g} to {high:g}."
                )
            held._box[:, column], held._held[column], axes[column] = value, True, None
        try:
            held._restrict(axes)
        except InputError:
            raise InputError(
                "No design meets the linear constraints with the inputs fixed at "
                f"{', '.join(f'{value:g}' for value in values.values())}. "
                "Fix fewer inputs, or choose other values."
            ) from None
        return held

    def _warp(self, X: Tensor) -> Tensor:
        return X.where(~self._log, X.where(self._log, 1.0).log()) if self._has_log else X

    def to_unit(self, X: Tensor) -> Tensor:
        return (self._warp(X) - self._low) / self._span

    def from_unit(self, U: Tensor) -> Tensor:
        X = torch.addcmul(self._low, U, self._span)
        return X.where(~self._log, X.where(self._log, 0.0).exp()) if self._has_log else X

    def contains(self, X: Tensor, *, on_steps: bool = True) -> Tensor:
        """Which rows could be suggested. Without `on_steps`, numbers may lie between steps."""
        rows, eps = _array(X), 4.5 * torch.finfo(X.dtype).eps
        inside = ((self._box[0] <= rows) & (rows <= self._box[1])) | ~self._movable
        exact = self._held | (self._lattice.mask & (self._levels | on_steps))
        if exact.any():
            slack = 1e-9 * (self._box[1] - self._box[0]) * ~self._logged + eps * np.abs(rows)
            inside &= (np.abs(self._rounded(rows) - rows) <= slack) | ~exact
        return self._mask(inside.all(axis=1) & self._meets(rows, eps))

    def _meets(self, X: Array, eps: float = 1e-15) -> Mask:
        if self.polytope is None:
            return np.ones(len(X), dtype=bool)
        return self.polytope.contains(X[:, self._tied], eps=eps)

    def _rounded(self, X: Array) -> Array:
        rounded = self._lattice.rounded(np.minimum(np.maximum(X, self._box[0]), self._box[1]))
        rounded[:, self.source_feature] = np.rint(X[:, self.source_feature])
        return rounded

    def _settled(self, X: Array, free: Mask | None = None) -> Array:
        """Rounded rows, most of which meet the constraints."""
        settled = self._rounded(X)
        if self.polytope is not None:
            free = None if free is None else free[:, self._tied]
            settled[:, self._tied] = self.polytope.settle(X[:, self._tied], free)
        return settled

    def _feasible(self, X: Array, repairs: int = 0) -> Array:
        """The rows that meet the constraints, after repairing up to `repairs` that do not."""
        if self.polytope is None:
            return X
        for row in np.flatnonzero(~self._meets(X))[: max(repairs, 0)]:
            X[row, self._tied] = self.polytope.repair(X[row, self._tied])
        return X[self._meets(X)]

    def _tensor(self, X: Array) -> Tensor:
        return torch.from_numpy(X).to(self.bounds)

    def snap(self, X: Tensor, *, repairs: int = _MAX_REPAIRS) -> Tensor:
        """Rounded and clipped rows that meet the constraints; those that cannot are dropped.

        Of the rows that a quick projection does not mend, `repairs` get a thorough search.
        With `repairs=0`, no row is moved for the sake of a constraint.
        """
        rows = self._settled(_array(X)) if repairs else self._rounded(_array(X))
        return self._tensor(self._feasible(rows, repairs))

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """Up to `n` feasible designs that fill the space."""
        engine = SobolEngine(self.bounds.shape[1], scramble=True, seed=int(rng.integers(2**31)))
        U = engine.draw(n, dtype=torch.float64).numpy()
        X, lattice = self._origin + U * self._range, self._lattice
        X[:, self._logged] = np.exp(X[:, self._logged])
        for column, axis in enumerate(lattice.axes):
            if isinstance(axis, Listed):  # Each is as likely as another, however they are spaced.
                X[:, column] = axis.values[(U[:, column] * len(axis.values)).astype(int)]
        if self.polytope is not None:
            X[:, self._tied] = self.polytope.sample(n, rng)
        X = self._settled(X)
        return self._tensor(self._feasible(X, min(n, _MAX_REPAIRS) - int(self._meets(X).sum())))

    def near(self, X: Tensor, n: int, rng: np.random.Generator) -> Tensor:
        """Up to `n` feasible designs around the rows of `X`, at several distances."""
        U = self.to_unit(X)[rng.integers(len(X), size=n)]
        step = rng.standard_normal(U.shape) * 10 ** rng.uniform(-2, -0.5, size=(n, 1))
        # Redrawing a few columns outright also tries other levels and other corners.
        redraw = U.new_tensor(rng.random(U.shape)) < 1 / U.shape[1]
        U = U.new_tensor(rng.random(U.shape)).where(redraw, U + U.new_tensor(step) * self.movable)
        return self.snap(self.from_unit(U), repairs=4)

    def around(self, X: Tensor, n: int, scale: float, rng: np.random.Generator) -> Tensor:
        """`n` feasible designs near the rows of `X`, whose sources they keep; some may repeat.

        Each moves a random subset of columns, by up to a share of their ranges that is
        log-uniform from `scale / 50` to `scale`. Rows outside the domain are brought in first.
        """
        centres = self._feasible(self._settled(_array(X)), repairs=2)
        if not len(centres):
            centres = _array(self.sample(8, rng))
            centres[:, self.source_feature] = X[0, self.source_feature].item()
        centres = centres[rng.integers(len(centres), size=n)]
        moved = self._settled(*self._moved(centres, scale, rng))
        failed = np.flatnonzero(~self._meets(moved))
        if len(failed):  # Let every column help; a row that still fails stays at its centre.
            again = self._settled(moved[failed])
            moved[failed] = np.where(self._meets(again)[:, None], again, centres[failed])
        return self._tensor(moved)

    def _moved(self, X: Array, scale: float, rng: np.random.Generator) -> tuple[Array, Mask]:
        """The rows after a random move, and the columns that took part in it."""
        (n, width), lattice, rows = X.shape, self._lattice, np.arange(len(X))
        levels = self._levels & lattice.mask
        columns = np.flatnonzero(self._movable if self._movable.any() else levels)
        if not len(columns):
            return X, np.zeros(X.shape, dtype=bool)
        # One column leads and goes the whole distance. Few or many others go part of it.
        lead = columns[rng.integers(len(columns), size=n)]
        sign = rng.integers(2, size=n).astype(float) * 2 - 1
        share, distance = np.exp(-rng.random((2, n, 1)) * np.log([[[len(columns)]], [[50]]]))
        chance = np.where(levels, _NEW_LEVEL / max(levels.sum(), 1), share * self._movable)
        draw = rng.random((n, width))
        free = draw < chance
        free[rows, lead] = True
        if self.polytope is not None:  # In a mixture no column can move alone.
            order = np.where(self._tied & self._movable, draw, np.inf)
            partners = np.count_nonzero(self.polytope.lower == self.polytope.upper) + 1
            last = np.sort(order, axis=1)[:, min(partners, width) - 1, None]
            free |= (order <= last) & self._tied & (free & self._tied).any(axis=1, keepdims=True)
        step = rng.uniform(-1, 1, X.shape)
        step[rows, lead] = sign
        step *= (free & self._movable) * (scale * distance) * self._range
        moved = X + step
        moved[:, self._logged] = X[:, self._logged] * np.exp(step[:, self._logged])
        if lattice.mask.any():
            before, K = lattice.places(X[:, lattice.mask]), lattice.places(moved[:, lattice.mask])
            leads = lead[:, None] == np.flatnonzero(lattice.mask)
            K += (leads & (before == K)) * sign[:, None]  # A short move must not round to none.
            redrawn = (free & levels)[:, lattice.mask]
            K[redrawn] = np.floor(rng.random(K.shape) * (lattice.last + 1))[redrawn]
            moved[:, lattice.mask] = lattice.values(K)
        return moved, free

    def neighbours(self, x: Tensor) -> Tensor:
        """`x`, and the feasible designs one level, or a few steps, away from it in one column.

        Where a constraint forbids a single step, another column makes up for it.
        """
        lattice, start = self._lattice, self._rounded(_array(x)[None])
        places, blocks = lattice.places(start[:, lattice.mask]), [start]
        for i, column in enumerate(np.flatnonzero(lattice.mask)):
            steps = places[0, i] + np.array([-4, -2, -1, 1, 2, 4])
            options = np.arange(lattice.last[i] + 1) if self._levels[column] else steps
            K, rows = places.repeat(len(options), axis=0), start.repeat(len(options), axis=0)
            K[:, i] = options
            rows[:, lattice.mask] = lattice.values(K)
            blocks.append(rows)
            if self._tied[column]:
                refused = rows[2:4][~self._meets(rows[2:4])]
                others = np.eye(len(x), dtype=bool)[self._tied & (np.arange(len(x)) != column)]
                free = np.tile(others, (len(refused), 1))
                blocks.append(self._settled(refused.repeat(len(others), axis=0), free))
        return self._tensor(self._feasible(np.vstack(blocks)))

    def every_design(self, limit: int) -> Tensor | None:
        """All feasible designs, if the space is discrete and has at most `limit`."""
        lattice = self._lattice
        if (self._movable & ~lattice.mask).any():
            return None
        # Columns are added one by one, dropping the rows that no choice of the rest can save.
        X, most = self._box[:1], limit if self.polytope is None else 50 * limit
        reach = np.sort(self._A[:, None] * (self._box - self._box[0]), axis=1)
        slack = 1e-9 * np.abs(self._A) @ np.abs(self._box).max(axis=0)
        for i, column in enumerate(np.flatnonzero(lattice.mask)):
            count = int(lattice.last[i]) + 1
            if len(X) * count > most:
                return None
            values = lattice.values(np.arange(count)[:, None] + 0 * lattice.last)[:, i]
            X = X.repeat(count, axis=0)
            X[:, column] = np.resize(values, len(X))
            sums, (down, up) = X @ self._A.T, reach[..., column + 1 :].sum(axis=-1).T
            possible = (sums + up >= self._limits[0] - slack) & (
                sums + down <= self._limits[1] + slack
            )
            X = X[possible.all(axis=1)]
        X = self._feasible(self._rounded(X))
        return self._tensor(X) if len(X) <= limit else None


def _axis(
    column: int, low: float, high: float, whole: bool, log: bool, step: float | None,
    listed: Sequence[float] | None,
) -> Steps | Listed | None:  # fmt: skip
    """The values that one column may take; None if it may take any."""
    if listed is not None:
        values = np.unique(np.asarray(listed, dtype=float))
        if not len(values := values[(values >= low) & (values <= high)]):
            raise InputError(f"Column {column} lists no value from {low:g} to {high:g}.")
        return Listed(values, log)
    if step is not None and not 0 < step < math.inf:
        raise InputError(f"The step of column {column} must be above zero, not {step}.")
    if whole and (low := math.ceil(low)) > high:
        raise InputError(f"The range of column {column} holds no whole number.")
    return Steps(low, high, step or 1) if whole or step else None
