"""A member's process: how the target follows the cheap sources.

In the member's own units, the target is

    offset + Σ_s share_s(x) [slope_s c_s(x) + curve_s(c_s(x))] + amplitude(x) δ(x) + w beyond(x),

where c_s is a cheap source and δ the target's own process. A source's share is its weight times a
logistic *gate*, which is 0 where the source is wrong. Where no source counts, δ has its full size.
`beyond` is 0 within the range of the runs. Outside it, it stands for a bend that they cannot show.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.kernels.base import sum_of_products
from mfbo_uq.kernels.source import SourceKernel
from mfbo_uq.kernels.space import Pair, Rows
from mfbo_uq.models.multi_source.cheap import CheapPoints, CheapSources

OPEN = 40.0  # The logit of a gate that is always open.
_LEAST_VARIANCE = 0.1  # Of a source over the space, in variances of its results.


class Relations(NamedTuple):
    """`M x S x ...`: each member's view of each cheap source."""

    weight: Tensor
    slope: Tensor
    curve: Tensor  # ... x 4 x 1: the sds of a constant, a line, an odd and an even curve in c_s
    normal: Tensor  # ... x F: the gate's logit is normal · features + lean c_s + bias
    lean: Tensor
    bias: Tensor


class Members(NamedTuple):
    """`M x ...` members. Sizes are sds, but for the noise."""

    values: Tensor  # δ's kernel
    own: Tensor  # δ's amplitude where a source counts
    unexplained: Tensor  # What is added to that where none does
    offset: Tensor
    noise: Tensor
    scale: Tensor  # Of the results, where a known noise must fix it
    luck: Tensor  # Two standard normals, which draw the warp and the scale
    units: Tensor  # The source whose units the target has, or S for none
    inflation: Tensor  # A factor on the sd of the cheap sources
    relations: Relations | None


class Sites(NamedTuple):
    """What all members need to know of `q` designs."""

    rows: Rows
    cheap: CheapPoints | None = None
    basis: Tensor | None = None  # batch x units x S x 4 x q: the curves, in each source's units
    stretch: Tensor | None = None  # batch x units x S x q: the slope of that change of units


class Link(NamedTuple):
    """Each member at `q` rows. A row of a cheap source has no part of its `own`."""

    sites: Sites
    loading: Tensor | None  # batch x M x S x q: on the cheap sources
    # δ's `batch x M x q` amplitude, and `batch x M x B x q` functions with standard normal weights.
    own: tuple[Tensor, Tensor] | None

    def take(self, index: Tensor | slice) -> "Link":
        rows, cheap = self.sites[:2]
        return Link(
            Sites(rows.take(index), cheap and cheap.take(index)),
            None if self.loading is None else self.loading[..., index],
            self.own and (self.own[0][..., index], self.own[1][..., index]),
        )


