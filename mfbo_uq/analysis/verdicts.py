"""Is a source worth its cost?"""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.analysis.insight import FEW_MEMBERS, Insight, once
from mfbo_uq.analysis.trust import is_trusted_somewhere, region, trusted_designs
from mfbo_uq.io.tables.frames import tally
from mfbo_uq.models.conditional import Points
from mfbo_uq.models.predictive import Predictive, normal_cdf
from mfbo_uq.study.definition import Definition

_FEWEST, _MIN_ROWS = 3, 5  # Results for an error, and for a verdict.
_ROWS_AN_INPUT, _MOST_ROWS = 3, 30
_DESIGNS = 128
_WEAK, _STRONG = 0.3, 0.85  # Correlations. A strong one needs no other evidence.
_REGIONAL = 0.7  # The correlation at which a source explains half of the variance in a region.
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


@once
def _accuracy(insight: Insight, outcome: str, sources: frozenset[int]) -> dict[str, float]:
    """Of the target's leave-one-out predictions, by a model of just these sources."""
    if insight.rows_by_source(outcome)[insight.definition.target] < _FEWEST:
        return {}
    y, marginals = insight.held_out(outcome, sources)
    if len(y) < _FEWEST:
        return {}
    z = (marginals.warp.forward(y) - marginals.mean) / marginals.variance.sqrt()
    each = marginals.warp.log_slope(y) - z * z / 2 - marginals.variance.log() / 2
    inside = (normal_cdf(z).mean(dim=0) - 0.5).abs() <= 0.475
    return {
        "loo_rmse": float((y - marginals.centre()).square().mean().sqrt()),
        "coverage": float(inside.double().mean()),
        "log_density": float((each.logsumexp(dim=0) - math.log(len(each))).sum()),
    }


def _correlations(model: Predictive, X: Tensor, source: int, counts: list[int]) -> list[float]:
    """Of a source with the target, over the first few designs. Doubt about either lowers it."""
    target = model.at(X, model.target)
    cheap = model.at(X, source, target)

    def spreads(a: Points, b: Points) -> Tensor:
        doubt, found = model.covariance(a, b), []
        for n in counts:
            u, v = (p.mean[:, :n] - p.mean[:, :n].mean(dim=1, keepdim=True) for p in (a, b))
            part = doubt[:, :n, :n]
            found.append((u * v + part.diagonal(dim1=1, dim2=2) - part.mean(dim=2)).mean(dim=1))
        return torch.stack(found)

    each = spreads(target, cheap) / (spreads(target, target) * spreads(cheap, cheap)).sqrt()
    means: list[float] = each.nan_to_num(0, 0, 0).clamp(-1, 1).mean(dim=1).tolist()
    return means


@once
def _best_first(insight: Insight, outcome: str) -> Tensor:
    designs, objectives = insight.reference_designs(_DESIGNS), insight.definition.objectives
    goal = next((o for o in objectives if o.name == outcome), objectives[0])
    name = goal.name if insight.has(goal.name) else outcome
    scores: Tensor = goal.score(insight.centre(name, designs, members=FEW_MEMBERS))
    return designs[scores.argsort(descending=True)]


def _relation(insight: Insight, outcome: str, source: int) -> dict[str, float]:
    if source == insight.definition.target:
        return {"correlation": 1.0, "correlation_promising": 1.0}
    if not len(X := _best_first(insight, outcome)):
        return {}
    model = insight.model(outcome, members=constants.SEARCH_MEMBERS)
    counts = [len(X), max(math.ceil(_PROMISING * len(X)), 3)]
    overall, promising = _correlations(model, X, source, counts)
    return {"correlation": overall, "correlation_promising": promising}


def _correlation_where_trusted(insight: Insight, outcome: str, source: int) -> float:
    X = trusted_designs(insight, outcome, source)[:_DESIGNS]
    pair = insight.ensemble(outcome, frozenset({source, insight.definition.target}))
    (r,) = _correlations(pair.predictive(constants.SEARCH_MEMBERS), X, source, [len(X)])
    return r * _signal_share(insight, outcome, source, X)


