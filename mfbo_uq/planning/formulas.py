"""An outcome that is a known formula, as a model with no doubt."""

import torch
from torch import Tensor

from mfbo_uq.models.conditional import Conditional, Points
from mfbo_uq.models.predictive import Marginals, Predictive
from mfbo_uq.models.warps import LogWarps, warps_for
from mfbo_uq.planning.encoder import Encoder


class FormulaModel(Predictive):
    """Of `sign` times the formula. Where that is undefined, it is the worst that was seen."""

    members = 1

    def __init__(self, encoder: Encoder, name: str, sign: int, seen: Tensor) -> None:
        self.definition, self.name, self.sign = encoder.definition, name, sign
        self.source_feature, self.target, self.knobs = -1, self.definition.target, encoder.settings
        self.process = Conditional(self)
        y = self.values(seen).nan_to_num(0.0)
        self._warp, self._worst = warps_for(y, bend=False)[0], y.min()

    def values(self, X: Tensor) -> Tensor:
        values = self.definition.formula_values(self.name, X.detach().cpu().numpy())
        return self.sign * X.new_tensor(values)

    def embed(self, X: Tensor) -> tuple[Tensor, Tensor]:
        y = self.values(X)
        return X, self._warp.forward(y.where(y.isfinite(), self._worst))

    def between(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        return a.new_zeros(1, len(a)) if diag else a.new_zeros(1, len(a), len(b))

    def at(self, X: Tensor, source: int | None = None, like: Points | None = None) -> Points:
        return self.process.at(X)

    def warp(self, source: int) -> LogWarps:
        return self._warp

    def noise(self, source: int) -> Tensor:
        return torch.zeros_like(self._warp.shift)

    def noise_at(self, X: Tensor) -> Tensor:
        return self.noise(self.target)

    def has(self, source: int) -> bool:
        return False

    def expecting(self, X: Tensor, z: Tensor) -> "FormulaModel":
        return self

    def held_out(self) -> tuple[Tensor, Marginals]:
        none = self._warp.shift[:, :0]
        return none[0], Marginals(none, none, self._warp)
