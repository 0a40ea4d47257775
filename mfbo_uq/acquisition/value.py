"""One currency for every run: the gain that it is expected to bring at the target."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.acquisition.hits import Hits
from mfbo_uq.acquisition.outcomes import Goal, Limit
from mfbo_uq.acquisition.utility import Utility, reference_point
from mfbo_uq.models.conditional import Points
from mfbo_uq.models.predictive import MIN_VARIANCE, Marginals, Predictive

_TINY = 1e-290
_VETO = 1e3  # The fall in log value for each unit of chance below what is required.
_PENDING_MARGIN = 1e-3  # Of the outcome's range: less gain on a pending run is none.
_QUANTILES = 64  # Of a member's prediction, which stand for all of it.
_READINGS = 11  # Those that stand for all that a stage could give.


@dataclass(frozen=True)
class Task:
    """What is sought. Each tensor holds rows of runs.

    Attributes:
        seen: Designs that were run on any source, and that the target could run.
        results: The designs that a target run must improve on.
        pool: With `top`, all the candidates.
        top: The gain is then a candidate's chance of being among this many best.
        exploration: A factor on the standard deviation in an expected improvement.
    """

    objectives: Sequence[Goal]
    limits: Sequence[Limit]
    seen: Tensor
    results: Tensor
    pool: Tensor | None = None
    top: int | None = None
    exploration: float = 1.0


class RunValue:
    """A target run is worth its expected improvement, times its chance of being feasible.

    The *lead* is the best design that any source has run, as the model estimates it. A cheap run is
    worth the improvement on the lead that its result is expected to reveal at its own design.
    """

    def __init__(self, task: Task) -> None:
        self.task, self.target = task, task.objectives[0].model.target
        self._warps = [o.warp() for o in task.objectives]
        self._warps += [limit.model.warp(self.target) for limit in task.limits]
        seen, results = self._seen_and_results()
        # Failures that strike anywhere are no reason to avoid a design, or to doubt a result.
        self._usual = [
            chance.mean(dim=0).max() if limit.failing else 1.0
            for limit, chance in zip(task.limits, self._chances(seen), strict=True)
        ]
        centres = [o.score(m.centre()) for o, m in zip(task.objectives, seen, strict=False)]
        self._scores, self._feasible = torch.stack(centres, -1), self._feasibility(seen).mean(dim=0)
        thresholds = [objective.threshold for objective in task.objectives]
        self.reference = reference_point(thresholds, self._scores, self._feasible >= 0.5)
        self._hits: Hits | None = None
        self._set_incumbents(seen, results)
        if task.top is not None and task.pool is not None:
            pool = self._marginals(task.pool)
            self._hits = Hits(task.objectives[0], pool[0], self._feasibility(pool), task.top)

    @property
    def models(self) -> list[Predictive]:
        return [o.model for o in self.task.objectives] + [c.model for c in self.task.limits]

    def _marginals(self, X: Tensor) -> list[Marginals]:
        pairs = zip(self.models, self._warps, strict=True)
        return [model.marginals(X)._replace(warp=warp) for model, warp in pairs]

    def _seen_and_results(self) -> tuple[list[Marginals], list[Marginals]]:
        count = len(self.task.seen)
        every = self._marginals(torch.cat([self.task.seen, self.task.results]))
        return [m.take(slice(count)) for m in every], [m.take(slice(count, None)) for m in every]

    def _chances(self, marginals: Sequence[Marginals]) -> list[Tensor]:
        pairs = zip(self.task.limits, marginals[len(self.task.objectives) :], strict=True)
        return [limit.chance(m) for limit, m in pairs]

    def _feasibility(self, marginals: Sequence[Marginals]) -> Tensor:
        chances = map(torch.div, self._chances(marginals), self._usual)
        return math.prod(chances, start=torch.ones_like(marginals[0].mean)).clamp_max(1)

    def _feasible_scores(self, marginals: Sequence[Marginals], pending: int) -> Tensor:
        """`members x n x objectives`. The last `pending` designs get a margin."""
        each = [o.score(m.medians()) for o, m in zip(self.task.objectives, marginals, strict=False)]
        scores = torch.stack(torch.broadcast_tensors(*each), dim=-1)
        if pending:  # Or a model that is sure of its peak would fill a batch with near-twins.
            scores[:, -pending:] += _PENDING_MARGIN * (self._scores.amax(0) - self._scores.amin(0))
        if not self.task.limits:
            return scores
        return scores.where(self._feasibility(marginals).unsqueeze(-1) >= 0.5, self.reference)

    def _set_incumbents(
        self, seen: Sequence[Marginals], results: Sequence[Marginals], pending: int = 0
    ) -> None:
        matches = [o.match for o in self.task.objectives]
        self._best = self._feasible_scores(results, pending)
        leads = torch.cat([self._feasible_scores(seen, 0), self._best], dim=1)
        self._on_results = Utility(matches, self._warps, self._best, self.reference)
        self._on_lead = Utility(matches, self._warps, leads, self.reference)
        agreed = [m.warp.forward(m.centre()[None]) for m in seen[: len(matches)]]
        gain = self._on_results(agreed, [1e-6 * m.variance.sqrt() for m in seen[: len(matches)]])
        self._lead = math.prod(self._chances(seen), start=gain).mean(dim=0).max()

    def anchors(self) -> Tensor:
        """The designs that look best, around which a search should look too."""
        scores, feasible = self._scores, self._feasible >= 0.5
        merit = scores.argsort(dim=0).argsort(dim=0).sum(dim=1) / scores.numel()
        merit, count = merit.where(feasible, self._feasible - 1), 4
        if scores.shape[1] > 1:
            on_front = is_non_dominated(scores.where(feasible[:, None], -math.inf)) & feasible
            merit, count = merit + on_front, max(count, int(on_front.sum()))
        return self.task.seen[merit.argsort(descending=True, stable=True)[:count]]

    def expecting(self, X: Tensor) -> "RunValue":
        """Once these runs are back: cheap ones as expected, and the target's as each member draws.

        Averaged over the members, a run's value is then what it adds to the batch.
        """
        if self._hits is not None:  # Hits add up, so a pending run changes no other's value.
            return self
        task, is_result, twin = self.task, self.models[0].is_target(X), copy.copy(self)
        z = _stratified(len(self.models), max(m.members for m in self.models), len(X)).to(X)
        models = iter(
            model.expecting(X, draws[: model.members] * is_result)
            for model, draws in zip(self.models, z, strict=True)
        )
        twin.task = replace(
            task,
            objectives=[objective._replace(model=next(models)) for objective in task.objectives],
            limits=[limit._replace(model=next(models)) for limit in task.limits],
            seen=torch.cat([task.seen, X[~is_result]]),
            results=torch.cat([task.results, X[is_result]]),
        )
        twin._set_incumbents(*twin._seen_and_results(), int(is_result.sum()))
        return twin

    @property
    def chunk(self) -> int:
        boxes = self._on_lead.boxes if self._hits is None else 1
        return max(min(model.chunk for model in self.models) // math.ceil(boxes / 8), 16)

    def __call__(self, X: Tensor) -> Tensor:
        """The log value of `n` runs."""
        is_target = self.models[0].is_target(X)
        value = torch.empty_like(X[:, 0])
        for rows, are_target in ((is_target, True), (~is_target, False)):
            if rows.any():
                value[rows] = self._log_value(X[rows], are_target)
        return value

    def _log_value(self, X: Tensor, are_target: bool) -> Tensor:
        points = [model.truth(X) for model in self.models]
        truth = [
            Marginals(p.mean, model.paired(p, p).clamp_min(MIN_VARIANCE), warp)
            for model, p, warp in zip(self.models, points, self._warps, strict=True)
        ]
        if are_target:
            gain = self._of_target(truth).mean(dim=0)
            if self._hits is None:  # A lead can be confirmed later, so it counts for less now.
                gain = gain - (1 - constants.LEAD_SHARE) * gain.minimum(self._lead)
        else:
            settled = [_settled(*each, X) for each in zip(self.models, points, strict=True)]
            gain = self._of_cheap(truth, settled).mean(dim=0)
        return gain.clamp_min(_TINY).log() + self._risk(X, truth, are_target)

    def _of_target(self, truth: Sequence[Marginals]) -> Tensor:
        """`members x n`, from each outcome's prediction."""
        if self._hits is not None:
            return math.prod(self._chances(truth), start=self._hits(truth[0]))
        sds = []
        for objective, (_, variance, _) in zip(self.task.objectives, truth, strict=False):
            signal = variance / (variance + objective.model.noise(self.target))
            sds.append(variance.sqrt() * signal**constants.NOISE_POWER * self.task.exploration)
        gain = self._on_results([m.mean for m in truth[: len(sds)]], sds)
        return math.prod(self._chances(truth), start=gain)

    def _of_cheap(self, truth: Sequence[Marginals], settled: Sequence[Tensor]) -> Tensor:
        """`members x n`, from the part of each outcome's variance that the run would remove.

        A chance p is worth settling by the variance of its next value, about p (1 - p) times the
        share that is removed. That holds of a limit, and of being a hit.
        """
        chances, count = self._chances(truth), len(self.task.objectives)
        if self._hits is None:
            means, sds = [m.mean for m in truth[:count]], [v.sqrt() for v in settled[:count]]
            gain, sure = self._on_lead(means, sds), self._on_lead(means, [1e-6 * sd for sd in sds])
            revealed = (gain - sure).maximum(1e-12 * gain)
        else:
            chances.insert(0, self._hits(truth[0]))
            gain, revealed = torch.ones_like(chances[0]), torch.zeros_like(chances[0])
        doubts = zip(chances[::-1], settled[::-1], truth[::-1], strict=False)
        doubt = sum((1 - p) * (v / m.variance).clamp_max(1) for p, v, m in doubts)
        return math.prod(chances, start=revealed + gain * doubt)

    def _risk(self, X: Tensor, truth: Sequence[Marginals], are_target: bool) -> Tensor:
        """Where runs fail the objectives stay unknown, and their gain would outweigh any odds."""
        risk = torch.zeros_like(X[:, 0])
        for limit, chance, usual in zip(
            self.task.limits, self._chances(truth), self._usual, strict=True
        ):
            least = constants.SAFE * usual if limit.failing else constants.PLAUSIBLE
            odds = [chance.mean(dim=0)] if limit.failing or are_target else []
            for source in () if are_target else limit.failing:
                odds.append(limit.chance_at(X, source).where(limit.model.sources(X) == source, 1.0))
            risk = risk + _VETO * sum((p - least).clamp_max(0) for p in odds)
        return risk

    def staged(self, stages: Tensor, costs: Tensor) -> Tensor:
        """`stages x n`: the log gain on the lead for the cost, which counts from now.

        A design is run to that stage, and on to the last only if its reading is good enough.
        """
        (X, count), objectives = (stages[-1], len(stages) - 1), len(self.task.objectives)
        truth, z = self._marginals(X), torch.linspace(2.8, -2.8, _READINGS).to(X)
        chances, means, sds = (-z * z / 2).softmax(dim=0), [], []
        for model, (mean, variance, _) in zip(self.models[:objectives], truth, strict=False):
            early = stages[:-1].flatten(0, 1)
            settled = _settled(model, model.at(X.repeat(count, 1), self.target), early)
            settled = torch.cat([settled, 0 * variance], dim=1).view(-1, count + 1, len(X), 1)
            left = (variance[:, None, :, None] - settled).clamp_min(MIN_VARIANCE)
            means.append((mean[:, None, :, None] + settled.sqrt() * z).flatten(1))
            sds.append(left.sqrt().expand(-1, -1, -1, len(z)).flatten(1))
        gain = self._on_lead(means, sds).unflatten(1, (count + 1, len(X), len(z)))
        gain = math.prod((p[:, None, :, None] for p in self._chances(truth)), start=gain).mean(
            dim=0
        )
        gain, order = gain.sort(dim=-1, descending=True)
        spent = costs[..., None] + chances[order].cumsum(dim=-1) * (costs[-1] - costs)[..., None]
        index = ((gain * chances[order]).cumsum(dim=-1) / spent).amax(dim=-1)
        return index.clamp_min(_TINY).log() + self._risk(X, truth, True)

    def gain(self, X: Tensor) -> Tensor:
        """What target runs are expected to add to the results of one objective, or their chance
        of being a hit. It is in the outcome's units and range, with no factor for exploring.
        """
        truth = self._marginals(X)
        if self._hits is not None:
            return self._of_target(truth).mean(dim=0)
        (mean, variance, warp), (objective,) = truth[0], self.task.objectives
        z = torch.special.ndtri(mean.new_ones(_QUANTILES).cumsum(0).sub(0.5) / _QUANTILES)
        scores = objective.score(warp.inverse(mean + variance.sqrt() * z[:, None, None]))
        best = self._best[..., 0].amax(dim=1, keepdim=True)
        gain = (scores - best).clamp_min(0).mean(dim=0)
        return math.prod(self._chances(truth), start=gain).mean(dim=0)

    @property
    def has_incumbent(self) -> bool:
        """Whether some result is feasible, so that there is something to improve on."""
        return self._hits is None and bool((self._best > self.reference).any(dim=1).all())


def _settled(model: Predictive, truth: Points, X: Tensor) -> Tensor:
    """`members x n`: by how much each run would lower the target's variance at its design."""
    run = model.at(X, like=truth)
    variance = model.paired(run, run).clamp_min(0) + model.noise_at(X) + MIN_VARIANCE
    return (model.paired(truth, run).square() / variance).clamp_min(1e-30)


def _stratified(outcomes: int, members: int, runs: int) -> Tensor:
    """Standard normals, spread evenly over the members. A run keeps its own as more are added."""
    generator = torch.Generator("cpu").manual_seed(0)
    ranks = torch.rand(runs, outcomes, members, generator=generator, device="cpu").argsort(dim=-1)
    z: Tensor = torch.special.ndtri((ranks.double() + 0.5) / members)
    return z.movedim(0, -1)
