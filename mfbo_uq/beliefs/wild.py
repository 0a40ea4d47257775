"""Wild values: results that are likelier to be accidents than to come from the process."""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from mfbo_uq.beliefs.warps import spread_of

_CHANCE = 0.01  # Of any one result being an accident.
_MOST = 0.25  # The largest share of results that can be called wild.
_GAP = 3.0  # A result this many times further out than the next is worth a second fit.
_NEXT_TO = 0.02  # Of each input's range.


class Explanation(Protocol):
    evidence: float  # The log density of the values that it was fitted to, in their own units.

    def held_out_density(self) -> Tensor:
        """The log density of each of those values, given the others."""


E = TypeVar("E", bound=Explanation)


def accident_density(y: Tensor) -> Tensor:
    """The log density of each value as an accident. Its tails are heavier than any power's."""
    distance = (y - y.quantile(0.5)).abs()
    typical = float(distance.quantile(0.75, interpolation="lower")) or spread_of(y)
    far = (distance / typical).log1p()
    return math.log(_CHANCE / (2 * typical)) - far - 2 * far.log1p()


def student_density(error: Tensor, variance: Tensor) -> Tensor:
    """With four degrees of freedom, since no fitted process is as Gaussian as it believes."""
    return math.log(3 / 8) - variance.log() / 2 - 2.5 * (error * error / (4 * variance)).log1p()


def beyond_gap(y: Tensor) -> Tensor:
    """The few values, if any, that lie far beyond all the others."""
    distance, order = (y - y.quantile(0.5)).abs().sort()
    first = len(y) - int(_MOST * len(y))
    inner, outer = distance[first - 1 : -1], distance[first:]
    jumps = ((outer > _GAP * inner) & (inner > 0)).nonzero()
    far = torch.zeros_like(y, dtype=torch.bool)
    return far.index_fill_(0, order[first + int(jumps[0]) :], True) if len(jumps) else far


def may_be_wild(places: Tensor | None, y: Tensor, doubted: Tensor, better: int) -> Tensor:
    """`doubted`, less the good results that no run right next to them contradicts.

    Such a result may be a sharp peak, so it stays, and the search goes and looks.
    """
    good = doubted & (better * (y - y.quantile(0.5)) > 0)
    if not good.any():
        return doubted
    if places is None or doubted.all():
        return doubted & ~good
    apart = torch.cdist(places, places[~doubted]).amin(dim=1)
    return doubted & ~(good & (apart > _NEXT_TO * math.sqrt(places.shape[1])))


def explain(
    places: Tensor | None, y: Tensor, better: int, fit: Callable[[Tensor], E]
) -> tuple[E, Tensor]:
    """The fit with the most evidence, and the values that it leaves out as wild.

    `places` are the runs' features, or None if no neighbour can refute a good result.
    `fit` takes the mask of values to leave out. `better` is the sign of a good result, or 0.
    """
    wild = torch.zeros_like(y, dtype=torch.bool)
    best = fit(wild)
    if _MOST * len(y) < 1:
        return best, wild
    accident = accident_density(y)

    def consider(doubted: Tensor) -> None:
        nonlocal best, wild
        doubted = may_be_wild(places, y, doubted, better)
        if not doubted.equal(wild) and doubted.sum() <= _MOST * len(y):
            other = fit(doubted)
            if other.evidence + accident[doubted].sum() > best.evidence + accident[wild].sum():
                best, wild = other, doubted

    consider(beyond_gap(y))
    odds = accident[~wild] - best.held_out_density()
    # A wild value makes its neighbours look odd too, so only the oddest are tried.
    consider(wild.masked_scatter(~wild, odds > max(float(odds.max()) - 3, 0)))
    return best, wild
