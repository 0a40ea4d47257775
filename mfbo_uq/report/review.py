"""The facts that the status and the page are made from. Each is worked out once."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfbo_uq import constants
from mfbo_uq.analysis import progress, ranking, standing
from mfbo_uq.analysis.importance import importance, is_known
from mfbo_uq.analysis.insight import NoResultError
from mfbo_uq.analysis.prospects import chance_of_better
from mfbo_uq.analysis.verdicts import source_report
from mfbo_uq.campaign import Campaign
from mfbo_uq.report.text import brief, joined, plain, show, to_within
from mfbo_uq.study.runs import Run

ENOUGH = 3  # Target runs. With fewer, what the model says of the whole space is only its prior.
_MOST_IN_NAME = 4  # Inputs.


class Reading(NamedTuple):
    """An outcome of a target run, as text. `measured` is None if it was left blank."""

    measured: str | None
    estimate: str
    interval: str


class Prospect(NamedTuple):
    """The chance that some design beats the recommendation by more than `gains`."""

    chance: float
    gains: dict[str, float]


class Review:
    """`places` index the recommended runs in `insight.target_runs`. If none, `state` says why.

    Only a `thorough` one has the source reports' columns that take more fits.
    """

    def __init__(self, campaign: Campaign, *, thorough: bool = False) -> None:
        self.thorough = thorough
        self.campaign, self.definition = campaign, campaign.definition
        self.insight, self.target = campaign.insight, campaign.definition.target_source
        self.is_front = len(self.definition.objectives) > 1
        try:
            self.places, self.state = standing.recommended(self.insight), ""
        except NoResultError as error:
            self.places, self.state = [], error.state
        self.runs = [self.insight.target_runs[place] for place in self.places]
        self.has_enough = all(
            sum(name in run.outcomes for run in self.insight.target_runs) >= ENOUGH
            for name in self.definition.objective_names
        )

    @cached_property
    def id(self) -> str | None:
        """The pool's id, or else the first of its labels that tells all its candidates apart."""
        if (pool := self.campaign.pool) is None or self.definition.id is not None:
            return self.definition.id
        distinct = [pool.candidates[i].labels for i in np.unique(pool.identities).tolist()]
        for label in pool.labels:
            values = {labels.get(label) for labels in distinct}
            if len(values) == len(distinct) and all(isinstance(v, str | int) for v in values):
                return label
        return None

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
        if self.campaign.pool is not None:
            design = self.design(run)
            named = run.labels if run.labels and not 0 < len(design) <= _MOST_IN_NAME else design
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

    def reading(self, place: int, outcome: str) -> Reading:
        row, run = self.insight.predicted.iloc[place], self.insight.target_runs[place]
        mean, lower, upper = (row[f"{outcome}_{kind}"] for kind in ("mean", "lower", "upper"))
        estimate, *ends = (to_within(value, upper - lower) for value in (mean, lower, upper))
        forms = [self.told(run, outcome)] if outcome in run.outcomes else []
        if forms and outcome not in run.censored.keys() | run.errors.keys():
            forms.append(to_within(run.outcomes[outcome], upper - lower))
        return Reading(max(forms, key=len, default=None), estimate, " to ".join(ends))

    @cached_property
    def work(self) -> Sequence[Run]:
        """The runs, without the values that came with a pool."""
        if self.campaign.pool is None:
            return self.insight.runs
        return [r for r in self.insight.runs if not ranking.is_known_value(self.definition, r)]

    @cached_property
    def chances(self) -> ranking.Chances | None:
        """None unless there is a pool with results, in which not every candidate is a hit."""
        pool, definition = self.campaign.pool, self.definition
        if pool is None or self.is_front or not self.insight.has(definition.objective):
            return None
        is_choice = len(pool.ranked) > (definition.top or constants.RANKED)
        return ranking.chances(self.insight) if is_choice else None

    @cached_property
    def next_plate(self) -> np.ndarray:
        return ranking.next_plate(self.insight)

    @property
    def seeks_hits(self) -> bool:
        return self.definition.top is not None and self.chances is not None

    @cached_property
    def trail(self) -> progress.Trail:
        return progress.judged(self.insight)

    @cached_property
    def hypervolumes(self) -> progress.Curve:
        return self.trail.hypervolumes(progress.reference([self.trail]))

    @cached_property
    def shortfall(self) -> standing.Shortfall | None:
        return None if self.places else standing.shortfall(self.insight)

    @cached_property
    def passed_over(self) -> list[tuple[Run, str]]:
        """Runs that beat the recommendation but are set aside, each with the reason."""
        runs = standing.passed_over(self.insight, self.places)
        # While nothing is feasible, the shortfall speaks for all runs that only break a limit.
        limited = set(standing.on_offer(self.insight).values()) if self.shortfall else set()
        return [(run, why) for run, why in runs if run.run_id not in limited]

    @cached_property
    def flattered(self) -> int | None:
        """The place of the best reading, if the model prefers another run."""
        if self.is_front or not self.places:
            return None
        scores = self.definition.objectives[0].score(self.insight.values()[:, 0])
        place: int = max(self.insight.results(), key=lambda i: scores[i])
        return place if scores[place] > scores[self.places[0]] else None

    @cached_property
    def suspects(self) -> pd.DataFrame:
        return self.insight.suspects()

    @property
    def has_inputs_to_rank(self) -> bool:
        pool, definition = self.campaign.pool, self.definition
        is_open = pool is None or bool(len(pool.ranked))
        return is_open and len(definition.names) - len(definition.knobs) > 1

    @cached_property
    def shares(self) -> "dict[str, pd.Series[float]]":
        """By objective, the inputs' importances, largest first; empty with nothing to rank."""
        definition = self.definition
        known = all(is_known(self.insight, name) for name in definition.objective_names)
        if not (known and self.has_inputs_to_rank):
            return {}
        table = importance(self.insight)
        return {
            name: shares.sort_values(ascending=False)
            for name in definition.objective_names
            if (shares := table[f"{name}_share" if self.is_front else "share"]).sum() > 0
            and self._varies(name)
        }

    def _varies(self, outcome: str) -> bool:
        return (
            len({r.outcomes[outcome] for r in self.insight.target_runs if outcome in r.outcomes})
            > 1
        )

    @cached_property
    def prospect(self) -> Prospect | None:
        """None while there are too few results, or they are all equal."""
        names = self.definition.objective_names
        if not (self.places and self.has_enough and any(map(self._varies, names))):
            return None
        gains = standing.worthwhile_gains(self.insight, self.places)
        return Prospect(chance_of_better(self.insight, gains), gains)

    @cached_property
    def sources(self) -> dict[str, pd.DataFrame]:
        """The source report of the first objective, and of each other outcome that has results."""
        first, *others = self.definition.measured
        outcomes = [first, *filter(self.insight.has, others)]
        return {
            name: source_report(self.insight, name, thorough=self.thorough) for name in outcomes
        }

    @property
    def is_pool_used_up(self) -> bool:
        pool = self.campaign.pool
        return (
            pool is not None and not pool.available(self.insight.runs)[self.definition.target].any()
        )

    @property
    def is_budget_used_up(self) -> bool:
        """Whether what is left would not pay for a target run."""
        budget, price = self.campaign.budget, self.insight.expected_costs[self.target]
        return budget is not None and budget - self.campaign.spent < price * (1 - 1e-9)
