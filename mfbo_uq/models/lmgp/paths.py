"""Teaches BoTorch's pathwise sampling, and so Thompson sampling, about `LMGP`."""

import copy
from functools import partial
from typing import Any

import torch
from botorch.sampling.pathwise.features import FeatureMap
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from botorch.sampling.pathwise.paths import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from botorch.sampling.pathwise.utils import GetTrainInputs
from botorch.utils.sampling import draw_sobol_normal_samples
from gpytorch.models import ExactGP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from mfbo_uq.kernels.base import Component
from mfbo_uq.kernels.latent_map import LatentMapKernel
from mfbo_uq.models.lmgp.likelihood import SourceLikelihood

_LEAST_FREQUENCIES = 64


class FourierFeatures(FeatureMap):
    """Random features of each component of the kernel, about `count` for each."""

    def __init__(self, kernel: LatentMapKernel, count: int) -> None:
        super().__init__()
        self.kernel, self.batch_shape = kernel, kernel.batch_shape
        X = kernel.low.new_ones(1, kernel.columns.width)
        for i, (sizes, place) in enumerate(self._components(X)):
            d, n = place.shape[-1], max(count // 2 // sizes.shape[-1], _LEAST_FREQUENCIES)
            draws = draw_sobol_normal_samples(d, n, X.device, X.dtype) if d else X.new_zeros(1, 0)
            self.register_buffer(f"frequencies_{i}", 2**0.5 * draws.T)
        self.num_outputs = self.forward(X).shape[-1]

    def _components(self, X: Tensor) -> list[Component]:
        return self.kernel.components(self.kernel.encode(X))

    def forward(self, X: Tensor) -> Tensor:
        blocks = []
        for i, (sizes, place) in enumerate(self._components(X)):
            angles = place @ self.get_buffer(f"frequencies_{i}")
            waves = torch.cat([angles.sin(), angles.cos()], dim=-1) / angles.shape[-1] ** 0.5
            blocks.append((sizes.unsqueeze(-1) * waves.unsqueeze(-2)).flatten(-2))
        return torch.cat(blocks, dim=-1)


def _features(kernel: LatentMapKernel, *, num_inputs: int, num_outputs: int) -> FourierFeatures:
    return FourierFeatures(kernel, num_outputs)


def _train_inputs(model: ExactGP, transformed: bool = False) -> tuple[Tensor]:
    (X,) = model.train_inputs
    if transformed and hasattr(model, "input_transform"):
        return (model.input_transform.preprocess_transform(X),)
    return (X,)


def _update(model: ExactGP, likelihood: SourceLikelihood, **options: Any) -> SamplePath:
    if options.get("noise_covariance") is None:
        X = options.get("points")
        noise = likelihood.train_noise() if X is None else likelihood.noise_at(X)
        options["noise_covariance"] = DiagLinearOperator(noise)
    return GaussianUpdate.dispatch(ExactGP, SourceLikelihood)(model, likelihood, **options)


def _untransform(transform: Any, _: SamplePath, inputs: tuple[Tensor], values: Tensor) -> Tensor:
    outcomes: Tensor = transform.untransform(values.unsqueeze(-1), X=inputs[0])[0]
    return outcomes.squeeze(-1)


def _paths(dispatcher: Any, model: ExactGP, **options: Any) -> SamplePath:
    """BoTorch's own paths, except that the outcome transform is told each row's source."""
    paths = dispatcher.dispatch(ExactGP)(model.eval(), **options)
    if hasattr(model, "outcome_transform"):
        paths.output_transform = None
        paths.register_forward_hook(partial(_untransform, copy.deepcopy(model.outcome_transform)))
    return paths


def register(model_class: type) -> None:
    GenKernelFeatures.add((LatentMapKernel,), _features)
    GetTrainInputs.add((model_class,), _train_inputs)
    GaussianUpdate.add((model_class, SourceLikelihood), _update)
    for dispatcher in (DrawKernelFeaturePaths, DrawMatheronPaths):
        dispatcher.add((model_class,), partial(_paths, dispatcher))
