"""A mixture of Gaussians, seen through each member's warp."""

from functools import cached_property

import numpy as np
import torch
from botorch.posteriors import TransformedPosterior
from botorch.posteriors.fully_bayesian import MCMC_DIM, GaussianMixturePosterior
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from mfbo_uq.models.predictive import Marginals
from mfbo_uq.models.warps import Warp

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


class WarpedPosterior(TransformedPosterior):
    """`batch x members x q x 1`, times `weight` plus `offset`.

    Its moments come from Gauss-Hermite quadrature.
    """

    def __init__(
        self,
        normal: MultivariateNormal,
        warp: Warp,
        dtype: torch.dtype,
        weight: float = 1.0,
        offset: float = 0.0,
    ) -> None:
        super().__init__(GaussianMixturePosterior(normal), self._to_outcome)
        self.normal, self._warp, self._dtype = normal, warp, dtype
        self._weight, self._offset = weight, offset

    def _to_outcome(self, t: Tensor) -> Tensor:
        y = self._warp.inverse(t[..., 0]) * self._weight + self._offset
        return y.unsqueeze(-1).to(self._dtype)

    @cached_property
    def _marginals(self) -> Marginals:
        variance = self.normal.covariance_matrix.diagonal(dim1=-2, dim2=-1).clamp_min(1e-300)
        return Marginals(self.normal.mean, variance, self._warp)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        mean, variance, _ = self._marginals
        nodes = mean.new_tensor(_NODES).view(-1, *[1] * mean.ndim)
        values = self._to_outcome((mean + variance.sqrt() * nodes).unsqueeze(-1)).movedim(0, -1)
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

    def quantile(self, value: Tensor) -> Tensor:
        """`batch x q x 1`, of the whole mixture; several chances add a first dimension."""
        if value.numel() > 1:
            return torch.stack([self.quantile(chance) for chance in value])
        z = float(torch.special.ndtri(value.double())) * (1 if self._weight >= 0 else -1)
        y = self._marginals.quantile(z) * self._weight + self._offset
        return y.unsqueeze(-1).to(self._dtype)
