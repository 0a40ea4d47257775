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

from mfbo_uq.beliefs.fitting import FLOOR
from mfbo_uq.beliefs.process import Points, Process
from mfbo_uq.beliefs.space import Pair
from mfbo_uq.beliefs.terms import Kernel
from mfbo_uq.tune import T


class Relations(NamedTuple):
    """`count x ...` hypotheses. All but the slopes and the kernel's values are variances."""

    slope: Tensor  # count x S
    slope_doubt: Tensor  # count x S
    bend: Tensor  # count x S
    surplus: Tensor  # count x S: doubt about a source beyond its own fit's, as a multiple of that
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
            weights = [self.slope.square() + self.slope_doubt + self.surplus, self.slope_doubt, self.bend]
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

    Args:
        cheap: Each cheap source's process.
        own: The process of the target's rows alone, if it has any.
        leaning: For each source, the chance that the target rises with it rather than falls.
        sign: For each source, the way that the data lean. It changes no probability.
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
        # δ resembles the target itself, a cheap source, or nothing seen so far.
        known = [*cheap, *[own] * (own is not None)]
        self._shapes = np.array([kernel.prior_mean, *(process.theta[:p] for process in known)])
        self._sizes = np.array([1.0, *(process.size for process in known)])
        odds = (
            [T("oprior", 0.7)]
            + [1 / max(len(cheap), 1)] * len(cheap)
            + [T("oown", 1)] * (own is not None)
        )
        self._shape_odds = np.cumsum(odds) / sum(odds)
        rows = np.array([process.count for process in cheap], dtype=float) ** T("leadp", 2)
        self._lead_odds = np.cumsum(rows) / max(rows.sum(), 1)

    def __call__(self, normal: np.ndarray, like: Tensor) -> Relations:
        S, inputs = self.sources, self.kernel.space.inputs
        single, on, rising, slope, bend, surplus, shift = np.split(normal, np.cumsum(self._widths)[:-1], axis=1)
        units, lead, shape, length, own, offset, noise, alike, scale = single.T[..., None]
        is_lead = np.arange(S) == self._lead_odds.searchsorted(ndtr(lead))
        same = is_lead & (ndtr(units) < self.same_units)
        free = ~same.any(axis=1, keepdims=True)
        on = np.where(free, ndtr(on) < T("on", 0.85), same)
        slope = on * np.exp(T("slsd", 0.5) * slope)
        slope /= np.maximum(slope.sum(axis=1, keepdims=True), 1e-9)
        sign = np.where(free, np.where(ndtr(rising) < self.leaning, 1, -1) * self.sign, 1)
        related = on.any(axis=1, keepdims=True)
        slack = np.where(ndtr(alike) < T("whole", 0.1), 1e-4, 1.0)
        own = np.where(related, slack * np.exp(T("dm", -3) + T("dsd", 2.5) * own), 1.0)

        which = self._shape_odds.searchsorted(ndtr(shape[:, 0]))
        is_own = (which == len(self._shapes) - 1)[:, None] & (self.own is not None)
        width = np.where(which[:, None] == 0, T("jp", 0.8), T("jit", 0.9)) * self.kernel.prior_sd
        theta = self._shapes[which] + width * shift
        theta[:, :inputs] += T("len", 1.8) * length
        quiet = np.exp(T("lnz", -7) + self.kernel.space.is_pool * T("pnz", -4) + 3 * noise) * (1 + own * related)
        if self.own is not None:
            quiet = np.where(is_own & ~related, self.own.noise * np.exp(0.7 * noise), quiet)
        parts = [
            slope * sign,
            (T("sld", 0.3) * slope) ** 2,
            slack * slope**2 * np.exp(T("bend", -4.5) + 2.5 * bend),
            slope**2 * np.exp(T("sur", -1) + T("sursd", 1.5) * surplus),
            own * self._sizes[which, None],
            np.exp(theta),
            np.where(free, 30 * (1 + own), own * np.exp(2 * offset)),
            quiet + FLOOR * (1 + own),
            same,
            np.exp(scale),
        ]
        widths = [part.shape[1] for part in parts]
        return Relations(*like.new_tensor(np.hstack(parts)).split(widths, dim=1))
