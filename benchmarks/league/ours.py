"""mfbo_uq as an engine of the league, through its public interface."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import mfbo_uq
from benchmarks.league.task import Array, Task, Trial


class Ours:
    """A `Campaign` with its defaults.

    Args:
        alone: Offer it the target only.
        settings: Offer it these settings of a knob as separate sources, and not the knob.
        options: For `Campaign`.
    """

    untimed = 10  # Its start is its own affair, so enough steps are left out to cover it.

    def __init__(
        self,
        task: Task,
        seed: int,
        *,
        alone: bool = False,
        settings: tuple[float, ...] = (),
        **options: Any,
    ) -> None:
        self.task, self.inputs = task, [f"x{i}" for i in range(task.inputs)]
        places = [(0, knob) for knob in settings] or [(i, 1.0) for i in range(len(task.sources))]
        self.places = {
            f"source{i}": place for i, place in enumerate(places[: 1 if alone else None])
        }
        parameters = [mfbo_uq.Real(name, 0, 1) for name in self.inputs]
        if task.knob and not (alone or settings):
            parameters.append(mfbo_uq.Fidelity("knob", 0, 1, target=1))
        objectives = [f"y{i}" for i in range(task.objectives)]
        limited = [f"excess{i}" for i in range(task.limits)]
        self.outcomes = objectives + limited
        aim: dict[str, Any] = {"objective": "y0", "direction": "minimize"}
        if task.reference:
            aim = {
                "objective": objectives,
                "direction": ["minimize"] * len(objectives),
                "thresholds": dict(zip(objectives, task.reference, strict=True)),
            }
        self.campaign = mfbo_uq.Campaign(
            parameters,
            [
                mfbo_uq.Source(name, task.cost(Trial(np.empty(0), *place)))
                for name, place in self.places.items()
            ],
            target_source="source0",
            constraints=[mfbo_uq.OutcomeConstraint(name, upper=0) for name in limited],
            **{"budget": task.budget, "seed": seed, **aim, **options},
        )

    def trial(self, row: Mapping[str, Any], source: str) -> Trial:
        index, knob = self.places[source]
        design = np.array([row[name] for name in self.inputs], dtype=float)
        return Trial(design, index, float(row.get("knob", knob)))

    def report(self, trial: Trial, outcomes: Array) -> dict[str, float]:
        measured = dict(zip(self.outcomes, outcomes.tolist(), strict=True))
        return {**measured, "cost": self.task.cost(trial)}

    def ask(self) -> Trial | None:
        for row in self.campaign.ask().to_dict("records"):
            self.run_id = row["run_id"]
            return self.trial(row, row["source"])
        return None

    def tell(self, trial: Trial, outcomes: Array) -> None:
        self.campaign.tell({"run_id": self.run_id, **self.report(trial, outcomes)})
