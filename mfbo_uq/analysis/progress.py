"""What the spend has bought: the best result so far, or the hypervolume of the front."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from botorch.utils.multi_objective.pareto import is_non_dominated

from mfbo_uq.analysis.insight import Insight
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.objectives import Objective
from mfbo_uq.study.runs import Run, is_feasible, is_target_run

_MOST_STEPS = 40  # Of a curve of hypervolumes. With four objectives each is slow.
_BEYOND = 0.2  # Of the front's span: how far beyond its worst end the hypervolume begins.
Curve = list[tuple[float, float]]


class Trail(NamedTuple):
    """Results in the order of their runs: the spend up to each, and `results x objectives`."""

    objectives: Sequence[Objective]
    runs: Sequence[Run]
    spend: np.ndarray
    values: np.ndarray
    id: str | None  # The label that names a pool's candidate.

    @property
    def scores(self) -> np.ndarray:
        return np.stack([o.score(self.values[:, i]) for i, o in enumerate(self.objectives)], axis=1)

    def front(self, spend: float = np.inf) -> np.ndarray:
        """The rows of the front as it stood at this spend."""
        rows = np.flatnonzero(self.spend <= spend)
        return rows[_leading(self.scores[rows])]

    def advances(self) -> list[int]:
        """The rows that no earlier one equals or beats."""
        scores, rows = self.scores, list[int]()
        for i, score in enumerate(scores):
            rows += [] if (scores[rows] >= score).all(axis=1).any() else [i]
        return rows

    def best_so_far(self) -> Curve:
        return [(float(self.spend[i]), float(self.values[i, 0])) for i in self.advances()]

    def hypervolumes(self, reference: np.ndarray) -> Curve:
        scores, rows = torch.tensor(self.scores), self.advances()
        steps = np.unique(np.linspace(0, len(rows) - 1, _MOST_STEPS).round().astype(int))
        volumes = (
            DominatedPartitioning(torch.tensor(reference), scores[rows[: i + 1]]) for i in steps
        )
        return [
            (float(self.spend[rows[i]]), float(volume.compute_hypervolume()))
            for i, volume in zip(steps, volumes, strict=True)
        ]


def _leading(scores: np.ndarray) -> np.ndarray:
    kept: np.ndarray = is_non_dominated(torch.tensor(scores), deduplicate=False).numpy()
    return kept


def spend_at(ledger: Sequence[Run], runs: Sequence[Run]) -> np.ndarray:
    """For each of `runs`, the cost of all runs up to and including it."""
    return np.cumsum([run.cost for run in ledger])[[run.run_id - 1 for run in runs]]


def readings(definition: Definition, ledger: Sequence[Run]) -> Trail:
    """The feasible target runs that measured every objective. It needs no model."""
    names = definition.objective_names
    runs = [
        run
        for run in ledger
        if run.status == "completed"
        and is_target_run(definition, run)
        and all(name in run.outcomes for name in names)
        and is_feasible(definition, run)
    ]
    values = np.array([[run.outcomes[name] for name in names] for run in runs], dtype=float)
    return Trail(
        definition.objectives,
        runs,
        spend_at(ledger, runs),
        values.reshape(-1, len(names)),
        definition.id,
    )


def judged(insight: Insight) -> Trail:
    """The runs that can be recommended, with the values by which `best` or `pareto` ranks them."""
    definition, places, values = insight.definition, insight.results(), insight.values()
    objective, *others = definition.objectives
    if not others and definition.source(definition.target_source).noise != 0:
        values = insight.predicted[[f"{objective.name}_mean"]].to_numpy()
    runs = [insight.target_runs[i] for i in places]
    return Trail(
        definition.objectives, runs, spend_at(insight.runs, runs), values[places], definition.id
    )


def reference(trails: Sequence[Trail]) -> np.ndarray:
    """The scores from which hypervolume counts: a threshold, or just beyond the fronts' worst."""
    every = np.concatenate([trail.scores for trail in trails])
    fronts = np.concatenate([trail.scores[trail.front()] for trail in trails])
    span = np.maximum(np.ptp(fronts, axis=0), _BEYOND * np.ptp(every, axis=0))
    span = np.where(span > 0, span, np.where(fronts[0] == 0, 1.0, abs(fronts[0])))
    inferred = fronts.min(axis=0) - _BEYOND * span
    return np.array(
        [
            score if o.threshold is None else o.score(o.threshold)
            for o, score in zip(trails[0].objectives, inferred, strict=True)
        ]
    )
