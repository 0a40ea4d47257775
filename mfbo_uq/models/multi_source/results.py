"""One source's results, as its fit takes them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.kernels.space import Rows

_EXTREMES = 10  # At each end, the results that a subset always has.


class Results(NamedTuple):
    """A row's noise variance is `known`, in the outcome's units, plus `learned` times the source's.

    `side` is -1 where the true value is below `y`, 1 where it is above, and else 0.
    """

    rows: Rows
    y: Tensor
    known: Tensor
    learned: Tensor
    side: Tensor

    @property
    def fixes_scale(self) -> bool:
        """Whether something is Gaussian in the outcome's own units, which rules out a warp."""
        return bool(((self.known > 0) | (self.side != 0)).any())

    def take(self, index: Tensor) -> "Results":
        return Results(self.rows.take(index), *(part[index] for part in self[1:]))

    def without(self, mask: Tensor) -> "Results":
        return self.take((~mask).nonzero()[:, 0]) if mask.any() else self

    def subset(self, count: int) -> Tensor:
        """The rows to keep of many: the extremes, and then some at random."""
        n = len(self.y)
        if n <= count:
            return torch.arange(n, device=self.y.device)
        order = shuffled(n, self.y)
        rank = self.y.argsort(stable=True).argsort()[order]
        is_middle = ((rank >= _EXTREMES) & (rank < n - _EXTREMES)).to(torch.int8)
        return order[is_middle.argsort(stable=True)][:count].sort().values


def shuffled(n: int, like: Tensor) -> Tensor:
    return torch.as_tensor(np.random.default_rng(0).permutation(n), device=like.device)
