"""The paper's loss, L_MAP + w |L_MAP| IS, for any exact GP, through autograd.

K is the covariance of the training rows with their noise D, r their residual from the prior
mean, P = K⁻¹ and α = P r.
"""

from typing import NamedTuple

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from mfbo_uq.errors import InputError
from mfbo_uq.models.conditional import safe_inverse

ALPHA = 0.05
Z = 1.96
READINGS = ("loo", "posterior", "prior")


class Loss(NamedTuple):
    """The loss and its two parts."""

    total: Tensor
    map: Tensor
    interval: Tensor


def interval_score(lower: Tensor, upper: Tensor, y: Tensor, *, alpha: float = ALPHA) -> Tensor:
    """The mean width of the intervals plus 2 / alpha times the mean miss; lower is better."""
    outside = torch.maximum(lower - y, y - upper).clamp_min(0)
    return (upper - lower).mean(dim=-1) + 2 / alpha * outside.mean(dim=-1)


def check_reading(reading: str) -> None:
    if reading not in READINGS:
        raise InputError(f"Unknown interval_reading {reading!r}. Choose from {READINGS}.")


def scored_predictions(
    reading: str, r: Tensor, alpha: Tensor, P_diag: Tensor, K_diag: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The error and the variance, noise included, of the prediction at each training row."""
    if reading == "loo":
        return alpha / P_diag, 1 / P_diag
    if reading == "posterior":
        return noise * alpha, noise * (2 - noise * P_diag)
    return r, K_diag


def lmgp_loss(
    model: ExactGP,
    *,
    interval_weight: float = 0.08,
    interval_reading: str = "loo",
    rows: Tensor | None = None,
) -> Loss:
    """The loss of a model on its training rows, or on those indexed by `rows`, for each batch.

    L_MAP = ½ log|K| + ½ rᵀ K⁻¹ r - log prior: unlike GPyTorch's marginal likelihood, it is not
    divided by n and has no 2π term. The interval score judges leave-one-out predictions
    (`"loo"`), the in-sample `"posterior"` or the `"prior"`; with no weight it is reported as NaN.
    A covariance that cannot be factorised gives a NaN loss. In eval mode, K includes any margin.
    """
    check_reading(interval_reading)
    X, y = model.train_inputs[0], model.train_targets
    noise = model.likelihood.forward(torch.zeros_like(y), [X]).variance
    if rows is not None:
        X, y, noise = X[..., rows, :], y[..., rows], noise[..., rows]
    prior = model.forward(X)
    K, r = prior.covariance_matrix + torch.diag_embed(noise), y - prior.mean
    factor, failed = torch.linalg.cholesky_ex(K)
    alpha = solve(factor, r)
    fit = _diagonal(factor).log().sum(dim=-1) + (r * alpha).sum(dim=-1) / 2
    fit = fit.where(failed == 0, torch.nan) - log_prior(model, fit.ndim)
    if not interval_weight:
        return Loss(fit, fit, torch.full_like(fit, torch.nan))
    P_diag = _diagonal(safe_inverse(factor, failed))
    error, variance = scored_predictions(interval_reading, r, alpha, P_diag, _diagonal(K), noise)
    score = interval_score(-Z * variance.sqrt(), Z * variance.sqrt(), error)
    return Loss(fit + interval_weight * fit.abs() * score, fit, score)


def solve(factor: Tensor, r: Tensor) -> Tensor:
    """K⁻¹ r. `cholesky_solve` would wait for the device, to check for errors."""
    white = torch.linalg.solve_triangular(factor, r.unsqueeze(-1), upper=False)
    solution: Tensor = torch.linalg.solve_triangular(factor.mT, white, upper=True)
    return solution.squeeze(-1)


def log_prior(model: ExactGP, batch_ndim: int = 0) -> Tensor | float:
    terms = (prior.log_prob(value(module)) for _, module, prior, value, _ in model.named_priors())
    total: Tensor | float = sum(t.reshape(*t.shape[:batch_ndim], -1).sum(dim=-1) for t in terms)
    return total


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)
