"""What a reader should know about the recommended runs, and about those that were passed over."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mfbo_uq.analysis.insight import Insight, NoResultError, scores_of
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.runs import Run, is_target_run, off_offer
from mfbo_uq.study.specs import Design, Discrete, Numeric, OutcomeConstraint

_EDGE = 0.01  # Of a continuous range, the share at each end that counts as its bound.
_NEAR = 0.1  # Of each input's range, the distance within which a design lies beside another.


def recommended(insight: Insight) -> list[int]:
    """As `Insight.recommended`, but an outcome that no run has measured is given as the cause."""
    lacking = [name for name in insight.definition.outcomes if not insight.has(name)]
    is_objective = any(name in insight.definition.objective_names for name in lacking)
    if insight.target_runs and lacking and (is_objective or all(insight.reasons_aside)):
        raise NoResultError(f"No run has measured {cells.listing(lacking)} yet.")
    return insight.recommended()


class Shortfall(NamedTuple):
    """`limit` is the one that most runs break. `nearest` is a place in `target_runs`."""

    limit: OutcomeConstraint
    breaking: int
    judged: int
    nearest: int


def shortfall(insight: Insight) -> Shortfall | None:
    """How the target's runs miss the limits; None if any run that is on offer meets them."""
    definition, runs = insight.definition, insight.target_runs
    places = [i for i, run in enumerate(runs) if not off_offer(definition, run.design)]
    limits = list(insight.parts_within) or definition.limits
    if not places or not limits or not all(map(insight.has, definition.outcomes)):
        return None
    misses = np.zeros((len(places), len(limits)))
    for column, limit in zip(misses.T, limits, strict=True):
        values, (lower, upper) = insight.judged(limit.name)[places], limit.limits
        if definition.scatter:
            values, lower, upper = insight.parts_within[limit][places], limit.share, math.inf
        miss = np.nan_to_num(np.maximum(lower - values, values - upper)).clip(min=0)
        # In units of the usual distance from the limit, so that limits can be compared.
        usual = np.nan_to_num(np.minimum(abs(values - lower), abs(values - upper)))
        column[:] = miss / (np.median(usual) or usual.max() or 1)
    if not misses.any(axis=1).all():
        return None
    nearest, breaking = int(misses.sum(axis=1).argmin()), (misses > 0).sum(axis=0)
    worst = max(range(len(breaking)), key=lambda j: (breaking[j], misses[nearest, j]))
    return Shortfall(limits[worst], int(breaking[worst]), len(places), places[nearest])


def passed_over(insight: Insight, places: Sequence[int]) -> list[tuple[Run, str]]:
    """Target runs that no recommended run equals or beats, each with why it is set aside.

    Runs that break a limit are what a search has to expect, so they come last. While nothing is
    feasible they are left out, as the shortfall speaks for them.
    """
    definition, objectives = insight.definition, insight.definition.objectives
    if not places and not all(map(insight.has, definition.outcomes)):
        return []

    def is_on_offer(run: Run) -> bool:
        return run.status == "completed" and not off_offer(definition, run.design)

    def readings(run: Run) -> np.ndarray:
        """A bound reads as well as its number only if the truth lies on the better side of it."""
        worse = {o.name for o in objectives if run.censored.get(o.name) == "<>"[o.sign < 0]}
        told = {name: value for name, value in run.outcomes.items() if name not in worse}
        return np.array([o.score(told.get(o.name, math.nan)) for o in objectives])

    reasons = insight.reasons_aside if insight.target_runs else []
    aside = [(run, why) for run, why in zip(insight.target_runs, reasons, strict=True) if why]
    aside += [
        (run, "it is excluded")
        for run in insight.runs
        if run.status == "excluded" and is_target_run(definition, run)
    ]
    if not places and shortfall(insight):
        aside = [(run, why) for run, why in aside if not is_on_offer(run)]
    bars = list(scores_of(objectives, insight.values()[list(places)])) if places else []
    better = [
        (run, why)
        for run, why in aside
        if np.isfinite(readings(run)).all() and all((readings(run) > bar).any() for bar in bars)
    ]
    return sorted(better, key=lambda pair: (is_on_offer(pair[0]), -readings(pair[0])[0]))


def flattered(insight: Insight) -> int | None:
    """The place of the best reading, if the model prefers another design to any that has it."""
    objective, *others = insight.definition.objectives
    results = np.array(insight.results())
    scores = np.nan_to_num(objective.score(insight.told(objective.name)[results]), nan=-np.inf)
    best_read, designs = results[scores == scores.max()], insight.design_numbers
    is_chosen = others or designs[insight.recommended()[0]] in designs[best_read]
    return None if is_chosen else int(best_read[0])


def _position(p: Numeric, value: float) -> float:
    """From 0 at the low end of the input's range to 1 at the high end."""
    return math.log(value / p.low, p.high / p.low) if p.log else (value - p.low) / (p.high - p.low)


def bounds_reached(definition: Definition, designs: Sequence[Design]) -> list[tuple[str, str]]:
    """The inputs that lie at the `"low"` or the `"high"` end in more than half of the designs."""
    found = []
    for i, parameter in definition.numeric.items():
        values = [] if i in definition.knobs else [design[i] for design in designs]
        ends = [_end(parameter, float(value)) for value in values if value is not None]
        found += [(parameter.name, e) for e in ("low", "high") if ends.count(e) > len(designs) / 2]
    return found


def _end(p: Numeric, value: float) -> str | None:
    low, high = p.low, p.snap(p.high)
    if isinstance(p, Discrete) or p.step is not None:
        has_inside = low < p.snap((low + high) / 2) < high or len(getattr(p, "values", ())) > 2
        return None if not has_inside or low < value < high else "low" if value <= low else "high"
    share = _position(p, value)
    return "low" if share <= _EDGE else "high" if share >= 1 - _EDGE else None


def is_beside_failures(insight: Insight, run: Run) -> bool:
    """Whether a target run failed near this one, or a small step in one input would likely fail."""
    definition, design = insight.definition, run.design
    failed = [r.design for r in insight.crashes() if r.source == definition.target_source]
    numeric = {i: p for i, p in definition.numeric.items() if design[i] is not None}
    numeric = {i: p for i, p in numeric.items() if i not in definition.knobs}
    if not (failed and numeric):
        return False

    def is_near(i: int, a: Any, b: Any) -> bool:
        if i not in numeric or b is None:
            return a == b or i in definition.knobs
        return abs(_position(numeric[i], a) - _position(numeric[i], b)) <= _NEAR + 1e-9

    def stepped(i: int, step: float) -> Design:
        p, x = numeric[i], float(design[i])
        value = x * (p.high / p.low) ** step if p.log else x + step * (p.high - p.low)
        return (*design[:i], min(max(value, p.low), p.high), *design[i + 1 :])

    if any(all(map(is_near, range(len(design)), design, other)) for other in failed):
        return True
    around = [stepped(i, step) for i in numeric for step in (-_NEAR, _NEAR)]
    chance = insight.chance_of_failure(insight.encoder.encode(around))
    return chance is not None and bool(chance.max() > 0.5)
