"""A fitted cheap source, as the parent of others."""

import torch
from torch import Tensor

from mfbo_uq.kernels.space import Rows
from mfbo_uq.models.multi_source.process import Estimate, Process
from mfbo_uq.models.multi_source.results import Results

_POOL_ROWS = 1000  # Of a pool's known values, this many inform the candidates with none.
_LEAST_VARIANCE = 0.1  # Of a source over the space, in variances of its results.


class CheapSource:
    """It is standardised over the `usual` designs, as a search's own runs crowd at the best ones.

    In a pool, a source's result *is* its value for that candidate. So a result is never smoothed
    away, and a library's worth of them costs no more than a table.

    Attributes:
        signal: The share of its variance that is not noise.
    """

    def __init__(self, fitted: Process, results: Results, usual: Rows) -> None:
        self.process, self._table = fitted, None
        if fitted.prior.space.is_pool and len(results.y):
            exact = (results.known == 0) & ~_is_altered(results.rows)
            t = fitted.warps.forward(results.y[exact])[0]
            self._table = _by_candidate(results.rows.identity[exact], t)
            results = results.take(results.subset(_POOL_ROWS))
        if len(results.y) > len(fitted.results.y):
            self.process = Process(fitted.prior, fitted.members, fitted.warps, results)
        self._centre, self._factor = usual.features.new_zeros(1, 1), usual.features.new_ones(1, 1)
        estimate = self.at(usual)
        variance, self._centre = torch.var_mean(estimate.mean, dim=1, keepdim=True)
        variance = variance + estimate.variance.mean()
        self.signal = (variance / (variance + self.process.noise)).view(())
        least = _LEAST_VARIANCE * fitted.warps.forward(results.y).var() if len(results.y) > 1 else 0
        self._factor = variance.clamp_min(least + 1e-12).rsqrt()
        self.warp = fitted.warps.rescaled(self._centre, 1 / self._factor)
        self.noise = self.process.noise * self._factor**2

    def noise_at(self, rows: Rows) -> Tensor:
        return self.process.noise_at(rows) * self._factor**2

    def at(self, rows: Rows) -> Estimate:
        told, factor = None, self._factor
        if self._table is not None:
            told = self._table[rows.identity.clamp_max(len(self._table) - 1)].unsqueeze(-2)
            is_open = told.isnan() | _is_altered(rows).unsqueeze(-2)
            if not is_open.any():
                none = torch.zeros_like(told)
                return Estimate((told - self._centre) * factor, none, none, None)
            factor = factor * is_open
        points = self.process.conditional.at(rows)
        mean = points.mean if told is None else points.mean.where(is_open, told)
        variance = self.process.conditional.paired(points, points).clamp_min(0) * factor**2
        return Estimate(
            (mean - self._centre) * self._factor, variance, factor.expand_as(mean), points
        )

    def covariance(self, a: Estimate, b: Estimate, diag: bool) -> Tensor | None:
        """`batch x 1 x q x n`, where n is 1 with `diag`; None if it is zero."""
        if a.points is None or b.points is None:
            return None
        conditional = self.process.conditional
        if diag and a is b:
            return a.variance.unsqueeze(-1)
        if diag:
            return (conditional.paired(a.points, b.points) * a.factor * b.factor).unsqueeze(-1)
        factors = a.factor.unsqueeze(-1) * b.factor.unsqueeze(-2)
        return conditional.covariance(a.points, b.points) * factors


def _is_altered(rows: Rows) -> Tensor:
    """Whether a knob or a block takes a result away from its candidate's value."""
    return rows.knobs.any(dim=-1) | (rows.blocks >= 0).any(dim=-1)


def _by_candidate(identity: Tensor, t: Tensor) -> Tensor:
    """Each one's mean; NaN with no result, and in the last place, which stands for no candidate."""
    identity, t = identity[identity >= 0], t[identity >= 0]
    totals = t.new_zeros(int(identity.max()) + 2 if len(t) else 1)
    return totals.index_add(0, identity, t) / totals.index_add(0, identity, torch.ones_like(t))
