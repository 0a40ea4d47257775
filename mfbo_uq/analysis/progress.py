"""What the spend has bought: the best result so far, or the hypervolume of the front."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning

from mfbo_uq.acquisition.utility import reference_point
from mfbo_uq.analysis.insight import Insight, once, scores_of
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.objectives import Objective
from mfbo_uq.study.runs import Run, is_feasible, is_target_run

_MOST_STEPS = 40  # Of a curve of hypervolumes. With four objectives each is slow.
Curve = list[tuple[float, float]]


class Trail(NamedTuple):
    """Results in the order of their runs: the spend up to each, and `results x objectives`."""

    objectives: Sequence[Objective]
    runs: Sequence[Run]
    spend: np.ndarray
    values: np.ndarray

    @property
    def scores(self) -> np.ndarray:
        return scores_of(self.objectives, self.values)

    def advances(self) -> list[int]:
        """The rows that no earlier one equals or beats."""
        scores, rows = self.scores, list[int]()
        for i, score in enumerate(scores):
            rows += [] if (scores[rows] >= score).all(axis=1).any() else [i]
        return rows

    def best_so_far(self) -> Curve:
        return [(float(self.spend[i]), float(self.values[i, 0])) for i in self.advances()]

    def reference(self) -> np.ndarray:
        """The scores from which hypervolume counts, as in the search."""
        lows = [None if o.threshold is None else o.score(o.threshold) for o in self.objectives]
        feasible = torch.ones(len(self.runs), dtype=torch.bool)
        return reference_point(lows, torch.tensor(self.scores), feasible).numpy()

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
    values = np.array([run.outcomes[name] for run in runs for name in names], dtype=float)
    return Trail(
        definition.objectives, runs, spend_at(ledger, runs), values.reshape(-1, len(names))
    )


@once
def judged(insight: Insight) -> Trail:
    """The runs that can be recommended, with the values by which they are ranked."""
    places = insight.results()
    runs, values = [insight.target_runs[i] for i in places], insight.ranked_values()[places]
    return Trail(insight.definition.objectives, runs, spend_at(insight.runs, runs), values)


@once
def growth(insight: Insight) -> Curve:
    """The hypervolume of the front against total cost."""
    return judged(insight).hypervolumes(judged(insight).reference())
