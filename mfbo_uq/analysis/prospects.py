"""Whether going on is likely to pay."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.acquisition.worth import Bound
from mfbo_uq.analysis.insight import Insight
from mfbo_uq.errors import InputError
from mfbo_uq.optim.shrink import shrink
from mfbo_uq.planning.surrogates import goal_of
from mfbo_uq.study.specs import finite

_DRAWS = 960
_RIVALS = 240  # Designs that are drawn jointly.
_SPREAD = 2000  # Designs that fill the space, from which most of the rivals are picked.
Score = Callable[[Tensor], Tensor]


def _margins(insight: Insight, by: float | Mapping[str, float]) -> list[float]:
    names = insight.definition.objective_names
    if isinstance(by, Mapping) and set(by) != set(names):
        raise InputError(f"Give one margin for each objective: {', '.join(names)}.")
    margins = [finite(by[name] if isinstance(by, Mapping) else by, "The margin") for name in names]
    if min(margins) < 0:
        raise InputError(f"The margin cannot be negative, but is {min(margins):g}.")
    return margins


def _log_feasible(bounds: list[Bound], X: Tensor) -> Tensor:
    chances = (bound.chance(bound.belief.at(X)[0]).mean(dim=0).log() for bound in bounds)
    return sum(chances, X.new_zeros(len(X)))


def _explored(insight: Insight, score: Score, anchors: Tensor) -> tuple[Tensor, Tensor, int]:
    """Designs, their scores, and how many at the front stand for the whole space."""

    def scores(X: Tensor) -> Tensor:
        return torch.cat([score(insight.encoder.at_target(part)) for part in insight.chunks(X)])

    choices, rng = insight.planner.choices(), np.random.default_rng(0)
    if choices.listed is not None:
        X = insight.encoder.at_target(choices.listed)
        X = insight.reference_designs(len(X)) if insight.pool else X.unique(dim=0)
        return X, scores(X), len(X)
    X = choices.domain.sample(_SPREAD, rng)
    found, values = shrink(lambda X: scores(X)[None], choices.domain, anchors, rng)
    every = insight.encoder.at_target(torch.cat([X, found]))
    return every, torch.cat([scores(X), values[0]]), len(X)


def chance_of_better(insight: Insight, by: float | Mapping[str, float]) -> float:
    """From joint draws at the best runs and at the designs that are likeliest to beat them."""
    definition, margins = insight.definition, _margins(insight, by)
    places = [insight.best_place()] if len(margins) == 1 else insight.front_places()
    best = insight.encoder.runs([insight.target_runs[place] for place in places])
    goals, rng = [goal_of(o) for o in definition.objectives], np.random.default_rng(0)
    with insight.working():
        beliefs = [insight.belief(name) for name in definition.objective_names]
        bounds = insight.surrogates.bounds(insight.records)
        bars = [
            g.score(b.at(best)[0].centre()) + m
            for g, b, m in zip(goals, beliefs, margins, strict=True)
        ]

        def log_chance(X: Tensor) -> Tensor:
            """Of each design by itself, as if the best runs' values were certain."""
            falls_short = X.new_ones(len(best), len(X))
            for goal, belief, bar in zip(goals, beliefs, bars, strict=True):
                forecast = belief.at(X)[0]
                ends = [goal.interval(float(level)) for level in bar]
                falls_short *= 1 - torch.stack(
                    [Bound(belief, *e).chance(forecast).mean(dim=0) for e in ends]
                )
            beats = (1 - falls_short).amin(dim=0).clamp_min(1e-15)
            return beats.log() + _log_feasible(bounds, X)

        X, values, spread = _explored(insight, log_chance, best)
        # The search crowds around one peak, so only some of the rivals come from it.
        near = spread + values[spread:].argsort(descending=True)[: _RIVALS * 2 : 6]
        order = values[:spread].argsort(descending=True)
        far, rest = order.tensor_split([_RIVALS - len(near)])
        X = torch.cat([best, X[near], X[far]])
        drawn = [
            goal.score(b.sample(X, _DRAWS, rng)[:_DRAWS])
            for goal, b in zip(goals, beliefs, strict=True)
        ]
        beats = torch.zeros(_DRAWS, len(best), len(X), dtype=torch.bool, device=X.device)
        for scores, margin in zip(drawn, margins, strict=True):
            beats |= scores[:, None] > scores[:, : len(best), None] + margin
        wins = beats.all(dim=1)
        for bound in bounds:
            outcome = bound.belief.sample(X, _DRAWS, rng)[:_DRAWS]
            wins &= (bound.lower <= outcome) & (outcome <= bound.upper)
        chance = float(wins.any(dim=1).double().mean())
    # A pool's other candidates count as independent tries.
    others = float(values[rest].exp().sum()) if insight.pool else 0.0
    return 1 - (1 - chance) * math.exp(-others)


def expected_improvement(insight: Insight) -> float:
    """The most that one more target run is expected to add to the results."""
    with insight.working():
        worth = insight.surrogates.worth(insight.records, pending=False)

        def log_gain(X: Tensor) -> Tensor:
            forecasts = [aim.belief.at(X)[0] for aim in worth.aims]
            gain = worth.on_results(
                [f.mean for f in forecasts], [f.variance.sqrt() for f in forecasts]
            )
            return gain.mean(dim=0).log() + _log_feasible(list(worth.bounds), X)

        return float(_explored(insight, log_gain, worth.anchors)[1].max().exp())
