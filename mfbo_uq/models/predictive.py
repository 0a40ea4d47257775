"""What both models offer to acquisition functions and to the analysis.

A model is an even mixture of *members*. Each is a Gaussian process in its own units, which a warp
maps to the outcome's. `LMGP` has one member.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from mfbo_uq.models.conditional import Conditional, Points, cholesky

Z95 = 1.959964
MIN_VARIANCE = 1e-14
_BISECTIONS = 14
_ENTRIES = 1_000_000  # Members times runs times designs that are predicted at a time.


class Warp(Protocol):
    """Each member's rising map from the outcome's units to its own."""

    def forward(self, y: Tensor) -> Tensor: ...
    def inverse(self, t: Tensor) -> Tensor: ...
    def log_slope(self, y: Tensor) -> Tensor: ...


def normal_cdf(z: Tensor) -> Tensor:
    """Unlike torch's `ndtr`, it keeps its precision in the lower tail."""
    return (z * -math.sqrt(0.5)).erfc() / 2


def softened(z: Tensor) -> Tensor:
    """Below -8, z falls slowly. So nothing underflows, and hopeless designs keep their order."""
    return z.clamp_min(-8) - (-8 - z).clamp_min(0).log1p().clamp_max(20)


class Marginals(NamedTuple):
    """`members x n` moments, in each member's own units."""

    mean: Tensor
    variance: Tensor
    warp: Warp

    def take(self, index: Tensor | slice) -> "Marginals":
        return Marginals(self.mean[:, index], self.variance[:, index], self.warp)

    def medians(self) -> Tensor:
        return self.warp.inverse(self.mean)

    def centre(self) -> Tensor:
        """A quick estimate of the median. Under a warp, a mean would be ruled by the far tail."""
        return self.medians().mean(dim=0)

    def above(self, y: Tensor, side: int = 1) -> Tensor:
        """`members x n`: the chance that the outcome is above `y` or, on side -1, below it."""
        return normal_cdf(
            softened(side * (self.mean - self.warp.forward(y)) / self.variance.sqrt())
        )

    def chance(self, lower: float = -math.inf, upper: float = math.inf) -> Tensor:
        """`members x n`: the chance that the outcome is within the limits."""
        ends = [(end, side) for end, side in ((lower, 1), (upper, -1)) if math.isfinite(end)]
        inside = [self.above(self.mean.new_full((1, 1), end), side) for end, side in ends]
        if len(inside) < 2:
            return inside[0] if inside else torch.ones_like(self.mean)
        return (inside[0] + inside[1] - 1).maximum(1e-6 * inside[0] * inside[1])

    def quantile(self, z: float) -> Tensor:
        """The value of the mixture that has the same chance below it as a normal `z` has."""
        sd = self.variance.sqrt()
        each = self.warp.inverse(self.mean + z * sd)
        wanted = (1 + math.erf(z / math.sqrt(2))) / 2

        def excess(y: Tensor) -> Tensor:
            return normal_cdf((self.warp.forward(y) - self.mean) / sd).mean(dim=0) - wanted

        # The members' own quantiles bracket it, however far apart they lie.
        each = each.sort(dim=0).values
        place = torch.zeros_like(each[:1], dtype=torch.long)
        for power in reversed(range((len(each) - 1).bit_length())):
            further = (place + 2**power).clamp_max(len(each) - 1)
            place = further.where(excess(each.gather(0, further)) < 0, place)
        low, high = (each.gather(0, (place + i).clamp_max(len(each) - 1))[0] for i in (0, 1))
        for _ in range(_BISECTIONS if len(each) > 1 else 0):
            middle = (low + high) / 2
            under = excess(middle) < 0
            low, high = middle.where(under, low), high.where(under, middle)
        return (low + high) / 2


class Predictive(ABC):
    """One outcome, at `n x width` rows. Moments have the members first.

    A *level* is a source's index, where the target's stands for its runs with every knob at its
    target. Its runs with a knob turned down are one more level, numbered `sources`.
    """

    process: Conditional
    members: int
    source_feature: int
    target: int
    sources: int
    knobs: Mapping[int, float]

    @abstractmethod
    def at(self, X: Tensor, level: int, like: Points | None = None) -> Points:
        """These designs at a level. `like` may hold the same rows at another, to save work."""

    @abstractmethod
    def warp(self, level: int) -> Warp: ...

    @abstractmethod
    def noise(self, level: int) -> Tensor:
        """`members x 1`: the variance of a new run's noise, in the members' units."""

    @abstractmethod
    def expecting(self, X: Tensor, z: Tensor) -> "Predictive":
        """Once these runs are back: cheap ones as expected, the target's `members x n` sds off."""

    @abstractmethod
    def held_out(self) -> tuple[Tensor, Marginals]:
        """The target's results, and each one's prediction, with noise, from all other rows."""

    def shared_warp(self) -> Warp:
        """The target's, which is one for all members if it has no results."""
        return self.warp(self.target)

    def has(self, level: int) -> bool:
        """Whether a run of this level would give the outcome."""
        return True

    def covariance(self, a: Points, b: Points) -> Tensor:
        return self.process.covariance(a, b)

    def paired(self, a: Points, b: Points) -> Tensor:
        return self.process.paired(a, b)

    def levels(self, X: Tensor) -> Tensor:
        return levels_of(X, self.source_feature, self.target, self.sources, self.knobs)

    def moments(self, points: Points, level: int) -> Marginals:
        variance = self.paired(points, points).clamp_min(MIN_VARIANCE)
        return Marginals(points.mean, variance, self.warp(level))

    @property
    def chunk(self) -> int:
        """How many designs to predict at a time."""
        entries = self.members * max(self.process.size, 1)
        on_cpu = self.noise(self.target).device.type == "cpu"  # A GPU needs large batches.
        return min(max(_ENTRIES // entries, 64), 4096) * (1 if on_cpu else 16)

    def marginals(self, X: Tensor, level: int | None = None) -> Marginals:
        """Of any number of designs, at the target unless a level is named."""
        level = self.target if level is None else level
        parts = [self.moments(self.at(part, level), level) for part in X.split(self.chunk)]
        means, variances, warps = zip(*parts, strict=True)
        return Marginals(torch.cat(means, dim=1), torch.cat(variances, dim=1), warps[0])

    def sample(self, X: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """`count x n` joint draws of the target at these designs, from each member in turn."""
        points = self.at(X, self.target)
        factor = cholesky(
            self.covariance(points, points) + torch.diag(X.new_full(X.shape[:1], 1e-10))
        )
        shape = (self.members, math.ceil(count / self.members), len(X))
        normal = torch.randn(shape, generator=generator, dtype=X.dtype, device="cpu").to(X.device)
        t = points.mean[:, None] + normal @ factor.mT
        y = self.warp(self.target).inverse(t.flatten(1)).view(shape)
        return y.transpose(0, 1).reshape(-1, len(X))[:count]


def levels_of(
    X: Tensor, source_feature: int, target: int, sources: int, knobs: Mapping[int, float]
) -> Tensor:
    level = X[..., source_feature].detach().round().long()
    for column, setting in knobs.items():
        level = level.masked_fill((level == target) & (X[..., column] != setting), sources)
    return level


def with_columns(X: Tensor, values: Mapping[int, float]) -> Tensor:
    """A copy with some columns set."""
    X = X.clone()
    for column, value in values.items():
        X[..., column] = value
    return X
