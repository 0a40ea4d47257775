"""One fitted `LMGP` as a mixture of one member."""

import copy
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo_uq.models.conditional import Points
from mfbo_uq.models.lmgp.model import LMGP
from mfbo_uq.models.predictive import Marginals, Predictive, with_columns


class _Transform(NamedTuple):
    """The model's outcome transform at the source of `row`."""

    model: LMGP
    row: Tensor

    def _rows(self, like: Tensor) -> Tensor:
        return self.row.expand(like.numel(), -1)

    def forward(self, y: Tensor) -> Tensor:
        t = y.reshape(-1, 1)
        if hasattr(self.model, "outcome_transform"):
            t, _ = self.model.outcome_transform(t, X=self._rows(y))
        # A value that a logarithm cannot take lies beyond all that it can.
        return t.view(y.shape).where(t.view(y.shape).isfinite(), 1e6 * self._open_side())

    def _open_side(self) -> Tensor:
        return -self.inverse(self.row.new_zeros(1)).sign()

    def inverse(self, t: Tensor) -> Tensor:
        return self.model.to_outcome_units(t.reshape(-1, 1), self._rows(t)).view(t.shape)

    def log_slope(self, y: Tensor) -> Tensor:
        t = self.forward(y).clamp(-30, 30)
        return -((self.inverse(t + 0.01) - self.inverse(t - 0.01)) / 0.02).log()


class LMGPPredictive(Predictive):
    """`columns` turns a campaign's rows, whose last column is the source, into the model's."""

    members = 1

    def __init__(
        self, model: LMGP, columns: Callable[[Tensor], Tensor] | None = None,
        knobs: Mapping[int, float] | None = None,
    ) -> None:  # fmt: skip
        self.model, self.process, self._columns = model, model.conditional(), columns
        self.source_feature = -1 if columns else model.source_feature
        self.target, self.sources, self.knobs = model.target_source, model.num_sources, knobs or {}
        self._noises = model.likelihood.noise.detach()

    def _source(self, level: int) -> int:
        return self.target if level == self.sources else level

    def _inputs(self, X: Tensor) -> Tensor:
        inputs: Tensor = self.model.transform_inputs(self._columns(X) if self._columns else X)
        return inputs

    def at(self, X: Tensor, level: int, like: Points | None = None) -> Points:
        knobs = self.knobs if level == self.target else {}
        X = with_columns(X, {**knobs, self.source_feature: self._source(level)})
        return self.process.at(self._inputs(X)[None])

    def warp(self, level: int) -> _Transform:
        row = self.model.train_inputs[0][:1]
        return _Transform(
            self.model, with_columns(row, {self.model.source_feature: self._source(level)})
        )

    def noise(self, level: int) -> Tensor:
        noise: Tensor = self._noises[self._source(level)].view(1, 1)
        return noise

    def expecting(self, X: Tensor, z: Tensor) -> "LMGPPredictive":
        twin, X = copy.copy(self), self._inputs(X)  # One draw would be no average, so z is unused.
        points = self.process.at(X)
        twin.process = self.process.given(points, points.mean, self.model.likelihood.noise_at(X))
        return twin

    def held_out(self) -> tuple[Tensor, Marginals]:
        model, warp = self.model, self.warp(self.target)
        X = model.train_inputs[0]
        at_target = with_columns(X, {**self.knobs, model.source_feature: self.target})
        rows = torch.eq(at_target, X).all(dim=1).nonzero()[:, 0]
        error, variance = self.process.leave_one_out(rows)
        t = model.train_targets[rows]
        return warp.inverse(t), Marginals((t - error)[None], variance[None], warp)
