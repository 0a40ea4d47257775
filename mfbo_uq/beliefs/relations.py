"""Hypotheses of how the target follows the cheap sources, and their prior.

In a hypothesis's units, the target is

    offset + Σ_s (slope_s c_s(x) + bend_s(c_s(x))) + δ(x) + noise,

where c_s is a cheap source's process and δ is the target's own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from mfbo_uq.beliefs.fitting import FLOOR, noise_prior
from mfbo_uq.beliefs.process import Points, Process
from mfbo_uq.beliefs.space import Pair
from mfbo_uq.beliefs.terms import Kernel

_RELATED = 0.85  # The chance that a source tells anything of the target.
_WHOLLY = (
    0.1  # The chance that the target is a line in its sources, with next to nothing left over.
)


class Relations(NamedTuple):
    """`count x ...` hypotheses. All but the slopes and the kernel's values are variances."""

    slope: Tensor  # count x S
    slope_doubt: Tensor  # count x S
    bend: Tensor  # count x S
    inflation: Tensor  # count x S: a factor on the variance of a source, whose one fit is too sure
    own: Tensor  # count x 1: the size of δ
    values: Tensor  # count x p: δ's kernel
    offset: Tensor  # count x 1
    noise: Tensor  # count x 1
    same_units: Tensor  # count x S: 1 for the source, if any, whose units the target shares
    scale: Tensor  # count x 1: of the target's results, where a stated noise must fix it

    def take(self, index: Tensor | slice) -> "Relations":
        return Relations(*(part[index] for part in self))

    def mean(self, points: Sequence[Points]) -> Tensor | float:
        return self.slope @ torch.stack([p.mean for p in points]) if points else 0.0

    def covariance(self, kernel: Kernel, pair: Pair, parts: Tensor | None) -> Tensor:
        """`count x n x m`, from the `shared_parts` of the same rows."""
        K = kernel(pair, self.values)[0].mul_(self.own[..., None]).add_(self.offset[..., None])
        if parts is not None:
            weights = [
                (self.slope.square() + self.slope_doubt) * self.inflation,
                self.slope_doubt,
                self.bend,
            ]
            K.view(len(K), -1).addmm_(torch.cat(weights, dim=1), parts.flatten(1))
        return K


def shared_parts(
    covariances: Sequence[Tensor], a: Sequence[Points], b: Sequence[Points] | None
) -> Tensor | None:
    """`3S x n x m`: what the cheap sources add to a covariance. Without `b`, just its diagonal."""
    if not a:
        return None
    left = torch.stack([p.mean for p in a])[..., None]
    right = left if b is None else torch.stack([p.mean for p in b])[:, None]
    curve = (left - right).square_().mul_(-0.25).clamp_min_(-80).exp_()
    return torch.cat([torch.stack(list(covariances)), left * right, curve])


class Prior:
    """Turns `count x size` standard normal numbers into hypotheses.

    Sizes are log-normal and broad, in units in which each source has a variance of 1.

    Args:
        cheap: Each cheap source's process.
        own: The process of the target's rows alone, if it has any.
        leaning: The chance that a slope has the sign in `sign`.
        sign: For each source, 1 or -1.
        same_units: The chance that the target is one of the sources, in its units, plus δ.
    """

    def __init__(
        self, kernel: Kernel, cheap: Sequence[Process], own: Process | None,
        leaning: float, sign: np.ndarray, same_units: float,
    ) -> None:  # fmt: skip
        self.kernel, self.own, self.sources = kernel, own, len(cheap)
        self.leaning, self.sign, self.same_units = leaning, sign, same_units
        p = len(kernel.prior_mean)
        self._widths = [9, *[len(cheap)] * 5, p]
        self.size = sum(self._widths)
        # δ resembles nothing seen so far, a cheap source, or the target itself.
        known = [*cheap] if own is None else [*cheap, own]
        self._shapes = np.array([kernel.prior_mean, *(process.theta[:p] for process in known)])
        self._sizes = np.array([1.0, *(process.size for process in known)])
        odds = [0.7] + [1 / max(len(cheap), 1)] * len(cheap) + [1] * (own is not None)
        self._shape_odds = np.cumsum(odds) / sum(odds)
        # The units to share are most likely those of the source with the most results.
        rows = np.array([process.count for process in cheap], dtype=float) ** 2
        self._lead_odds = np.cumsum(rows) / max(rows.sum(), 1)

    def __call__(self, normal: np.ndarray, like: Tensor) -> Relations:
        single, on, rising, slope, bend, surplus, shift = np.split(
            normal, np.cumsum(self._widths)[:-1], axis=1
        )
        units, lead, shape, length, own, offset, noise, whole, scale = single.T[..., None]
        is_lead = np.arange(self.sources) == self._lead_odds.searchsorted(ndtr(lead))
        same = is_lead & (ndtr(units) < self.same_units)
        free = ~same.any(axis=1, keepdims=True)
        on = np.where(free, ndtr(on) < _RELATED, same)
        slope = on * np.exp(0.5 * slope)
        slope /= np.maximum(slope.sum(axis=1, keepdims=True), 1e-9)
        sign = np.where(free, np.where(ndtr(rising) < self.leaning, 1, -1) * self.sign, 1)
        related, slack = on.any(axis=1, keepdims=True), np.where(ndtr(whole) < _WHOLLY, 1e-4, 1.0)
        own = np.where(related, slack * np.exp(-3 + 2.5 * own), 1.0)

        which = self._shape_odds.searchsorted(ndtr(shape[:, 0]))
        theta = self._shapes[which] + 0.9 * self.kernel.prior_sd * shift
        theta[:, : self.kernel.space.inputs] += 1.8 * length
        centre, width = noise_prior(self.kernel.space)
        quiet = np.exp(centre + width * noise) * (1 + own * related)
        if self.own is not None:
            is_own = (which == len(self._shapes) - 1)[:, None] & ~related
            quiet = np.where(is_own, self.own.noise * np.exp(0.7 * noise), quiet)
        parts = {
            "slope": slope * sign,
            "slope_doubt": (0.3 * slope) ** 2,
            "bend": slack * slope**2 * np.exp(-4.5 + 2.5 * bend),
            "inflation": 1 + np.exp(-1 + 1.5 * surplus),
            "own": own * self._sizes[which, None],
            "values": np.exp(theta),
            "offset": np.where(free, 30 * (1 + own), own * np.exp(2 * offset)),
            "noise": quiet + FLOOR * (1 + own),
            "same_units": same,
            "scale": np.exp(scale),
        }
        # One array, as each copy to a GPU costs far more than its size.
        joined = like.new_tensor(np.hstack([*parts.values()]))
        split = joined.split([part.shape[1] for part in parts.values()], dim=1)
        return Relations(**dict(zip(parts, split, strict=True)))
