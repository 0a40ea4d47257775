"""Results that are likelier to be accidents than to come from the process."""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.models.warps import spread_of

_GAP = 3.0  # A result this many times further out than the next gets a second fit.
_PEAK_WIDTH = 0.02  # Of each input's range.


class Explanation(Protocol):
    @property
    def evidence(self) -> float:
        """The log density of the values that it was fitted to, in their own units."""

    def held_out_density(self) -> Tensor: ...


E = TypeVar("E", bound=Explanation)


def accident_density(y: Tensor) -> Tensor:
    """The log density of each value as an accident. Its tails are heavier than any power's."""
    distance = (y - y.quantile(0.5)).abs()
    typical = float(distance.quantile(0.75, interpolation="lower")) or spread_of(y)
    far = (distance / typical).log1p()
    return math.log(constants.OUTLIER_CHANCE / (2 * typical)) - far - 2 * far.log1p()


def student_density(error: Tensor, variance: Tensor) -> Tensor:
    """With four degrees of freedom, since no fitted process is as Gaussian as it believes."""
    return math.log(3 / 8) - variance.log() / 2 - 2.5 * (error * error / (4 * variance)).log1p()


def beyond_gap(y: Tensor) -> Tensor:
    """The few values, if any, that lie far beyond all the others."""
    distance, order = (y - y.quantile(0.5)).abs().sort()
    first = len(y) - int(constants.OUTLIER_SHARE * len(y))
    inner, outer = distance[first - 1 : -1], distance[first:]
    jumps = ((outer > _GAP * inner) & (inner > 0)).nonzero()
    far = torch.zeros_like(y, dtype=torch.bool)
    return far.index_fill_(0, order[first + int(jumps[0]) :], True) if len(jumps) else far


def is_code(y: Tensor, others: Tensor) -> Tensor:
    """Which values look like a spreadsheet's mark for a missing result, such as -999 or 1e6."""
    size = y.abs()
    is_round = (torch.stack([size, size + 1]).log10().add(1e-9).frac() < 2e-9).any(dim=0)
    has_other_sign = (y[:, None] * others < 0).all(dim=1)
    return is_round & (size >= torch.where(has_other_sign, 99, 999))


def believable(y: Tensor, doubted: Tensor, height: float) -> Tensor:
    """The doubted results that are no code, and within `height` ranges of the others."""
    if doubted.all() or not doubted.any():
        return doubted
    others = y[~doubted]
    is_near = (y - y.clamp(*others.aminmax())).abs() <= height * spread_of(others)
    return doubted & is_near & ~is_code(y, others)


def peaks(places: Tensor | None, y: Tensor, doubted: Tensor) -> Tensor:
    """The doubted results that may be a sharp peak: they are high, with no low run beside."""
    high = doubted & (y > y.quantile(0.5))
    if places is None or doubted.all() or not high.any():
        return high
    apart = torch.cdist(places, places[~doubted]).amin(dim=1)
    return high & (apart > _PEAK_WIDTH * math.sqrt(places.shape[1]))


def explain(
    y: Tensor, fit: Callable[[Tensor], E], spared: Callable[[Tensor], Tensor]
) -> tuple[E, Tensor]:
    """The fit with the most evidence, and the values that it leaves out.

    `fit` takes the mask of values to leave out, and `spared` picks those of a mask that must stay.
    """
    left_out = torch.zeros_like(y, dtype=torch.bool)
    best, most = fit(left_out), constants.OUTLIER_SHARE * len(y)
    if most < 1:
        return best, left_out
    accident = accident_density(y)

    def consider(doubted: Tensor) -> None:
        nonlocal best, left_out
        doubted = doubted & ~spared(doubted) if doubted.any() else doubted
        if not doubted.equal(left_out) and doubted.sum() <= most:
            other = fit(doubted)
            if other.evidence + accident[doubted].sum() > best.evidence + accident[left_out].sum():
                best, left_out = other, doubted

    consider(beyond_gap(y))
    odds = accident[~left_out] - best.held_out_density()
    # An outlier makes its neighbours look odd too, so only the oddest are tried.
    consider(left_out.masked_scatter(~left_out, odds > max(float(odds.max()) - 3, 0)))
    return best, left_out
