"""One source as a Gaussian process, given the sources that it follows: its *parents*.

In a member's own units, at a design x,

    f(x) = offset + u(x) + curve(u(x)) + amplitude(x) δ(x),    u(x) = Σ_s share_s(x) sign_s c_s(x),

where c_s is a parent and δ the source's own process. A parent's share is its weight times a
logistic *gate*, which is 0 where that parent is wrong. Where none counts, δ has its full size.
With a knob at a distance z from its target, f fades and gains a bias, both in proportion to z^p.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.kernels.source import Pair, over_designs
from mfbo_uq.kernels.space import Rows, Space
from mfbo_uq.models.conditional import Conditional, Points
from mfbo_uq.models.multi_source.members import Gates, Members
from mfbo_uq.models.multi_source.results import Results
from mfbo_uq.models.warps import LogWarps

OPEN = 40.0  # The logit of a gate that is always open.
_FREE_OFFSET = 5.5  # As an sd, that is as good as unknown.
_LEAST_SPAN = 0.25  # Of an input's range, the shortest by which extrapolation is measured.


class Estimate(NamedTuple):
    """A parent at `q` designs, standardised. Each tensor is `batch x 1 x q`."""

    mean: Tensor
    variance: Tensor
    factor: Tensor  # From the units of `points`; 0 where a pool's value is known.
    points: Points | None  # None if all are known.

    def take(self, index: Tensor | slice) -> "Estimate":
        mean, variance, factor = (part[..., index] for part in self[:3])
        return Estimate(mean, variance, factor, self.points and self.points.rows(index))


class Parent(Protocol):
    warp: LogWarps

    def at(self, rows: Rows) -> Estimate: ...
    def covariance(self, a: Estimate, b: Estimate, diag: bool) -> Tensor | None: ...


class Sites(NamedTuple):
    """What all members need to know of `q` designs."""

    rows: Rows
    parents: Sequence[Estimate]

    def take(self, index: Tensor | slice) -> "Sites":
        return Sites(self.rows.take(index), [parent.take(index) for parent in self.parents])

    def means(self) -> Tensor:
        """`batch x 1 x parents x q`."""
        return torch.stack([parent.mean for parent in self.parents], dim=-2)


class Terms(NamedTuple):
    """What multiplies each independent part of f, for each member. The last dimension is `q`."""

    sites: Sites
    loading: Tensor | None  # batch x M x parents x q
    amplitude: Tensor | None = None  # Of δ. A row of a parent has none of these.
    basis: Tensor | None = None  # batch x M x B x q: functions with standard normal weights
    bias: Tensor | None = None  # batch x M x knobs x q

    def take(self, index: Tensor | slice) -> "Terms":
        parts = (part if part is None else part[..., index] for part in self[1:])
        return Terms(self.sites.take(index), *parts)

    def masked(self, mask: Tensor) -> "Terms":
        """Zero at the rows where the `batch x 1 x q` mask is false."""
        masks = (mask.unsqueeze(-2), mask, mask.unsqueeze(-2), mask.unsqueeze(-2))
        parts = (
            part if part is None else part * m for part, m in zip(self[1:], masks, strict=True)
        )
        return Terms(self.sites, *parts)


Shared = tuple[Pair, list[Tensor | None]]


def _at_target(terms: Terms) -> bool:
    """Whether no knob is turned, which saves a kernel. To look would make a GPU wait."""
    knobs = terms.sites.rows.knobs
    return knobs.is_cpu and not knobs.any()


@dataclass(frozen=True)
class SourcePrior:
    """The mean and the covariance of a source before its own results.

    Attributes:
        extent: `2 x numbers`: the range of all runs, outside of which intervals widen.
        tails: By a pool's candidate, a factor on the sd of its own deviation. The last is for any
            other candidate.
        blocks: For each kind of block, the codes of those whose mean counts as the average block.
    """

    space: Space
    parents: Sequence[Parent] = ()
    extent: Tensor | None = None
    tails: Tensor | None = None
    blocks: Sequence[Tensor] = ()

    def sites(self, rows: Rows, own: Sequence[Tensor] = ()) -> Sites:
        """A source follows its parents' true values. `own` marks the rows that are a parent's."""
        if not (self.space.roles.knobs or self.space.roles.blocks):
            return Sites(rows, [parent.at(rows) for parent in self.parents])
        masks = [mask[..., None] for mask in own] or [rows.knobs.new_zeros(1) > 0] * len(
            self.parents
        )
        seen = (rows._replace(knobs=rows.knobs * m, blocks=rows.blocks.where(m, -1)) for m in masks)
        return Sites(rows, [p.at(each) for p, each in zip(self.parents, seen, strict=True)])

    def gates(self, gates: Gates, sites: Sites, means: Tensor) -> Tensor:
        """`batch x M x parents x q`: from 0, where a parent does not count, to 1."""
        along = gates.normal.flatten(0, 1) @ sites.rows.features[..., : self.space.plain].mT
        logits = gates.bias.addcmul(gates.lean, means) + along.unflatten(-2, gates.bias.shape[:2])
        return logits.clamp(-OPEN, OPEN).sigmoid()

    def _beyond(self, extent: Tensor, features: Tensor) -> Tensor:
        """`batch x 1 x q`. It grows as the square of the distance, in spans of the runs."""
        (low, high), x = extent, features[..., : self.space.numbers]
        outside = (x - x.clamp(low, high)) / (high - low).clamp_min(_LEAST_SPAN)
        squares = outside.square().sum(dim=-1).unsqueeze(-2)
        return constants.BEYOND * (squares / constants.BEYOND).tanh()

    def terms(self, members: Members, sites: Sites) -> tuple[Terms, Tensor]:
        """The source at these designs, and its mean given the parents alone."""
        values, relations, rows = members.values, members.relations, sites.rows
        one = rows.features.new_ones(*rows.features.shape[:-2], *values.noise.shape[:-1], 1)
        one = one.expand(*one.shape[:-1], rows.features.shape[-2])
        loading, amplitude, mean, offset = None, one, 0 * one, _FREE_OFFSET * one
        basis = [] if self.extent is None else [self._beyond(self.extent, rows.features) * one]
        basis = [function.unsqueeze(-2) for function in basis]
        if relations is not None:
            means, share, own = sites.means(), relations.weight, values.discrepancy.sqrt()
            amplitude = own * one
            if relations.gates is not None:
                gates = self.gates(relations.gates, sites, means)
                cover, share = 1 - (1 - gates).prod(dim=-2), gates * relations.weight
                share = share * (cover / share.sum(dim=-2)).unsqueeze(-2)
                amplitude = own.addcmul(values.unexplained.sqrt(), 1 - cover)
                basis.append(share * relations.gates.step)
            slope, is_same = share * relations.sign, relations.units[:, None] < len(self.parents)
            parts, offset = slope * means, amplitude.where(is_same, offset)
            mean = parts.sum(dim=-2)
            if self.space.roles.is_screen:  # A library's extremes are often its own artefacts.
                amplitude = amplitude * one.hypot(mean.clamp_min(-2) * constants.ARTEFACTS)
            slope_sd = own.clamp_max(constants.SLOPE_SD).where(is_same, constants.SLOPE_SD)
            curves = torch.stack([mean.tanh(), mean.hypot(one)], dim=-2)
            basis += [parts * slope_sd[..., None], curves * values.curvature.sqrt()[..., None]]
            loading = slope * ((1 + values.inflation).sqrt() * one).unsqueeze(-2)
        bias = None
        if self.space.roles.knobs:
            z = rows.knobs.mT.unsqueeze(-3)
            bias = z.clamp_min(1e-100) ** values.knob_power[..., None] * (z > 0)
            # The hyperbolic sine lets a low setting tell nothing of the target, or the opposite.
            fading = constants.KNOB_FADING * (1.5 * values.knob_fading.log()).sinh()
            kept = reduce(torch.mul, (1 - fading[..., None] * bias).split(1, dim=-2))
            amplitude, mean = amplitude * kept[..., 0, :], mean * kept[..., 0, :]
            basis = [function * kept for function in basis]
            loading = None if loading is None else loading * kept
        functions = torch.cat([offset.unsqueeze(-2), *basis], dim=-2)
        return Terms(sites, loading, amplitude, functions, bias), mean

    def shared(self, a: Sites, b: Sites, diag: bool = False) -> Shared:
        """The parts of a covariance that are the same for all members."""
        each = zip(self.parents, a.parents, b.parents, strict=True)
        pair = Pair(self.space, a.rows, b.rows, diagonal=diag)
        return pair, [parent.covariance(u, v, diag) for parent, u, v in each]

    def _own(self, members: Members, pair: Pair, weights: Tensor) -> Tensor:
        """δ's kernel, with what the inputs do not tell of a pool's candidate or of a curve."""
        K, size = over_designs(pair, weights, members.values.main_effects), members.values.candidate
        if not (self.space.is_pool or self.space.roles.has_curves):
            return K
        same = pair.same_candidate
        if self.tails is not None:
            a, b = (self.tails[r.identity.clamp_max(len(self.tails) - 1)] for r in (pair.a, pair.b))
            same = same * pair.outer(a, b).unsqueeze(-3)
        return K.addcmul_(same, size[..., None]).mul_(1 / (1 + size[..., None]))

    def covariance(self, members: Members, a: Terms, b: Terms, shared: Shared) -> Tensor:
        """`batch x M x q x n`, where n is 1 for a diagonal pair."""
        (pair, parents), values, K = shared, members.values, None
        if a.basis is not None and b.basis is not None:
            assert a.amplitude is not None
            assert b.amplitude is not None
            K, size = pair.dot(a.basis.mT, b.basis.mT), pair.outer(a.amplitude, b.amplitude)
            K.addcmul_(self._own(members, pair, values.weights), size)
            if (
                a.bias is not None
                and b.bias is not None
                and (pair.a is pair.b or not _at_target(a))
            ):
                shape = self._own(members, pair, values.weights * values.knob_distance)
                shape.mul_(values.knob_bias[..., None]).add_(4 * values.knob_offset[..., None])
                # Settings far apart may err differently. A smoother kernel would be too sure.
                alike = (pair.knob_gaps * -values.knob_rate[..., None]).exp_()
                K.addcmul_(shape, pair.dot(a.bias.mT, b.bias.mT).mul_(alike))
            if self.space.roles.blocks:  # Only the source's own rows have an offset in their basis.
                is_own = pair.outer(a.basis[..., 0, :].sign(), b.basis[..., 0, :].sign())
                K = K.addcmul((pair.blocks(self.blocks) @ values.blocks.T).movedim(-1, -3), is_own)
        for s, between in enumerate(parents):
            if between is not None and a.loading is not None and b.loading is not None:
                size = pair.outer(a.loading[..., s, :], b.loading[..., s, :])
                K = size * between if K is None else K.addcmul(size, between)
        if K is None:  # Rows of a parent whose values are all known.
            assert a.loading is not None
            assert b.loading is not None
            return 0 * pair.outer(a.loading[..., 0, :], b.loading[..., 0, :])
        return K

    def learned_noise(self, members: Members, rows: Rows) -> Tensor:
        """`batch x M x q` variances or, with no knobs, `M x 1`."""
        values = members.values
        if not self.space.roles.knobs:
            return values.noise
        return values.noise.addcmul(values.knob_noise, rows.knobs.sum(dim=-1).unsqueeze(-2))


class Process:
    """The members' processes, given the source's results."""

    def __init__(
        self, prior: SourcePrior, members: Members, warps: LogWarps, results: Results
    ) -> None:
        self.prior, self.members, self.warps, self.results = prior, members, warps, results
        self.conditional, self.noise = Conditional(self), members.values.noise
        if len(results.y):
            points = self.conditional.at(results.rows)
            stated = results.known * (2 * warps.log_slope(results.y)).exp()
            noise = stated + results.learned * prior.learned_noise(members, results.rows)
            t = warps.forward(results.y)
            self.conditional = self.conditional.given(points, t, noise, constants.NOISE_FLOOR)
            # A bound's stand-in has a variance that is no noise.
            each = stated.addcmul(results.learned, self.noise).where(results.side == 0, torch.nan)
            usual = each.nanmedian(dim=1, keepdim=True).values
            self.noise = usual.where(~usual.isnan(), self.noise) + constants.NOISE_FLOOR

    def embed(self, rows: Rows) -> tuple[Terms, Tensor]:
        return self.prior.terms(self.members, self.prior.sites(rows))

    def between(self, a: Terms, b: Terms, diag: bool) -> Tensor:
        K = self.prior.covariance(self.members, a, b, self.prior.shared(a.sites, b.sites, diag))
        return K[..., 0] if diag else K

    def noise_at(self, rows: Rows) -> Tensor:
        """The variance of the noise of new runs."""
        return self.noise + self.prior.learned_noise(self.members, rows) - self.members.values.noise

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """`M x n`: the error and the variance, with noise, of predicting each from the others."""
        every = torch.arange(len(self.results.y), device=self.results.y.device)
        return self.conditional.leave_one_out(every)
