"""The space that a search moves in: a box, discrete columns, constraints and rules."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.errors import InputError
from mfbo_uq.optim import moves
from mfbo_uq.optim.cardinality import Cardinality
from mfbo_uq.optim.feasible import Feasible
from mfbo_uq.optim.lattice import Array, Listed, Mask, Steps
from mfbo_uq.optim.region import Region, Rule

Rows = Sequence[tuple[Sequence[float], float, float]]
_MAX_REPAIRS = 48  # Each costs a small integer programme.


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
        rule: For NumPy rows, a violation that is 0 where all is well and grows with the miss.
            It must not depend on the source.
        at_most: `(columns, lower, upper)`, limits on how many of the columns are not zero.
        least: By column, the least amount that counts towards such a lower limit.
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
        rule: Rule | None = None,
        at_most: Sequence[tuple[Sequence[int], float, float]] = (),
        least: Mapping[int, float] | None = None,
    ) -> None:
        if (
            bounds.ndim != 2
            or len(bounds) != 2
            or not ((bounds[0] <= bounds[1]) & bounds.isfinite()).all()
        ):
            raise InputError("bounds must be 2 x (d + 1) and finite, with the lower row first.")
        width = bounds.shape[1]
        self.bounds, self.source_feature = bounds, source_feature
        box = _array(bounds).copy()

        def mask(chosen: Sequence[int]) -> Mask:
            return np.isin(np.arange(width), np.arange(width)[list(chosen)])

        source, levels = mask([source_feature]), mask(categorical)
        self.categorical, self.integer = self._mask(levels), self._mask(mask(integer))
        A = np.array([row[0] for row in constraints], dtype=float).reshape(-1, width)
        amounts = np.array([(least or {}).get(column, 0.0) for column in range(width)])
        counts = [Cardinality(np.flatnonzero(mask(c)), a, b, amounts) for c, a, b in at_most]
        tied = A.any(axis=0)
        if (
            (tied | mask([c for count in counts for c in count.columns])) & (levels | source)
        ).any():
            raise InputError(
                "A linear constraint or a count cannot involve a category or the source."
            )
        lists = {**(grids or {}), **(offered or {})}
        whole, logged = levels | mask(integer), mask(log)
        axes = [
            _axis(c, low, high, whole[c], logged[c], (steps or {}).get(c), lists.get(c))
            for c, (low, high) in enumerate(box.T)
        ]
        # A constraint is linear only in a column's own units.
        self._log, self._has_log = self._mask(logged & ~tied), bool((logged & ~tied).any())
        # Widening by half a step gives a stepped column's end values their fair share.
        pad = np.array([axis.step if isinstance(axis, Steps) else 0.0 for axis in axes])
        pad = 0.499 * ~tied * np.stack([-np.where(logged, pad.clip(max=box[0]), pad), pad])
        self._low, high_end = self._warp(bounds + bounds.new_tensor(pad))
        self._span = (high_end - self._low).where(high_end > self._low, 1.0)
        self._restrict(
            Region(
                box=box,
                axes=axes,
                source=source,
                levels=levels,
                held=mask([]),
                logged=logged & ~tied,
                origin=_array(self._low),
                span=_array(self._span),
                A=A,
                limits=np.array([row[1:] for row in constraints], dtype=float).reshape(-1, 2).T,
                rule=rule,
                counts=counts,
            )
        )

    def _mask(self, mask: Mask) -> Tensor:
        return torch.tensor(mask, device=self.bounds.device)

    def _restrict(self, region: Region) -> None:
        """Set all that depends on which columns are held."""
        self._region, self.polytope = region, region.polytope
        self._feasible = Feasible(region) if region.has_rules else None
        self.movable, self.tied = self._mask(region.movable), self._mask(region.tied)
        self.whole = self._mask(region.lattice.mask)

    def holding(self, values: Mapping[int, float]) -> "Domain":
        """This domain with some columns held at the given values, which need not lie on a step.

        `bounds` and the unit scaling stay those of the whole domain.
        """
        domain, region = copy.copy(self), self._region
        box, held, axes = region.box.copy(), region.held.copy(), list(region.axes)
        for column, value in values.items():
            low, high = self.bounds[:, column].tolist()
            if not low <= value <= high:
                raise InputError(
                    f"An input cannot be fixed at {value:g}: its range is {low:g} to {high:g}."
                )
            box[:, column], held[column], axes[column] = value, True, None
        try:
            domain._restrict(replace(region, box=box, held=held, axes=axes))
        except InputError:
            # A level's code would mean nothing to the reader.
            numbers = ", ".join(f"{v:g}" for c, v in values.items() if not region.levels[c])
            raise InputError(
                f"No design meets the {'rules' if region.has_rules else 'linear constraints'} "
                f"with the inputs fixed{f' at {numbers}' if numbers else ''}. "
                "Fix fewer inputs, or choose other values."
            ) from None
        return domain

    def _warp(self, X: Tensor) -> Tensor:
        return X.where(~self._log, X.where(self._log, 1.0).log()) if self._has_log else X

    def to_unit(self, X: Tensor) -> Tensor:
        return (self._warp(X) - self._low) / self._span

    def from_unit(self, U: Tensor) -> Tensor:
        X = torch.addcmul(self._low, U, self._span)
        return X.where(~self._log, X.where(self._log, 0.0).exp()) if self._has_log else X

    def contains(self, X: Tensor, *, on_steps: bool = True) -> Tensor:
        """Which rows could be suggested. Without `on_steps`, numbers may lie between steps."""
        region, rows, eps = self._region, _array(X), 4.5 * torch.finfo(X.dtype).eps
        low, high = region.box
        inside = ((low <= rows) & (rows <= high)) | ~region.movable
        exact = region.held | (region.lattice.mask & (region.levels | on_steps))
        if exact.any():
            slack = 1e-9 * (high - low) * ~region.logged + eps * np.abs(rows)
            inside &= (np.abs(region.rounded(rows) - rows) <= slack) | ~exact
        return self._mask(inside.all(axis=1) & region.meets(rows, eps))

    def _tensor(self, X: Array) -> Tensor:
        return torch.from_numpy(X).to(self.bounds)

    def _kept(self, X: Array) -> Array:
        return X[self._region.meets(X)]

    def _brought_in(self, X: Array, repairs: int) -> Array:
        X = self._region.repaired(self._region.settled(X), repairs)
        if self._feasible is not None and (failed := ~self._region.meets(X)).any():
            X[failed] = self._feasible.pulled(X[failed])
        return self._kept(X)

    def snap(self, X: Tensor, *, repairs: int = _MAX_REPAIRS) -> Tensor:
        """Rounded and clipped rows that meet the constraints; those that cannot are dropped.

        Of the rows that a quick projection does not mend, `repairs` get a thorough search, and
        those that break a rule are pulled to its edge. With `repairs=0`, no row is moved for the
        sake of a constraint.
        """
        if repairs:
            return self._tensor(self._brought_in(_array(X), repairs))
        return self._tensor(self._kept(self._region.rounded(_array(X))))

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """Up to `n` feasible designs that fill the space."""
        if self._feasible is not None:
            return self._tensor(self._feasible.sample(n, rng))
        return self._tensor(self._kept(self._region.drawn(n, rng, enough=min(n, _MAX_REPAIRS))))

    def inward(self, X: Tensor, share: float) -> Tensor:
        """The rows at this share of their distance from the middle, where the rules allow that."""
        middle = self.from_unit(0.5 + share * (self.to_unit(X) - 0.5))
        return self.snap(middle.where(self.movable & ~self.tied, X), repairs=0)

    def around(self, X: Tensor, n: int, scale: float, rng: np.random.Generator) -> Tensor:
        """`n` feasible designs near the rows of `X`, whose sources they keep; some may repeat.

        Each moves a random subset of columns, by up to a share of their ranges that is
        log-uniform from `scale / 50` to `scale`. Rows outside the domain are brought in first.
        """
        centres = self._brought_in(_array(X), repairs=2)
        if not len(centres):
            centres = _array(self.sample(8, rng))
            centres[:, self.source_feature] = X[0, self.source_feature].item()
        centres = centres[rng.integers(len(centres), size=n)]
        moved = moves.moved(self._region, centres, scale, rng)
        if (failed := ~self._region.meets(moved)).any():
            if self._feasible is None:
                moved[failed] = centres[failed]
            else:
                moved[failed] = self._feasible.mended(moved[failed], centres[failed], scale, rng)
        return self._tensor(moved)

    def neighbours(self, x: Tensor) -> Tensor:
        """`x`, and the feasible designs one level, a few steps or one swap away from it."""
        return self._tensor(self._kept(moves.neighbours(self._region, _array(x))))

    def every_design(self, limit: int) -> Tensor | None:
        """All feasible designs, if the space is discrete and has at most `limit`."""
        X = self._region.every_design(limit)
        return None if X is None else self._tensor(X)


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
