"""One source's results, as its fit takes them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.kernels.space import Rows
from mfbo_uq.models.warps import Warps


class Results(NamedTuple):
    """A row's noise variance is `known`, in the outcome's units, plus `learned` times the source's.

    `side` is -1 where the true value is below `y`, 1 where it is above, and else 0.
    """

    rows: Rows
    y: Tensor
    known: Tensor
    learned: Tensor
    side: Tensor
    plain: bool = False  # Neither warp it, nor look for outliers.
    bends: bool = True  # Whether it may be warped.

    @property
    def fixes_scale(self) -> bool:
        """Whether something is Gaussian in the outcome's own units, which rules out a warp."""
        return bool(((self.known > 0) | (self.side != 0)).any())

    def noise(self, warps: Warps, learned: Tensor) -> Tensor:
        """`warps x n` variances in each warp's units, in which `learned` is too."""
        return self.known * (2 * warps.log_slope(self.y)).exp() + self.learned * learned

    def usual(self, noise: Tensor) -> Tensor:
        """Of these rows' variances, the one to expect of a new run."""
        return noise.quantile(0.5, dim=1, keepdim=True, interpolation="lower")

    def take(self, index: Tensor) -> "Results":
        y, known, learned, side = (part[index] for part in self[1:5])
        return Results(self.rows.take(index), y, known, learned, side, *self[5:])

    def most(self, count: int = constants.FIT_ROWS) -> Tensor:
        """The rows to keep of many: the extremes, and then some at random."""
        n = len(self.y)
        if n <= count:
            return torch.arange(n, device=self.y.device)
        order = shuffled(n, self.y)
        rank = self.y.argsort(stable=True).argsort()[order]
        is_middle = ((rank >= 10) & (rank < n - 10)).to(torch.int8)
        return order[is_middle.argsort(stable=True)][:count].sort().values


def shuffled(n: int, like: Tensor) -> Tensor:
    return torch.as_tensor(np.random.default_rng(0).permutation(n), device=like.device)
