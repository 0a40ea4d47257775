"""Priors, and parameters that carry one."""

import math
from functools import partial
from typing import Any, ClassVar

import torch
from gpytorch import Module
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import constraints


class LogHalfHorseshoePrior(Prior):
    """The paper's prior on the logarithm u of a nugget δ.

    The horseshoe has no closed form. This is the usual approximation, log(1 + 3 (scale / δ)²),
    unnormalised and times the Jacobian δ.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real
    scale: Tensor

    def __init__(self, scale: float = 0.01) -> None:
        torch.nn.Module.__init__(self)
        torch.distributions.Distribution.__init__(self, validate_args=False)
        self.register_buffer("scale", torch.tensor(scale, dtype=torch.float64))
        self._transform = None

    def log_prob(self, u: Tensor) -> Tensor:
        return self._density(u)[0].log() + u

    def score(self, u: Tensor) -> Tensor:
        """The derivative of `log_prob`."""
        density, log_ratio = self._density(u)
        return 1 - 2 * log_ratio.sigmoid() / density

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        draw = self.scale.new_empty(sample_shape)
        return (self.scale * draw.clone().cauchy_() * draw.normal_()).abs().log()

    def _density(self, u: Tensor) -> tuple[Tensor, Tensor]:
        log_ratio = math.log(3) + 2 * (self.scale.log() - u)
        return torch.logaddexp(log_ratio, torch.zeros_like(u)), log_ratio


def add_parameter(
    module: Module, name: str, value: Tensor, prior: Prior | None, *, prior_on_exp: bool = False
) -> None:
    """Register an unconstrained parameter, and its prior as `<name>_prior`."""
    module.register_parameter(name, torch.nn.Parameter(value.clone()))
    if prior is not None:
        # GPyTorch's own closures for a named parameter cannot be pickled.
        getter, setter = (partial(f, name, prior_on_exp) for f in (_get, _set))
        module.register_prior(f"{name}_prior", prior, getter, setter)


def _get(name: str, exp: bool, module: Module) -> Tensor:
    value: Tensor = getattr(module, name)
    return value.exp() if exp else value


def _set(name: str, exp: bool, module: Module, value: Tensor) -> None:
    getattr(module, name).data.copy_(value.log() if exp else value)
