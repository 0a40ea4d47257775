"""Results that are only a bound, by expectation propagation (Ertin 2007; Groot and Lucas 2012)."""

import math

import torch
from torch import Tensor

from mfbo_uq.models.conditional import cholesky
from mfbo_uq.models.multi_source.process import Process
from mfbo_uq.models.multi_source.results import Results

_ROUNDS, _DAMPING = 12, 0.6
_WEAKEST = 1e-3  # The least precision of a stand-in, for a bound that says next to nothing.


def stand_ins(process: Process) -> Results:
    """For one member: Gaussian results, with known variances, that move it as the bounds would."""
    results, warp = process.results, process.warps
    K, mean = process.conditional.prior_moments()
    value, extra = _sites(K[0], (warp.forward(results.y) - mean)[0], results.side)
    return results._replace(
        y=warp.inverse(mean + value)[0].where(results.side != 0, results.y),
        known=results.known + extra * (-2 * warp.log_slope(results.y)[0]).exp(),
    )


def _sites(K: Tensor, t: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's value and its extra variance.

    `K` is the covariance of the results, noise included. Rows with a `side` of 0 stay as they are.
    """
    is_bound, precision, value = side != 0, torch.ones_like(t), t
    for _ in range(_ROUNDS):
        extra = is_bound / precision
        P = torch.cholesky_inverse(cholesky(K + torch.diag(extra)))
        mean = value - P @ value / P.diagonal()
        variance = (1 / P.diagonal() - extra).clamp_min(1e-10)
        # The moments of that prediction, cut off at the bound.
        z = (side * (mean - t) / variance.sqrt()).clamp(-30, 6)
        hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(z * -math.sqrt(0.5))
        shrink = (hazard * (z + hazard)).clamp(1e-12, 1 - 1e-6)
        new = (shrink / (1 - shrink) / variance).clamp_min(_WEAKEST)
        place = mean + side * variance.sqrt() / (z + hazard)
        weighted = (precision * value).lerp(new * place, _DAMPING)
        precision = precision.lerp(new, _DAMPING)
        value = (weighted / precision).where(is_bound, t)
    return value, is_bound / precision
