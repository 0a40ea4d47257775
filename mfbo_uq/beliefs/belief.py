"""What every model of an outcome offers to the search and to the analysis."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

Z95 = 1.959964
FREEDOM = 4


class Units(Protocol):
    """Each member's rising map from the outcome's units to those in which it is Gaussian."""

    def forward(self, y: Tensor) -> Tensor: ...
    def inverse(self, t: Tensor) -> Tensor: ...
    def log_slope(self, y: Tensor) -> Tensor: ...


class Forecast(NamedTuple):
    """An even mixture: `members x n` moments, in each member's own units.

    The search takes the members as Gaussian. Quantiles have Student's tails, with `freedom`.
    """

    mean: Tensor
    variance: Tensor
    units: Units
    freedom: float = 1e12

    def medians(self) -> Tensor:
        return self.units.inverse(self.mean)

    def centre(self) -> Tensor:
        """The estimate that users see. Under a warp, a true mean would be ruled by the far tail."""
        return self.medians().mean(dim=0)

    @property
    def _wallace(self) -> float:
        """For Wallace's approximate map from Student's t to a normal; torch has no t CDF."""
        return (8 * self.freedom + 1) / (8 * self.freedom + 3)

    def below(self, y: Tensor) -> Tensor:
        """Each member's chance that the outcome is below `y`."""
        sd = self.variance.clamp_min(1e-30).sqrt()
        t, freedom = (self.mean - self.units.forward(y)) / sd, self.freedom
        z = t.sign() * (freedom * (t * t / freedom).log1p()).sqrt() * self._wallace
        chance: Tensor = torch.special.erfc(z * 0.5**0.5) / 2
        return chance

    def quantile(self, z: float) -> Tensor:
        """The value that has the same chance below it as `z` has for a standard normal."""
        t = math.sqrt(self.freedom * math.expm1((z / self._wallace) ** 2 / self.freedom))
        each = self.units.inverse(self.mean + math.copysign(t, z) * self.variance.sqrt())
        low, high = each.aminmax(dim=0)
        wanted = torch.special.ndtr(low.new_tensor(z))
        for _ in range(40 if len(each) > 1 else 0):
            middle = (low + high) / 2
            under = self.below(middle).mean(dim=0) < wanted
            low, high = middle.where(under, low), high.where(under, middle)
        return (low + high) / 2


# Given the designs as runs on a source: how much of the target's variance each run would remove.
Reveals = Callable[[Tensor, int], Tensor]


class Belief(Protocol):
    """One outcome. `X` holds `n x width` encoded runs, whose last column is the source."""

    noise: Tensor  # members x 1: the variance of a target run's noise

    def at(self, X: Tensor) -> tuple[Forecast, Reveals]:
        """The truth at these designs: the target, with every knob at its target."""

    def of_runs(self, X: Tensor, source: int) -> Forecast:
        """What these runs would give on a source, without noise."""

    def given(self, X: Tensor) -> "Belief":
        """The belief once these runs have come out as expected."""

    def sample(self, X: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """About `count` joint draws of the truth at these designs; see `draws`."""

    def held_out(self) -> tuple[Tensor, Forecast]:
        """The results that it was fitted to, and each one's forecast from all other rows."""

    def noise_std(self, source: int) -> float:
        """In the outcome's units, at a typical result."""

    def correlation(self, X: Tensor, source: int) -> float:
        """Of a source with the target over these designs. Doubt about either lowers it."""


def draws(mean: Tensor, covariance: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """`members x count x n` draws from Student processes, whose covariances may be singular.

    The draws decide when to stop, which hangs on the far tails, where a Gaussian is too thin.
    """
    factor, failed = torch.linalg.cholesky_ex(
        covariance + torch.diag_embed(1e-6 * covariance.diagonal(dim1=1, dim2=2) + 1e-10)
    )
    for member in failed.nonzero()[:, 0]:
        values, vectors = torch.linalg.eigh(covariance[member])
        factor[member] = vectors * values.clamp_min(0).sqrt()
    normal = mean.new_tensor(rng.standard_normal((len(mean), count, mean.shape[1])))
    normal *= mean.new_tensor(FREEDOM / rng.chisquare(FREEDOM, (len(mean), count, 1))).sqrt()
    found: Tensor = mean[:, None] + normal @ factor.mT
    return found


def expected_correlation(means: Tensor, doubts: Tensor) -> float:
    """From `2 x n` means and their `2 x n x 2 x n` covariance."""
    centred = means - means.mean(dim=1, keepdim=True)
    doubt = doubts.diagonal(dim1=1, dim2=3).mean(dim=-1) - doubts.mean(dim=(1, 3))
    spread = centred @ centred.T / means.shape[1] + doubt
    return float((spread[0, 1] / (spread[0, 0] * spread[1, 1]).sqrt()).nan_to_num().clamp(-1, 1))
