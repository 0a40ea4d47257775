"""One source's Gaussian process, given its runs."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from mfbo_uq.beliefs.space import Pair, Rows
from mfbo_uq.beliefs.terms import Kernel
from mfbo_uq.beliefs.warps import Warps

# Pending runs count as all but exact, or a batch on a noisy source would repeat one design.
PENDING_NOISE = 1e-5
_BLOCK = 500_000  # Entries of a kernel matrix that are built at a time.
_POOL_ROWS = 1000  # Of a pool's known values, this many inform the candidates that have none.


class Points(NamedTuple):
    """Rows with all that their moments need. Those that are not `unknown` have an exact value."""

    rows: Rows
    mean: Tensor
    variance: Tensor
    white: Tensor  # unknown rows x n: L⁻¹ k(runs, rows), transposed
    unknown: Tensor | None = None


class Process:
    """In the units of `warp`. `size` multiplies the kernel, and `noise` is a variance."""

    def __init__(
        self, kernel: Kernel, theta: np.ndarray, size: float, noise: float, warp: Warps,
        rows: Rows, y: Tensor,
    ) -> None:  # fmt: skip
        self.kernel, self.theta, self.size, self.noise, self.warp = kernel, theta, size, noise, warp
        self._values = y.new_tensor(np.exp(theta))
        self.count, t = len(y), warp.forward(y)[0]
        self._known: Tensor | None = None
        if kernel.space.is_pool and not rows.knobs.any():
            self._known = _means_by_candidate(rows.identity, t)
            some = slice(None, None, -(-len(y) // _POOL_ROWS))
            rows, t = rows.take(some), t[some]
        self._blocks: list[tuple[Points, Tensor]] = []
        self._add(rows, noise)
        self._residual = self._whiten(self._blocks[0][1], t[None])[0]

    def given(self, rows: Rows) -> "Process":
        """The process once these runs come out as expected."""
        twin = copy.copy(self)
        twin._add(rows, min(self.noise, PENDING_NOISE * self.size))
        twin._residual = torch.cat([self._residual, self._residual.new_zeros(rows.size)])
        return twin

    def at(self, rows: Rows) -> Points:
        if self._known is None:
            return self._predict(rows)
        mean = self._known[rows.identity.where(rows.identity < len(self._known), -1)]
        unknown = mean.isnan().nonzero()[:, 0]
        rest = self._predict(rows.take(unknown))
        mean[unknown] = rest.mean
        variance = torch.zeros_like(mean).index_copy_(0, unknown, rest.variance)
        return Points(rows, mean, variance, rest.white, unknown)

    def covariance(self, a: Points, b: Points) -> Tensor:
        if a.unknown is None or b.unknown is None:
            return self._prior(a.rows, b.rows).addmm_(a.white, b.white.T, alpha=-1)
        inner = self._prior(a.rows.take(a.unknown), b.rows.take(b.unknown)) - a.white @ b.white.T
        whole = inner.new_zeros(a.rows.size, b.rows.size)
        return whole.index_put_((a.unknown[:, None], b.unknown), inner)

    def paired(self, a: Points, b: Points) -> Tensor:
        """The covariance of each design at two settings of the knobs."""
        if a.unknown is not None:
            return a.variance
        return self._own_prior(a.rows, b.rows) - (a.white * b.white).sum(dim=1)

    def _predict(self, rows: Rows) -> Points:
        white = self._white(rows)
        variance = self._own_prior(rows, rows) - (white * white).sum(dim=1)
        return Points(rows, white @ self._residual, variance.clamp_min_(0), white)

    def _white(self, rows: Rows) -> Tensor:
        white = rows.features[:, :0]
        for before, factor in self._blocks:
            K = self._prior(rows, before.rows)
            if white.shape[1]:
                white = torch.cat([white, self._whiten(factor, K - white @ before.white.T)], dim=1)
            else:
                white = self._whiten(factor, K)
        return white

    def _add(self, rows: Rows, noise: float) -> None:
        white, K = self._white(rows), self._prior(rows, rows)
        if white.shape[1]:
            K -= white @ white.T
        K.diagonal().add_(noise)
        block = Points(rows, K[:0, 0].clone(), K[:0, 0].clone(), white)
        self._blocks = [*self._blocks, (block, psd_safe_cholesky(K, max_tries=8))]

    def _own_prior(self, a: Rows, b: Rows) -> Tensor:
        pair = Pair(self.kernel.space, a, b, diagonal=True)
        return self.size * self.kernel(pair, self._values)[0][:, 0]

    def _prior(self, a: Rows, b: Rows) -> Tensor:
        if a.size * b.size <= _BLOCK:
            return self.kernel(Pair(self.kernel.space, a, b), self._values)[0].mul_(self.size)
        K, step = a.features.new_empty(a.size, b.size), max(_BLOCK // b.size, 1)
        for start in range(0, a.size, step):
            K[start : start + step] = self._prior(a.take(slice(start, start + step)), b)
        return K

    @staticmethod
    def _whiten(factor: Tensor, rows: Tensor) -> Tensor:
        white: Tensor = torch.linalg.solve_triangular(factor, rows.T, upper=False)
        return white.T


def _means_by_candidate(identity: Tensor, t: Tensor) -> Tensor:
    """NaN for a candidate with no run, and in the last place, which stands for no candidate."""
    listed = identity >= 0
    totals = t.new_zeros(int(identity.max()) + 2)
    counts = totals.index_add(0, identity[listed], torch.ones_like(t[listed]))
    return totals.index_add(0, identity[listed], t[listed]) / counts
