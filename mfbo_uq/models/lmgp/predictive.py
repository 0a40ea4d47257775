"""One fitted `LMGP` as a mixture of one member."""

import copy
from collections.abc import Callable, Mapping

import torch
from botorch.models.transforms.outcome import ChainedOutcomeTransform
from torch import Tensor

from mfbo_uq.models.conditional import Points
from mfbo_uq.models.lmgp.model import LMGP
from mfbo_uq.models.predictive import PENDING_NOISE, Marginals, Predictive, with_columns
from mfbo_uq.models.warps import Transformed


class LMGPPredictive(Predictive):
    """`columns` turns a campaign's rows, whose last column is the source, into the model's."""

    members = 1

    def __init__(
        self,
        model: LMGP,
        columns: Callable[[Tensor], Tensor] | None = None,
        knobs: Mapping[int, float] | None = None,
    ) -> None:
        self.model, self.process, self._columns = model, model.conditional(), columns
        self.source_feature = -1 if columns else model.source_feature
        self.target, self.knobs = model.target_source, knobs or {}
        self._noises = model.likelihood.noise.detach()

    def _inputs(self, X: Tensor) -> Tensor:
        inputs: Tensor = self.model.transform_inputs(self._columns(X) if self._columns else X)
        return inputs

    def at(self, X: Tensor, source: int | None = None, like: Points | None = None) -> Points:
        X = X if source is None else with_columns(X, {self.source_feature: source})
        return self.process.at(self._inputs(X)[None])

    def warp(self, source: int) -> Transformed:
        row = with_columns(self.model.train_inputs[0][0], {self.model.source_feature: source})
        return Transformed(getattr(self.model, "outcome_transform", ChainedOutcomeTransform()), row)

    def noise(self, source: int) -> Tensor:
        noise: Tensor = self._noises[source].view(1, 1)
        return noise

    def noise_at(self, X: Tensor) -> Tensor:
        noise: Tensor = self._noises.flatten()[self.sources(X)][None]
        return noise

    def expecting(self, X: Tensor, z: Tensor) -> "LMGPPredictive":
        twin = copy.copy(self)  # One draw would be no average, so z is unused.
        points = self.process.at(self._inputs(X))
        twin.process = self.process.given(
            points, points.mean, self.noise_at(X)[0].clamp(*PENDING_NOISE)
        )
        return twin

    def held_out(self) -> tuple[Tensor, Marginals]:
        model, warp = self.model, self.warp(self.target)
        X = model.train_inputs[0]
        at_target = with_columns(X, {**self.knobs, model.source_feature: self.target})
        rows = torch.eq(at_target, X).all(dim=1).nonzero()[:, 0]
        error, variance = self.process.leave_one_out(rows)
        t = model.train_targets[rows]
        return warp.inverse(t), Marginals((t - error)[None], variance[None], warp)
