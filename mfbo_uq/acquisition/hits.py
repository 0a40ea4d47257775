"""The chance of being among the best few candidates of a pool."""

import torch
from torch import Tensor

from mfbo_uq.acquisition.outcomes import Goal
from mfbo_uq.models.predictive import Marginals

_BISECTIONS = 30
_CONTENDERS = 20_000  # At least this many candidates set the bar.


class Hits:
    """Each member's bar is the score that it expects `top` feasible candidates to beat."""

    def __init__(self, objective: Goal, pool: Marginals, feasible: Tensor, top: int) -> None:
        self.objective = objective
        if pool.mean.shape[1] > (most := max(_CONTENDERS, 20 * top)):
            reach = objective.score(pool.medians()) + 4 * (
                pool.warp.inverse(pool.mean + pool.variance.sqrt()) - pool.medians()
            )
            some = reach.where(feasible > 1e-4, -torch.inf).amax(dim=0).topk(most).indices
            pool = Marginals(pool.mean[:, some], pool.variance[:, some], pool.warp)
            feasible = feasible.expand_as(reach)[:, some]
        ends = [pool.warp.inverse(pool.mean + z * pool.variance.sqrt()) for z in (-4, 0, 4)]
        low, high = objective.score(torch.cat(ends, dim=1)).aminmax(dim=1, keepdim=True)
        high = high if objective.match is None else torch.zeros_like(high)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            expected = (objective.chance_above(pool, middle) * feasible).sum(dim=1, keepdim=True)
            low, high = (
                middle.where(expected >= top - 1e-3, low),
                high.where(expected >= top - 1e-3, middle),
            )
        self.bar = low

    def __call__(self, marginals: Marginals) -> Tensor:
        """`members x n`: the chance of beating the bar."""
        return self.objective.chance_above(marginals, self.bar)
