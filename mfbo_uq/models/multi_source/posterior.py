"""A mixture of Gaussians, seen through each member's warp."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from botorch.posteriors import TransformedPosterior
from botorch.posteriors.fully_bayesian import MCMC_DIM, GaussianMixturePosterior
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


class WarpedPosterior(TransformedPosterior):
    """`batch x members x q x 1`. Its moments come from Gauss-Hermite quadrature."""

    def __init__(self, normal: MultivariateNormal, to_outcome: Callable[[Tensor], Tensor]) -> None:
        super().__init__(GaussianMixturePosterior(normal), to_outcome)
        self.normal, self.to_outcome = normal, to_outcome

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        mean = self.normal.mean
        sd = self.normal.covariance_matrix.diagonal(dim1=-2, dim2=-1).clamp_min(1e-300).sqrt()
        nodes = mean.new_tensor(_NODES).view(-1, *[1] * mean.ndim)
        values = self.to_outcome((mean + sd * nodes).unsqueeze(-1)).movedim(0, -1)
        weights = values.new_tensor(_WEIGHTS / _WEIGHTS.sum())
        centre = values @ weights
        return centre, (values - centre.unsqueeze(-1)).square() @ weights

    @property
    def mean(self) -> Tensor:
        return self._moments[0]

    @property
    def variance(self) -> Tensor:
        return self._moments[1]

    @property
    def mixture_mean(self) -> Tensor:
        return self.mean.mean(dim=MCMC_DIM)

    @property
    def mixture_variance(self) -> Tensor:
        return self.variance.mean(dim=MCMC_DIM) + self.mean.var(dim=MCMC_DIM, correction=0)
