"""Results that are only a bound, by expectation propagation (Ertin 2007; Groot and Lucas 2012)."""

import math

import torch
from torch import Tensor

from mfbo_uq.models.conditional import cholesky

_ROUNDS, _DAMPING = 12, 0.6
_WEAKEST = 1e-3  # The least precision of a stand-in, for a bound that says next to nothing.


def stand_ins(K: Tensor, t: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
    """Gaussian results and extra variances that move the process as the bounds would.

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
