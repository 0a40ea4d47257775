"""A model's prior at fixed hyperparameters, to predict with."""

import copy

import numpy as np
import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from mfbo_uq.kernels.base import Component, covariance
from mfbo_uq.kernels.latent_map import has_components


class FrozenPrior:
    """Copies of a mean and a kernel, as `Conditional` takes them. No later fit changes them."""

    def __init__(self, mean: Mean, kernel: Kernel, *, margin: bool) -> None:
        self._mean, self._kernel = (copy.deepcopy(m).requires_grad_(False) for m in (mean, kernel))
        self._kernel.train(not margin)
        self._widths: list[int] = []

    def embed(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The components side by side, so that the training rows' are computed only once."""
        if not has_components(kernel := self._kernel):
            return X, self._mean(X)
        parts = [part for component in kernel.components(kernel.encode(X)) for part in component]
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        self._widths = [part.shape[-1] for part in parts]
        return torch.cat([part.expand(*shape, -1) for part in parts], dim=-1), self._mean(X)

    def between(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        if has_components(self._kernel):
            first = self._components(a)
            return covariance(first, first if b is a else self._components(b), diag=diag)
        with settings.lazily_evaluate_kernels(False):
            dense: Tensor = self._kernel(a, b, diag=diag).to_dense()
        return dense

    def _components(self, embedded: Tensor) -> list[Component]:
        parts = embedded.split_with_sizes(self._widths, dim=-1)
        return list(map(Component, parts[::2], parts[1::2]))
