"""The paper's loss, L_MAP + w |L_MAP| IS, for any exact GP.

K is the covariance of the training rows with their noise D, r their residual from the prior
mean, P = K⁻¹ and α = P r.
"""

from typing import Any, NamedTuple

import torch
from gpytorch import settings
from gpytorch.models import ExactGP
from torch import Tensor
from torch.autograd.function import once_differentiable

from mfbo_uq.errors import InputError
from mfbo_uq.models.conditional import safe_inverse
from mfbo_uq.models.lmgp.likelihood import SourceLikelihood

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
    X, y, likelihood = model.train_inputs[0], model.train_targets, model.likelihood
    if isinstance(likelihood, SourceLikelihood):  # A `Normal` would refuse a failed start's NaN.
        noise = likelihood.variances(y.shape[-1], X, training=True)
    else:
        noise = likelihood.forward(torch.zeros_like(y), [X]).variance
    if rows is not None:
        X, y, noise = X[..., rows, :], y[..., rows], noise[..., rows]
    with settings.lazily_evaluate_kernels(False):
        prior = model.forward(X)
    K = prior.covariance_matrix + torch.diag_embed(noise)
    r = (y - prior.mean).expand(K.shape[:-1])
    misfit, alpha, P_diag = _Solve.apply(K, r)
    fit = misfit - _log_prior(model, misfit.ndim)
    if not interval_weight:
        return Loss(fit, fit, torch.full_like(fit, torch.nan))
    if interval_reading == "loo":
        error, variance = alpha / P_diag, 1 / P_diag
    elif interval_reading == "posterior":
        error, variance = noise * alpha, noise * (2 - noise * P_diag)
    else:
        error, variance = r, _diagonal(K)
    score = interval_score(-Z * variance.sqrt(), Z * variance.sqrt(), error)
    return Loss(fit + interval_weight * fit.abs() * score, fit, score)


class _Solve(torch.autograd.Function):
    """½ log|K| + ½ rᵀ α, α and P's diagonal. Autograd through a factorisation is much slower."""

    @staticmethod
    def forward(ctx: Any, K: Tensor, r: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        factor, failed = torch.linalg.cholesky_ex(K)
        # `cholesky_solve` would wait for the device, to check for errors.
        white = torch.linalg.solve_triangular(factor, r.unsqueeze(-1), upper=False)
        alpha = torch.linalg.solve_triangular(factor.mT, white, upper=True).squeeze(-1)
        misfit = (_diagonal(factor).log() + r * alpha / 2).sum(dim=-1).where(failed == 0, torch.nan)
        P = safe_inverse(factor, failed)
        ctx.save_for_backward(P, alpha)
        ctx.set_materialize_grads(False)
        return misfit, alpha, _diagonal(P).clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *slopes: Tensor | None) -> tuple[Tensor, Tensor]:
        """From dα = P (dr - dK α) and dP = -P dK P."""
        (P, alpha), (dmisfit, dalpha, dP_diag) = ctx.saved_tensors, slopes
        half = torch.zeros_like(alpha[..., :1]) if dmisfit is None else dmisfit.unsqueeze(-1) / 2
        left = half * alpha
        if dalpha is not None:
            left = left + (P @ dalpha.unsqueeze(-1)).squeeze(-1)
        dK = (half.unsqueeze(-1) * P).addcmul_(left.unsqueeze(-1), alpha.unsqueeze(-2), value=-1)
        if dP_diag is not None:
            dK -= (P * dP_diag.unsqueeze(-2)) @ P
        return dK, left + half * alpha


def _log_prior(model: ExactGP, batch_ndim: int) -> Tensor | float:
    terms = (prior.log_prob(value(module)) for _, module, prior, value, _ in model.named_priors())
    total: Tensor | float = sum(t.reshape(*t.shape[:batch_ndim], -1).sum(dim=-1) for t in terms)
    return total


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)
