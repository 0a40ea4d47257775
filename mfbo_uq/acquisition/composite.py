"""The paper's cost-aware composite acquisition function."""

import copy
import math

import torch
from botorch.utils.probability.utils import log_phi
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfbo_uq.acquisition.base import MIN_VARIANCE, SourceAcquisition

_LOG_TAIL = math.log(1e-9)


def _heavy_tail(log_value: Tensor) -> Tensor:
    """exp, except that below 1e-9 it falls off as 1 / |log|: the order stays, and a slope too."""
    below = (_LOG_TAIL - log_value).clamp_min(0)
    return log_value.clamp_min(_LOG_TAIL).exp() / (1 + below)


class CompositeAcquisition(SourceAcquisition):
    """Exploration on cheap sources and improvement on the target, each over its cost.

    A cheap source j scores σ_j φ((y*_j - μ_j) / σ_j) / cost_j, and the target (μ - y*) / cost,
    in the model's standardised units. y*_j is the best outcome of source j, and σ includes the
    noise and, for the `paper` preset, the uncertainty of the estimated mean. Positive values
    below 1e-9 decay slowly instead of underflowing. A `batch x q x (d + 1)` input scores the sum
    over its runs, each given those before it. The arguments are those of `SourceAcquisition`.
    """

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        self.model.check_inputs(X)
        values = self._score(X[..., 0, :])
        if X.shape[-2] == 1:
            return values
        return values + torch.stack([*map(self._later, X.flatten(0, -3))]).view_as(values)

    def _later(self, runs: Tensor) -> Tensor:
        """What a batch's runs add to its first."""
        values = []
        for i in range(1, len(runs)):
            twin = copy.copy(self)
            twin._expect(runs[:i])
            values.append(twin._score(runs[i, None]))
        return torch.cat(values).sum()

    def _score(self, X: Tensor) -> Tensor:
        is_target, gain, log_explore = self._branches(X)
        tiny = torch.finfo(X.dtype).tiny
        improve = _heavy_tail(gain.clamp_min(tiny).log()).where(gain > 0, gain)
        return improve.where(is_target, _heavy_tail(log_explore))

    def climbable(self, X: Tensor) -> Tensor:
        is_target, gain, log_explore = self._branches(X)
        return gain.where(is_target, log_explore)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The paper's predictive mean and variance at `m x (d + 1)` rows, standardised."""
        points = self._process.at(self.model.transform_inputs(X))
        variance = self._process.paired(points, points) + self.model.likelihood.noise_at(X)
        if self.model.preset == "paper":
            g = 1 - (points.white * self._ones).sum(dim=-1)
            variance = variance + g.square() / self._ones.square().sum()
        return points.mean, variance.clamp_min(MIN_VARIANCE)

    def _branches(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        source = self._source_of(X)
        mean, variance = self.moments(X)
        gap, cost = mean - self._best[source], self.costs[source]
        log_feasible = self._log_feasible(X)
        log_density = variance.log() / 2 + log_phi(gap / variance.sqrt())
        log_explore = log_density - cost.log() + log_feasible
        if self.limits:  # A gain shrinks with the risk, and a likely breach is a loss of its own.
            gap = (
                gap.clamp_min(0) * log_feasible.exp()
                + gap.clamp_max(0)
                + (log_feasible + math.log(2)).clamp_max(0)
            )
        return source == self.model.target_source, gap / cost, log_explore

    def _prepare(self) -> None:
        X, y = self.model.train_inputs[0], self.model.train_targets
        best = self._best_by_source(X, y)
        self._measured_best = best.where(best.isfinite(), y.min() if self.limits else y.max())

    def _best_by_source(self, X: Tensor, y: Tensor) -> Tensor:
        counts = (self.model.likelihood.sources(X) > 0) & self._likely_feasible(X)[:, None]
        return y[:, None].where(counts, -torch.inf).amax(dim=0)

    def _restart(self) -> None:
        self._process, self._best = self._measured, self._measured_best
        self._ones = self._process.white_ones()

    def _expect(self, X: Tensor) -> None:
        # The target's score ignores variance, so only a pessimistic stand-in moves it elsewhere.
        self._process, y = self._given(self._process, X, sds=-1.0)
        self._best = torch.maximum(self._best, self._best_by_source(X, y))
        self._ones = self._process.white_ones()
