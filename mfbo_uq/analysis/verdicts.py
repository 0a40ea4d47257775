"""Is a source worth its cost?"""

import math
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from mfbo_uq.analysis.insight import DESIGNS, Insight, Sources, once
from mfbo_uq.analysis.trust import is_trusted_somewhere, region, trusted_designs
from mfbo_uq.io.tables.frames import tally
from mfbo_uq.models.conditional import Points
from mfbo_uq.models.predictive import normal_cdf
from mfbo_uq.study.definition import Definition

_FEWEST, _MIN_ROWS = 3, 5  # Results for an error, and for a verdict.
_ROWS_AN_INPUT, _MOST_ROWS = 3, 30
_DESIGNS, _MEMBERS = 128, 16  # For a correlation.
_WEAK, _FAIR, _STRONG = 0.3, 0.5, 0.85  # Correlations. A strong one needs no other evidence.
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
def _accuracy(insight: Insight, outcome: str, sources: Sources) -> dict[str, float]:
    """Of the target's leave-one-out predictions, by a model of just these sources."""
    if insight.rows_by_source(outcome)[insight.definition.target] < _FEWEST:
        return {}
    y, marginals = insight.model(outcome, sources).held_out()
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


@once
def _best_first(insight: Insight, outcome: str) -> Tensor:
    """Designs that stand for the whole space. All the sources share them."""
    goal = insight.goal(outcome)
    values = insight.across_space(goal.name if insight.has(goal.name) else outcome)
    return insight.reference_designs(DESIGNS)[np.argsort(-goal.score(values[:_DESIGNS]))]


def _correlation(insight: Insight, outcome: str, source: int, X: Tensor) -> float:
    """Of a source with the target, over these designs. Uncertainty about either lowers it."""
    if source == insight.definition.target or not len(X):
        return 1.0 if len(X) else math.nan
    model = insight.model(outcome, insight.pair(source), _MEMBERS)
    target = model.at(X, model.target)
    cheap = model.at(X, source, target)

    def covariance(a: Points, b: Points) -> Tensor:
        """Each member's expected covariance across the designs."""
        u, v = (p.mean - p.mean.mean(dim=1, keepdim=True) for p in (a, b))
        K = model.covariance(a, b)
        return (u * v + K.diagonal(dim1=1, dim2=2) - K.mean(dim=2)).mean(dim=1)

    r = covariance(target, cheap) / (covariance(target, target) * covariance(cheap, cheap)).sqrt()
    return float(r.nan_to_num(0, 0, 0).clamp(-1, 1).mean())


def _signal_share(insight: Insight, outcome: str, source: int, X: Tensor) -> float:
    """What noise leaves of a correlation. A chance trend in noise can fit the target in part."""
    signal = float(insight.centre(outcome, X, source).std()) if len(X) else 0.0
    return signal / (math.hypot(signal, _noise(insight, outcome, source)["noise_std"]) or 1)


def _evidence(insight: Insight, outcome: str, source: int) -> float:
    """What the source adds to the log density of the target's leave-one-out predictions."""
    paired, alone = (
        _accuracy(insight, outcome, insight.pair(s)).get("log_density", math.nan)
        for s in (source, insight.definition.target)
    )
    return paired - alone


def _noise(insight: Insight, outcome: str, source: int) -> dict[str, float]:
    """With a 95% interval. An `LMGP` gives none."""
    if not insight.uses_ensemble:
        return {"noise_std": float(insight.surrogate(outcome).noise_std[source])}
    sds = insight.ensemble(outcome).noise_quantiles(source, [0.5, 0.025, 0.975]).tolist()
    return dict(zip(_MEASURES, sds, strict=False))


def _is_believed(insight: Insight, outcome: str, source: int) -> bool:
    """Whether a screen takes its readings as exact, for want of anything that tells their noise."""
    if not insight.uses_ensemble or insight.definition.sources[source].noise is not None:
        return False
    results = insight.ensemble(outcome).training_.told.get(source)
    return results is not None and not (results.learned.any() or results.known.any())


