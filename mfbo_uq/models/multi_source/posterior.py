"""A mixture of Gaussians, seen through each member's warp."""

from functools import cached_property
from typing import NoReturn

import numpy as np
import torch
from botorch.posteriors import TransformedPosterior
from botorch.posteriors.fully_bayesian import MCMC_DIM, GaussianMixturePosterior
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from mfbo_uq.errors import InputError
from mfbo_uq.models.predictive import Marginals
from mfbo_uq.models.warps import Warp

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


def outcome_moments(marginals: Marginals) -> tuple[Tensor, Tensor]:
    """Each member's mean and variance in the outcome's units, by Gauss-Hermite quadrature."""
    mean, variance, warp = marginals
    nodes = mean.new_tensor(_NODES).view(-1, *[1] * mean.ndim)
    values = warp.inverse(mean + variance.sqrt() * nodes).movedim(0, -1)
    weights = values.new_tensor(_WEIGHTS / _WEIGHTS.sum())
    centre = values @ weights
    return centre, (values - centre.unsqueeze(-1)).square() @ weights


class NotGaussianError(InputError, AttributeError):
    """It is an `AttributeError` too, so that `hasattr` can still ask."""


class WarpedPosterior(TransformedPosterior):
    """`batch x members x q x 1`, times `weight` plus `offset`."""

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
        mean, variance = (part.unsqueeze(-1) for part in outcome_moments(self._marginals))
        mean, variance = mean * self._weight + self._offset, variance * self._weight**2
        return mean.to(self._dtype), variance.to(self._dtype)

    @property
    def distribution(self) -> NoReturn:
        raise NotGaussianError(
            "A MultiSourceGP's posterior is not Gaussian. Use model.gaussian() as the model."
        )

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
