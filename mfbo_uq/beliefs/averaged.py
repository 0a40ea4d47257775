"""The default belief: each cheap source by itself, and an average over how the target follows."""

import copy
import math
from collections.abc import Mapping

import numpy as np
import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from mfbo_uq.beliefs.belief import Forecast, Reveals, draws, expected_correlation
from mfbo_uq.beliefs.fitting import PRIOR_FREEDOM, Data
from mfbo_uq.beliefs.process import PENDING_NOISE, Points, Process
from mfbo_uq.beliefs.relations import shared_parts
from mfbo_uq.beliefs.space import Pair, Rows, Space
from mfbo_uq.beliefs.terms import Kernel
from mfbo_uq.beliefs.weighing import weigh


class Averaged:
    """A `Belief`. The target's runs with a knob turned down count as one more cheap source.

    Args:
        cheap: The process of each source that has results, by the source's index.
        own: The process of the target's results alone.
        data: Those results.
        target: The target source's index.
        members: How many hypotheses to keep.
    """

    @torch.inference_mode()
    def __init__(
        self, space: Space, cheap: Mapping[int, Process], own: Process | None, data: Data,
        target: int, members: int, trusting: bool = False,
    ) -> None:  # fmt: skip
        self.space, self.kernel, self.target = space, Kernel(space, knobs=False), target
        self.cheap, self.data, self._rows = dict(cheap), data, data.rows
        self.relations, self.units = weigh(
            self.kernel, [*cheap.values()], own, data, members, trusting
        )
        self.noise, self._t = self.relations.noise, self.units.forward(data.y)
        self._freedom = PRIOR_FREEDOM + len(data.y)
        self._factorise()

    def _factorise(self) -> None:
        self._points = self._cheap_at(self._rows)
        K = self._prior(self._rows, self._points, self._rows, self._points)[0]
        noise, told = K.diagonal(dim1=1, dim2=2), len(self.data.y)
        noise[:, :told] += self.noise
        noise[:, told:] += self.noise.minimum(PENDING_NOISE * (1 + self.relations.own))
        factor = psd_safe_cholesky(K, max_tries=10) if K.numel() else K
        eye = torch.eye(K.shape[1], dtype=K.dtype, device=K.device)
        self._whitener = torch.linalg.solve_triangular(factor, eye, upper=False).mT
        self._residual = (self._t - self.relations.mean(self._points))[:, None] @ self._whitener

    def _cheap_at(self, rows: Rows) -> list[Points]:
        return [process.at(rows) for process in self.cheap.values()]

    def _prior(
        self, a: Rows, at_a: list[Points], b: Rows, at_b: list[Points]
    ) -> tuple[Tensor, list[Tensor]]:
        """The target's covariance given the cheap runs alone, and each cheap source's."""
        doubts = [
            p.covariance(*two) for p, *two in zip(self.cheap.values(), at_a, at_b, strict=True)
        ]
        pair, parts = Pair(self.space, a, b), shared_parts(doubts, at_a, at_b)
        return self.relations.covariance(self.kernel, pair, parts), doubts

    def _moments(self, rows: Rows) -> tuple[Tensor, Tensor, list[Points], list[Tensor]]:
        points = self._cheap_at(rows)
        cross, doubts = self._prior(rows, points, self._rows, self._points)
        white = cross @ self._whitener
        mean = (white @ self._residual.mT)[..., 0] + self.relations.mean(points)
        return mean, white, points, doubts

    @torch.inference_mode()
    def at(self, X: Tensor) -> tuple[Forecast, Reveals]:
        rows = self.space.rows(X).at_target()
        mean, white, points, doubts = self._moments(rows)
        parts = shared_parts([p.variance[:, None] for p in points], points, None)
        pair = Pair(self.space, rows, rows, diagonal=True)
        prior = self.relations.covariance(self.kernel, pair, parts)[..., 0]
        variance = (prior - torch.linalg.vecdot(white, white)).clamp_min_(1e-14)

        @torch.inference_mode()
        def reveals(runs: Tensor, source: int) -> Tensor:
            if source not in self.cheap:
                return torch.zeros_like(variance)
            i, process = list(self.cheap).index(source), self.cheap[source]
            run, shared, doubt = points[i], points[i].variance, doubts[i]
            if self.space.knobs and (turned := self.space.rows(runs)).knobs.any():
                run = process.at(turned)
                shared = process.paired(points[i], run)
                doubt = process.covariance(run, self._points[i])
            inflation = self.relations.inflation[:, i, None]
            known, slope = doubt @ self._whitener, self.relations.slope[:, i, None].square()
            explained = slope * inflation * torch.linalg.vecdot(known, known)
            left = inflation * (run.variance - explained).clamp_min_(0)
            moved = slope * (inflation * (shared - torch.linalg.vecdot(white, known))).square_()
            return (moved / (left + process.noise)).minimum(variance)

        return Forecast(mean, variance, self.units, self._freedom), reveals

    @torch.inference_mode()
    def of_runs(self, X: Tensor, source: int) -> Forecast:
        truth, rows = self.at(X)[0], self.space.rows(X)
        if source not in self.cheap or (source == self.target and not rows.knobs.any()):
            return truth
        process = self.cheap[source]
        points = process.at(rows)
        mean, variance = points.mean[None], points.variance[None]
        if source == self.target:  # Towards the knobs' targets, these runs must meet the truth.
            end, warp = process.at(rows.at_target()), process.warp
            pull = (process.paired(end, points) / end.variance.clamp_min(1e-14)).clamp(0, 1)
            doubt = warp.forward(truth.quantile(1)) - warp.forward(truth.quantile(-1))
            mean = mean + pull * (warp.forward(truth.centre()) - end.mean)
            variance = (variance + pull**2 * (doubt**2 / 4 - end.variance)).clamp_min(0)
        return Forecast(mean, variance, process.warp, PRIOR_FREEDOM + process.count)

    @torch.inference_mode()
    def given(self, X: Tensor) -> "Averaged":
        twin, rows = copy.copy(self), self.space.rows(X)
        is_truth = (X[:, -1] == self.target) & ~rows.knobs.any(dim=1)
        twin.cheap = dict(self.cheap)
        for source, process in self.cheap.items():
            if (mine := (X[:, -1] == source) & ~is_truth).any():
                twin.cheap[source] = process.given(rows.take(mine))
        twin._t = torch.cat([self._t, self._moments(rows.take(is_truth))[0]], dim=1)
        twin._rows = self._rows.join(rows.take(is_truth))
        twin._factorise()
        return twin

    def _joint(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor, list[Points], list[Tensor]]:
        rows = self.space.rows(X).at_target()
        mean, white, points, doubts = self._moments(rows)
        covariance = self._prior(rows, points, rows, points)[0].baddbmm_(white, white.mT, alpha=-1)
        return mean, covariance, white, points, doubts

    @torch.inference_mode()
    def sample(self, X: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        means, covariances, *_ = self._joint(X)
        t = draws(means, covariances, math.ceil(count / len(means)), rng)
        return self.units.inverse(t.flatten(1)).view(-1, len(X))

    @torch.inference_mode()
    def held_out(self) -> tuple[Tensor, Forecast]:
        variance = 1 / self._whitener.square().sum(dim=2)
        error = (self._whitener @ self._residual.mT)[..., 0] * variance
        return self.data.y, Forecast(self._t - error, variance, self.units, self._freedom - 1)

    @torch.inference_mode()
    def noise_std(self, source: int) -> float:
        if source == self.target and len(self.data.y):
            slope = self.units.log_slope(self.data.y.quantile(0.5)[None])
            return float((self.noise.log() / 2 - slope).mean().exp())
        if (process := self.cheap.get(source)) is None:
            return math.nan
        middle = process.warp.inverse(self.noise.new_zeros(1))
        return math.sqrt(process.noise) * math.exp(-process.warp.log_slope(middle)[0, 0])

    @torch.inference_mode()
    def correlation(self, X: Tensor, source: int) -> float:
        means, covariances, white, points, doubts = self._joint(X)
        i, found = list(self.cheap).index(source), []
        fitted = self.cheap[source].covariance(points[i], points[i])
        for m, slope in enumerate(self.relations.slope[:, i]):
            cheap = self.relations.inflation[m, i] * fitted
            known = self.relations.inflation[m, i] * doubts[i] @ self._whitener[m]
            theirs = points[i].mean + slope * known @ self._residual[m, 0]
            cross = slope * (cheap - white[m] @ known.T)
            blocks = [[covariances[m], cross], [cross.T, cheap - slope**2 * known @ known.T]]
            joint = torch.stack([torch.stack(row, dim=1) for row in blocks])
            found.append(expected_correlation(torch.stack([means[m], theirs]), joint))
        return float(np.mean(found))
