"""What a reader should know about the recommended runs, and about those that were passed over."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfbo_uq.analysis.insight import FEW_MEMBERS, Insight, NoResultError
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.runs import Run, is_target_run, off_offer
from mfbo_uq.study.specs import Design, Discrete, Numeric, OutcomeConstraint

_EDGE = 0.01  # Of a continuous range, the share at each end that counts as its bound.
_WORTHWHILE = 0.05  # Of the gap between the median design and the best.


def recommended(insight: Insight) -> list[int]:
    """The place in `target_runs` of the best run, or the places of the front."""
    names = insight.definition.objective_names
    lacking = [name for name in insight.definition.outcomes if not insight.has(name)]
    if (
        insight.target_runs
        and lacking
        and (set(lacking) & set(names) or all(insight.reasons_aside))
    ):
        raise NoResultError(f"No run has measured {cells.listing(lacking)} yet.")
    insight.results()
    return insight.front_places() if len(names) > 1 else [insight.best_place()]


class Shortfall(NamedTuple):
    """`limit` is the one that most runs break. `nearest` is a place in `target_runs`."""

    limit: OutcomeConstraint
    breaking: int
    judged: int
    nearest: int


def on_offer(insight: Insight) -> dict[int, int]:
    """By place, the id of each target run whose design lies in the space that is searched."""
    places = enumerate(insight.target_runs)
    return {i: run.run_id for i, run in places if not off_offer(insight.definition, run.design)}


def shortfall(insight: Insight) -> Shortfall | None:
    """How the target's runs miss the limits; None if any run that is on offer meets them."""
    definition, runs, places = insight.definition, insight.target_runs, list(on_offer(insight))
    if not places or not definition.limits or not all(map(insight.has, definition.outcomes)):
        return None
    misses = np.zeros((len(places), len(definition.limits)))
    for column, limit in zip(misses.T, definition.limits, strict=True):
        estimates = insight.predicted[f"{limit.name}_mean"].to_numpy()
        values = np.array([runs[i].outcomes.get(limit.name, estimates[i]) for i in places])
        lower, upper = limit.limits
        miss = np.nan_to_num(np.maximum(lower - values, values - upper)).clip(min=0)
        # In units of the usual distance from the limit, so that limits can be compared.
        usual = np.nan_to_num(np.minimum(abs(values - lower), abs(values - upper)))
        column[:] = miss / (np.median(usual) or usual.max() or 1)
    if not misses.any(axis=1).all():
        return None
    nearest, breaking = int(misses.sum(axis=1).argmin()), (misses > 0).sum(axis=0)
    worst = max(range(len(breaking)), key=lambda j: (breaking[j], misses[nearest, j]))
    return Shortfall(definition.limits[worst], int(breaking[worst]), len(places), places[nearest])


def passed_over(insight: Insight, places: Sequence[int]) -> list[tuple[Run, str]]:
    """Target runs that no recommended run equals or beats, each with why it is set aside.

    Runs that break a limit are what a search has to expect, so they come last.
    """
    definition = insight.definition
    if not places and not all(map(insight.has, definition.outcomes)):
        return []
    reasons = insight.reasons_aside if insight.target_runs else []
    aside = [(run, why) for run, why in zip(insight.target_runs, reasons, strict=True) if why]
    aside += [
        (run, "it is excluded")
        for run in insight.runs
        if run.status == "excluded" and is_target_run(definition, run)
    ]

    def scores(values: Sequence[float]) -> list[float]:
        return [o.score(value) for o, value in zip(definition.objectives, values, strict=True)]

    def readings(run: Run) -> list[float]:
        """A bound reads as well as its number only if the truth lies on the better side of it."""
        worse = {o.name: ">" if o.sign < 0 else "<" for o in definition.objectives}
        return scores(
            [
                math.nan if run.censored.get(name) == side else run.outcomes.get(name, math.nan)
                for name, side in worse.items()
            ]
        )

    bars = [np.array(scores(row)) for row in insight.values()[list(places)]] if places else []
    better = [
        (run, why)
        for run, why in aside
        if np.isfinite(readings(run)).all() and all((readings(run) > bar).any() for bar in bars)
    ]
    return sorted(
        better,
        key=lambda pair: (
            pair[0].status == "completed" and not off_offer(definition, pair[0].design),
            -readings(pair[0])[0],
        ),
    )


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
    share = math.log(value / low, high / low) if p.log else (value - low) / (high - low)
    return "low" if share <= _EDGE else "high" if share >= 1 - _EDGE else None


def worthwhile_gains(insight: Insight, places: Sequence[int]) -> dict[str, float]:
    """By objective, a gain that is worth more runs, to two digits; 0 if the results are flat."""
    definition, gains = insight.definition, {}
    X = insight.reference_designs(256)
    for objective in definition.objectives:
        name = objective.name
        scores = found = objective.score(insight.predicted[f"{name}_mean"].to_numpy())
        if len(X):
            scores = objective.score(insight.centre(name, X, members=FEW_MEMBERS).cpu().numpy())
        low, median, high = np.percentile(scores, [25, 50, 75])
        # Under a tight limit the best may be no better than the median.
        gap = max(found[list(places)].max() - median, (high - low) / 2)
        gains[objective.name] = float(f"{_WORTHWHILE * gap:.2g}")
    return gains
