"""The prior over members, as a function of standard normal numbers."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mfbo_uq import constants as c
from mfbo_uq.constants import LogNormal
from mfbo_uq.kernels.source import log_moments
from mfbo_uq.models.multi_source.links import OPEN, Links, Members, Relations
from mfbo_uq.models.multi_source.mode import Fit
from mfbo_uq.models.predictive import normal_cdf

_UNIFORM_SD = 12**-0.5  # Of a number from a unit range.
# The numbers are δ's kernel, these, and each source's. The sampler moves a group together.
_KERNEL, _RELATION, _NOISE = range(3)
_SIZES = {
    "smoothness": _KERNEL, "own": _RELATION, "unexplained": _KERNEL, "shift": _RELATION,
    "inflation": _RELATION, "noise": _NOISE, "scale": _NOISE,
}  # fmt: skip
_CHOICES = {
    "shape": _KERNEL,
    "units": _RELATION,
    "lead": _RELATION,
    "exact": _RELATION,
    "quiet": _NOISE,
}
_EACH = 10  # For each source, besides the direction of a plane.


class MemberPrior:
    """Turns `M x size` standard normal numbers into members.

    Args:
        links: The cheap sources, and δ's kernel.
        slots: Each source's place among the numbers, which stays as the sources' order changes.
        odds: Of each being the one that the target follows most closely; 0 if it cannot be.
        signs: Each one's sign in the data, or None to bet that it rises with the target.
        axes: The features that a gate may cut across, in an order that relabelling leaves alone.
        same_units: The chance that the target has the units of one of the sources.
        is_promoted: The target's rows come from a library's tail. It is then taken to be a line
            in the sources, everywhere, with these `signs`.
        turned: The source that is the target at a lower fidelity. It has no gate.
    """

    def __init__(
        self, links: Links, slots: Sequence[int], odds: Tensor, signs: Tensor | None, axes: Tensor,
        same_units: float, is_promoted: bool = False, turned: int | None = None,
    ) -> None:  # fmt: skip
        self.links, self.space, S = links, links.kernel.space, len(slots)
        self._slots = torch.tensor(slots, dtype=torch.long, device=odds.device)
        self._all = torch.arange(S, device=odds.device)
        self._odds, self._signs, self._same_units = odds, signs, same_units
        self.is_promoted, self._turned = is_promoted, turned
        sizes = [LogNormal(1.0, c.SMOOTHNESS), c.DISCREPANCY, c.UNEXPLAINED, c.SHIFT, c.INFLATION]
        self._sizes = log_moments([*sizes, c.TARGET_NOISE, c.SCALE], odds)
        self._each = log_moments([c.GATE_SHARPNESS, c.WEIGHT, c.SLOPE, c.CURVATURE], odds)
        centre, spread = log_moments(links.kernel.priors, odds)
        p, each = len(centre), _EACH + self.space.numbers
        self._widths = [p, len(_SIZES), len(_CHOICES), 2, S * each]
        groups = [*[_KERNEL] * p, *_SIZES.values(), *_CHOICES.values(), _NOISE, _NOISE]
        groups += [3 + s for s in range(S) for _ in range(each)]
        self.size, self.groups = len(groups), torch.tensor(groups, device=odds.device)

        # δ resembles nothing in particular, or one of the cheap sources.
        fits, self._spread = links.cheap.fits, c.SHAPE_SPREAD * spread
        self._shapes = torch.stack([centre, *(fit.values[:p].log() for fit in fits)])
        # A source that its parents explain has a small process of its own. The target's need not.
        least = 1 / (1 + self._shapes[:, self.space.inputs :].exp().sum(dim=1))
        own = [fit.size / links.sds[s, 0] ** 2 for s, fit in enumerate(fits)]
        self._shape_sizes = torch.stack([odds.new_ones(()), *own]).maximum(least)
        self._shape_ends = _ends(
            odds.new_tensor([c.OWN_SHAPE, *[(1 - c.OWN_SHAPE) / max(S, 1)] * S])
        )
        self._lead_ends, self._gate_ends = _ends(odds), _ends(odds.new_tensor(c.GATES))
        owner = self.space.input_of_feature[axes]
        self._axis_ends = _ends(1 / (owner[:, None] == owner).sum(dim=1).to(odds))
        self._axes = torch.eye(len(axes), dtype=odds.dtype, device=odds.device)[axes]
        self._is_level = axes >= self.space.numbers
        self._may_count = (odds > 0).expand(S + 1, S)  # By the member's units.
        if links.converts:  # Only sources whose results lie near each other can share their units.
            low, middle, high = links.convert(odds.new_tensor([-1, 0, 1]).expand(S, 3))[0].unbind(
                -1
            )
            self._may_count = (
                self._may_count
                & (middle.abs() < 4)
                & (((high - low) / 2).log().abs() < math.log(c.SAME_SPREAD))
            )

    def __call__(self, normal: Tensor) -> Members:
        shift, sizes, choices, luck, each = normal.split_with_sizes(self._widths, dim=1)
        doubt = sizes[:, 2:3]
        sizes = self._sizes[0].addcmul(sizes, self._sizes[1]).unsqueeze(-1)
        _, own, unexplained, offset, inflation, noise, scale = sizes.exp().unbind(1)
        shape, units, lead, exact, quiet = normal_cdf(choices).T.contiguous()
        shape = torch.searchsorted(self._shape_ends, shape)
        theta = self._shapes[shape].addcmul_(shift, self._spread)
        theta[:, : self.space.inputs] += sizes[:, 0]
        is_same, size = units < self._same_units, self._shape_sizes[shape, None]
        lead = torch.searchsorted(self._lead_ends, lead)
        units = lead.where(is_same, len(self._slots))
        chance = c.EXACT if self._turned is None else (units == self._turned) * c.CONVERGES
        slack = torch.where(exact < chance, c.NEXT_TO_NOTHING, 1.0)[:, None]
        own, is_same = own * slack, is_same[:, None]
        values = theta.exp_()
        # A product of log-normal factors has so heavy a tail that one member would rule a search.
        size = size.minimum(1 / self.links.kernel.variation(values))
        own = own.minimum(unexplained)
        if self.is_promoted:  # A tail cannot tell how much the sources explain.
            median, sd = c.PROMOTED_DISCREPANCY
            most = (
                median
                * (sd * doubt).exp()
                / values[:, self.space.inputs :].sum(dim=1, keepdim=True)
            )
            size = (most / own).where(~is_same | (own * size > most), size)
        return Members(
            values=values,
            own=(own * size).sqrt_(),
            unexplained=(unexplained * size).sqrt_(),
            offset=(own * offset).where(is_same, c.FREE_OFFSET).sqrt_(),
            noise=noise.where(quiet[:, None] > c.NOISE_FREE, noise * c.NEXT_TO_NOTHING),
            scale=scale,
            luck=luck,
            units=units,
            inflation=(inflation + 1).sqrt_().unsqueeze(-1),
            relations=self._relations(each, units, lead, own, slack) if each.shape[1] else None,
        )

    def _relations(
        self, each: Tensor, units: Tensor, lead: Tensor, own: Tensor, slack: Tensor
    ) -> Relations:
        each = each.unflatten(1, (len(self._slots), -1)).index_select(1, self._slots)
        on, rising, kind, axis = normal_cdf(each[..., :4]).movedim(-1, 0).contiguous()
        sharp, weight, slope, curve = (
            self._each[0].addcmul(each[..., 4:8], self._each[1]).exp_().unbind(-1)
        )
        is_same = units[:, None] < on.shape[1]
        chance = torch.where(is_same, c.ALSO_SAME_UNITS, c.RELATED) * self._may_count[units]
        chance = chance.masked_fill_((lead if self.is_promoted else units)[:, None] == self._all, 1)
        # Noise always shows some faint trend, which no target result could ever contradict.
        on = on < chance * self.links.signal
        if self.is_promoted and self._signs is not None:
            slope, kind = (slope * self._signs).masked_fill_(is_same, 1.0), 0 * kind
        elif self._signs is None:
            slope = slope.where(rising < c.RISING, -slope).masked_fill_(is_same, 1.0)
        else:
            slope = slope.where(rising < 0.5, -slope) * self._signs

        if self._turned is not None:
            kind[:, self._turned] = 0
        kind, sharp = torch.searchsorted(self._gate_ends, kind), sharp * on
        place, side, plane = each[..., 8] * c.GATE_PLACE, each[..., 9].sign(), each[..., _EACH:]
        normal = (
            plane * ((kind == 2) * plane.square().sum(dim=-1).clamp_min(1e-12).rsqrt())[..., None]
        )
        if len(self._axes):
            axis, is_axis = torch.searchsorted(self._axis_ends, axis), kind == 1
            normal = torch.nn.functional.pad(normal, (0, len(self._axes) - self.space.numbers))
            normal.addcmul_((is_axis * side)[..., None], self._axes[axis])
            # The edge of a level lies halfway to its indicator.
            place = place.where(~(is_axis & self._is_level[axis]), side * math.sqrt(0.125))
        lean = (kind == 3) * side * slope.sign() * sharp * _UNIFORM_SD
        bias = (-sharp * place).where(kind > 0, OPEN).where(on, -OPEN)

        doubt = own.sqrt().clamp_max(c.SLOPE_DOUBT).where(is_same, c.SLOPE_DOUBT)
        bend, step = (curve * slack).sqrt_(), ((kind > 0) & ~is_same).to(curve)
        curve = torch.stack([step, doubt.expand_as(bend), bend, bend], dim=-1)
        curve = curve * (not self.is_promoted)
        parts = weight * (self._odds + 1e-9), slope, curve, lean, bias
        weight, slope, curve, lean, bias = (part.unsqueeze(-1) for part in parts)
        return Relations(weight, slope, curve, normal * sharp.unsqueeze(-1), lean, bias)

    def start_at(self, normal: Tensor, fit: Fit) -> tuple[Tensor, Tensor]:
        """These draws with δ's kernel set to a fit's, and a mask of the numbers that hold it."""
        p, held = len(self._spread), torch.zeros_like(self.groups, dtype=torch.bool)
        normal[:, :p] = (fit.values[:p].log() - self._shapes[0]) / self._spread
        normal[:, p], normal[:, p + len(_SIZES)] = 0, -2  # No shift, and no cheap source's shape.
        held[: p + 1] = held[p + len(_SIZES)] = True
        return normal, held


def _ends(odds: Tensor) -> Tensor:
    """The uniform numbers at which each choice gives way to the next."""
    return (odds / odds.sum()).cumsum(dim=0)[:-1]
