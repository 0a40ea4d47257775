"""The record of one run, and what makes a run a result."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType

import numpy as np

from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.specs import (
    Categorical,
    Curve,
    Design,
    Discrete,
    InputConstraint,
    Level,
    Numeric,
    Outcome,
    OutcomeConstraint,
)

STATUSES = cells.STATUSES
ENDED = ("completed", "failed", "excluded")  # The run was carried out.
_NONE: Mapping[str, float] = MappingProxyType({})


@dataclass(frozen=True, kw_only=True, slots=True)
class Run:
    """`origin` is `outside` (told), `start` (the starting design) or `search` (a model's).

    A completed run need not hold every outcome: a source may report only some, and an
    objective may be newer than the run.

    Attributes:
        censored: By outcome, "<" or ">" if its number is only a bound on the true value.
        errors: By outcome, the standard error that was told with it.
        batch: The `run_id` of the first run that the same `ask` chose.
        continues: The `run_id` of the run that this one carries on from.
        curve: By outcome, the readings before the last, as (setting of the resumable knob, value)
            in ascending order. The last reading is the run's own design and outcomes.
    """

    run_id: int
    source: str
    design: Design
    cost: float
    origin: str
    status: str = "pending"
    outcomes: Mapping[str, float] = field(default_factory=dict)
    censored: Mapping[str, str] = field(default_factory=dict)
    errors: Mapping[str, float] = field(default_factory=dict)
    labels: Mapping[str, Level] = field(default_factory=dict)
    note: str = ""
    batch: int | None = None
    continues: int | None = None
    curve: Mapping[str, Curve] = field(default_factory=dict)

    def written(self, outcome: str) -> float | str | None:
        """The result as a table holds it: a number, or a bound such as "<0.05"."""
        value, sign = self.outcomes.get(outcome), self.censored.get(outcome)
        return f"{sign}{value!r}".removesuffix(".0") if sign else value


def with_formulas(definition: Definition, runs: Sequence[Run]) -> list[Run]:
    """The runs with each formula among their `outcomes`, once they have a result.

    A formula is left out where it is undefined, or the source lacks an input that it needs.
    """
    runs, formulas = list(runs), definition.formulas
    columns = definition.rules.columns([run.design for run in runs] if formulas else [])
    values = {name: definition.rules.values(name, columns).tolist() for name in formulas}
    for i, run in enumerate(runs if formulas else ()):
        outcomes = {k: v for k, v in run.outcomes.items() if k not in formulas}
        if run.status in ("completed", "excluded"):
            outcomes |= {k: v[i] for k, v in values.items() if v[i] == v[i]}
        if outcomes != run.outcomes:
            runs[i] = replace(run, outcomes=outcomes)
    return runs


def is_target_run(definition: Definition, run: Run) -> bool:
    """Whether the run is at the target source with every knob at its target, in any status."""
    return run.source == definition.target_source and definition.at_target(run.design) == run.design


def is_feasible(definition: Definition, run: Run, estimates: Mapping[str, float] = _NONE) -> bool:
    """Whether nothing sets the run aside."""
    return set_aside(definition, run, estimates) is None


def set_aside(
    definition: Definition, run: Run, estimates: Mapping[str, float] = _NONE
) -> str | None:
    """Why the run's design cannot be recommended, as a clause; None if it can.

    A limit is judged by the run's measurement, or else by the estimate. With neither, it passes.
    A bound meets only the limits that it implies, and is never an objective's best value.
    """
    if problem := off_offer(definition, run.design):
        return problem
    for name in (name for name in definition.objective_names if name in run.censored):
        return _only_bound(run, name)
    for limit in definition.limits:
        if sign := run.censored.get(limit.name):
            bound, (low, high) = run.outcomes[limit.name], definition.outcome(limit.name).range
            low, high = (low, min(bound, high)) if sign == "<" else (max(bound, low), high)
            if low < limit.limits[0] or high > limit.limits[1]:
                return (
                    f"{_only_bound(run, limit.name)}, which does not show that it meets its limit"
                )
            continue
        value = run.outcomes.get(limit.name, estimates.get(limit.name))
        if value is not None and not limit.limits[0] <= value <= limit.limits[1]:
            verb = "is" if limit.name in run.outcomes else "is expected to be"
            return f"{limit.name} {verb} {_beyond(value, *limit.limits)}"
    return None


def _only_bound(run: Run, name: str) -> str:
    side = "below" if run.censored[name] == "<" else "above"
    return f"{name} is only known to be {side} {run.outcomes[name]:g}"


def off_offer(definition: Definition, design: Design) -> str | None:
    """Why a design lies outside the space that is searched, as a clause; None if it is inside."""
    for name in definition.outside_ranges(design):
        i = definition.names.index(name)
        p, value = definition.parameters[i], design[i]
        if isinstance(p, Categorical):
            return f"{name} is {value}, which is no longer offered"
        if isinstance(p, Discrete):
            return f"{name} is {value:g}, which is not one of its listed values"
        if isinstance(p, Numeric):
            return f"{name} is {value:g}, outside its range of {p.low:g} to {p.high:g}"
    for constraint in definition.linear:
        if not definition.meets(constraint, design):
            weights = constraint.coefficients.items()
            total = sum(w * float(design[definition.names.index(name)]) for name, w in weights)
            return f"{constraint.terms} is {_beyond(total, *constraint.limits)}"
    rules = definition.rules
    misses = rules.misses(rules.columns([design]), rules.constraints) if rules.constraints else ()
    for rule, (miss, values) in zip(rules.constraints, misses, strict=True):
        if miss[0] > 0:
            if isinstance(rule, InputConstraint):
                return f"it breaks the rule {rule.formula}"
            if isinstance(rule, Outcome):
                return f"{rule.name} is undefined"
            subject = rule.name if isinstance(rule, OutcomeConstraint) else f"the {rule.terms}"
            return f"{subject} is {_beyond(values[0], *rule.limits)}"
    return None


def _beyond(value: float, lower: float, upper: float) -> str:
    if value != value:
        return "undefined"
    if lower == upper:
        return f"{value:g}, not {lower:g}"
    side, limit = ("below", lower) if value < lower else ("above", upper)
    return f"{value:g}, {side} its limit of {limit:g}"


def front(definition: Definition, runs: Iterable[Run]) -> list[Run]:
    """The feasible, completed target runs that none dominates, by their measured values.

    A run that lacks an objective cannot be compared, and is left out.
    """
    done = [run for run in runs if run.status == "completed" and is_target_run(definition, run)]
    results = [
        run
        for run in with_formulas(definition, done)
        if all(name in run.outcomes for name in definition.objective_names)
        and is_feasible(definition, run)
    ]
    scores = np.array(
        [[goal.score(run.outcomes[goal.name]) for goal in definition.objectives] for run in results]
    )
    return [run for run, keep in zip(results, non_dominated(scores), strict=True) if keep]


def non_dominated(scores: np.ndarray) -> np.ndarray:
    """Which rows of `n x objectives` no other row beats. Larger is better, and ties are kept."""
    kept = np.ones(len(scores), dtype=bool)
    for i, score in enumerate(scores):
        if kept[i]:
            kept &= ~((scores <= score).all(axis=1) & (scores < score).any(axis=1))
    return kept
