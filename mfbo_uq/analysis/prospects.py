"""Whether going on is likely to pay."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.acquisition.outcomes import chance_feasible
from mfbo_uq.analysis.insight import FEW_MEMBERS, Insight, NoResultError, once, scores_of
from mfbo_uq.errors import InputError
from mfbo_uq.optim.search import Search
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.objectives import Objective
from mfbo_uq.study.specs import finite

UNLIKELY = 0.05  # At this chance of a better design, the search should stop.
_WORTHWHILE = 0.05  # Of the gap between the median design and the best.
_LADDER = (1 / 16, 1 / 4, 1, 4, 16, 64)  # In worthwhile gains, the margins that pick the rivals.
_DRAWS, _MEMBERS = 960, 32
_RIVALS, _NEAR = 160, 24  # Designs that are drawn jointly, and those of them near one peak.
_SPREAD = 512  # Designs that fill the space, from which most of the rivals are picked.
Tolerance = float | Mapping[str, float]
Chances = Callable[[Sequence[float]], Tensor]  # From each objective's margin, one for each design.


def margins(definition: Definition, by: Tolerance) -> list[float]:
    """The smallest gain that matters in each objective."""
    names = definition.objective_names
    if isinstance(by, Mapping) and set(by) != set(names):
        raise InputError(f"The tolerance needs a number for each objective: {', '.join(names)}.")
    found = [finite(by[name] if isinstance(by, Mapping) else by, "The tolerance") for name in names]
    if min(found) < 0:
        raise InputError(f"The tolerance cannot be negative, but is {min(found):g}.")
    return found


def best_possible(definition: Definition, objective: Objective) -> float:
    """The highest score that the objective's range allows."""
    ideal = objective.sign * math.inf if objective.match is None else objective.match
    return float(objective.score(np.clip(ideal, *definition.outcome(objective.name).range)))


@once
def _bars(insight: Insight) -> np.ndarray:
    """`recommended runs x objectives`: the scores to beat."""
    return scores_of(insight.definition.objectives, insight.estimates()[insight.recommended()])


@once
def worthwhile_gains(insight: Insight) -> dict[str, float]:
    """By objective, a gain that is worth more runs, to two digits."""
    gains = {}
    for objective, bars in zip(insight.definition.objectives, _bars(insight).T, strict=True):
        scores = objective.score(insight.across_space(objective.name))
        low, median, high = np.percentile(scores if len(scores) else bars, [25, 50, 75])
        # Under a tight limit the best may be no better than the median.
        gap = max(bars.max() - median, (high - low) / 2)
        gains[objective.name] = float(f"{_WORTHWHILE * gap:.2g}")
    return gains


def _in_box(insight: Insight, score: Callable[[Tensor], Tensor], anchors: Tensor) -> Tensor:
    """Rivals around the highest score, and the best of many that fill the box."""
    candidates, target = insight.planner.candidates(), insight.planner.tiers[0]
    search = Search(score, candidates, np.random.default_rng(0))
    search.guide = survey = search.survey(target, anchors, _SPREAD)
    peak = torch.stack([offer.x for offer in search.maximize([target], anchors[:0])])
    near = candidates.domain.around(peak, _NEAR, 0.3, search.rng)
    order = survey.values.argsort(descending=True)
    # The designs near the anchors crowd together, so only some of them are kept.
    ranked = [order[order >= _SPREAD][: 6 * _NEAR : 6], order[order < _SPREAD]]
    return candidates.runs(torch.cat([peak, near, survey.X[torch.cat(ranked)]])[:_RIVALS], target)


def _single_chances(insight: Insight, X: Tensor) -> Chances:
    """That each design by itself is feasible and better, as if the best runs were exactly known."""
    definition, X = insight.definition, insight.encoder.at_target(X)
    objectives = insight.surrogates.objectives(insight.records, FEW_MEMBERS)
    feasible = chance_feasible(insight.surrogates.limits(insight.records, FEW_MEMBERS), X)
    moments = [o.model.marginals(X) for o in objectives]
    tops = [best_possible(definition, o) for o in definition.objectives]

    def chances(by: Sequence[float]) -> Tensor:
        bars = _bars(insight) + by
        falls_short = X.new_ones(len(bars), len(X))
        for i, j in np.argwhere(bars < tops):
            above = objectives[j].chance_above(moments[j], X.new_full((1, 1), bars[i, j]))
            falls_short[i] *= 1 - above.mean(dim=0)
        return (1 - falls_short).amin(dim=0) * feasible

    return chances


@once
def _rivals(insight: Insight) -> tuple[Tensor, Tensor, Chances | None]:
    """The best runs, the designs likeliest to beat them, and the chances of a pool's others.

    They are the same for every margin, so that a larger gain is never found to be likelier.
    """
    best = insight.encoder.runs([insight.target_runs[place] for place in insight.recommended()])
    gains = np.array(list(worthwhile_gains(insight).values()))

    def promise(chances: Chances) -> Tensor:
        return torch.stack([chances((step * gains).tolist()) for step in _LADDER]).mean(dim=0)

    if (listed := insight.planner.candidates().listed) is None:
        return best, _in_box(insight, lambda X: promise(_single_chances(insight, X)), best), None
    X = insight.encoder.at_target(listed)
    X = insight.reference_designs(len(X)) if insight.pool else X.unique(dim=0)
    chances = _single_chances(insight, X)
    rivals, rest = promise(chances).argsort(descending=True).tensor_split([_RIVALS])
    return best, X[rivals], (lambda by: chances(by)[rest]) if insight.pool else None


@once
def _draws(insight: Insight) -> tuple[list[Tensor], Tensor]:
    """At the best runs and then their rivals: each objective's scores, and what is feasible."""
    definition, surrogates = insight.definition, insight.surrogates
    X, generator = torch.cat(_rivals(insight)[:2]), torch.Generator("cpu").manual_seed(0)
    scores = [
        goal.score(insight.in_range(goal.name, o.model.sample(X, _DRAWS, generator)))
        for goal, o in zip(
            definition.objectives, surrogates.objectives(insight.records, _MEMBERS), strict=True
        )
    ]
    if insight.is_exact:
        for drawn, bars in zip(scores, _bars(insight).T, strict=True):
            drawn[:, : len(bars)] = X.new_tensor(bars)
    feasible = torch.ones_like(scores[0], dtype=torch.bool)
    for limit in surrogates.limits(insight.records, _MEMBERS):
        outcome = limit.model.sample(X, _DRAWS, generator)
        feasible &= (limit.lower <= outcome) & (outcome <= limit.upper)
    return scores, feasible


def chance_of_better(insight: Insight, by: Tolerance) -> float:
    """The share of joint draws in which a feasible rival beats every recommended run."""
    gains, count = margins(insight.definition, by), len(_bars(insight))
    for name in (name for name in insight.definition.objective_names if not insight.varies(name)):
        raise NoResultError(
            f"The target has no two results of {name} that differ, so the chance of a better "
            "design is unknown.",
            "Run the target at more designs.",
        )
    scores, wins = _draws(insight)
    for i in range(count):
        beats = [s > s[:, i, None] + gain for s, gain in zip(scores, gains, strict=True)]
        wins = wins & torch.stack(beats).any(dim=0)
    chance, others = float(wins.any(dim=1).double().mean()), _rivals(insight)[2]
    # A pool's other candidates count as independent tries.
    return 1 - (1 - chance) * math.exp(-float(others(gains).sum())) if others else chance
