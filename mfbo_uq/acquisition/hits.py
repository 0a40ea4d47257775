"""The chance of being among the best few candidates of a pool."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfbo_uq.acquisition.outcomes import Objective
from mfbo_uq.models.predictive import Marginals

_BISECTIONS = 30
_CONTENDERS = 20_000  # At least this many candidates set the bar.


class Hits:
    """Each member's bar is the score that it expects `top` feasible candidates to beat.

    Called like `Utility`, it gives the chance of beating that bar.
    """

    boxes = 1

    def __init__(self, objective: Objective, pool: Marginals, feasible: Tensor, top: int) -> None:
        self.objective, self._warp = objective, pool.warp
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

    def __call__(self, means: Sequence[Tensor], sds: Sequence[Tensor]) -> Tensor:
        return self.objective.chance_above(
            Marginals(means[0], sds[0].square(), self._warp), self.bar
        )
