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
from mfbo_uq.acquisition.lookahead import Alternatives, Run, knowledge_gradient
from mfbo_uq.acquisition.outcomes import Limit, Objective
from mfbo_uq.acquisition.utility import Utility, reference_point
from mfbo_uq.models.conditional import Points
from mfbo_uq.models.predictive import Marginals

_TINY = 1e-290
_VETO = 1e3  # The fall in log value for each unit of chance below what is required.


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

    objectives: Sequence[Objective]
    limits: Sequence[Limit]
    seen: Tensor
    results: Tensor
    pool: Tensor | None = None
    top: int | None = None
    exploration: float = 1.0


class RunValue:
    """A target run is worth its expected improvement, times its chance of being feasible.

    A cheap run is worth what it adds to that of the best target run that could follow it. The
    designs that such a run might take are the best of those that `record` has been shown.
    """

    def __init__(self, task: Task) -> None:
        self.task, self.objectives, self.limits = task, list(task.objectives), list(task.limits)
        self.models = [o.model for o in self.objectives] + [limit.model for limit in self.limits]
        self.target = self.models[0].target
        self._warps = [o.warp() for o in self.objectives]
        self._warps += [limit.model.warp(self.target) for limit in self.limits]
        every = self._marginals(torch.cat([task.seen, task.results]))
        seen, results = (
            [m.take(part) for m in every]
            for part in (slice(len(task.seen)), slice(len(task.seen), None))
        )
        chances = [chance.mean(dim=0) for chance in self._chances(seen)]
        # Failures that strike anywhere are no reason to avoid a design, or to doubt a result.
        self._usual = [
            p.max() if limit.failing else 1.0 for limit, p in zip(self.limits, chances, strict=True)
        ]
        self._scores = torch.stack(
            [o.score(m.centre()) for o, m in zip(self.objectives, seen, strict=False)], dim=-1
        )
        self._feasible = self._feasibility(seen).mean(dim=0)
        thresholds = [objective.threshold for objective in self.objectives]
        self.reference = reference_point(thresholds, self._scores, self._feasible >= 0.5)
        self.pool_gain: Tensor | None = None
        self.utility: Utility | Hits
        if task.top is None:
            self.utility = self._improvement_on(results)
        else:
            assert task.pool is not None
            pool = self._marginals(task.pool)
            self.utility = Hits(self.objectives[0], pool[0], self._feasibility(pool), task.top)
            self.pool_gain = (
                self.utility([pool[0].mean], [pool[0].variance.sqrt()]) * self._feasibility(pool)
            ).mean(dim=0)
        self._restart(seen)

    def _restart(self, seen: Sequence[Marginals]) -> None:
        """Take the designs that were seen as the first alternatives."""
        self._best: tuple[Tensor, Tensor] | None = None
        self._leaders: list[Tensor] = []
        self._alternatives: tuple[list[Points], Alternatives, Tensor] | None = None
        self.rival: Tensor | None = None
        self._lead = self.task.seen.new_zeros(())
        if self.task.top is None:
            sure = [m.warp.forward(m.centre()[None]) for m in seen]
            gain = self.gain(
                sure,
                [1e-12 * m.variance for m in seen[: len(self.objectives)]]
                + [m.variance for m in seen[len(self.objectives) :]],
            )
            self._lead = gain.mean(dim=0).max()
            self.record(
                self.task.seen, self.gain([m.mean for m in seen], [m.variance for m in seen])
            )

    def _marginals(self, X: Tensor) -> list[Marginals]:
        return [
            m.marginals(X)._replace(warp=w) for m, w in zip(self.models, self._warps, strict=True)
        ]

    def _chances(self, marginals: Sequence[Marginals]) -> list[Tensor]:
        return [
            limit.chance(m)
            for limit, m in zip(self.limits, marginals[len(self.objectives) :], strict=True)
        ]

    def _feasibility(self, marginals: Sequence[Marginals]) -> Tensor:
        chances = map(torch.div, self._chances(marginals), self._usual)
        return math.prod(chances, start=torch.ones_like(marginals[0].mean)).clamp_max(1)

    def _improvement_on(self, results: Sequence[Marginals], pending: int = 0) -> Utility:
        each = [o.score(m.medians()) for o, m in zip(self.objectives, results, strict=False)]
        scores = torch.stack(torch.broadcast_tensors(*each), dim=-1)
        if pending:  # Or a model that is sure of its peak would fill a batch with near-twins.
            margin = constants.PENDING_MARGIN * (
                self._scores.amax(dim=0) - self._scores.amin(dim=0)
            )
            scores = torch.cat([scores[:, :-pending], scores[:, -pending:] + margin], dim=1)
        scores = scores.where(self._feasibility(results).unsqueeze(-1) >= 0.5, self.reference)
        return Utility([o.match for o in self.objectives], self._warps, scores, self.reference)

    def anchors(self) -> Tensor:
        """The designs that look best, around which a search should look too."""
        scores, feasible = self._scores, self._feasible >= 0.5
        on_front = is_non_dominated(scores.where(feasible[:, None], -math.inf)) & feasible
        merit = scores.argsort(dim=0).argsort(dim=0).sum(dim=1) / scores.numel()
        merit = on_front + merit.where(feasible, self._feasible - 1)
        return self.task.seen[
            merit.argsort(descending=True, stable=True)[: max(4, int(on_front.sum()))]
        ]

    def expecting(self, X: Tensor) -> "RunValue":
        """Once these runs are back. Each member has its own draw of the target's results.

        Averaged over the members, a run's value is then what it adds to the batch.
        """
        is_result = self.models[0].levels(X) == self.target
        if self.task.top is not None:  # Hits add up, so a pending run changes no other's value.
            return self.fresh()
        twin, members = copy.copy(self), max(model.members for model in self.models)
        z = _stratified(len(self.models), members, len(X)).to(X)
        twin.models = [
            m.expecting(X, draws[: m.members]) for m, draws in zip(self.models, z, strict=True)
        ]
        twin.objectives = [
            o._replace(model=m) for o, m in zip(self.objectives, twin.models, strict=False)
        ]
        twin.limits = [
            limit._replace(model=m)
            for limit, m in zip(self.limits, twin.models[len(self.objectives) :], strict=True)
        ]
        results = torch.cat([self.task.results, X[is_result]])
        twin.task = replace(self.task, seen=self.alternative_designs(), results=results)
        every = twin._marginals(torch.cat([twin.task.seen, results]))
        count = len(twin.task.seen)
        pending = len(results) - len(self.task.results)
        twin.utility = twin._improvement_on([m.take(slice(count, None)) for m in every], pending)
        twin._restart([m.take(slice(count)) for m in every])
        return twin

    def fresh(self) -> "RunValue":
        """A copy that may be shown more designs."""
        twin = copy.copy(self)
        twin._leaders = list(self._leaders)
        return twin

    def gain(self, means: Sequence[Tensor], variances: Sequence[Tensor]) -> Tensor:
        """`M x n`: what a target run is worth, from each outcome's moments."""
        count, sds = len(self.objectives), []
        for model, variance in zip(self.models[:count], variances, strict=False):
            # A noisy run settles only a part of the doubt. A hit is one however noisy its assay.
            share = variance / (variance + model.noise(self.target))
            counted = 1 if self.task.top else self.task.exploration * share**constants.MOVE_POWER
            sds.append(variance.sqrt() * counted)
        gain = self.utility(means[:count], sds)
        marginals = [Marginals(*parts) for parts in zip(means, variances, self._warps, strict=True)]
        return math.prod(self._chances(marginals), start=gain)

    def record(self, X: Tensor, gain: Tensor) -> None:
        """Take note of designs that the next target run could have, with their `M x n` gains."""
        self._alternatives, X, gain = None, X.detach(), gain.detach()
        if not len(X) or self.task.top is not None:
            return
        values, index = gain.max(dim=1)
        designs = X[index]
        if self._best is not None:
            is_new = values > self._best[0]
            values, designs = (
                values.where(is_new, self._best[0]),
                designs.where(is_new[:, None], self._best[1]),
            )
        self._best = values, designs
        self._leaders = [
            *self._leaders[:2],
            *self._leaders[2:][-5:],
            X[gain.mean(dim=0).argmax(), None],
        ]

    def set_rival(self, gain: Tensor) -> None:
        """With `top`: the gain that a candidate must beat to get a target run."""
        self.rival, self._alternatives = gain, None

    def alternative_designs(self) -> Tensor:
        """Each member's favourite, and the favourite of all in each set that was recorded."""
        if self._best is None:
            return self.task.seen[:1]
        return torch.cat([self._best[1], *self._leaders]).unique(dim=0)

    def _look_ahead(self) -> tuple[list[Points], Alternatives, Tensor]:
        if self.rival is not None:
            return [], Alternatives(self.rival.view(1, 1)), torch.ones_like(self.rival)
        if self._alternatives is None:
            X = self.alternative_designs()
            points = [model.at(X, self.target) for model in self.models]
            moments = [m.moments(p, self.target) for m, p in zip(self.models, points, strict=True)]
            found = Alternatives.of(
                self.gain, [m.mean for m in moments], [m.variance for m in moments]
            )
            # A lead that cheap runs show can be confirmed later, so it is less of a reason to stop.
            lead = (self._lead / found.gain.mean(dim=0).max().clamp_min(_TINY)).clamp_max(1)
            share = (
                constants.LEAD_SHARE if len(self.task.results) else constants.FIRST_SHARE_OF_LEAD
            )
            factor = 1 / (1 - (1 - share) * lead)
            self._alternatives = points, found, factor
        return self._alternatives

    @property
    def chunk(self) -> int:
        return max(
            min(model.chunk for model in self.models) // math.ceil(self.utility.boxes / 8), 16
        )

    def __call__(self, X: Tensor, level: int, *, record: bool = False) -> Tensor:
        """The log value of `n` runs of one level."""
        truth = [model.at(X, self.target) for model in self.models]
        moments = [m.moments(p, self.target) for m, p in zip(self.models, truth, strict=True)]
        means, variances = [m.mean for m in moments], [m.variance for m in moments]
        risk = self._risk(X, level, moments)
        if level == self.target:
            gain = self.gain(means, variances)
            if record:
                self.record(X, gain * (risk >= -1e-9))
            return gain.mean(dim=0).clamp_min(_TINY).log() + risk
        others, alternatives, factor = self._look_ahead()
        runs: list[Run | None] = []
        for k, (model, own) in enumerate(zip(self.models, truth, strict=True)):
            if not model.has(level):
                runs.append(None)
                continue
            run = model.at(X, level, own)
            variance = model.moments(run, level).variance + model.noise(level)
            far = model.covariance(run, others[k]) if others else None
            runs.append(Run(run.mean, variance, model.paired(own, run), far))
        value = knowledge_gradient(self.gain, means, variances, runs, alternatives)
        return (value * factor).clamp_min(_TINY).log() + risk

    def _risk(self, X: Tensor, level: int, moments: Sequence[Marginals]) -> Tensor:
        """Where runs fail the objectives stay unknown, and their gain would outweigh any odds."""
        risk = torch.zeros_like(X[:, 0])
        for limit, chance, usual in zip(
            self.limits, self._chances(moments), self._usual, strict=True
        ):
            least = constants.SAFE * usual if limit.failing else constants.PLAUSIBLE
            odds = [chance.mean(dim=0)] if limit.failing or level == self.target else []
            if level in limit.failing and level != self.target:
                odds.append(limit.chance_at(X, level))
            risk = risk + _VETO * sum((p - least).clamp_max(0) for p in odds)
        return risk


def _stratified(outcomes: int, members: int, runs: int) -> Tensor:
    """Standard normals, spread evenly over the members. A run keeps its own as more are added."""
    generator = torch.Generator("cpu").manual_seed(0)
    ranks = torch.rand(runs, outcomes, members, generator=generator, device="cpu").argsort(dim=-1)
    z: Tensor = torch.special.ndtri((ranks.double() + 0.5) / members)
    return z.movedim(0, -1)
