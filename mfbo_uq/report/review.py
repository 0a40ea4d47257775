"""The facts that the status and the page are made from."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfbo_uq.analysis import importance, prospects, ranking, standing
from mfbo_uq.analysis.insight import NoResultError
from mfbo_uq.analysis.verdicts import verdicts
from mfbo_uq.campaign import Campaign
from mfbo_uq.report.text import brief, joined, plain, show, to_within
from mfbo_uq.study.runs import Run

ENOUGH = 3  # Target runs. With fewer, what the model says of the whole space is only its prior.
_LEADERS = 6
_MOST_IN_NAME = 4  # Inputs.


class Reading(NamedTuple):
    """An outcome of a target run, as text. `measured` has its replicates too, or is None."""

    measured: str | None
    estimate: str
    interval: str


class Prospect(NamedTuple):
    """The chance that some design beats the recommendation by more than `gains`."""

    chance: float
    gains: dict[str, float]


class Review:
    """`places` index the recommended runs in `insight.target_runs`. If none, `state` says why.

    Args:
        outcome: The only one for which the inputs and the sources are judged.
        tolerance: The smallest gain that matters.
        notes: Whether the runs' notes and labels may be shown. A pool's id always may.
    """

    def __init__(
        self,
        campaign: Campaign,
        *,
        outcome: str | None = None,
        tolerance: prospects.Tolerance | None = None,
        notes: bool = True,
    ) -> None:
        insight = self.insight = campaign._insight
        definition = self.definition = insight.definition
        self.campaign, self.target, self.notes = campaign, definition.target_source, notes
        self.outcome = None if outcome is None else insight.outcome(outcome)
        self.margins = None if tolerance is None else prospects.margins(definition, tolerance)
        self.is_front, self.id = len(definition.objectives) > 1, self._id()
        try:
            self.places, self.state = standing.recommended(insight), ""
        except NoResultError as error:
            self.places, self.state = [], error.state
        self.runs = [insight.target_runs[place] for place in self.places]
        self.has_enough = all(
            insight.rows_by_source(name)[definition.target] >= ENOUGH
            for name in definition.objective_names
        )
        # The runs, without the values that came with a pool.
        self.work = [
            run
            for run in insight.runs
            if insight.pool is None or not ranking.is_known_value(definition, run)
        ]
        self.is_pool_used_up = bool(insight.pool and not len(ranking.open_candidates(insight)))
        self.chances = ranking.chances(insight) if self._has_hits() else None
        self.seeks_hits = definition.top is not None and self.chances is not None
        self.leaders = self._leaders()
        self.shortfall = None if self.places else standing.shortfall(insight)
        self.suspects, self.prospect = insight.suspects(), self._prospect()
        self.shares, self.sources = self._shares(), self._sources()

    def _id(self) -> str | None:
        """The pool's id, or else the first of its labels that tells all its candidates apart."""
        if (pool := self.insight.pool) is None or self.definition.id is not None or not self.notes:
            return self.definition.id
        distinct = [pool.candidates[i].labels for i in np.unique(pool.identities).tolist()]
        for label in pool.labels:
            values = {labels.get(label) for labels in distinct}
            if len(values) == len(distinct) and all(isinstance(v, str | int) for v in values):
                return label
        return None

    def _has_hits(self) -> bool:
        """Whether there is a pool with results, in which not every candidate is a hit."""
        pool, definition = self.insight.pool, self.definition
        if pool is None or self.is_front or not self.insight.has(definition.objective):
            return False
        return len(pool.ranked) > (definition.top or ranking.TOP)

    def _leaders(self) -> np.ndarray:
        """The places of the leading designs, unless there are hits or a front to list instead."""
        insight, is_listed = self.insight, self.chances or (self.is_front and self.places)
        has_all = all(map(insight.has, self.definition.objective_names))
        if is_listed or not has_all or len(ranking.contenders(insight)) < 2:
            return np.empty(0, dtype=int)
        return ranking.leaders(insight, _LEADERS)

    def first_run(self, place: int) -> Run:
        """The run that names a ranked design: the recommended one, or the target's, or any."""
        insight, runs = self.insight, ranking.at_target(self.insight, place)
        others = (
            [ranking.unrun(insight, place)] if insight.pool else ranking.results(insight)[place]
        )
        return next((run for run in runs if run in self.runs), (runs or others)[0])

    def _prospect(self) -> Prospect | None:
        """None while the results cannot tell, or where the hits that are left tell instead."""
        if self.places and self.has_enough and (self.margins or not self.seeks_hits):
            margins = self.margins or prospects.worthwhile_gains(self.insight).values()
            gains = dict(zip(self.definition.objective_names, margins, strict=True))
            with suppress(NoResultError):
                return Prospect(prospects.chance_of_better(self.insight, gains), gains)
        return None

    def _shares(self) -> "dict[str, pd.Series[float]]":
        """By outcome, the inputs' shares, largest first or NaN; empty with nothing to rank."""
        pool, definition = self.insight.pool, self.definition
        has_designs = self.insight.completed and (pool is None or len(pool.ranked))
        if not has_designs or len(definition.names) - len(definition.knobs) < 2:
            return {}
        return {
            name: importance.shares(self.insight, name).sort_values(ascending=False)
            for name in definition.outcomes
        }

    def _sources(self) -> dict[str, pd.DataFrame]:
        """By outcome, the verdicts: for the first that is measured, and any other with results."""
        first, *others = measured = self.definition.measured
        names = [first, *filter(self.insight.has, others)]
        names = [self.outcome] if self.outcome in measured else names
        return {name: verdicts(self.insight, name) for name in names}

    def labels(self, run: Run) -> Mapping[str, Any]:
        """Those that may be shown."""
        return run.labels if self.notes else {}

    def design(self, run: Run) -> dict[str, Any]:
        """What names a run's design: any id, and the inputs that apply and can be set."""
        definition = self.definition
        hidden = definition.knobs.keys() | definition.descriptors.keys()
        named = {name: value for name, value in run.labels.items() if name == self.id}
        pairs = enumerate(zip(definition.names, run.design, strict=True))
        return named | {name: v for i, (name, v) in pairs if i not in hidden and v is not None}

    def name(self, run: Run) -> str:
        """A pool's candidate by its id, its inputs or its labels, and any other run by number."""
        if self.id in run.labels:
            return show(run.labels[str(self.id)])
        if self.insight.pool is not None:
            design, labels = self.design(run), self.labels(run)
            named = labels if labels and not 0 < len(design) <= _MOST_IN_NAME else design
            if named and (len(named) <= _MOST_IN_NAME or not run.run_id):
                return plain(", ".join(f"{name} = {brief(v)}" for name, v in named.items()))
        return f"run {run.run_id}" if run.run_id else "(no id)"

    def names(self, runs: Sequence[Run], most: int = 8, *, opening: bool = False) -> str:
        """For a sentence, or for its `opening`."""
        names = list(map(self.name, runs))
        if all(name == f"run {run.run_id}" for name, run in zip(names, runs, strict=True)):
            noun, names = "run", [str(run.run_id) for run in runs]
        else:
            noun, names = "candidate", [f"({name})" if " = " in name else name for name in names]
        noun = noun.capitalize() if opening else noun
        return f"{noun}{'s' * (len(runs) > 1)} {joined(names, most)}"

    @staticmethod
    def told(run: Run, outcome: str) -> str:
        """With the sign of a bound, or a standard error."""
        error = f" ± {show(run.errors[outcome], 2)}" if outcome in run.errors else ""
        return f"{run.censored.get(outcome, '')}{brief(run.outcomes[outcome])}{error}"

    def all_told(self, runs: Sequence[Run], outcome: str) -> str:
        return joined((self.told(r, outcome) for r in runs if outcome in r.outcomes), 6) or "-"

    def reading(self, place: int, outcome: str) -> Reading:
        row, run = self.insight.predicted.iloc[place], self.insight.target_runs[place]
        mean, lower, upper = (row[f"{outcome}_{kind}"] for kind in ("mean", "lower", "upper"))
        estimate, *ends = (to_within(value, upper - lower) for value in (mean, lower, upper))
        forms = [self.told(run, outcome)] if outcome in run.outcomes else []
        if forms and outcome not in run.censored.keys() | run.errors.keys():
            forms.append(to_within(run.outcomes[outcome], upper - lower))
        numbers = self.insight.design_numbers
        same = [self.insight.target_runs[i] for i in np.flatnonzero(numbers == numbers[place])]
        if any(outcome in other.outcomes for other in same if other is not run):
            forms = [self.all_told(same, outcome)]
        return Reading(max(forms, key=len, default=None), estimate, " to ".join(ends))
