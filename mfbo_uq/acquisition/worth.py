"""One currency for every run: what it is worth, through all the outcomes that it informs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from mfbo_uq.acquisition.utility import Goal, Utility, softened
from mfbo_uq.beliefs.belief import Belief, Forecast

_CONFIRM = 0.1  # The share of a lead on paper that a target run earns by measuring it.
# Before any target run, all the doubt about the cheap sources would count in its favour at once.
_FIRST = 0.1
# Skip designs whose chance of success is below this share of the best, unless no others are left.
_SAFE = 0.75
_PLAUSIBLE = 0.1  # Likewise, target runs with less chance than this of meeting a limit.
_HITS = 10  # A screen looks for this many of the best candidates.
_TINY = 1e-290


class Aim(NamedTuple):
    belief: Belief
    goal: Goal


class Bound(NamedTuple):
    """Limits on an outcome. With `failing` sources, a run outside them gives no result at all."""

    belief: Belief
    lower: float = -math.inf
    upper: float = math.inf
    failing: tuple[int, ...] = ()
    noise: float = 0.0  # The sd of a scatter that counts too, in the outcome's units.

    def chance(self, forecast: Forecast) -> Tensor:
        """`members x n`: the chance that the outcome is within the limits."""
        sd = forecast.variance.clamp_min(1e-30).sqrt()
        if self.noise:
            sd = sd.hypot(self.noise * forecast.units.log_slope(forecast.medians()).exp())
        inside = []
        for side, end in ((-1, self.lower), (1, self.upper)):
            if math.isfinite(end):
                z = side * (forecast.units.forward(sd.new_full((1, 1), end)) - forecast.mean) / sd
                inside.append(torch.special.erfc(softened(z) * -(0.5**0.5)) / 2)
        if len(inside) == 1:
            return inside[0]
        return (inside[0] + inside[1] - 1).maximum(1e-6 * inside[0] * inside[1])


class Worth:
    """The logarithm of a run's expected gain at the target.

    The *results* are the feasible target runs. The *leaders* are all designs that were run on any
    source and are probably feasible. A run would remove a share ρ² of each outcome's variance at
    its design, and so move its mean with an sd of ρσ. Its gain is what that moving mean is expected
    to add to the leaders, times the chance that the design is feasible.

    A cheap run's gain is multiplied by ρ, averaged over the outcomes by how much doubt each casts
    on the design. A target run's gain takes the whole sd σ and is multiplied by ρ². It also earns a
    share of what it would add to the results.

    Args:
        aims: The objectives.
        bounds: The limits, and the need to succeed.
        seen: The designs that were run or are under way.
        is_result: Which of those are runs of the target itself.
        screening: Value a target run by what it adds to the ten best results, not to the best.
    """

    def __init__(
        self,
        aims: Sequence[Aim],
        bounds: Sequence[Bound],
        seen: Tensor,
        is_result: Tensor,
        *,
        screening: bool = False,
    ) -> None:
        self.aims, self.bounds = aims, bounds
        forecasts = [aim.belief.at(seen)[0] for aim in aims]
        each = [aim.goal.score(f.medians()) for aim, f in zip(aims, forecasts, strict=True)]
        scores = torch.stack(torch.broadcast_tensors(*each), dim=-1)
        chances = [bound.chance(bound.belief.at(seen)[0]).mean(dim=0) for bound in bounds]
        # Failures that strike anywhere are no reason to avoid a design, or to doubt a result.
        self._usual = [p.max() if b.failing else 1.0 for b, p in zip(bounds, chances, strict=True)]
        chance = math.prod(map(torch.div, chances, self._usual), start=seen.new_ones(len(seen)))
        feasible, usual = chance >= 0.5, scores.mean(dim=0)
        self.reference, self._spans = _reference([aim.goal for aim in aims], usual, feasible)
        goals, units = [aim.goal for aim in aims], [f.units for f in forecasts]
        self.on_leaders = Utility(goals, units, scores[:, feasible], self.reference)
        self.on_results = Utility(goals, units, scores[:, feasible & is_result], self.reference)
        self._on_hits = None
        if screening:
            ranked = scores[:, feasible & is_result].sort(dim=1, descending=True).values
            self._on_hits = Utility(
                goals, units, ranked[:, _HITS - 1 :], usual.quantile(0.5, dim=0)
            )
        self._first = 1.0 if is_result.any() else _FIRST
        on_front = is_non_dominated(usual.where(feasible[:, None], -math.inf)) & feasible
        merit = (usual / self._spans).sum(dim=1).argsort().argsort() / len(seen)
        merit = on_front + merit.where(feasible, chance - 1)
        self.anchors = seen[
            merit.argsort(descending=True, stable=True)[: max(4, int(on_front.sum()))]
        ]

    def __call__(
        self,
        designs: Tensor,
        runs: Sequence[tuple[Tensor, int | None]],
        savings: Tensor | None = None,
    ) -> Tensor:
        """`ways x n`, from each way's rows and its source, which is None for the truth.

        `savings` holds the share of a target run's cost that each run saves. The target gets that
        much less credit for the doubt that the run could remove instead.
        """
        beliefs = [aim.belief for aim in self.aims] + [bound.belief for bound in self.bounds]
        seen = [belief.at(designs) for belief in beliefs]
        forecasts, count = [forecast for forecast, _ in seen], len(self.aims)
        means = [f.mean for f in forecasts[:count]]
        chances = [bound.chance(f) for bound, f in zip(self.bounds, forecasts[count:], strict=True)]
        feasible = math.prod(chances, start=means[0].new_ones(1))
        values, doubts = [], None
        cheap = {
            i: [reveals(rows, source).clamp_min(1e-30) for _, reveals in seen]
            for i, (rows, source) in enumerate(runs)
            if source is not None
        }
        for i, (rows, source) in enumerate(runs):
            if source is None:
                left = [f.variance for f in forecasts[:count]]
                if cheap and savings is not None:
                    left = [
                        v - torch.stack([savings[w] * r[k] for w, r in cheap.items()]).amax(dim=0)
                        for k, v in enumerate(left)
                    ]
                gain = self._target_gain(means, left)
            else:
                removed = cheap[i]
                shares = [r / f.variance for r, f in zip(removed, forecasts, strict=True)]
                doubts = doubts or self._doubts(forecasts[:count], chances)
                share = sum(s * d for s, d in zip(shares, doubts, strict=True)) / sum(doubts)
                gain = self.on_leaders(means, [r.sqrt() for r in removed[:count]]) * share**0.5
            value = (gain * feasible).mean(dim=0).clamp_min(_TINY).log()
            values.append(value + self._risk(rows, source, chances))
        return torch.stack(values)

    def _target_gain(self, means: Sequence[Tensor], variances: Sequence[Tensor]) -> Tensor:
        shares = [v / (v + aim.belief.noise) for v, aim in zip(variances, self.aims, strict=True)]
        moves = [(v * share).sqrt() for v, share in zip(variances, shares, strict=True)]
        if self._on_hits is not None:
            return self._on_hits(means, moves)
        # Under noise the mean hardly moves. By that alone, a batch would crowd at the best design.
        lead = self.on_leaders(means, [v.sqrt() for v in variances]) * sum(shares) / len(shares)
        return lead.lerp(self.on_results(means, moves), _CONFIRM) * self._first

    def _doubts(self, forecasts: Sequence[Forecast], chances: Sequence[Tensor]) -> list[Tensor]:
        """How much of the doubt about a design's gain each outcome is to blame for."""
        sds = [f.variance.sqrt() for f in forecasts]
        if len(sds) == 1 and not chances:
            return [torch.ones_like(sds[0])]
        sizes = [
            sd / f.units.log_slope(f.medians()).exp() / span
            for sd, f, span in zip(sds, forecasts, self._spans, strict=True)
        ]
        total, means = sum(sizes), [f.mean for f in forecasts]
        if chances:
            sure = self.on_leaders(means, [sd * 1e-6 for sd in sds])
            total = total / (1 - sure / self.on_leaders(means, sds).clamp_min(_TINY)).clamp(1e-3, 1)
        return [*(size / total for size in sizes), *(1 - chance for chance in chances)]

    def _risk(self, rows: Tensor, source: int | None, chances: Sequence[Tensor]) -> Tensor | float:
        """Where runs fail the objectives stay unknown, so their promise would outbid any odds."""
        risk: Tensor | float = 0.0
        for bound, chance, usual in zip(self.bounds, chances, self._usual, strict=True):
            least, odds = _SAFE * usual if bound.failing else _PLAUSIBLE, [chance.mean(dim=0)]
            if source in bound.failing:
                odds.append(bound.chance(bound.belief.of_runs(rows, source)).mean(dim=0))
            if bound.failing or source is None:
                risk = risk + 1e3 * sum((p - least).clamp_max(0) for p in odds)
        return risk


def _reference(goals: Sequence[Goal], scores: Tensor, feasible: Tensor) -> tuple[Tensor, Tensor]:
    """The scores below which nothing is of interest, and the objectives' spans.

    Where no threshold is given, it lies a little beyond the worst end of the front.
    """
    low, high = scores.aminmax(dim=0)
    whole = (high - low).where(high > low, high.abs().where(high != 0, 1.0))
    if len(goals) > 1 and feasible.any():
        low, high = scores[feasible][is_non_dominated(scores[feasible])].aminmax(dim=0)
    span = (high - low).maximum(0.2 * whole)
    reference = low - 0.2 * span
    for i, goal in enumerate(goals):
        if goal.threshold is not None:
            reference[i] = goal.threshold
    return reference, span
