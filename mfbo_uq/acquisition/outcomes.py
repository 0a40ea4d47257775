"""The outcomes that give a run its value: objectives, and limits."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo_uq.models.predictive import Marginals, Predictive
from mfbo_uq.models.warps import Warp


class Goal(NamedTuple):
    """To raise an outcome, or to bring it near `match`."""

    model: Predictive
    match: float | None = None
    threshold: float | None = None  # A score, below which a result is of no interest.

    def score(self, y: Tensor) -> Tensor:
        return y if self.match is None else -(y - self.match).abs()

    def warp(self) -> Warp:
        """Until the target has a result, members disagree on its units, as the cheap sources do.

        Where only the order of results matters they share one, or the largest would outvote all.
        """
        is_relative = self.match is None and self.threshold is None
        return self.model.shared_warp() if is_relative else self.model.warp(self.model.target)

    def chance_above(self, marginals: Marginals, score: Tensor) -> Tensor:
        """`members x n`: the chance of scoring more than `members x 1` scores."""
        if self.match is None:
            return marginals.above(score)
        near, far = (marginals.above(self.match + side * score.clamp_max(0)) for side in (1, -1))
        return (near - far).clamp_min(0)


class Limit(NamedTuple):
    """Limits on an outcome at the target. Outside them, a `failing` source has no result."""

    model: Predictive
    lower: float = -math.inf
    upper: float = math.inf
    failing: tuple[int, ...] = ()

    def chance(self, marginals: Marginals, source: int | None = None) -> Tensor:
        """`members x n`. Whether a run fails also depends on the noise, unlike a true value."""
        if self.failing:
            noise = self.model.noise(self.model.target if source is None else source)
            marginals = marginals._replace(variance=marginals.variance + noise)
        return marginals.chance(self.lower, self.upper)

    def chance_at(self, X: Tensor, source: int | None = None) -> Tensor:
        """`n`: over all the members, at the target unless a source is named."""
        return self.chance(self.model.marginals(X, source), source).mean(dim=0)


def chance_feasible(limits: list[Limit], X: Tensor) -> Tensor:
    return math.prod((limit.chance_at(X) for limit in limits), start=torch.ones_like(X[:, 0]))
