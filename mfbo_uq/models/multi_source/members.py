"""How the target may follow the cheap sources, and the prior over those ways.

In a member's own units, the target is

    offset + Σ_s share_s(x) [slope_s c_s(x) + curve_s(c_s(x))] + amplitude(x) δ(x) + noise,

where c_s is a cheap source and δ the target's own process. A source's share is its weight times a
logistic *gate*, which is 0 where the source is wrong. Where no source counts, δ has its full size.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo_uq import constants as c
from mfbo_uq.constants import LogNormal
from mfbo_uq.kernels.source import SourceKernel, log_moments
from mfbo_uq.kernels.space import Pair, Rows
from mfbo_uq.models.multi_source.cheap import CheapPoints, CheapSources
from mfbo_uq.models.multi_source.mode import Fit
from mfbo_uq.models.predictive import normal_cdf

_OPEN = 40.0  # The logit of a gate that is always open.
_UNIFORM_SD = 12**-0.5  # Of a number from a unit range.


class Members(NamedTuple):
    """`M x ...` members. Sizes are sds, but for the noise."""

    values: Tensor  # M x p: δ's kernel
    own: Tensor  # M x 1: δ's amplitude where a source counts
    unexplained: Tensor  # M x 1: what is added to that where none does
    offset: Tensor  # M x 1
    noise: Tensor  # M x 1
    scale: Tensor  # M x 1: of the results, where a known noise must fix it
    luck: Tensor  # M x 2: standard normals that draw the warp and the scale
    units: Tensor  # M: the source whose units the target has, or S for none
    inflation: Tensor  # M x 1 x 1: a factor on the sd of the cheap sources
    weight: Tensor  # M x S x 1
    slope: Tensor  # M x S x 1
    curve: Tensor  # M x S x 4 x 1: of a constant, a line, an odd and an even curve in the source
    normal: Tensor  # M x S x F: the gate's logit is normal · features + lean c_s + bias
    lean: Tensor  # M x S x 1
    bias: Tensor  # M x S x 1

    def take(self, index: Tensor | slice) -> "Members":
        return Members(*(part[index] for part in self))


class Sites(NamedTuple):
    """What all members need to know of `q` designs."""

    rows: Rows
    cheap: CheapPoints | None = None
    # `batch x units x S x ...`: in each source's units and in none.
    basis: Tensor | None = None  # ... x 4 x q
    stretch: Tensor | None = None  # ... x q: the slope of that change of units


class Link(NamedTuple):
    """Each member at `q` rows. A row of a cheap source has no amplitude and no basis."""

    rows: Rows
    cheap: CheapPoints | None
    loading: Tensor | None  # batch x M x S x q
    amplitude: Tensor | None  # batch x M x q
    basis: Tensor | None  # batch x M x B x q: functions whose weights are integrated out
    sites: Sites | None = None

    def take(self, index: Tensor | slice) -> "Link":
        parts = (None if part is None else part[..., index] for part in self[2:5])
        return Link(self.rows.take(index), self.cheap and self.cheap.take(index), *parts)


class MemberPrior:
    """Turns `M x size` standard normal numbers into members, and members into processes.

    Args:
        kernel: That of δ.
        cheap: The cheap sources.
        slots: Each source's place among the numbers, which stays as the sources' order changes.
        odds: Of each being the one that the target follows most closely; 0 if it cannot be.
        signs: Each one's likelier sign, or None to bet that it rises and has the target's units.
        axes: The features that a gate may cut across, in an order that relabelling leaves alone.
        same_units: The chance that the target has the units of one of the sources.
    """

    def __init__(
        self, kernel: SourceKernel, cheap: CheapSources, slots: Sequence[int], odds: Tensor,
        signs: Tensor | None, axes: Tensor, same_units: float,
    ) -> None:  # fmt: skip
        self.kernel, self.cheap, space, S = kernel, cheap, kernel.space, len(slots)
        self._slots, self._signs, self._same_units = list(slots), signs, same_units
        self._odds, self._lead = odds, (odds / odds.sum()).cumsum(dim=0)[:-1]
        p = len(kernel.priors)
        singles = [c.DISCREPANCY, c.UNEXPLAINED, c.SHIFT, c.INFLATION, c.TARGET_NOISE]
        singles += [LogNormal(1.0, c.SMOOTHNESS), LogNormal(1.0, 1.0)]
        self._single = log_moments(singles, odds)
        self._each = log_moments([c.GATE_SHARPNESS, c.WEIGHT, c.SLOPE, c.CURVATURE], odds)
        self._widths = [p, 7, 5, 2, S * (10 + space.numbers)]
        self.size = sum(self._widths)
        # Numbers that the sampler moves together: δ's kernel, the sizes and choices, each source.
        groups = [0] * p + [1, 0, 1, 1, 2, 0, 2] + [1, 1, 1, 0, 2] + [2, 2]
        groups += [3 + s for s in range(S) for _ in range(10 + space.numbers)]
        self.groups = torch.tensor(groups, device=odds.device)

        centre, self._spread = log_moments(kernel.priors, odds)
        self._shapes = torch.stack([centre, *(fit.values[:p].log() for fit in cheap.fits)])
        # A source that its parents explain has a small process of its own. The target's need not.
        usual = 1 + self._shapes[:, space.inputs :].exp().sum(dim=1)
        sizes = torch.stack([odds.new_ones(()), *(fit.size for fit in cheap.fits)])
        self._sizes = sizes.maximum(1 / usual)
        self._shape_odds = torch.linspace(c.OWN_SHAPE, 1, S + 1).to(odds)[:-1]
        self._kinds = odds.new_tensor(c.GATES).cumsum(dim=0)[:-1]
        owner = space.input_of_feature[axes]
        share = 1 / (owner[:, None] == owner).sum(dim=1).to(odds)
        self._axis_odds = (share / share.sum()).cumsum(dim=0)[:-1]
        self._axes = torch.nn.functional.one_hot(axes, max(space.plain, 1)).to(odds)
        self._is_level = (axes >= space.numbers).to(odds)
        self.warps = cheap.fits[0].warp.join(*(f.warp for f in cheap.fits[1:])) if S else None
        self._converts = S > 1 and same_units > 0
        self._alike = odds.new_ones(S + 1, S, dtype=torch.bool)
        if self._converts:  # Whether two sources' results lie near enough to share their units.
            low, middle, high = self._converted(odds.new_tensor([-1, 0, 1]).expand(S, 3))[0].unbind(
                -1
            )
            self._alike = (middle.abs() < 4) & (high - low > 0.3) & (high - low < 13)

    def __call__(self, normal: Tensor) -> Members:
        M, S, space = len(normal), len(self._slots), self.kernel.space
        shift, single, choices, luck, each = normal.split(self._widths, dim=1)
        single = single.mul(self._single[1]).add_(self._single[0])
        own, unexplained, offset, inflation, noise, _, scale = single.exp().split(1, dim=1)
        units, lead, exact, shape, quiet = normal_cdf(choices).T.contiguous()
        which = torch.searchsorted(self._shape_odds, shape)
        theta = self._shapes[which].addcmul_(shift, self._spread, value=0.9)
        theta[:, : space.inputs] += single[:, 5:6]
        noise = noise * torch.where(quiet < c.NOISE_FREE, 1e-4, 1.0)[:, None] + c.NOISE_FLOOR
        size = self._sizes[which, None]
        is_same = units < self._same_units
        units = torch.searchsorted(self._lead, lead).where(is_same, S)
        slack = torch.where(exact < c.EXACT, c.EXACT_FACTOR, 1.0)[:, None]
        own, is_same = own * slack, is_same[:, None]
        offset = (own * offset).where(is_same, c.FREE_OFFSET)
        sizes = (own * size).sqrt(), (unexplained * size).sqrt(), offset.sqrt()
        common = theta.exp_(), *sizes, noise, scale, luck, units, (1 + inflation).sqrt()[..., None]
        if not S:
            return Members(*common, *[normal[:, :0]] * 6)

        each = each.reshape(M, S, -1)[:, self._slots]
        on, rising, kind, axis = normal_cdf(each[..., :4]).movedim(-1, 0).contiguous()
        sharp, weight, slope, curve = (
            each[..., 4:8].mul(self._each[1]).add_(self._each[0]).exp_().unbind(-1)
        )
        place, side, direction = each[..., 8] * c.GATE_PLACE, each[..., 9].sign(), each[..., 10:]
        is_lead = units[:, None] == torch.arange(S, device=units.device)
        on = is_lead | (on < torch.where(is_same, 0.5, c.RELATED)) & self._alike[units]
        on &= self._odds > 0
        sign = torch.where(rising < (c.RISING if self._signs is None else 0.5), slope, -slope)
        slope = (sign if self._signs is None else sign * self._signs).where(~is_same, 1.0)

        kind, axis = (
            torch.searchsorted(self._kinds, kind),
            torch.searchsorted(self._axis_odds, axis),
        )
        plane = torch.nn.functional.pad(
            direction / direction.norm(dim=-1, keepdim=True).clamp_min(1e-12),
            (0, self._axes.shape[1] - space.numbers),
        )
        gate = (kind == 2)[..., None] * plane
        if len(self._axes):
            gate = gate + ((kind == 1) * side)[..., None] * self._axes[axis]
            # The edge of a level lies halfway to its indicator.
            place = place.lerp(side * math.sqrt(0.125), self._is_level[axis] * (kind == 1))
        lean = (kind == 3) * side * slope.sign() * _UNIFORM_SD
        bias = (-sharp * place).where(kind > 0, _OPEN).where(on, -_OPEN)
        sharp, doubt = sharp * on, own.sqrt().clamp_max(c.SLOPE_DOUBT).where(is_same, c.SLOPE_DOUBT)
        bend, step = (curve * slack).sqrt(), ((kind > 0) & ~is_same).to(curve)
        curve = torch.stack([step, doubt.expand_as(bend), bend, bend], dim=-1)
        parts = weight * self._odds.clamp_min(1e-9), slope, curve, lean * sharp, bias
        weight, slope, curve, lean, bias = (part[..., None] for part in parts)
        return Members(*common, weight, slope, curve, gate * sharp[..., None], lean, bias)

    def start_at(self, normal: Tensor, fit: Fit) -> tuple[Tensor, Tensor]:
        """These draws with δ's kernel set to that of a fit, and a mask of the numbers that hold it."""
        p, held = len(self._spread), torch.zeros_like(self.groups, dtype=torch.bool)
        normal[:, :p] = (fit.values[:p].log() - self._shapes[0]) / (0.9 * self._spread)
        normal[:, p + 5], normal[:, p + 10] = 0, -2  # No shift, and no cheap source's shape.
        held[[*range(p), p + 5, p + 10]] = True
        return normal, held

    def _converted(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """`batch x S x q` values in each source's units and then in their own, and the slopes."""
        assert self.warps is not None
        y = self.warps.inverse(mean)
        flat, shape = y.flatten(-2).unsqueeze(-2), y.shape[-2:]
        values = self.warps.forward(flat).unflatten(-1, shape).clamp(-30, 30)
        slopes = self.warps.log_slope(flat).unflatten(-1, shape) - self.warps.log_slope(
            y
        ).unsqueeze(-3)
        own = mean.unsqueeze(-3)
        return torch.cat([values, own], dim=-3), torch.cat(
            [slopes.clamp(-5, 5), 0 * own], dim=-3
        ).exp()

    def sites(self, rows: Rows, cheap: CheapPoints | None = None) -> Sites:
        if not self._slots:
            return Sites(rows)
        cheap = cheap or self.cheap.at(rows)
        mean, stretch = (
            self._converted(cheap.mean) if self._converts else (cheap.mean.unsqueeze(-3), None)
        )
        one = torch.ones_like(mean)
        return Sites(
            rows, cheap, torch.stack([one, mean, mean.tanh(), mean.hypot(one)], dim=-2), stretch
        )

    def gates(self, members: Members, sites: Sites) -> Tensor:
        """`batch x M x S x q`: from 0, where a source does not count, to 1."""
        assert sites.cheap is not None
        logits = members.bias.addcmul(members.lean, sites.cheap.mean.unsqueeze(-3))
        if plain := self.kernel.space.plain:
            along = members.normal.flatten(0, 1) @ sites.rows.features[..., :plain].mT
            logits = logits + along.unflatten(-2, members.normal.shape[:2])
        return logits.clamp(-_OPEN, _OPEN).sigmoid()

    def link(self, members: Members, sites: Sites) -> tuple[Link, Tensor]:
        """The target at these designs, and its mean given the cheap results alone."""
        rows, one = (
            sites.rows,
            sites.rows.features.new_ones(sites.rows.features.shape[:-1]).unsqueeze(-2),
        )
        offset = (members.offset * one).unsqueeze(-2)
        if sites.basis is None:
            amplitude = members.unexplained * one
            return Link(rows, None, None, amplitude, offset, sites), 0 * amplitude
        share = gates = self.gates(members, sites)
        cover = gates[..., 0, :]
        if len(self._slots) > 1:
            cover, share = 1 - (1 - gates).prod(dim=-2), gates * members.weight
            share = share * (cover / share.sum(dim=-2)).unsqueeze(-2)
        basis, slope = sites.basis, share * members.slope
        loading = slope * members.inflation
        if sites.stretch is not None:
            basis = basis.index_select(-4, members.units)
            loading = loading * sites.stretch.index_select(-3, members.units)
        mean = (slope * basis[..., 1, :]).sum(dim=-2)
        basis = (basis * members.curve * share.unsqueeze(-2)).flatten(-3, -2)
        amplitude = members.own.addcmul(members.unexplained, 1 - cover)
        return Link(
            rows, sites.cheap, loading, amplitude, torch.cat([offset, basis], dim=-2), sites
        ), mean

    def link_cheap(self, members: Members, sites: Sites, source: int) -> tuple[Link, Tensor]:
        """A cheap source at these designs, in its own units."""
        assert sites.cheap is not None
        mean = sites.cheap.mean.unsqueeze(-3)
        chosen = (torch.arange(len(self._slots), device=mean.device) == source)[:, None]
        loading = chosen * members.inflation * torch.ones_like(mean)
        return Link(sites.rows, sites.cheap, loading, None, None, sites), mean[
            ..., source, :
        ] + 0 * members.own

    def covariance(
        self, members: Members, a: Link, b: Link, diag: bool = False,
        shared: tuple[Pair, Tensor | None] | None = None,
    ) -> Tensor:  # fmt: skip
        """`batch x M x q x n`, where n is 1 with `diag`. `shared` is the result of `between`."""

        def column(t: Tensor) -> Tensor:
            return t.unsqueeze(-1 if diag else -2)

        K, cheap = None, None if shared is None else shared[1]
        if a.amplitude is not None and b.amplitude is not None:
            assert a.basis is not None and b.basis is not None
            pair = (
                Pair(self.kernel.space, a.rows, b.rows, diagonal=diag)
                if shared is None
                else shared[0]
            )
            own = self.kernel(pair, members.values)[0] * column(b.amplitude)
            K = pair.dot(a.basis.mT, b.basis.mT).addcmul(own, a.amplitude.unsqueeze(-1))
        if a.cheap and b.cheap and a.loading is not None and b.loading is not None:
            cheap = self.cheap.covariance(a.cheap, b.cheap, diag) if cheap is None else cheap
            right = [column(loading) for loading in b.loading.unbind(-2)]
            for left, blocks in zip(
                a.loading.unsqueeze(-1).unbind(-3), cheap.unsqueeze(-5).unbind(-4), strict=True
            ):
                first, *others = blocks.unbind(-2)
                inner = first * right[0]
                for block, loading in zip(others, right[1:], strict=True):
                    inner = inner.addcmul(block, loading)
                K = left * inner if K is None else K.addcmul(left, inner)
        assert K is not None
        return K

    def between(self, sites: Sites) -> tuple[Pair, Tensor | None]:
        """What the covariance of these designs with themselves needs of all members alike."""
        pair = Pair(self.kernel.space, sites.rows, sites.rows)
        return pair, sites.cheap and self.cheap.covariance(sites.cheap, sites.cheap)
