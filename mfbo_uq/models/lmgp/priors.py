"""The paper's prior on the noise."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from mfbo_uq.models.adapter import PlainPrior


class LogHalfHorseshoePrior(PlainPrior):
    """The paper's prior on the logarithm u of a nugget δ.

    The horseshoe has no closed form. This is the usual approximation, log(1 + 3 (scale / δ)²),
    unnormalised and times the Jacobian δ.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real
    scale: Tensor

    def __init__(self, scale: float = 0.01) -> None:
        super().__init__()
        self.register_buffer("scale", torch.tensor(scale, dtype=torch.float64))

    def log_prob(self, u: Tensor) -> Tensor:
        log_ratio = math.log(3) + 2 * (self.scale.log() - u)
        return torch.logaddexp(log_ratio, torch.zeros_like(u)).log() + u

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        draw = self.scale.new_empty(sample_shape)
        return (self.scale * draw.clone().cauchy_() * draw.normal_()).abs().log()
