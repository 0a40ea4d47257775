"""Which designs are among the best, and what finding them has cost.

A design's *place* is that in the pool or, with no pool, that of its first run among the runs.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfbo_uq.acquisition.hits import Hits
from mfbo_uq.acquisition.outcomes import chance_feasible
from mfbo_uq.analysis.insight import Insight, once, scores_of
from mfbo_uq.errors import InputError
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import inputs
from mfbo_uq.study.runs import Run, is_target_run, non_dominated, off_offer
from mfbo_uq.study.specs import Design

_ENTRIES = 3_200_000  # Members times candidates.
_FEWEST_MEMBERS = 12
TOP = 10  # How many count as the best, if the campaign does not say.
_DRAWS = 2000
_MOST_ROUNDS = 10
_PLATE = (8, 96)  # The fewest and the most runs that are called a plate.


class Chances(NamedTuple):
    """For each design that the target could run, likeliest first."""

    places: np.ndarray
    chance: np.ndarray  # Of being feasible, and among the `top` best that are.
    measured: np.ndarray
    top: int


@once
def results(insight: Insight) -> dict[int, list[Run]]:
    """By a design's place, its runs on any source that have an objective."""
    definition, first, found = insight.definition, dict[Design, int](), dict[int, list[Run]]()
    for run in (r for r in insight.completed if r.outcomes.keys() & definition.objective_names):
        if insight.pool is None:
            place = first.setdefault(definition.with_knobs(run.design, None), run.run_id - 1)
        else:
            place = insight.pool.identity(run)
        found.setdefault(place, []).append(run)
    return found


def at_target(insight: Insight, place: int) -> list[Run]:
    """A design's results at the target."""
    return [r for r in results(insight).get(place, []) if is_target_run(insight.definition, r)]


def unrun(insight: Insight, place: int) -> Run:
    """A design as a target run that is yet to be made."""
    run = Run(run_id=0, source=insight.definition.target_source, design=(), cost=0, origin="")
    if insight.pool is None:
        return replace(run, design=insight.runs[place].design)
    _, design, labels = insight.pool.candidates[place]
    return replace(run, design=design, labels=labels)


def rows(insight: Insight, places: np.ndarray) -> Tensor:
    """These designs at the target."""
    every = insight.records.X if insight.pool is None else insight.encoder.pool_rows
    return insight.encoder.at_target(every[places])


@once
def contenders(insight: Insight) -> np.ndarray:
    """The places of the designs that the target could run."""
    if insight.pool is not None:
        return insight.pool.ranked
    definition, places = insight.definition, np.array(list(results(insight)), dtype=int)
    applies = definition.applies_encoded(rows(insight, places).cpu().numpy())
    applies[:, list(definition.knobs)] = False

    def is_whole(design: Design, needed: np.ndarray) -> bool:
        """A source that ignores an input may leave it blank."""
        return all(design[i] is not None for i in np.flatnonzero(needed))

    pairs = zip((insight.runs[place].design for place in places), applies, strict=True)
    return places[[is_whole(d, needed) and not off_offer(definition, d) for d, needed in pairs]]


def _chance_feasible(insight: Insight, X: Tensor, members: int) -> Tensor:
    limits = insight.surrogates.limits(insight.records, members)
    return chance_feasible([limit for limit in limits if not limit.failing], X)


