"""The prior over the target's members, as a function of standard normal numbers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo_uq import constants as c
from mfbo_uq.kernels.space import Space
from mfbo_uq.models.multi_source.members import (
    OF_KERNEL,
    OF_KNOBS,
    OF_RELATION,
    Gates,
    Hyperprior,
    Members,
    Relations,
)
from mfbo_uq.models.multi_source.mode import Mode
from mfbo_uq.models.multi_source.process import OPEN

_UNIFORM_SD = 12**-0.5  # Of a number from a unit range.
_EACH = 7  # Numbers for each source, besides the direction of a plane.


class Beliefs(NamedTuple):
    """What is expected of each cheap source before the target's results are weighed."""

    related: Tensor  # The chance that it counts.
    sign: Tensor  # 1 or -1: the way in which it is expected to move with the target.
    agrees: Tensor  # The chance that it does.
    weight: Tensor
    same_units: float  # The chance that the target has the units of the source that counts most.


class MemberPrior:
    """Turns `M x size` standard normal numbers into members.

    Args:
        mode: The target's own fit. Some members have a kernel near it.
        cheap: The cheap sources' fits. Some members have a kernel like one of theirs.
        axes: The features that a gate may cut across, in an order that relabelling leaves alone.
    """

    def __init__(
        self,
        space: Space,
        hyperprior: Hyperprior,
        mode: Mode | None,
        cheap: Sequence[Mode],
        beliefs: Beliefs,
        axes: Tensor,
    ) -> None:
        self.space, self.beliefs, self._hyperprior = space, beliefs, hyperprior
        like, self._sources = self._hyperprior.means, len(beliefs.sign)
        kernel = len(space.inputs) + OF_KERNEL
        # The descriptors of one table move together, as a walk could not sort out so many.
        keys = [(each.column, each.is_descriptor) for each in space.inputs]
        keys += [(-1 - i, False) for i in range(len(like) - len(keys))]
        numbers = {key: i for i, key in enumerate(dict.fromkeys(keys))}
        self._tied = torch.tensor([numbers[key] for key in keys], device=like.device)

        # The sampler moves a group of numbers together. Each source has a group too.
        of_kernel, of_relation, of_noise, of_knobs = 0, 1, 2, 3 * bool(space.roles.knobs)
        groups = [of_kernel] * (len(numbers) - len(like) + kernel) + [of_knobs] * OF_KNOBS
        groups += [of_relation] * OF_RELATION
        groups += [of_noise] * (len(numbers) - len(groups))
        groups += [of_kernel, of_relation, of_noise, of_noise]
        first, each = max(groups) + 1, _EACH + space.numbers
        groups += [first + source for source in range(self._sources) for _ in range(each)]
        self.groups = torch.tensor(groups, device=like.device)
        self._widths = [len(numbers), 1, 1, 2, self._sources * each]

        new, near, borrowed = c.KERNEL_ODDS
        odds = [new, *[borrowed / max(len(cheap), 1)] * len(cheap), *[near] * (mode is not None)]
        self._kernel_ends = _ends(like.new_tensor(odds))
        self._centres = like.new_zeros(len(odds), len(like))
        self._spreads = torch.ones_like(self._centres)
        for i, fit in enumerate(cheap, start=1):
            self._centres[i, :kernel] = fit.theta[:kernel]
        if mode is not None:
            own = kernel + OF_KNOBS * hyperprior.fades
            self._centres[-1, :own] = mode.theta[:own]
            self._spreads[-1, :own] = (1 + len(mode.results.y) / (space.dimension + 3)) ** -0.5

        self._gate_ends = _ends(like.new_tensor(c.GATES))
        owner = space.input_of_feature[axes]
        self._axis_ends = _ends(1 / (owner[:, None] == owner).sum(dim=1).to(like))
        self._axes = torch.eye(len(axes), dtype=like.dtype, device=like.device)[axes]
        self._is_level = axes >= space.numbers

    def draws(self, normal: Tensor) -> Tensor:
        """The two numbers with which each member draws its warp and its scale."""
        return normal.split_with_sizes(self._widths, dim=1)[3]

    def __call__(self, normal: Tensor) -> Members:
        shift, kernel, units, _, each = normal.split_with_sizes(self._widths, dim=1)
        kernel = torch.searchsorted(self._kernel_ends, torch.special.ndtr(kernel[:, 0]))
        theta = self._centres[kernel].addcmul(self._spreads[kernel], shift[:, self._tied])
        values = self._hyperprior(theta)
        values = values._replace(discrepancy=values.discrepancy.minimum(values.unexplained))
        if not self._sources:
            return Members(values, None)
        relations = self._relations(each.unflatten(1, (self._sources, -1)), units[:, 0])
        return Members(values, relations)

    def _relations(self, each: Tensor, units: Tensor) -> Relations:
        beliefs = self.beliefs
        on, agrees, kind, axis = torch.special.ndtr(each[..., :4]).movedim(-1, 0).contiguous()
        weight, place, side = each[..., 4:_EACH].unbind(-1)
        on, weight = on < beliefs.related, (weight * c.WEIGHT_SPREAD).exp() * beliefs.weight
        sign = beliefs.sign.where(agrees < beliefs.agrees, -beliefs.sign)
        lead = (weight * (on + 1e-9)).argmax(dim=1, keepdim=True)
        is_same = torch.special.ndtr(units)[:, None] < beliefs.same_units
        if beliefs.same_units < 1:
            is_same &= (sign * on).gather(1, lead) > 0

        kind, sharp = torch.searchsorted(self._gate_ends, kind), c.GATE_SHARPNESS * on.to(each)
        place, side, plane = place * c.GATE_PLACE, side.sign(), each[..., _EACH:]
        normal = plane * ((kind == 2) / plane.norm(dim=-1).clamp_min(1e-12))[..., None]
        if len(self._axes):
            axis, is_axis = torch.searchsorted(self._axis_ends, axis), kind == 1
            normal = torch.nn.functional.pad(normal, (0, len(self._axes) - self.space.numbers))
            normal = normal.addcmul((is_axis * side)[..., None], self._axes[axis])
            # The edge of a level lies halfway to its indicator.
            place = place.where(~(is_axis & self._is_level[axis]), side * math.sqrt(0.125))
        lean = (kind == 3) * side * sign * sharp * _UNIFORM_SD
        bias = (-sharp * place).where(kind > 0, OPEN).where(on, -OPEN)
        step = ((kind > 0) & ~is_same).to(each)
        gates = Gates(normal * sharp[..., None], lean[..., None], bias[..., None], step[..., None])
        units = lead.where(is_same, self._sources)[:, 0]
        return Relations(sign[..., None], weight[..., None], units, gates)


def _ends(odds: Tensor) -> Tensor:
    """The uniform numbers at which each choice gives way to the next."""
    return (odds / odds.sum()).cumsum(dim=0)[:-1]
