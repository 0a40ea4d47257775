"""A Gaussian process given noisy rows, from one cached factorisation K = L Lᵀ."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from mfbo_uq.models.lmgp.kernels import is_sum_of_terms

# The most entries that a block of a kernel matrix has while it is built: 32 MB in float64.
BLOCK_ENTRIES = 4_000_000


class Points(NamedTuple):
    """Query rows with all that their posterior moments need."""

    embedded: Tensor  # batch x q x e: the rows as the kernel takes them
    mean: Tensor  # batch x q
    white: Tensor  # batch x q x n: L⁻¹ k(training rows, X), transposed

    def rows(self, index: slice | Tensor) -> "Points":
        return Points(
            self.embedded[..., index, :], self.mean[..., index], self.white[..., index, :]
        )


class _Block(NamedTuple):
    before: Points  # the block's rows, given the blocks before it
    factor: Tensor
    residual: Tensor  # batch x 1 x n, whitened


def _whiten(factor: Tensor, rows: Tensor) -> Tensor:
    """rows L⁻ᵀ. One factor serves all batches in one solve, where broadcasting would copy it."""
    flat = rows.reshape(-1, rows.shape[-1]) if factor.ndim == 2 else rows
    white: Tensor = torch.linalg.solve_triangular(factor, flat.mT, upper=False).mT
    return white.reshape(rows.shape) if factor.ndim == 2 else white


class Conditional:
    """A process given blocks of rows, each conditioned on those before it.

    Adding q rows to n costs O(n² q) and shares the earlier factors, so pending runs and
    fantasies are cheap. Inputs and outcomes are in the model's transformed units.
    """

    def __init__(
        self, mean: Callable[[Tensor], Tensor], kernel: Kernel, *, margin: bool = True
    ) -> None:
        self._mean, self._kernel, self._sum = mean, kernel, None
        if is_sum_of_terms(kernel):
            with torch.no_grad():
                self._sum = kernel.evaluated(kernel.values(margin=margin))
        self._blocks: tuple[_Block, ...] = ()

    @property
    def size(self) -> int:
        """The number of rows conditioned on."""
        return sum(block.factor.shape[-1] for block in self._blocks)

    def given(self, X: Tensor, y: Tensor, noise: Tensor) -> "Conditional":
        """This process, also given `batch x n` outcomes with those noise variances."""
        before = self.at(X)
        n = X.shape[-2]
        batch = torch.broadcast_shapes(
            before.white.shape[:-2], noise.shape[:-1], self._kernel.batch_shape
        )
        K = X.new_empty(*batch, n, n)
        step = max(BLOCK_ENTRIES // n, 1)
        for start in range(0, n, step):
            rows = slice(start, start + step)
            K[..., rows, :] = self.covariance(before.rows(rows), before)
        K.diagonal(dim1=-2, dim2=-1).add_(noise)
        factor = psd_safe_cholesky(K, max_tries=8)
        updated = copy.copy(self)
        updated._blocks += (
            _Block(before, factor, _whiten(factor, (y - before.mean).unsqueeze(-2))),
        )
        return updated

    def using(self, mean: Callable[[Tensor], Tensor], kernel: Kernel) -> "Conditional":
        """The same factors with equal copies of the modules, for a copy of the model."""
        twin = copy.copy(self)
        twin._mean, twin._kernel = mean, kernel
        return twin

    def at(self, X: Tensor) -> Points:
        embedded = X if self._sum is None else self._sum.embed(self._kernel.encode(X))
        points = Points(embedded, self._mean(X), X[..., :0])
        for block in self._blocks:
            white = _whiten(block.factor, self.covariance(points, block.before))
            mean = points.mean + (white @ block.residual.mT).squeeze(-1)
            if points.white.shape[-1]:
                white = torch.cat([points.white.expand(*white.shape[:-1], -1), white], dim=-1)
            points = Points(embedded, mean, white)
        return points

    def covariance(self, a: Points, b: Points) -> Tensor:
        """`batch x q x r`, between every row of `a` and every row of `b`."""
        prior = self._prior(a, b, diag=False)
        return prior - a.white @ b.white.mT if a.white.shape[-1] else prior

    def paired(self, a: Points, b: Points) -> Tensor:
        """`batch x q`, between each row of `a` and the same row of `b`."""
        return self._prior(a, b, diag=True) - (a.white * b.white).sum(dim=-1)

    def _prior(self, a: Points, b: Points, *, diag: bool) -> Tensor:
        if self._sum is not None:
            prior: Tensor = self._sum.between(a.embedded, b.embedded, diag)
            return prior
        with settings.lazily_evaluate_kernels(False):
            prior = self._kernel(a.embedded, b.embedded, diag=diag).to_dense()
        return prior

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of any number of rows, in bounded memory."""
        parts = []
        for chunk in X.split(max(BLOCK_ENTRIES // max(self.size, 1), 1), dim=-2):
            points = self.at(chunk)
            parts.append((points.mean, self.paired(points, points).clamp_min(0)))
        return torch.cat([p[0] for p in parts], dim=-1), torch.cat([p[1] for p in parts], dim=-1)

    def white_ones(self) -> Tensor:
        """L⁻¹ 1, as `batch x 1 x n`: what the uncertainty of an estimated mean needs."""
        white = self._blocks[0].factor.new_zeros(1, 0)
        for block in self._blocks:
            rest = 1 - white @ block.before.white.mT
            new = _whiten(block.factor, rest)
            white = torch.cat([white.expand(*new.shape[:-1], -1), new], dim=-1)
        return white

    def leave_one_out(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The error and variance, noise included, of predicting each of `rows` from all others.

        This needs an unbatched process that was given all its rows at once.
        """
        ((_, factor, residual),) = self._blocks
        errors, variances = [], []
        for chunk in rows.split(max(BLOCK_ENTRIES // self.size, 1)):
            white = _whiten(factor, torch.nn.functional.one_hot(chunk, self.size).to(factor))
            variances.append(1 / white.square().sum(dim=-1))
            errors.append(variances[-1] * (white @ residual[0]))
        return torch.cat(errors), torch.cat(variances)
