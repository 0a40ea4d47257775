"""A search without gradients, for several scores of the same designs at once."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.optim.domain import Domain

_SPREAD, _ROUND = 200, 200  # Designs that fill the space, and designs in each round.
_SCALES = (1.0, 0.5, 0.15)


def shrink(
    score: Callable[[Tensor], Tensor], domain: Domain, anchors: Tensor, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """All the designs that were tried, and their `scores x designs` values.

    Each round looks around the best designs so far, and closer than the round before.
    """
    first = [domain.sample(_SPREAD, rng), domain.snap(anchors, repairs=0)]
    X = torch.cat([*first, domain.around(anchors, _ROUND, 0.6, rng)])
    values = score(X)
    for scale in _SCALES:
        best = values.topk(min(3, len(X)), dim=1).indices
        # A score that is far behind another is unlikely to catch up, and gets less attention.
        tops = values.amax(dim=1)
        best = torch.cat([best[:, 0], *[best[tops >= tops.max() - 1.5].flatten()] * 2])
        more = domain.around(X[best], _ROUND, scale, rng)
        X, values = torch.cat([X, more]), torch.cat([values, score(more)], dim=1)
    return X, values
