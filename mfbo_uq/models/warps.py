"""Rising maps from an outcome's units to those in which it is Gaussian."""

import math
from typing import NamedTuple, Protocol

import torch
from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor

from mfbo_uq import constants

_TIES = 0.2  # With this share of results at one extreme, it is a floor and not a tail.


class Warp(Protocol):
    """Each member's rising map from the outcome's units to its own."""

    def forward(self, y: Tensor) -> Tensor: ...
    def inverse(self, t: Tensor) -> Tensor: ...
    def log_slope(self, y: Tensor) -> Tensor: ...


class LogWarps(NamedTuple):
    """`count x 1` maps: a logarithm from `anchor` to `reach` scales away, and a line beyond.

    A positive `scale` compresses high values, and a negative one low values. The straight ends
    keep a prediction from being cut off at the best result, or exploding past the worst.
    """

    anchor: Tensor
    scale: Tensor
    reach: Tensor
    shift: Tensor
    spread: Tensor

    def take(self, index: Tensor | slice) -> "LogWarps":
        return LogWarps(*(part[index] for part in self))

    def join(self, *others: "LogWarps") -> "LogWarps":
        return LogWarps(*map(torch.cat, zip(self, *others, strict=True))) if others else self

    def rescaled(self, centre: Tensor | float, sd: Tensor) -> "LogWarps":
        """The maps that give (t - centre) / sd where these give t."""
        return self._replace(shift=self.shift + self.spread * centre, spread=self.spread * sd)

    def forward(self, y: Tensor) -> Tensor:
        z = (y - self.anchor) / self.scale
        inside = z.clamp_min(0).minimum(self.reach)
        bent = inside.log1p() + (z - inside) / (1 + inside)
        return (bent * self.scale.sign() - self.shift) / self.spread

    def inverse(self, t: Tensor) -> Tensor:
        bent = self.shift.addcmul(t, self.spread) * self.scale.sign()
        part = bent.clamp_min(0).minimum(self.reach.log1p())
        inside = part.expm1()
        return self.anchor + self.scale * inside.addcmul(bent - part, 1 + inside)

    def log_slope(self, y: Tensor) -> Tensor:
        inside = ((y - self.anchor) / self.scale).clamp_min(0).minimum(self.reach)
        return -(inside.log1p() + (self.scale.abs() * self.spread).log())


class Transformed(NamedTuple):
    """One of BoTorch's outcome transforms at the rows `X`, and then any other warp."""

    transform: OutcomeTransform
    X: Tensor
    then: Warp | None = None

    def _applied(self, name: str, values: Tensor) -> Tensor:
        values, X = torch.broadcast_tensors(values[..., None], self.X)
        flat = values[..., :1].reshape(-1, 1)
        found, _ = getattr(self.transform, name)(flat, X=X.reshape(-1, X.shape[-1]))
        result: Tensor = found.view(values.shape[:-1])
        return result

    def _inner(self, y: Tensor) -> Tensor:
        t = self._applied("forward", y)
        # A value that a logarithm cannot take lies beyond all that it can.
        side = (y - self._applied("untransform", y.new_zeros(1))).sign()
        return t.where(t.isfinite(), 1e6 * side)

    def forward(self, y: Tensor) -> Tensor:
        return self._inner(y) if self.then is None else self.then.forward(self._inner(y))

    def inverse(self, t: Tensor) -> Tensor:
        return self._applied("untransform", t if self.then is None else self.then.inverse(t))

    def log_slope(self, y: Tensor) -> Tensor:
        t = self._inner(y).clamp(-300, 300)
        rise = self._applied("untransform", t + 1e-3) - self._applied("untransform", t - 1e-3)
        slope = -(rise / 2e-3).log()
        return slope if self.then is None else slope + self.then.log_slope(self._inner(y))


class Bounded(NamedTuple):
    """A warp of an outcome with a known range. What would lie beyond an end lies at it."""

    inner: Warp
    low: float
    high: float

    def forward(self, y: Tensor) -> Tensor:
        return self.inner.forward(y)

    def inverse(self, t: Tensor) -> Tensor:
        return self.inner.inverse(t).clamp(self.low, self.high)

    def log_slope(self, y: Tensor) -> Tensor:
        return self.inner.log_slope(y)


def spread_of(y: Tensor, otherwise: float | None = None) -> float:
    """The values' range or, if they are all equal, `otherwise` or their size."""
    low, high = (float(end) for end in y.aminmax())
    size = max(abs(low), abs(high))
    return high - low if high - low > 1e-13 * size else otherwise or size or 1.0


def warps_for(y: Tensor, *, bend: bool, spread: float | None = None) -> tuple[LogWarps, Tensor]:
    """The standardising maps worth trying on these values, a line first, and their log prior."""
    values = y.sort().values.tolist()
    low, high, n = values[0], values[-1], len(values)
    middle, span = (values[n // 2] + values[(n - 1) // 2]) / 2, spread_of(y, spread)
    table = [(low, span, 0.0, 0.0, 1.0)]
    # A bend would earn its evidence by stretching equal results apart, which it cannot do.
    ties = max(values.count(low), values.count(high))
    if bend and n >= 4 and high - low == span and ties < max(_TIES * n, 3):
        # The longer tail comes first, so that negating an outcome mirrors all that follows.
        for anchor, side in sorted([(low, 1), (high, -1)], key=lambda end: abs(middle - end[0])):
            scales = [share * (abs(middle - anchor) or span / 100) for share in constants.BENDS]
            table += [(anchor, side * scale, span / scale, 0.0, 1.0) for scale in scales]
    warps = LogWarps(*y.new_tensor(table).T[..., None])
    sd, centre = torch.std_mean(warps.forward(y), dim=-1, correction=0, keepdim=True)
    odds = [1.0] + [constants.BEND_ODDS] * (len(table) - 1)
    log_prior = y.new_tensor([math.log(each / sum(odds)) for each in odds])
    return warps.rescaled(centre, sd.where(sd > 1e-9, 1.0)), log_prior


def rounded(t: Tensor) -> Tensor:
    """A fit magnifies round-off. Dropping it makes the fit the same in any units."""
    return (t * 2**30).round() / 2**30
