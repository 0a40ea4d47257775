"""Local ascent from several starts: along gradients, and across levels."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import LinearConstraint, minimize
from torch import Tensor

from mfbo_uq.optim.domain import Domain

Score = Callable[[Tensor], Tensor]
_STEPS = 18


def _value_and_slope(score: Score, domain: Domain, U: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        U = U.detach().requires_grad_()
        value = score(domain.from_unit(U).where(domain.movable, X))
        (slope,) = torch.autograd.grad(value.sum(), U)
    return value.detach().nan_to_num(-torch.inf), slope.nan_to_num()


def climb(score: Score, domain: Domain, X: Tensor, steps: int = _STEPS) -> Tensor:
    """Feasible designs uphill of the rows of `X`; integers move as reals and are then rounded."""
    if not domain.movable.any():
        return X
    U = _rprop(score, domain, X, steps) if domain.polytope is None else _slsqp(score, domain, X)
    return domain.snap(domain.from_unit(U).where(domain.movable, X))


def _rprop(score: Score, domain: Domain, X: Tensor, steps: int) -> Tensor:
    """All starts in one batch. Only the slopes' signs count, so flat regions are no obstacle."""
    U = best = domain.to_unit(X)
    best_value = X.new_full((len(X), 1), -torch.inf)
    size, previous = torch.full_like(U, 0.05), torch.zeros_like(U)
    for _ in range(steps):
        value, slope = _value_and_slope(score, domain, U, X)
        better = value[:, None] > best_value
        best, best_value = U.where(better, best), value[:, None].where(better, best_value)
        turn = slope.sign() * previous
        size = (size * (1 + 0.3 * (turn > 0) - 0.55 * (turn < 0))).clamp_max(0.3)
        previous = slope.sign() * (turn >= 0)
        U = U.addcmul(size, slope.sign()).clamp(0, 1)
    return best


def _slsqp(score: Score, domain: Domain, X: Tensor) -> Tensor:
    polytope = domain.polytope
    assert polytope is not None
    A = np.zeros((len(polytope.A), X.shape[1]))
    A[:, domain.tied.cpu().numpy()] = polytope.A * (polytope.high - polytope.low)
    size, offset = np.abs(A).max(axis=1).clip(min=1e-300), polytope.A @ polytope.low
    A, lower, upper = (
        A / size[:, None],
        (polytope.lower - offset) / size,
        (polytope.upper - offset) / size,
    )
    kinds = [rows for rows in (lower == upper, lower != upper) if rows.any()]
    constraints = [LinearConstraint(A[rows], lower[rows], upper[rows]) for rows in kinds]

    def negated(u: np.ndarray, x: Tensor) -> tuple[float, np.ndarray]:
        value, slope = _value_and_slope(score, domain, x.new_tensor(u)[None], x[None])
        return -value.item(), -slope[0].cpu().double().numpy()

    ends = [
        minimize(
            negated,
            u.clip(0, 1),
            args=(x,),
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(u),
            constraints=constraints,
            options={"maxiter": _STEPS, "ftol": 1e-4},
        ).x
        for x, u in zip(X, domain.to_unit(X).cpu().double().numpy(), strict=True)
    ]
    return X.new_tensor(np.nan_to_num(np.array(ends), nan=0.5))


def hop(score: Score, domain: Domain, X: Tensor) -> Tensor:
    """Move each row to its best neighbour, one discrete column at a time, while that helps."""
    for _ in range(2 * int(domain.whole.sum())):
        options = [domain.neighbours(x) for x in X]
        values = score(torch.cat(options)).split([len(rows) for rows in options])
        moved = torch.stack([rows[v.argmax()] for rows, v in zip(options, values, strict=True)])
        if moved.equal(X):
            break
        X = moved
    return X