@once
def verdicts(insight: Insight, outcome: str) -> pd.DataFrame:
    """The source report without its leave-one-out columns, which take further models."""
    definition, target = insight.definition, insight.definition.target
    rows_of = insight.rows_by_source(outcome)
    rows: dict[str, dict[str, Any]] = {}
    for index, (name, price) in enumerate(insight.expected_costs.items()):
        row = rows[name] = {**dict.fromkeys(_MEASURES, math.nan), "expected_cost": price}
        if rows_of[index] and not _is_believed(insight, outcome, index):
            row |= _noise(insight, outcome, index)
        if rows_of[index] and rows_of[target]:
            X = _best_first(insight, outcome)
            promising = X[: max(math.ceil(_PROMISING * len(X)), 3)]
            row["correlation"] = _correlation(insight, outcome, index, X)
            row["correlation_promising"] = _correlation(insight, outcome, index, promising)
        row["verdict"], row["reason"] = _verdict(insight, outcome, index, row["correlation"])
    table = pd.DataFrame.from_dict(rows, orient="index")
    facts = tally(definition, insight.runs)[["cost", "completed", "spend"]]
    columns = [*_MEASURES, "verdict", "reason", "expected_cost"]
    return facts.rename(columns={"completed": "runs"}).join(table[columns])


def source_report(insight: Insight, outcome: str | None = None) -> pd.DataFrame:
    """The verdicts, with how well the target is predicted with and without each source."""
    outcome, definition = insight.measured_outcome(outcome), insight.definition
    table = verdicts(insight, outcome).copy()
    measured = frozenset(np.flatnonzero(insight.rows_by_source(outcome)).tolist())
    for source in measured if definition.target in measured else ():
        name, models = definition.source_names[source], dict[str, Sources]({"with": None})
        if source != definition.target:
            table.loc[name, "evidence"] = _evidence(insight, outcome, source)
            models["without"] = measured - {source}
        for (suffix, sources), measure in product(models.items(), ("loo_rmse", "coverage")):
            accuracy = _accuracy(insight, outcome, sources)
            table.loc[name, f"{measure}_{suffix}"] = accuracy.get(measure, math.nan)
    for name, note in insight.cost_notes.items():
        table.loc[name, "reason"] = f"{table['reason'][name]} {note}"
    return table


def _rows_to_dismiss(definition: Definition) -> int:
    """With fewer, even a good source is too little known to show its relation to the target."""
    inputs = len(definition.names) - len(definition.knobs)
    return _MOST_ROWS if definition.descriptors else min(_ROWS_AN_INPUT * inputs, _MOST_ROWS)


def _is_useful_in_part(insight: Insight, outcome: str, source: int) -> bool:
    X = trusted_designs(insight, outcome, source)[:_DESIGNS]
    r = _correlation(insight, outcome, source, X)
    return abs(r) * _signal_share(insight, outcome, source, X) >= _REGIONAL


def _verdict(insight: Insight, outcome: str, source: int, r: float) -> tuple[str, str]:
    """With its reason, for a source whose correlation with the target is `r`."""
    definition, rows = insight.definition, insight.rows_by_source(outcome)
    if source == definition.target:
        return "target", "It is the source of truth."
    if min(rows[source], rows[definition.target]) < _MIN_ROWS:
        return "too little data", f"A verdict needs {_MIN_ROWS} results of it and of the target."
    if not insight.varies(outcome):
        return "unclear", "The target's results are all equal, so no relation can show yet."
    if not (is_related := abs(r) >= _STRONG):
        where = region(insight, outcome, source)
        if where and _is_useful_in_part(insight, outcome, source):
            return "useful in part", f"It follows the target {where}, and not elsewhere."
        # Few rows show a middling correlation by chance, so a weaker one needs more evidence.
        needed = 10 * (_STRONG - abs(r))
        signal = _signal_share(insight, outcome, source, _best_first(insight, outcome))
        is_related = abs(r) * signal >= _FAIR and _evidence(insight, outcome, source) >= needed
    if is_related:
        costs = list(insight.expected_costs.values())
        if definition.sources[source].queryable and r**2 < costs[source] / costs[definition.target]:
            return "too costly", "It predicts the target, but target runs tell more for the money."
        way = "mirrors" if r < 0 else "follows"
        return "useful", f"It {way} the target closely enough to guide the search."
    if abs(r) < _WEAK and rows[source] < (enough := _rows_to_dismiss(definition)):
        return "unclear", f"It shows no relation to the target yet. That may take {enough} runs."
    if abs(r) < _WEAK and not is_trusted_somewhere(insight, outcome, source):
        return "no help", "It shows no clear relation to the target."
    return "unclear", "It may be related to the target, but has not clearly improved predictions."
