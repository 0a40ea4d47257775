"""Which candidates of a pool are among the best."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from mfbo_uq import constants
from mfbo_uq.acquisition.hits import Hits
from mfbo_uq.analysis.insight import Insight
from mfbo_uq.errors import InputError
from mfbo_uq.study.pool import inputs
from mfbo_uq.study.runs import Run

_ENTRIES = 3_200_000  # Members times candidates.


class Chances(NamedTuple):
    """For each candidate that the target could run, likeliest first."""

    places: np.ndarray  # In the pool.
    chance: np.ndarray  # Of being feasible, and among the `top` best that are.
    measured: np.ndarray
    top: int


def chances(insight: Insight) -> Chances:
    pool, definition, records = insight.pool, insight.definition, insight.records
    if pool is None or len(definition.objectives) > 1:
        raise InputError("A ranking needs a pool of candidates, and one objective.")
    if insight.chances is None:
        top, X = definition.top or constants.RANKED, insight.encoder.candidates[pool.ranked]
        members = max(_ENTRIES // max(len(X), 1), constants.SEARCH_MEMBERS)
        with insight.working():
            (objective,) = insight.surrogates.objectives(records, members)
            marginals = objective.model.marginals(X)
            limits = [c for c in insight.surrogates.limits(records, members) if not c.failing]
            feasible = torch.ones_like(marginals.mean)
            for limit in limits:
                feasible = feasible * limit.chance_at(X)
            hits = Hits(objective, marginals, feasible, top)
            chance = (
                (hits([marginals.mean], [marginals.variance.sqrt()]) * feasible)
                .mean(dim=0)
                .cpu()
                .numpy()
            )
            score = objective.score(marginals.centre()).cpu().numpy()
        order = np.lexsort([-score, -chance.round(6)])
        done = (
            records.rows(records.is_target & np.isfinite(records.outcomes[:, 0]))[:, -2]
            .cpu()
            .numpy()
        )
        insight.chances = Chances(
            pool.ranked[order], chance[order], np.isin(pool.ranked[order], done), top
        )
    found: Chances = insight.chances
    return found


def ranking(insight: Insight, n: int) -> pd.DataFrame:
    found, pool, definition = chances(insight), insight.pool, insight.definition
    assert pool is not None
    places, rows = found.places[:n], []
    for _, design, labels in (pool.candidates[place] for place in places):
        run = Run(
            run_id=0,
            source=definition.target_source,
            design=design,
            cost=0,
            origin="outside",
            labels=labels,
        )
        rows.append(
            {definition.id: labels[definition.id]}
            if definition.id
            else {**inputs(definition, pool, run), **labels}
        )
    named = pd.DataFrame(
        rows, columns=None if rows else [definition.id] if definition.id else definition.names
    )
    predicted = insight.predict_rows(insight.encoder.candidates[places], definition.target)
    return pd.concat([named, predicted], axis=1).assign(
        chance_top=found.chance[:n], measured=found.measured[:n]
    )
