"""An outcome over the parts that are made to a design, when their inputs scatter about it."""

import copy
from collections.abc import Collection, Mapping

import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor

from mfbo_uq.models.conditional import Points
from mfbo_uq.models.predictive import Marginals, Predictive
from mfbo_uq.models.warps import Warp


def offsets(scatter: Mapping[int, float], pairs: int, like: Tensor) -> Tensor:
    """`2 pairs x width` errors of manufacture, with exactly the stated means and covariance."""
    z = draw_sobol_normal_samples(len(scatter), max(pairs, 2 * len(scatter) - 1), seed=0).to(like)
    # A few draws may crowd at the centre, so each input's sizes become evenly spaced quantiles.
    ranks = z.abs().argsort(dim=0).argsort(dim=0).to(z)
    z = z.sign() * torch.special.ndtri(0.5 + (ranks + 0.5) / (2 * len(z)))
    z = torch.cat([z, -z])
    z = torch.linalg.solve_triangular(torch.linalg.cholesky(z.T @ z / len(z)), z.T, upper=False).T
    found = like.new_zeros(len(z), like.shape[-1])
    found[:, list(scatter)] = z * like.new_tensor(list(scatter.values()))
    return found


class Scattered(Predictive):
    """Its truth is the parts' mean, plus `sds` of their standard deviations.

    Runs are still made exactly as asked. The model's doubt is taken at the design itself.

    Args:
        errors: `parts x width`, added to a design.
        positive: Columns that are modelled by their logarithm.
    """

    def __init__(
        self, model: Predictive, errors: Tensor, positive: Collection[int], sds: float = 0.0
    ) -> None:
        self.model, self._errors, self._positive, self._sds = model, errors, list(positive), sds
        self.process, self.members, self.knobs = model.process, model.members, model.knobs
        self.source_feature, self.target = model.source_feature, model.target

    def _moments(self, X: Tensor, *, as_outcome: bool) -> tuple[Tensor, Tensor]:
        """`members x n`: the mean and the sd over the parts, in the members' units."""
        parts = (X[:, None] + self._errors).flatten(0, 1)
        if self._positive:
            least = X[:, self._positive].repeat_interleave(len(self._errors), dim=0) / 100
            parts[:, self._positive] = parts[:, self._positive].maximum(least)
        t = torch.cat([self.model.truth(x).mean for x in parts.split(self.model.chunk)], dim=1)
        shape = (len(X), len(self._errors))
        variance, mean = torch.var_mean(t.unflatten(1, shape), dim=2, correction=0)
        if as_outcome:  # An objective's mean is taken in its own units.
            warp = self.model.warp(self.target)
            mean = warp.forward(warp.inverse(t).unflatten(1, shape).mean(dim=2))
        return mean, variance.clamp_min(1e-30).sqrt()

    def truth(self, X: Tensor) -> Points:
        mean, sd = self._moments(X, as_outcome=not self._sds)
        return self.model.truth(X)._replace(mean=mean + self._sds * sd)

    def of_parts(self, X: Tensor) -> Marginals:
        """Of one part made to each design."""
        (mean, sd), drawn = self._moments(X, as_outcome=False), self.model.marginals(X)
        return Marginals(mean, drawn.variance + sd * sd, drawn.warp)

    def at(self, X: Tensor, source: int | None = None, like: Points | None = None) -> Points:
        return self.model.at(X, source, like)

    def warp(self, source: int) -> Warp:
        return self.model.warp(source)

    def shared_warp(self) -> Warp:
        return self.model.shared_warp()

    def has(self, source: int) -> bool:
        return self.model.has(source)

    def noise(self, source: int) -> Tensor:
        return self.model.noise(source)

    def noise_at(self, X: Tensor) -> Tensor:
        return self.model.noise_at(X)

    def expecting(self, X: Tensor, z: Tensor) -> "Scattered":
        twin = copy.copy(self)
        twin.model = self.model.expecting(X, z)
        twin.process = twin.model.process
        return twin

    def held_out(self) -> tuple[Tensor, Marginals]:
        return self.model.held_out()