@once
def chances(insight: Insight) -> Chances:
    """For one objective."""
    definition, records, places = insight.definition, insight.records, contenders(insight)
    top, X = min(definition.top or TOP, len(places)), rows(insight, places)
    members = max(_ENTRIES // len(X), _FEWEST_MEMBERS)
    (objective,) = insight.surrogates.objectives(records, members)
    marginals = objective.model.marginals(X)
    feasible = _chance_feasible(insight, X, members).expand_as(marginals.mean)
    hits = Hits(objective, marginals, feasible, top)
    chance = (hits(marginals) * feasible).mean(dim=0)
    score = objective.score(marginals.centre())
    order = np.lexsort([-score.cpu().numpy(), -chance.cpu().numpy().round(6)])
    measured = np.isin(places[order], [p for p in results(insight) if at_target(insight, p)])
    return Chances(places[order], chance.cpu().numpy()[order], measured, top)


@once
def leaders(insight: Insight, n: int) -> np.ndarray:
    """The places of the `n` best designs by their estimates, front by front, the feasible first."""
    definition, places = insight.definition, contenders(insight)
    X, names = rows(insight, places), definition.objective_names
    values = np.array(insight.predict_rows(X, names, "mean").iloc[:, ::4])
    is_feasible = (_chance_feasible(insight, X, _FEWEST_MEMBERS) >= 0.5).cpu().numpy()
    if insight.target_runs:  # What was measured is judged as the recommendation is.
        judged = zip(insight.target_runs, insight.reasons_aside, insight.estimates(), strict=True)
        kept = {run.run_id: estimate for run, why, estimate in judged if why is None}
        for row, runs in enumerate(at_target(insight, place) for place in places.tolist()):
            if found := [kept[run.run_id] for run in runs if run.run_id in kept]:
                values[row] = found[0]
            is_feasible[row] = bool(found) if runs else is_feasible[row]
    scores, order = np.nan_to_num(scores_of(definition.objectives, values)), list[int]()
    by_first = np.argsort(-scores[:, 0], kind="stable")
    for left in (by_first[is_feasible[by_first]], by_first[~is_feasible[by_first]]):
        while len(left) and len(order) < n:
            on_front = non_dominated(scores[left]) if names[1:] else np.ones(len(left), bool)
            order, left = [*order, *left[on_front]], left[~on_front]
    return places[order[:n]]


def chance_to_beat(insight: Insight, places: np.ndarray, other: Run) -> np.ndarray:
    """That each design is feasible, and better in the one objective than a target run's."""
    X = torch.cat([insight.encoder.runs([other]), rows(insight, places)])
    generator = torch.Generator("cpu").manual_seed(0)
    with insight.working():
        (objective,) = insight.surrogates.objectives(insight.records)
        scores = objective.score(objective.model.sample(X, _DRAWS, generator))
        wins = (scores > scores[:, :1]).double().mean(dim=0)
        return (wins * _chance_feasible(insight, X, _FEWEST_MEMBERS))[1:].cpu().numpy()


def ranking(insight: Insight, n: int) -> pd.DataFrame:
    definition, pool = insight.definition, insight.pool
    insight.check_results()
    if not len(contenders(insight)):
        raise InputError("No design is on offer at the target, so there is none to rank.")
    found = None if definition.objectives[1:] else chances(insight)
    # Even a table of no rows has the columns of one.
    places = found.places[: n or 1] if found and pool else leaders(insight, n or 1)
    runs = [unrun(insight, place) for place in places]
    named = pd.DataFrame([inputs(definition, pool, run) | {**run.labels} for run in runs])
    if pool is None:
        named = named.reindex(columns=definition.names)
        named = named.drop(columns=[knob.name for knob in definition.knobs.values()])
    named = named[[definition.id]] if definition.id else named
    table = pd.concat([named, insight.predict_rows(rows(insight, places), of="mean")], axis=1)
    if found:
        table["chance_top"] = pd.Series(found.chance, found.places).loc[places].to_numpy()
    # A run that carries another on is no further replicate.
    counts = [sum(r.continues is None for r in results(insight).get(p, [])) for p in places]
    return table.assign(measured=[bool(at_target(insight, p)) for p in places], results=counts)[:n]


def is_known_value(definition: Definition, run: Run) -> bool:
    """Whether a pool's result came with the library, and is no work of the campaign's."""
    is_free = not run.cost or not definition.source(run.source).queryable
    return run.status == "completed" and run.origin == "outside" and is_free


class Round(NamedTuple):
    runs: Counter[str]  # By source.
    cost: float
    hits: float


def _stretches(insight: Insight) -> list[list[Run]]:
    """The runs that are back, cut after each plate of the target's. Told runs in a row are one."""
    definition, stretches, was_target = insight.definition, list[list[Run]](), True
    for run in insight.runs:
        is_target = is_target_run(definition, run)
        if run.status in ("pending", "cancelled") or (
            not is_target and is_known_value(definition, run)
        ):
            continue
        if not stretches or (
            was_target and (not is_target or run.batch != stretches[-1][-1].batch)
        ):
            stretches.append([])
        stretches[-1].append(run)
        was_target = is_target
    return stretches


def rounds(insight: Insight) -> list[Round]:
    """A hit counts where it was first measured. Of many rounds, neighbours are joined."""
    stretches, ranked, hits = _stretches(insight), chances(insight), np.zeros(len(insight.runs))
    first = [at_target(insight, p)[0].run_id - 1 for p in ranked.places[ranked.measured].tolist()]
    hits[first] = ranked.chance[ranked.measured]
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
