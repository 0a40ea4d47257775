"""From curves to ratios of cost, with intervals."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import t

from benchmarks.common import Record

BASELINE = "baseline"
MARKS = (0.25, 0.5, 0.75)  # The shares of the budget at which the baseline sets a goal.
MISS = 1.5  # What a goal that was never reached costs, in budgets.

Curve = Sequence[Sequence[float]]
Scores = dict[str, list[float]]  # For each problem, each seed's mean log cost.


class Ratio(NamedTuple):
    """A geometric mean over problems, and its 90% interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.2f} ({self.low:.2f} to {self.high:.2f})"


def goals(curves: Iterable[Curve], budget: float) -> list[float]:
    """The baseline's median result at each mark. An infinite goal asks only for a feasible run.

    All are eased by 1% of the way from the first to the last, so that no last digit decides.
    """
    results = [
        [
            min((result for cost, result in curve if cost <= m * budget), default=np.inf)
            for m in MARKS
        ]
        for curve in curves
    ]
    medians = np.median(results, axis=0)
    finite = medians[np.isfinite(medians)]
    return (medians + (0.01 * np.ptp(finite) if len(finite) else 0)).tolist()


def log_cost(curve: Curve, levels: Sequence[float], budget: float) -> float:
    costs = [
        min((cost for cost, result in curve if result <= level), default=MISS * budget)
        for level in levels
    ]
    return float(np.log(costs).mean())


def scores(runs: Sequence[Record]) -> dict[str, Scores]:
    """Each engine's scores."""
    levels, table = goals_by_problem(runs), defaultdict(lambda: defaultdict(list))
    for run in sorted(runs, key=lambda run: run["seed"]):
        score = log_cost(run["curve"], levels[run["problem"]], run["budget"])
        table[run["engine"]][run["problem"]].append(score)
    return {engine: dict(by_problem) for engine, by_problem in table.items()}


def goals_by_problem(runs: Sequence[Record]) -> dict[str, list[float]]:
    groups = defaultdict(list)
    for run in runs:
        if run["engine"] == BASELINE:
            groups[run["problem"], run["budget"]].append(run["curve"])
    return {name: goals(curves, budget) for (name, budget), curves in groups.items()}


def ratio(ours: Scores, theirs: Scores, problems: Iterable[str]) -> Ratio | None:
    """Our cost over theirs, on those of the problems that both played.

    The interval is Welch's, and covers the luck of the seeds on these problems and goals. It is
    unbounded if a problem has a single seed.
    """
    shared = [name for name in problems if name in ours and name in theirs]
    if not shared:
        return None
    mean = np.mean([np.mean(ours[name]) - np.mean(theirs[name]) for name in shared])
    samples = [side[name] for name in shared for side in (ours, theirs)]
    sizes = np.array([len(sample) for sample in samples])
    if sizes.min() < 2:
        return Ratio(float(np.exp(mean)), 0.0, np.inf)
    variances = np.array([np.var(sample, ddof=1) for sample in samples]) / sizes
    half = 0.0
    if total := variances.sum():
        freedom = total**2 / (variances**2 / (sizes - 1)).sum()
        half = t.ppf(0.95, freedom) * np.sqrt(total) / len(shared)
    return Ratio(*np.exp([mean, mean - half, mean + half]).tolist())