class Links:
    """`kernel` is δ's. If members may share a source's units, the others are `converted` to them.

    Each source is standardised over the `usual` designs. A search's own runs crowd at the best
    designs, so their mean would flatter every region in which no source counts. `told` has the
    features of all the runs. `signal` is the share of each source's variance that is not noise.
    """

    def __init__(
        self, kernel: SourceKernel, cheap: CheapSources, usual: Rows, told: Tensor, converted: bool
    ) -> None:
        low, high = told[:, : kernel.space.numbers].aminmax(dim=0)
        self._middle, self._reach = (low + high) / 2, (high - low) / 2
        self._span = (high - low).clamp_min(constants.LEAST_SPAN)
        self.kernel, self.cheap, warps = kernel, cheap, [fit.warp for fit in cheap.fits]
        self.converts, self.warps = converted and len(warps) > 1, None
        if warps:
            points, joined = cheap.at(usual), warps[0].join(*warps[1:])
            doubt = cheap.covariance(points, points, diag=True)[..., 0].mean(dim=1).diagonal()
            variance, self._centre = torch.var_mean(points.mean, dim=1, keepdim=True)
            variance, noise = variance[:, 0] + doubt, torch.stack([f.noise for f in cheap.fits])
            self.signal = variance / (variance + noise)
            self.sds = variance.clamp_min(_LEAST_VARIANCE).sqrt()[:, None]
            self.warps = joined._replace(
                shift=joined.shift + joined.spread * self._centre, spread=joined.spread * self.sds
            )

    def convert(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """`batch x S x q` values in each source's units and then in their own, and the slopes."""
        assert self.warps is not None
        y = self.warps.inverse(mean)
        flat, shape, own = y.flatten(-2).unsqueeze(-2), y.shape[-2:], mean.unsqueeze(-3)
        values = self.warps.forward(flat).unflatten(-1, shape).clamp(-30, 30)
        slopes = self.warps.log_slope(flat).unflatten(-1, shape)
        # A variance that is stretched at a warp's steep end would explode on the way back.
        slopes = slopes - self.warps.log_slope(y).unsqueeze(-3)
        slopes = slopes.clamp(-5, math.log(constants.SAME_SPREAD))
        return torch.cat([values, own], dim=-3), torch.cat([slopes, 0 * own], dim=-3).exp()

    def sites(self, rows: Rows) -> Sites:
        if self.warps is None:
            return Sites(rows)
        cheap = self.cheap.at(rows)
        c = (cheap.mean - self._centre) / self.sds
        c, stretch = self.convert(c) if self.converts else (c.unsqueeze(-3), None)
        one = torch.ones_like(c)
        return Sites(rows, cheap, torch.stack([one, c, c.tanh(), c.hypot(one)], dim=-2), stretch)

    def gates(self, relations: Relations, sites: Sites) -> Tensor:
        """`batch x M x S x q`: from 0, where a source does not count, to 1."""
        assert sites.basis is not None
        logits = relations.bias.addcmul(relations.lean, sites.basis[..., -1:, :, 1, :])
        if plain := self.kernel.space.plain:
            along = relations.normal.flatten(0, 1) @ sites.rows.features[..., :plain].mT
            logits = logits + along.unflatten(-2, relations.normal.shape[:2])
        return logits.clamp(-OPEN, OPEN).sigmoid()

    def _beyond(self, features: Tensor) -> Tensor:
        """`batch x 1 x q`. It grows as the square of the distance, in spans of the runs."""
        outside = (features[..., : len(self._span)] - self._middle).abs() - self._reach
        squares = (outside.clamp_min(0) / self._span).square().sum(dim=-1).unsqueeze(-2)
        return constants.BEYOND * (squares / constants.BEYOND).tanh()

    def target(self, members: Members, sites: Sites) -> tuple[Link, Tensor]:
        """The target at these designs, and its mean given the cheap results alone."""
        features, relations, basis = sites.rows.features, members.relations, sites.basis
        one = features.new_ones(*features.shape[:-2], 1, features.shape[-2])
        beyond = self._beyond(features).expand(*one.shape[:-2], len(members.offset), -1)
        offset = torch.stack([members.offset * one, beyond], dim=-2)
        if relations is None or basis is None:
            amplitude = members.unexplained * one
            return Link(sites, None, (amplitude, offset)), 0 * amplitude
        share = gates = self.gates(relations, sites)
        cover = gates[..., 0, :]
        if gates.shape[-2] > 1:
            cover, share = 1 - (1 - gates).prod(dim=-2), gates * relations.weight
            share = share * (cover / share.sum(dim=-2)).unsqueeze(-2)
        slope = share * relations.slope
        loading = slope * (members.inflation / self.sds)
        if sites.stretch is not None:
            basis = basis.index_select(-4, members.units)
            loading = loading * sites.stretch.index_select(-3, members.units)
        curves = (basis * relations.curve * share.unsqueeze(-2)).flatten(-3, -2)
        own = members.own.addcmul(members.unexplained, 1 - cover), torch.cat([offset, curves], -2)
        return Link(sites, loading, own), (slope * basis[..., 1, :]).sum(dim=-2)

    def source(self, members: Members, sites: Sites, place: int) -> tuple[Link, Tensor]:
        """A cheap source at these designs, in its own units."""
        assert sites.cheap is not None
        mean = sites.cheap.mean.unsqueeze(-3)
        chosen = (torch.arange(mean.shape[-2], device=mean.device) == place)[:, None]
        loading = chosen * members.inflation * torch.ones_like(mean)
        return Link(sites, loading, None), mean[..., place, :] + 0 * members.own

    def shared(self, a: Sites, b: Sites, diag: bool = False) -> tuple[Pair, Tensor | None]:
        """The parts of a covariance that are the same for all members."""
        pair = Pair(self.kernel.space, a.rows, b.rows, diagonal=diag)
        return pair, self.cheap.covariance(a.cheap, b.cheap, diag) if a.cheap and b.cheap else None

    def covariance(
        self, members: Members, a: Link, b: Link, pair: Pair, cheap: Tensor | None
    ) -> Tensor:
        """`batch x M x q x n`, where n is 1 for a diagonal pair."""
        K, column = None, -1 if pair.diagonal else -2
        if a.own and b.own:
            own = self.kernel(pair, members.values)[0] * b.own[0].unsqueeze(column)
            K = pair.dot(a.own[1].mT, b.own[1].mT).addcmul(own, a.own[0].unsqueeze(-1))
        if cheap is not None and a.loading is not None and b.loading is not None:
            lefts = a.loading.unsqueeze(-1).unbind(-3)
            rights = [loading.unsqueeze(column) for loading in b.loading.unbind(-2)]
            for left, blocks in zip(lefts, cheap.unsqueeze(-5).unbind(-4), strict=True):
                inner = sum_of_products(blocks.unbind(-2), rights)
                K = left * inner if K is None else K.addcmul(left, inner)
        assert K is not None
        return K
