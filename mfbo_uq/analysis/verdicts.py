"""Is a source worth its cost?"""

import math
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from mfbo_uq.analysis.insight import Insight
from mfbo_uq.analysis.trust import region
from mfbo_uq.errors import InputError
from mfbo_uq.io.tables.frames import tally
from mfbo_uq.models.predictive import Predictive, normal_cdf
from mfbo_uq.study.definition import Definition

MIN_ROWS = 5
_ROWS_AN_INPUT, _MOST_ROWS = 3, 30
_DESIGNS = 128
_PROMISING = 0.2  # The share of designs that count as promising.
_MEASURES = [
    "noise_std",
    "noise_lower",
    "noise_upper",
    "correlation",
    "correlation_promising",
    "loo_rmse_with",
    "loo_rmse_without",
    "coverage_with",
    "coverage_without",
    "evidence",
]


def _accuracy(model: Predictive) -> dict[str, float]:
    y, marginals = model.held_out()
    z = (marginals.warp.forward(y) - marginals.mean) / marginals.variance.sqrt()
    each = marginals.warp.log_slope(y) - z * z / 2 - marginals.variance.log() / 2
    inside = (normal_cdf(z).mean(dim=0) - 0.5).abs() <= 0.475
    return {
        "loo_rmse": float((y - marginals.centre()).square().mean().sqrt()),
        "coverage": float(inside.double().mean()),
        "log_density": float((each.logsumexp(dim=0) - math.log(len(each))).sum()),
    }


def _correlation(model: Predictive, X: Tensor, source: int) -> float:
    """Of a source with the target over these designs. Doubt about either lowers it."""
    two = [model.at(X, level) for level in (model.target, source)]

    def spread(a: int, b: int) -> Tensor:
        doubt, centred = (
            model.covariance(two[a], two[b]),
            [p.mean - p.mean.mean(dim=1, keepdim=True) for p in two],
        )
        return (centred[a] * centred[b] + doubt.diagonal(dim1=1, dim2=2) - doubt.mean(dim=2)).mean(
            dim=1
        )

    return float(
        (spread(0, 1) / (spread(0, 0) * spread(1, 1)).sqrt())
        .nan_to_num(0, 0, 0)
        .clamp(-1, 1)
        .mean()
    )


def _relation(insight: Insight, model: Predictive, outcome: str, source: int) -> dict[str, float]:
    if source == insight.definition.target:
        return {"correlation": 1.0, "correlation_promising": 1.0}
    designs, objectives = insight.reference_designs(_DESIGNS), insight.definition.objectives
    goal = next((o for o in objectives if o.name == outcome), objectives[0])
    estimates = insight.centre(goal.name if insight.has(goal.name) else outcome, designs)
    promising = goal.score(estimates).argsort(descending=True)[
        : max(math.ceil(_PROMISING * len(designs)), 3)
    ]
    return {
        "correlation": _correlation(model, designs, source),
        "correlation_promising": _correlation(model, designs[promising], source),
    }


def _noise(insight: Insight, outcome: str, source: int) -> dict[str, float]:
    """With a 95% interval. An `LMGP` gives none."""
    if not insight.surrogates.build:
        return {"noise_std": float(insight.surrogate(outcome).noise_std[source])}
    sds = insight.ensemble(outcome).noise_quantiles(source, [0.5, 0.025, 0.975]).tolist()
    return dict(zip(_MEASURES, sds, strict=False))


def source_report(insight: Insight, outcome: str | None = None) -> pd.DataFrame:
    with insight.working():
        return _source_report(insight, insight.outcome(outcome))


def _source_report(insight: Insight, outcome: str) -> pd.DataFrame:
    definition, target = insight.definition, insight.definition.target
    if outcome in definition.formulas:
        raise InputError(f"{outcome!r} is a formula, so no source measures it.")
    rows_of = insight.rows_by_source(outcome)
    measured = frozenset(np.flatnonzero(rows_of).tolist())

    @cache
    def judged(keep: frozenset[int]) -> dict[str, float]:
        """What a model of just these sources says."""
        model = insight.model(outcome, keep)
        found = _accuracy(model) if rows_of[target] >= 3 else {}
        if len(keep) <= 2:
            (other,) = keep - {target} or keep
            found |= _relation(insight, model, outcome, other)
        return found

    rows: dict[str, dict[str, Any]] = {}
    for index, (name, price) in enumerate(insight.expected_costs.items()):
        row: dict[str, Any] = {**dict.fromkeys(_MEASURES, math.nan), "expected_cost": price}
        rows[name] = row
        if index in measured:
            row |= _noise(insight, outcome, index)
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
        row["verdict"], row["reason"] = _verdict(
            insight, outcome, name, row, *rows_of[[index, target]]
        )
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
    insight: Insight, outcome: str, name: str, row: dict[str, Any], rows: int, target_rows: int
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
    if evidence > 0 and (
        where := region(insight, outcome, insight.definition.source_names.index(name))
    ):
        return "useful in part", f"It follows the target {where}, and not elsewhere."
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
