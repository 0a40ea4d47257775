"""Whether linear constraints leave a design, by integer programming."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint, milp

Grid = float | Sequence[float] | np.ndarray | None
_SECONDS = 5.0


def feasible_point(
    bounds: np.ndarray,
    grids: Sequence[Grid],
    A: np.ndarray,
    limits: np.ndarray,
    *,
    minimize: np.ndarray | None = None,
    near: np.ndarray | None = None,
    relaxed: bool = False,
) -> np.ndarray | None:
    """An x within `bounds` and on its grids, with `A @ x` within `limits`; None if none is found.

    Args:
        bounds: `2 x d`, the low and the high ends.
        grids: For each column, None if it is real, its step from the low end, or its sorted values.
        A: `m x d` coefficients.
        limits: `2 x m`, infinite where there is none.
        minimize: Return the point with the least `minimize @ x`.
        near: Return the point nearest to this one, in L1 and as shares of the ranges.
        relaxed: Allow values between those of a grid.
    """
    columns = [_variables(*column) for column in zip(*bounds, grids, strict=True)]
    if None in (starts := [start for start, _, _ in columns]):
        return None
    # The variables are z, where x = low + T z.
    low, T = np.array(starts), block_diag(*(block for _, block, _ in columns))
    owner = block_diag(*(np.ones_like(block) for _, block, _ in columns))
    tops, (d, p) = np.array([top for _, _, top in columns]), T.shape
    size = np.abs(A @ T).max(axis=1)  # The solver's tolerances are absolute.
    size[size == 0] = 1.0
    rows = np.vstack([A @ T / size[:, None], owner])
    lower, upper = np.hstack([(limits - A @ low) / size, [np.zeros(d), tops]])
    cost = np.zeros(p) if minimize is None else minimize @ T
    whole = np.array([grid is not None and not relaxed for grid in grids]) @ owner
    most = tops @ owner
    if near is not None:  # One more variable for each column holds its distance.
        span = np.where(bounds[1] > bounds[0], bounds[1] - bounds[0], 1.0)
        shares, wanted, eye = T / span[:, None], (near - low) / span, np.eye(d)
        rows = np.block([[rows, np.zeros((len(rows), d))], [shares, eye], [-shares, eye]])
        lower, upper = np.r_[lower, wanted, -wanted], np.r_[upper, np.full(2 * d, np.inf)]
        cost, whole = np.r_[cost, np.ones(d)], np.r_[whole, np.zeros(d)]
        most = np.r_[most, np.full(d, np.inf)]
    found = milp(
        cost,
        constraints=LinearConstraint(rows, lower, upper),
        integrality=whole,
        bounds=Bounds(0, most),
        options={"time_limit": _SECONDS},
    )
    return None if found.x is None else low + T @ found.x[:p]


def _variables(low: float, high: float, grid: Grid) -> tuple[float | None, np.ndarray, float]:
    """A column's least value, what each of its variables adds to that, and their largest sum.

    A real column has one variable from 0 to 1, a stepped one has its number of steps, and a listed
    one has a switch for each value but the first.
    """
    if grid is None:
        return low, np.array([high - low]), 1
    if isinstance(grid, float | int):
        return low, np.array([float(grid)]), np.floor((high - low) / grid + 1e-9)
    values = np.array([value for value in grid if low <= value <= high], dtype=float)
    gains = values[1:] - values[0] if len(values) > 1 else np.zeros(1)
    return values[0] if len(values) else None, gains, 1
