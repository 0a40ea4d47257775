"""A Gaussian process given noisy rows, from one cached factorisation K = L Lᵀ."""

import copy
import logging
import math
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

# The most entries that a block of a kernel matrix has while it is built: 32 MB in float64.
BLOCK_ENTRIES = 4_000_000
logger = logging.getLogger(__name__)


class Prior(Protocol):
    """A process before any rows. It embeds them as a tensor, or as an object with `take`."""

    def embed(self, X: Any, /) -> tuple[Any, Tensor]:
        """The rows as `between` takes them, and their means."""

    def between(self, a: Any, b: Any, diag: bool) -> Tensor:
        """The covariance of all pairs of rows or, with `diag`, of like-numbered ones."""


class Points(NamedTuple):
    """Query rows with all that their posterior moments need."""

    embedded: Any
    mean: Tensor  # batch x q
    white: Tensor  # batch x q x n: L⁻¹ k(training rows, X), transposed

    def rows(self, index: slice | Tensor) -> "Points":
        own = self.embedded
        own = own[..., index, :] if isinstance(own, Tensor) else own.take(index)
        return Points(own, self.mean[..., index], self.white[..., index, :])


class _Block(NamedTuple):
    before: Points  # the block's rows, given the blocks before it
    factor: Tensor
    residual: Tensor  # batch x 1 x n, whitened


def cholesky(K: Tensor) -> Tensor:
    """The factor, with jitter in proportion to the diagonal for each matrix that needs it."""
    factor, failed = torch.linalg.cholesky_ex(K)
    jitter = torch.zeros_like(failed, dtype=K.dtype)
    for power in range(-10 if K.dtype == torch.float64 else -6, 1):
        if not failed.any():
            break
        logger.info("A covariance matrix got jitter of 1e%d of its diagonal.", power)
        jitter = jitter.where(failed == 0, 10.0**power)
        added = jitter[..., None] * K.diagonal(dim1=-2, dim2=-1).detach().abs().clamp_min(1e-6)
        factor, failed = torch.linalg.cholesky_ex(K + torch.diag_embed(added))
    found: Tensor = factor
    return found


def safe_inverse(factor: Tensor, failed: Tensor) -> Tensor:
    """K⁻¹ from its factor. A failed factor may have a zero pivot, on which LAPACK would raise."""
    if factor.requires_grad:
        factor = factor.clone()
    factor.diagonal(dim1=-2, dim2=-1).masked_fill_((failed != 0).unsqueeze(-1), 1.0)
    if not _runs_ahead(factor.device):
        return torch.cholesky_inverse(factor).mT  # Symmetric; this view is the contiguous one.
    # More arithmetic, but `cholesky_inverse` too would wait for the device.
    eye = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    white: Tensor = torch.linalg.solve_triangular(factor, eye, upper=False)
    return white.mT @ white


def _runs_ahead(device: torch.device) -> bool:
    """Whether Python queues work for this device without waiting for the results."""
    return device.type != "cpu"


def _whiten(factor: Tensor, rows: Tensor) -> Tensor:
    """rows L⁻ᵀ. One factor serves all batches in one solve, where broadcasting would copy it."""
    extra = rows.ndim - factor.ndim
    if extra <= 0 or rows.shape[extra:-2] != factor.shape[:-2]:
        white: Tensor = torch.linalg.solve_triangular(factor, rows.mT, upper=False).mT
        return white
    moved = rows.flatten(0, extra - 1).movedim(0, -3)
    white = _whiten(factor, moved.flatten(-3, -2)).reshape(moved.shape)
    return white.movedim(-3, 0).reshape(rows.shape)


class Conditional:
    """A process given blocks of rows, each conditioned on those before it.

    Adding q rows to n costs O(n² q) and shares the earlier factors, so pending runs and
    fantasies are cheap. Inputs and outcomes are in the model's transformed units.
    """

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        self._blocks: tuple[_Block, ...] = ()

    @property
    def size(self) -> int:
        """The number of rows conditioned on."""
        return sum(block.factor.shape[-1] for block in self._blocks)

    def given(
        self, X: Tensor | Points, y: Tensor, noise: Tensor, floor: float = 0.0
    ) -> "Conditional":
        """This process, also given `batch x n` outcomes with those noise variances.

        A `floor` adds that share of each row's variance to its noise.
        """
        before = self.at(X) if isinstance(X, Tensor) else X
        n = before.mean.shape[-1]
        step = max(BLOCK_ENTRIES // (n * math.prod(before.mean.shape[:-1])), 1)
        first = self.covariance(before.rows(slice(step)) if step < n else before, before)
        # Torch's own broadcast_shapes imports SymPy, which takes half a second.
        K = first.new_empty(*np.broadcast_shapes(first.shape[:-2], noise.shape[:-1]), n, n)
        K[..., :step, :] = first
        for start in range(step, n, step):
            rows = slice(start, start + step)
            K[..., rows, :] = self.covariance(before.rows(rows), before)
        K.diagonal(dim1=-2, dim2=-1).mul_(1 + floor).add_(noise)
        factor, updated = cholesky(K), copy.copy(self)
        updated._blocks += (
            _Block(before, factor, _whiten(factor, (y - before.mean).unsqueeze(-2))),
        )
        return updated

    def at(self, X: Any) -> Points:
        return self.updated(*self.prior.embed(X))

    def updated(self, embedded: Any, mean: Tensor) -> Points:
        """From rows that are embedded already, and their prior means."""
        points = Points(embedded, mean, mean.new_empty(*mean.shape, 0))
        for block in self._blocks:
            white = _whiten(block.factor, self.covariance(points, block.before))
            mean = points.mean + (white @ block.residual.mT).squeeze(-1)
            if points.white.shape[-1]:
                white = torch.cat([points.white.expand(*white.shape[:-1], -1), white], dim=-1)
            points = Points(embedded, mean, white)
        return points

    def covariance(self, a: Points, b: Points) -> Tensor:
        """`batch x q x r`, between every row of `a` and every row of `b`."""
        prior = self.prior.between(a.embedded, b.embedded, False)
        return prior - a.white @ b.white.mT if a.white.shape[-1] else prior

    def paired(self, a: Points, b: Points) -> Tensor:
        """`batch x q`, between each row of `a` and the same row of `b`."""
        return self.prior.between(a.embedded, b.embedded, True) - (a.white * b.white).sum(dim=-1)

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

    def prior_moments(self) -> tuple[Tensor, Tensor]:
        """The covariance, noise included, and the mean of rows that were given all at once."""
        ((before, factor, _),) = self._blocks
        return factor @ factor.mT, before.mean

    def leave_one_out(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The error and variance, noise included, of predicting each of `rows` from all others.

        This needs a process that was given all its rows at once.
        """
        ((_, factor, residual),) = self._blocks
        errors, variances = [], []
        for chunk in rows.split(max(BLOCK_ENTRIES // factor[..., 0].numel(), 1)):
            white = _whiten(factor, torch.nn.functional.one_hot(chunk, self.size).to(factor))
            variances.append(1 / white.square().sum(dim=-1))
            errors.append(variances[-1] * (white @ residual.mT)[..., 0])
        return torch.cat(errors, dim=-1), torch.cat(variances, dim=-1)