def _signal_share(insight: Insight, outcome: str, source: int, X: Tensor) -> float:
    """What noise leaves of a correlation. A chance trend in noise can fit the target in part."""
    signal = float(insight.centre(outcome, X, source, FEW_MEMBERS).std(correction=0))
    return signal / (math.hypot(signal, _noise(insight, outcome, source)["noise_std"]) or 1)


def _evidence(insight: Insight, outcome: str, source: int) -> float:
    """From a model of the pair: two good sources would each make the other look needless."""
    target = insight.definition.target
    paired, alone = (
        _accuracy(insight, outcome, frozenset(kept)).get("log_density", math.nan)
        for kept in ({target, source}, {target})
    )
    return paired - alone


def _noise(insight: Insight, outcome: str, source: int) -> dict[str, float]:
    """With a 95% interval. An `LMGP` gives none."""
    if not insight.surrogates.build:
        return {"noise_std": float(insight.surrogate(outcome).noise_std[source])}
    sds = insight.ensemble(outcome).noise_quantiles(source, [0.5, 0.025, 0.975]).tolist()
    return dict(zip(_MEASURES, sds, strict=False))


def source_report(
    insight: Insight, outcome: str | None = None, *, thorough: bool = True
) -> pd.DataFrame:
    """Unless it is `thorough`, the columns that take more fits are blank. Verdicts are the same."""
    with insight.working():
        return _source_report(insight, insight.outcome(outcome), thorough)


def _source_report(insight: Insight, outcome: str, thorough: bool) -> pd.DataFrame:
    insight.check_measured(outcome)
    definition, target = insight.definition, insight.definition.target
    rows_of = insight.rows_by_source(outcome)
    measured = frozenset(np.flatnonzero(rows_of).tolist())
    rows: dict[str, dict[str, Any]] = {}
    for index, (name, price) in enumerate(insight.expected_costs.items()):
        row: dict[str, Any] = {**dict.fromkeys(_MEASURES, math.nan), "expected_cost": price}
        rows[name] = row
        if index in measured:
            row |= _noise(insight, outcome, index)
        if index in measured and target in measured:
            row |= _relation(insight, outcome, index)
            row |= {f"{k}_with": v for k, v in _accuracy(insight, outcome, measured).items()}
            if thorough and index != target:
                row["evidence"] = _evidence(insight, outcome, index)
                others = _accuracy(insight, outcome, measured - {index})
                row |= {f"{k}_without": v for k, v in others.items()}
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
    if min(rows, target_rows) < _MIN_ROWS:
        return (
            "too little data",
            f"A verdict needs {_MIN_ROWS} completed runs of it and of the target.",
        )
    r, source = row["correlation"], insight.definition.source_names.index(name)
    is_related = abs(r) >= _STRONG
    if not is_related:
        where = region(insight, outcome, source)
        if where and abs(_correlation_where_trusted(insight, outcome, source)) >= _REGIONAL:
            return "useful in part", f"It follows the target {where}, and not elsewhere."
        # Few rows show a middling correlation by chance, so a weaker one needs more evidence.
        needed = 10 * (_STRONG - abs(r))
        signal = _signal_share(insight, outcome, source, _best_first(insight, outcome))
        is_related = abs(r) * signal >= _WEAK and _evidence(insight, outcome, source) >= needed
    if is_related:
        share = row["expected_cost"] / insight.expected_costs[target.name]
        if insight.definition.source(name).queryable and r**2 < share:
            return (
                "too costly",
                "It predicts the target, but a target run tells more for the money.",
            )
        way = "mirrors" if r < 0 else "follows"
        return "useful", f"It {way} the target closely enough to guide the search."
    if abs(r) < _WEAK and rows < (enough := _rows_to_dismiss(insight.definition)):
        return (
            "unclear",
            f"It shows no relation to the target yet, but that may take {enough} runs.",
        )
    if abs(r) < _WEAK and not is_trusted_somewhere(insight, outcome, source):
        return "no help", "It shows no clear relation to the target."
    return (
        "unclear",
        "It may be related to the target, but has not yet improved predictions clearly.",
    )
