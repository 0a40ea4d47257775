"""What both models offer to acquisition functions and to the analysis.

A model is an even mixture of *members*. Each is a Gaussian process in its own units, which a warp
maps to the outcome's. `LMGP` has one member.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo_uq.models.conditional import Conditional, Points, cholesky
from mfbo_uq.models.warps import Bounded, Warp

Z95 = 1.959964
MIN_VARIANCE = 1e-14
PENDING_NOISE = (1e-9, 1e-5)  # Pending runs count as all but exact, so that a batch spreads.
_BISECTIONS = 14
_ENTRIES = 1_000_000  # Members times runs times designs that are predicted at a time.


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
        """`members x n`: the chance that the outcome is at least `y` or, on side -1, at most."""
        z = side * (self.mean - self.warp.forward(y)) / self.variance.sqrt()
        if isinstance(self.warp, Bounded):
            near, far = sorted([side * self.warp.low, side * self.warp.high])
            z = z.where(side * y > near, 40.0).where(side * y <= far, -1e9)
        return normal_cdf(softened(z))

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
        each = self.warp.inverse(self.mean + z * sd).sort(dim=-2).values
        wanted, last = (1 + math.erf(z / math.sqrt(2))) / 2, each.shape[-2] - 1

        def is_under(y: Tensor) -> Tensor:
            below = normal_cdf((self.warp.forward(y) - self.mean) / sd)
            return below.mean(dim=-2, keepdim=True) < wanted

        # The members' own quantiles bracket it, however far apart they lie.
        place = torch.zeros_like(each[..., :1, :], dtype=torch.long)
        for power in reversed(range(last.bit_length())):
            further = (place + 2**power).clamp_max(last)
            place = further.where(is_under(each.gather(-2, further)), place)
        low, high = (each.gather(-2, (place + i).clamp_max(last)) for i in (0, 1))
        for _ in range(_BISECTIONS if last else 0):
            middle = (low + high) / 2
            under = is_under(middle)
            low, high = middle.where(under, low), high.where(under, middle)
        return ((low + high) / 2).squeeze(-2)


class Predictive(ABC):
    """One outcome, at `n x width` rows. Moments have the members first."""

    process: Conditional
    members: int
    source_feature: int
    target: int
    knobs: Mapping[int, float]  # By column, the target's setting.

    @abstractmethod
    def at(self, X: Tensor, source: int | None = None, like: Points | None = None) -> Points:
        """These rows, or their designs and knobs on another source.

        `like` may hold the same designs at the target, to save work.
        """

    @abstractmethod
    def warp(self, source: int) -> Warp: ...

    @abstractmethod
    def noise(self, source: int) -> Tensor:
        """`members x 1`: the variance of a new run's noise, in the members' units."""

    @abstractmethod
    def noise_at(self, X: Tensor) -> Tensor:
        """The same for each of these runs."""

    @abstractmethod
    def expecting(self, X: Tensor, z: Tensor) -> "Predictive":
        """Once these runs are back, with each result `members x n` sds from its mean."""

    @abstractmethod
    def held_out(self) -> tuple[Tensor, Marginals]:
        """The target's results, and each one's prediction, with noise, from all other rows."""

    def shared_warp(self) -> Warp:
        """The target's, which is one for all members if it has no results."""
        return self.warp(self.target)

    def has(self, source: int) -> bool:
        """Whether a run of this source would give the outcome."""
        return True

    def covariance(self, a: Points, b: Points) -> Tensor:
        return self.process.covariance(a, b)

    def paired(self, a: Points, b: Points) -> Tensor:
        return self.process.paired(a, b)

    def sources(self, X: Tensor) -> Tensor:
        return X[..., self.source_feature].detach().round().long()

    def is_target(self, X: Tensor) -> Tensor:
        """Which runs are of the target source, with every knob at its target."""
        found = self.sources(X) == self.target
        for column, setting in self.knobs.items():
            found = found & (X[..., column] == setting)
        return found

    def truth(self, X: Tensor) -> Points:
        """These designs on the target source, with every knob at its target."""
        return self.at(with_columns(X, self.knobs) if self.knobs else X, self.target)

    def moments(self, points: Points, source: int | None = None) -> Marginals:
        variance = self.paired(points, points).clamp_min(MIN_VARIANCE)
        return Marginals(
            points.mean, variance, self.warp(self.target if source is None else source)
        )

    @property
    def chunk(self) -> int:
        """How many designs to predict at a time."""
        entries = self.members * max(self.process.size, 1)
        on_cpu = self.noise(self.target).device.type == "cpu"  # A GPU needs large batches.
        return min(max(_ENTRIES // entries, 64), 4096) * (1 if on_cpu else 16)

    def marginals(self, X: Tensor, source: int | None = None) -> Marginals:
        """Of any number of designs: the truth, or else a named source with the rows' knobs."""
        each = (
            self.truth(x) if source is None else self.at(x, source) for x in X.split(self.chunk)
        )
        means, variances, warps = zip(*(self.moments(p, source) for p in each), strict=True)
        return Marginals(torch.cat(means, dim=1), torch.cat(variances, dim=1), warps[0])

    def of_parts(self, X: Tensor) -> Marginals:
        """Of one part made to each design, which only scatter sets apart from the design."""
        return self.marginals(X)

    def sample(self, X: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """`count x n` joint draws of the target at these designs, from each member in turn."""
        points = self.truth(X)
        factor = cholesky(
            self.covariance(points, points) + torch.diag(X.new_full(X.shape[:1], 1e-10))
        )
        shape = (self.members, math.ceil(count / self.members), len(X))
        normal = torch.randn(shape, generator=generator, dtype=X.dtype, device="cpu").to(X.device)
        t = points.mean[:, None] + normal @ factor.mT
        y = self.warp(self.target).inverse(t.flatten(1)).view(shape)
        return y.transpose(0, 1).reshape(-1, len(X))[:count]


def with_columns(X: Tensor, values: Mapping[int, float]) -> Tensor:
    """A copy with some columns set."""
    X = X.clone()
    for column, value in values.items():
        X[..., column] = value
    return X
