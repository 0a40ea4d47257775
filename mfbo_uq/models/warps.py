"""Rising maps from an outcome's units to those in which it is Gaussian."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo_uq import constants

_LOG = 1e-9  # The power that stands for a logarithm.


class Warps(NamedTuple):
    """`count x 1` maps. Each is a power from `anchor` to `reach` scales away, and a line beyond.

    A positive `scale` compresses high values, and a negative one low values. The straight ends
    keep a prediction from being cut off at the best result, or exploding past the worst.
    """

    anchor: Tensor
    scale: Tensor
    power: Tensor
    reach: Tensor
    shift: Tensor
    spread: Tensor
    low: float = -math.inf  # The outcome's range, which `inverse` never leaves.
    high: float = math.inf

    def take(self, index: Tensor | slice) -> "Warps":
        return Warps._make([*(part[index] for part in self[:6]), self.low, self.high])

    def join(self, *others: "Warps") -> "Warps":
        parts = zip(*(warps[:6] for warps in (self, *others)), strict=True)
        return Warps._make([*map(torch.cat, parts), self.low, self.high])

    def _bend(self, z: Tensor) -> Tensor:
        return (self.power * z.log1p()).expm1() / self.power

    def forward(self, y: Tensor) -> Tensor:
        z = (y - self.anchor) / self.scale
        inside = z.clamp_min(0).minimum(self.reach)
        bent = self._bend(inside) + (z - inside) * (1 + inside) ** (self.power - 1)
        return (bent * self.scale.sign() - self.shift) / self.spread

    def inverse(self, t: Tensor) -> Tensor:
        bent = (t * self.spread + self.shift) * self.scale.sign()
        part = bent.clamp_min(0).minimum(self._bend(self.reach))
        inside = ((self.power * part).log1p() / self.power).expm1()
        z = inside + (bent - part) * (1 + inside) ** (1 - self.power)
        return (self.anchor + self.scale * z).clamp(self.low, self.high)

    def log_slope(self, y: Tensor) -> Tensor:
        inside = ((y - self.anchor) / self.scale).clamp_min(0).minimum(self.reach)
        return (self.power - 1) * inside.log1p() - (self.scale.abs() * self.spread).log()

    def standardised(self, y: Tensor) -> "Warps":
        """The same bends, giving these values a mean of 0 and, if they vary, an sd of 1."""
        t = self.forward(y)
        sd = t.std(dim=-1, correction=0, keepdim=True)
        return self._replace(
            shift=self.shift + self.spread * t.mean(dim=-1, keepdim=True),
            spread=self.spread * sd.where(sd > 1e-9, 1.0),
        )


def spread_of(y: Tensor, otherwise: float | None = None) -> float:
    """The values' range or, if they are all equal, `otherwise` or their size."""
    low, high = (float(end) for end in y.aminmax())
    size = max(abs(low), abs(high))
    return high - low if high - low > 1e-13 * size else otherwise or size or 1.0


def warps_for(y: Tensor, *, bend: bool = True, spread: float | None = None) -> tuple[Warps, Tensor]:
    """The maps worth trying on these values, and their log prior. The first is a line."""
    low, middle, high = y.quantile(y.new_tensor([0, 0.5, 1])).tolist()
    span = spread_of(y, spread)
    table = [(low, span, 1.0)]
    # A bend would earn its evidence by stretching equal results apart, which it cannot do.
    ties = max(int((y == low).sum()), int((y == high).sum()))
    if bend and len(y) >= 4 and high - low == span and ties < max(constants.TIES * len(y), 3):
        # The longer tail comes first, so that negating an outcome mirrors all that follows.
        for anchor, side in sorted([(low, 1), (high, -1)], key=lambda end: abs(middle - end[0])):
            reach = side * (abs(middle - anchor) or span / 100)
            table += [(anchor, share * reach, power or _LOG) for power, share in constants.BENDS]
    anchor, scale, power = y.new_tensor(table).T[..., None]
    odds = y.new_tensor([1.0] + [constants.BEND_ODDS] * (len(table) - 1))
    warps = Warps(
        anchor,
        scale,
        power,
        span / scale.abs(),
        torch.zeros_like(scale),
        torch.ones_like(scale),
    )
    return warps.standardised(y), (odds / odds.sum()).log()


def rounded(t: Tensor) -> Tensor:
    """A fit magnifies round-off. Dropping it makes the fit the same in any units."""
    return (t * 2**30).round() / 2**30
