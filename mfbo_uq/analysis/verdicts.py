"""Is a source worth its cost?"""

import math
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from mfbo_uq.analysis.insight import Insight
from mfbo_uq.beliefs.belief import Z95, Belief
from mfbo_uq.io.tables.frames import tally
from mfbo_uq.study.definition import Definition

MIN_ROWS = 5
_ROWS_AN_INPUT, _MOST_ROWS = 3, 30
_PROMISING = 0.2  # The share of designs that count as promising.
_MEASURES = [
    "noise_std",
    "correlation",
    "correlation_promising",
    "loo_rmse_with",
    "loo_rmse_without",
    "coverage_with",
    "coverage_without",
    "evidence",
]


def _accuracy(belief: Belief) -> dict[str, float]:
    y, forecast = belief.held_out()
    z = (forecast.units.forward(y) - forecast.mean) / forecast.variance.sqrt()
    each = forecast.units.log_slope(y) - z * z / 2 - forecast.variance.log() / 2
    inside = (forecast.quantile(-Z95) <= y) & (y <= forecast.quantile(Z95))
    return {
        "loo_rmse": float((y - forecast.centre()).square().mean().sqrt()),
        "coverage": float(inside.double().mean()),
        "log_density": float((each.logsumexp(dim=0) - math.log(len(each))).sum()),
    }


def _relation(insight: Insight, belief: Belief, outcome: str, source: int) -> dict[str, float]:
    if source == insight.definition.target:
        return {"correlation": 1.0, "correlation_promising": 1.0}
    designs, objectives = insight.reference_designs(200), insight.definition.objectives
    goal = next((o for o in objectives if o.name == outcome), objectives[0])
    judge = (
        belief if goal.name == outcome or not insight.has(goal.name) else insight.belief(goal.name)
    )
    order = goal.score(judge.at(designs)[0].centre()).argsort(descending=True)
    promising = order[: max(math.ceil(_PROMISING * len(designs)), 3)]
    return {
        "correlation": belief.correlation(designs, source),
        "correlation_promising": belief.correlation(designs[promising], source),
    }


def source_report(insight: Insight, outcome: str | None = None) -> pd.DataFrame:
    with insight.working():
        return _source_report(insight, insight.outcome(outcome))


def _source_report(insight: Insight, outcome: str) -> pd.DataFrame:
    definition, records, target = insight.definition, insight.records, insight.definition.target
    has = np.isfinite(records.outcomes[:, definition.outcomes.index(outcome)])
    rows_of = np.bincount(records.source[has], minlength=len(definition.sources))
    rows_of[target] = (has & records.is_target).sum()
    measured = frozenset(np.flatnonzero(rows_of).tolist())

    @cache
    def judged(keep: frozenset[int]) -> dict[str, float]:
        """What a model of just these sources says. Only the numbers are kept, to bound memory."""
        belief = insight.belief(outcome) if keep == measured else insight.belief_of(outcome, keep)
        found = _accuracy(belief) if rows_of[target] >= 3 else {}
        if len(keep) <= 2:
            (other,) = keep - {target} or keep
            found |= _relation(insight, belief, outcome, other)
        return found

    rows: dict[str, dict[str, Any]] = {}
    for index, (name, price) in enumerate(insight.expected_costs.items()):
        row: dict[str, Any] = {**dict.fromkeys(_MEASURES, math.nan), "expected_cost": price}
        rows[name] = row
        if index in measured:
            row["noise_std"] = insight.belief(outcome).noise_std(index)
        if index in measured and target in measured:
            # In a pair: two good sources would each make the other look needless.
            pair, alone = judged(frozenset({target, index})), judged(frozenset({target}))
            row |= pair | {f"{key}_with": value for key, value in judged(measured).items()}
            if index != target:
                row |= {
                    f"{key}_without": value for key, value in judged(measured - {index}).items()
                }
                row["evidence"] = pair.get("log_density", math.nan) - alone.get(
                    "log_density", math.nan
                )
        row["verdict"], row["reason"] = _verdict(insight, name, row, *rows_of[[index, target]])
        if note := insight.cost_notes.get(name):
            row["reason"] += f" {note}"
    table = pd.DataFrame.from_dict(rows, orient="index")[
        [*_MEASURES, "verdict", "reason", "expected_cost"]
    ]
    facts = tally(definition, insight.runs)[["cost", "completed", "spend"]]
    return facts.rename(columns={"completed": "runs"}).join(table)


def _rows_to_dismiss(definition: Definition) -> int:
    """With fewer, even a good source is too little known to show its relation to the target."""
    inputs = len(definition.names) - len(definition.knobs)
    return _MOST_ROWS if definition.descriptors else min(_ROWS_AN_INPUT * inputs, _MOST_ROWS)


def _verdict(
    insight: Insight, name: str, row: dict[str, Any], rows: int, target_rows: int
) -> tuple[str, str]:
    target = insight.definition.source(insight.definition.target_source)
    if name == target.name:
        return "target", "It is the source of truth."
    if min(rows, target_rows) < MIN_ROWS:
        return (
            "too little data",
            f"A verdict needs {MIN_ROWS} completed runs of it and of the target.",
        )
    r, evidence = row["correlation"], row["evidence"]
    # Few rows show a middling correlation by chance, so a weaker one needs more evidence.
    if abs(r) >= 0.85 or (abs(r) >= 0.3 and evidence >= 10 * (0.85 - abs(r))):
        share = row["expected_cost"] / insight.expected_costs[target.name]
        if insight.definition.source(name).queryable and r**2 < share:
            return (
                "too costly",
                "It predicts the target, but a target run tells more for the money.",
            )
        way = "mirrors" if r < 0 else "follows"
        return "useful", f"It {way} the target closely enough to guide the search."
    if abs(r) < 0.3 and rows < (needed := _rows_to_dismiss(insight.definition)):
        return (
            "unclear",
            f"It shows no relation to the target yet, but that may take {needed} runs.",
        )
    if abs(r) < 0.3:
        return "no help", "It shows no clear relation to the target."
    return (
        "unclear",
        "It may be related to the target, but has not yet improved predictions clearly.",
    )
