"""Which candidates of a pool are among the best, and what finding them has cost."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfbo_uq.acquisition.hits import Hits
from mfbo_uq.acquisition.outcomes import chance_feasible
from mfbo_uq.analysis.insight import Insight, once
from mfbo_uq.errors import InputError
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import inputs
from mfbo_uq.study.runs import Run, is_target_run

_ENTRIES = 3_200_000  # Members times candidates.
_FEWEST_MEMBERS = 12
TOP = 10  # How many count as the best, if the campaign does not say.
_MOST_ROUNDS = 10
_PLATE = (8, 96)  # The fewest and the most runs that are called a plate.


class Chances(NamedTuple):
    """For each candidate that the target could run, likeliest first."""

    places: np.ndarray  # In the pool.
    chance: np.ndarray  # Of being feasible, and among the `top` best that are.
    measured: np.ndarray
    top: int


@once
def chances(insight: Insight) -> Chances:
    pool, definition, records = insight.pool, insight.definition, insight.records
    if pool is None or len(definition.objectives) > 1:
        raise InputError("A ranking needs a pool of candidates, and one objective.")
    if not len(places := pool.ranked):
        raise InputError("No candidate is on offer at the target, so there is none to rank.")
    top, X = min(definition.top or TOP, len(places)), insight.encoder.pool_rows[places]
    members = max(_ENTRIES // len(X), _FEWEST_MEMBERS)
    (objective,) = insight.surrogates.objectives(records, members)
    marginals = objective.model.marginals(X)
    limits = [c for c in insight.surrogates.limits(records, members) if not c.failing]
    feasible = chance_feasible(limits, X).expand_as(marginals.mean)
    hits = Hits(objective, marginals, feasible, top)
    chance = (hits(marginals) * feasible).mean(dim=0)
    score = objective.score(marginals.centre())
    order = np.lexsort([-score.cpu().numpy(), -chance.cpu().numpy().round(6)])
    measured = np.isin(places[order], list(results(insight)))
    return Chances(places[order], chance.cpu().numpy()[order], measured, top)


@once
def results(insight: Insight) -> dict[int, list[Run]]:
    """By a candidate's place in the pool, its target runs that have the objective."""
    assert insight.pool is not None
    found: dict[int, list[Run]] = {}
    for run in insight.target_runs:
        if insight.definition.objective in run.outcomes:
            found.setdefault(insight.pool.identity(run), []).append(run)
    return found


def unrun(insight: Insight, place: int) -> Run:
    """A candidate as the target run that would measure it."""
    assert insight.pool is not None
    (_, design, labels), source = insight.pool.candidates[place], insight.definition.target_source
    return Run(run_id=0, source=source, design=design, cost=0, origin="outside", labels=labels)


def ranking(insight: Insight, n: int) -> pd.DataFrame:
    found, definition = chances(insight), insight.definition
    runs = [unrun(insight, place) for place in found.places[: max(n, 1)]]
    named = pd.DataFrame([inputs(definition, insight.pool, run) | {**run.labels} for run in runs])
    named = named[[definition.id]] if definition.id else named
    predicted = insight.predict_rows(insight.encoder.pool_rows[found.places[:n]])
    table = pd.concat([named[:n], predicted], axis=1)
    return table.assign(chance_top=found.chance[:n], measured=found.measured[:n])


def is_known_value(definition: Definition, run: Run) -> bool:
    """Whether a pool's result came with the library, and is no work of the campaign's."""
    is_free = not run.cost or not definition.source(run.source).queryable
    return run.status == "completed" and run.origin == "outside" and is_free


class Round(NamedTuple):
    runs: Counter[str]  # By source.
    cost: float
    hits: float


def hits_by_run(insight: Insight) -> np.ndarray:
    """For each run, the chance that it was the first to measure one of the best."""
    found, runs, hits = chances(insight), results(insight), np.zeros(len(insight.runs))
    first = [runs[place][0].run_id - 1 for place in found.places[found.measured].tolist()]
    hits[first] = found.chance[found.measured]
    return hits


def _stretches(insight: Insight) -> list[list[Run]]:
    """The runs that are back, cut after each unbroken stretch of the target's."""
    definition, stretches, was_target = insight.definition, list[list[Run]](), True
    for run in insight.runs:
        is_target = is_target_run(definition, run)
        if run.status in ("pending", "cancelled") or (
            not is_target and is_known_value(definition, run)
        ):
            continue
        if not stretches or (was_target and not is_target):
            stretches.append([])
        stretches[-1].append(run)
        was_target = is_target
    return stretches


def rounds(insight: Insight) -> list[Round]:
    """Of many rounds, neighbours are joined."""
    stretches, hits = _stretches(insight), hits_by_run(insight)
    step = math.ceil(len(stretches) / _MOST_ROUNDS) or 1

    def joined(parts: Sequence[list[Run]]) -> Round:
        runs = [run for part in parts for run in part]
        found = hits[[run.run_id - 1 for run in runs]].sum()
        return Round(Counter(r.source for r in runs), math.fsum(r.cost for r in runs), found)

    return [joined(stretches[i : i + step]) for i in range(0, len(stretches), step)]


@once
def open_candidates(insight: Insight) -> np.ndarray:
    """The places in the pool of those that the target may still run."""
    planner, records = insight.planner, insight.records
    is_open = planner.candidates().left(planner.tiers[0], records.rows(records.live))
    assert insight.pool is not None
    return np.asarray(insight.pool.identities[is_open.cpu().numpy()])


@once
def next_plate(insight: Insight) -> np.ndarray:
    """The rows of `chances` that are likeliest of those still open, as many as the last plate's."""
    definition, found = insight.definition, chances(insight)
    sizes = [sum(is_target_run(definition, run) for run in runs) for runs in _stretches(insight)]
    last = next((size for size in reversed(sizes) if size), found.top)
    rows = np.flatnonzero(np.isin(found.places, open_candidates(insight)))
    return rows[: int(np.clip(last, *_PLATE))]
