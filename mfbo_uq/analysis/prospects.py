"""Whether going on is likely to pay."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.acquisition.outcomes import chance_feasible
from mfbo_uq.acquisition.value import RunValue
from mfbo_uq.analysis.insight import FEW_MEMBERS, Insight
from mfbo_uq.errors import InputError
from mfbo_uq.optim.shrink import shrink
from mfbo_uq.planning.searching import build_task
from mfbo_uq.study.specs import finite

_DRAWS, _MEMBERS = 960, 32
_RIVALS = 160  # Designs that are drawn jointly.
_SPREAD = 512  # Designs that fill the space, from which most of the rivals are picked.
Score = Callable[[Tensor], Tensor]


def _margins(insight: Insight, by: float | Mapping[str, float]) -> list[float]:
    names = insight.definition.objective_names
    if isinstance(by, Mapping) and set(by) != set(names):
        raise InputError(f"Give one margin for each objective: {', '.join(names)}.")
    margins = [finite(by[name] if isinstance(by, Mapping) else by, "The margin") for name in names]
    if min(margins) < 0:
        raise InputError(f"The margin cannot be negative, but is {min(margins):g}.")
    return margins


def _explored(insight: Insight, score: Score, anchors: Tensor) -> tuple[Tensor, Tensor, int]:
    """Designs, their scores, and how many at the front stand for the whole space."""

    def scores(X: Tensor) -> Tensor:
        return torch.cat([score(insight.encoder.at_target(part)) for part in X.split(_SPREAD)])

    choices, rng = insight.planner.choices(), np.random.default_rng(0)
    if choices.listed is not None:
        X = insight.encoder.at_target(choices.listed)
        X = insight.reference_designs(len(X)) if insight.pool else X.unique(dim=0)
        return X, scores(X), len(X)
    X = choices.domain.sample(_SPREAD, rng)
    near = choices.domain.around(anchors, constants.ROUND, 0.6, rng)
    starts = torch.cat([X, near])
    found, values = shrink(
        scores, choices.domain, starts, scores(starts), constants.SCALES, constants.ROUND, rng
    )
    return insight.encoder.at_target(found), values, len(X)


def chance_of_better(insight: Insight, by: float | Mapping[str, float]) -> float:
    """From joint draws at the best runs and at the designs that are likeliest to beat them."""
    margins = _margins(insight, by)
    places = [insight.best_place()] if len(margins) == 1 else insight.front_places()
    best = insight.encoder.runs([insight.target_runs[place] for place in places])
    generator = torch.Generator("cpu").manual_seed(0)
    with insight.working():
        objectives = insight.surrogates.objectives(insight.records, _MEMBERS)
        limits = insight.surrogates.limits(insight.records, _MEMBERS)
        # A few of the members are enough to find the rivals. More of them then make the draws.
        few = insight.surrogates.objectives(insight.records, FEW_MEMBERS)
        few_limits = insight.surrogates.limits(insight.records, FEW_MEMBERS)
        bars = [
            o.score(o.model.marginals(best).centre()) + m for o, m in zip(few, margins, strict=True)
        ]

        def log_chance(X: Tensor) -> Tensor:
            """Of each design by itself, as if the best runs' values were certain."""
            falls_short = X.new_ones(len(best), len(X))
            for o, bar in zip(few, bars, strict=True):
                marginals = o.model.marginals(X)
                falls_short *= 1 - torch.stack(
                    [o.chance_above(marginals, level.view(1, 1)).mean(dim=0) for level in bar]
                )
            return (
                (1 - falls_short).amin(dim=0).clamp_min(1e-15) * chance_feasible(few_limits, X)
            ).log()

        X, values, spread = _explored(insight, log_chance, best)
        # The search crowds around one peak, so only some of the rivals come from it.
        near = spread + values[spread:].argsort(descending=True)[: _RIVALS * 2 : 6]
        order = values[:spread].argsort(descending=True)
        far, rest = order.tensor_split([_RIVALS - len(near)])
        X = torch.cat([best, X[near], X[far]])
        drawn = [o.score(o.model.sample(X, _DRAWS, generator)) for o in objectives]
        beats = torch.zeros(_DRAWS, len(best), len(X), dtype=torch.bool, device=X.device)
        for scores, margin in zip(drawn, margins, strict=True):
            beats |= scores[:, None] > scores[:, : len(best), None] + margin
        wins = beats.all(dim=1)
        for limit in limits:
            outcome = limit.model.sample(X, _DRAWS, generator)
            wins &= (limit.lower <= outcome) & (outcome <= limit.upper)
        chance = float(wins.any(dim=1).double().mean())
    # A pool's other candidates count as independent tries.
    others = float(values[rest].exp().sum()) if insight.pool else 0.0
    return 1 - (1 - chance) * math.exp(-others)


def expected_improvement(insight: Insight) -> float:
    """The most that one more target run is expected to add to the results."""
    with insight.working():
        task = build_task(insight.surrogates, insight.records, insight.planner.choices())
        value = RunValue(replace(task, top=None))
        return float(
            _explored(insight, partial(value, level=value.target), value.anchors())[1].max().exp()
        )
