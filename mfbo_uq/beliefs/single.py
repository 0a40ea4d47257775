"""One fitted `LMGP` as a `Belief`."""

import copy
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.beliefs.belief import Forecast, Reveals, draws, expected_correlation
from mfbo_uq.models.conditional import Points
from mfbo_uq.models.lmgp.model import LMGP

Columns = Callable[[Tensor], Tensor]


class _Units(NamedTuple):
    """The model's outcome transform at one source. `sign` undoes a negated outcome."""

    model: LMGP
    sign: int
    row: Tensor

    def _rows(self, like: Tensor) -> Tensor:
        return self.row.expand(like.numel(), -1)

    def forward(self, y: Tensor) -> Tensor:
        t = self.sign * y.reshape(-1, 1)
        if hasattr(self.model, "outcome_transform"):
            t, _ = self.model.outcome_transform(t, X=self._rows(y))
        # A value that a logarithm cannot take lies below all that it can.
        return (self.sign * t.view(y.shape)).nan_to_num(-1e6, 1e6, -1e6)

    def inverse(self, t: Tensor) -> Tensor:
        y = self.model.to_outcome_units(self.sign * t.reshape(-1, 1), self._rows(t))
        return self.sign * y.view(t.shape)

    def log_slope(self, y: Tensor) -> Tensor:
        t = self.forward(y).clamp(-30, 30)
        return -((self.inverse(t + 0.01) - self.inverse(t - 0.01)) / 0.02).log()


class Single:
    """It has one member, and keeps gradients.

    Args:
        model: The model of `sign` times the outcome.
        columns: From encoded runs to the model's inputs.
        settings: By column, each knob's target.
    """

    def __init__(
        self, model: LMGP, sign: int = 1, columns: Columns = torch.clone,
        settings: Mapping[int, float] | None = None,
    ) -> None:  # fmt: skip
        self.model, self.sign, self._columns = model, sign, columns
        self._truth = {**(settings or {}), model.source_feature: model.target_source}
        self._process = model.conditional()
        self._noises = model.likelihood.noise.detach()
        self.noise = self._noises[model.target_source].view(1, 1)

    def _units(self, source: int) -> _Units:
        row = self.model.train_inputs[0][:1].clone()
        row[:, self.model.source_feature] = source
        return _Units(self.model, self.sign, row)

    def _points(self, X: Tensor, source: int | None = None) -> Points:
        X = self._columns(X).clone()
        held = self._truth if source is None else {self.model.source_feature: source}
        for column, value in held.items():
            X[:, column] = value
        return self._process.at(self.model.transform_inputs(X))

    def _forecast(self, points: Points, source: int) -> Forecast:
        variance = self._process.paired(points, points).clamp_min(1e-14)
        return Forecast(self.sign * points.mean[None], variance[None], self._units(source))

    def at(self, X: Tensor) -> tuple[Forecast, Reveals]:
        truth = self._points(X)
        forecast = self._forecast(truth, self.model.target_source)

        def reveals(runs: Tensor, source: int) -> Tensor:
            run = self._points(runs, source)
            seen = self._process.paired(run, run).clamp_min(0) + self._noises[source]
            return (self._process.paired(truth, run).square() / seen).minimum(forecast.variance)

        return forecast, reveals

    def of_runs(self, X: Tensor, source: int) -> Forecast:
        return self._forecast(self._points(X, source), source)

    def given(self, X: Tensor) -> "Single":
        twin, X = copy.copy(self), self.model.transform_inputs(self._columns(X))
        mean = self._process.at(X).mean
        twin._process = self._process.given(X, mean, self.model.likelihood.noise_at(X))
        return twin

    def sample(self, X: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        points = self._points(X)
        covariance = self._process.covariance(points, points)
        t = draws(self.sign * points.mean[None], covariance[None], count, rng)[0]
        return self._units(self.model.target_source).inverse(t)

    def held_out(self) -> tuple[Tensor, Forecast]:
        model, units = self.model, self._units(self.model.target_source)
        X = model.train_inputs[0][:, list(self._truth)]
        rows = (X.new_tensor(list(self._truth.values())) == X).all(dim=1).nonzero()[:, 0]
        error, variance = self._process.leave_one_out(rows)
        t = self.sign * model.train_targets[rows]
        return units.inverse(t), Forecast((t - self.sign * error)[None], variance[None], units)

    def noise_std(self, source: int) -> float:
        return float(self.model.noise_std[source])

    def correlation(self, X: Tensor, source: int) -> float:
        two = self._points(X), self._points(X, source)
        blocks = [torch.stack([self._process.covariance(a, b) for b in two], dim=1) for a in two]
        return expected_correlation(torch.stack([p.mean for p in two]), torch.stack(blocks))
