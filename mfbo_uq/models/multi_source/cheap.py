"""The cheap sources as one Gaussian process, built by recursive co-kriging.

Each source is a line in the better-known ones plus a process of its own (Le Gratiet and Garnier
2014). So each is a weighted sum of independent processes, and its weights are its *loading*.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.kernels.base import sum_of_products
from mfbo_uq.kernels.source import SourceKernel
from mfbo_uq.kernels.space import Pair, Rows
from mfbo_uq.models.conditional import Conditional, Points
from mfbo_uq.models.multi_source.data import Results
from mfbo_uq.models.multi_source.mode import Fit


class Loaded(NamedTuple):
    """`q` designs on `R` sources, which count as `R q` rows, source by source."""

    rows: Rows
    loading: Tensor  # batch x R x processes x q
    first: int = 0  # The processes before this one have no weight.

    def take(self, index: Tensor | slice) -> "Loaded":
        return Loaded(self.rows.take(index), self.loading[..., index], self.first)


class CheapPoints(NamedTuple):
    """Every cheap source at `q` designs."""

    loaded: Loaded
    mean: Tensor  # batch x S x q
    white: Tensor  # batch x S x q x n

    def take(self, index: Tensor | slice) -> "CheapPoints":
        return CheapPoints(
            self.loaded.take(index), self.mean[..., index], self.white[..., index, :]
        )


class CheapSources:
    """It is the prior of its own `process`. Sources are numbered in the order of adding.

    In a pool, a source's result *is* its value for that candidate. So a result is never smoothed
    away, and a library's worth of them costs no more than a table.
    """

    def __init__(self, kernel: SourceKernel) -> None:
        self.kernel, self.process = kernel, Conditional(self)
        self.fits: list[Fit] = []
        self._tables: list[Tensor | None] = []

    def add(self, fit: Fit, results: Results | None) -> None:
        self.fits.append(fit)
        self._values = torch.stack([f.values for f in self.fits])
        self._sizes = torch.stack([f.size for f in self.fits])[:, None]
        self._tables.append(None)
        if results is None:
            return
        rows, t, noise = (
            results.rows,
            fit.warp.forward(results.y)[0],
            results.noise(fit.warp, fit.noise)[0],
        )
        if self.kernel.space.is_pool and not rows.knobs.any():
            exact = results.known == 0
            self._tables[-1] = _by_candidate(rows.identity[exact, 0], t[exact])
            some = results.most(constants.POOL_ROWS)
            rows, t, noise = rows.take(some), t[some], noise[some]
        points = self._own(rows, len(self.fits) - 1)
        self.process = self.process.given(points, t, noise + constants.NOISE_FLOOR * fit.size)

    def expecting(self, rows: Rows, source: int) -> "CheapSources":
        """Once these runs have come out as expected."""
        twin, points, fit = copy.copy(self), self._own(rows, source), self.fits[source]
        noise = fit.size * constants.NOISE_FLOOR + fit.noise.minimum(
            constants.PENDING_NOISE * fit.size
        )
        twin.process = self.process.given(points, points.mean, noise.expand_as(points.mean))
        return twin

    def _own(self, rows: Rows, source: int) -> Points:
        loading, mean = self._loadings(rows, latent=source)
        return self.process.updated(Loaded(rows, loading[source, None, : source + 1]), mean[source])

    def _loadings(self, rows: Rows, latent: int | None = None) -> tuple[Tensor, Tensor]:
        """`batch x S x S x q` and `batch x S x q`. The `latent` source's table is not used."""
        zero = rows.features.new_zeros(rows.features.shape[:-1])
        eye = torch.eye(len(self.fits), dtype=zero.dtype, device=zero.device)
        loadings: list[Tensor] = []
        means: list[Tensor] = []
        for s, (fit, table) in enumerate(zip(self.fits, self._tables, strict=True)):
            loading, mean = eye[s, :, None] + zero.unsqueeze(-2), fit.offset + zero
            if s:
                loading = loading + torch.stack(loadings, dim=-1) @ fit.slopes
                mean = mean + torch.stack(means, dim=-1) @ fit.slopes
            if table is not None and s != latent:
                told = table[rows.identity[..., 0].clamp_max(len(table) - 1)]
                is_open = told.isnan() | rows.knobs.any(dim=-1)
                loading, mean = loading * is_open.unsqueeze(-2), mean.where(is_open, told)
            loadings.append(loading)
            means.append(mean)
        return torch.stack(loadings, dim=-3), torch.stack(means, dim=-2)

    def embed(self, rows: Rows) -> tuple[Loaded, Tensor]:
        loading, mean = self._loadings(rows)
        first = 0
        if self.kernel.space.is_pool:  # A library's kernel is dear, and mostly not needed.
            first = int((loading.movedim(-2, 0).flatten(1).any(dim=1).cumsum(dim=0) == 0).sum())
        return Loaded(rows, loading, first), mean.flatten(-2)

    def between(self, a: Loaded, b: Loaded, diag: bool) -> Tensor:
        return self._prior(a, b, diag).flatten(-2).flatten(-3, -2)

    def _prior(self, a: Loaded, b: Loaded, diag: bool) -> Tensor:
        """`batch x R x q x R' x n`, where n is 1 with `diag`."""
        used = slice(max(a.first, b.first), min(a.loading.shape[-2], b.loading.shape[-2]))
        left, right = a.loading[..., used, :] * self._sizes[used], b.loading[..., used, :]
        # Each becomes batch x processes x R x q x R' x n.
        left, right = left.transpose(-2, -3)[..., None, None], right.transpose(-2, -3)
        right = right.mT[..., None, :, :, None] if diag else right[..., None, None, :, :]
        if used.start >= used.stop:
            return (left * right).sum(dim=-5)
        K = self.kernel(Pair(self.kernel.space, a.rows, b.rows, diagonal=diag), self._values[used])
        return sum_of_products((left * K[0][..., None, :, None, :]).unbind(-5), right.unbind(-5))

    def at(self, rows: Rows) -> CheapPoints:
        loaded, mean, white = self.process.updated(*self.embed(rows))
        shape = (len(self.fits), rows.features.shape[-2])
        return CheapPoints(loaded, mean.unflatten(-1, shape), white.unflatten(-2, shape))

    def covariance(self, a: CheapPoints, b: CheapPoints, diag: bool = False) -> Tensor:
        """`batch x S x q x S x n`, where n is 1 with `diag`."""
        prior = self._prior(a.loaded, b.loaded, diag)
        if diag:
            known = a.white.transpose(-2, -3) @ b.white.movedim(-3, -1)
            return prior - known.transpose(-2, -3).unsqueeze(-1)
        known = a.white.flatten(-3, -2) @ b.white.flatten(-3, -2).mT
        return prior - known.view(*known.shape[:-2], *prior.shape[-4:])


def _by_candidate(identity: Tensor, t: Tensor) -> Tensor:
    """Each one's mean; NaN with no result, and in the last place, which stands for no candidate."""
    identity, t = identity[identity >= 0], t[identity >= 0]
    totals = t.new_zeros(int(identity.max()) + 2 if len(t) else 1)
    return totals.index_add(0, identity, t) / totals.index_add(0, identity, torch.ones_like(t))
