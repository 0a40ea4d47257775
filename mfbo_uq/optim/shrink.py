"""A search without gradients."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.optim.domain import Domain


def shrink(
    score: Callable[[Tensor], Tensor], domain: Domain, X: Tensor, values: Tensor,
    scales: Sequence[float], size: int, rng: np.random.Generator,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """All the designs that were tried, from `X` with its `values` on, and their scores.

    Each round tries `size` more around the best so far, within the next of the `scales`.
    """
    for scale in scales:
        best = values.topk(min(3, len(X))).indices
        more = domain.around(X[torch.cat([best[:1], best])], size, scale, rng)
        X, values = torch.cat([X, more]), torch.cat([values, score(more)])
    return X, values
