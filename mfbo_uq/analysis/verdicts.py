"""Is a source worth its cost?"""

import math
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfbo_uq.acquisition.base import at_source
from mfbo_uq.analysis.insight import Insight
from mfbo_uq.models.lmgp import LMGP
from mfbo_uq.tables.frames import tally

MIN_ROWS = 5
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


@torch.no_grad()
def _correlation(model: LMGP, designs: Tensor, source: int) -> float:
    """The correlation of a source with the target over designs, from posterior expectations.

    Doubt about either counts, so a source with little data does not look better than it is.
    """
    process, n = model.conditional(), len(designs)
    points = process.at(
        model.transform_inputs(torch.cat([designs, at_source(designs, -1, source)]))
    )
    centred = points.mean.view(2, n) - points.mean.view(2, n).mean(dim=1, keepdim=True)
    blocks = process.covariance(points, points).view(2, n, 2, n)
    doubt = blocks.diagonal(dim1=1, dim2=3).mean(dim=-1) - blocks.mean(dim=(1, 3))
    spread = centred @ centred.T / n + doubt
    return float((spread[0, 1] / (spread[0, 0] * spread[1, 1]).sqrt()).clamp(-1, 1))


def _accuracy(insight: Insight, model: LMGP) -> dict[str, float]:
    loo = insight.leave_one_out(model)
    z = (loo["measured"] - loo["mean"]) / loo["std"]
    return {
        "loo_rmse": math.sqrt(((loo["measured"] - loo["mean"]) ** 2).mean()),
        "coverage": float((z.abs() <= 1.96).mean()),
        "log_density": float(-(z**2 / 2 + np.log(loo["std"])).sum()),
    }


def _relation(insight: Insight, model: LMGP, source: int) -> dict[str, float]:
    designs = insight.reference_designs(400)
    mean, _ = model.conditional().marginals(model.transform_inputs(designs))
    promising = mean.argsort(descending=True)[: max(math.ceil(_PROMISING * len(designs)), 3)]
    return {
        "correlation": _correlation(model, designs, source),
        "correlation_promising": _correlation(model, designs[promising], source),
    }


def source_report(insight: Insight) -> pd.DataFrame:
    definition, target = insight.definition, insight.definition.target_source
    counts = tally(definition, insight.runs)
    measured = frozenset(run.source for run in insight.completed)

    @cache
    def judged(keep: frozenset[str]) -> dict[str, float]:
        """What a model of just these sources says. Only the numbers are kept, to bound memory."""
        runs = [run for run in insight.completed if run.source in keep]
        surrogates = insight.planner.surrogates
        model = (surrogates if keep == measured else surrogates.apart()).model(
            runs, definition.objective
        )
        found = _accuracy(insight, model) if len(insight.target_runs) >= 3 else {}
        if len(keep) <= 2:
            (other,) = keep - {target} or keep
            found |= _relation(insight, model, definition.source_names.index(other))
        return found

    rows: dict[str, dict[str, Any]] = {}
    for index, name in enumerate(definition.source_names):
        row: dict[str, Any] = dict.fromkeys(_MEASURES, math.nan)
        rows[name] = row
        if name in measured:
            row["noise_std"] = insight.model().noise_std[index].item()
        if name in measured and target in measured:
            # In a pair: two good sources would each make the other look needless.
            pair, alone = judged(frozenset({target, name})), judged(frozenset({target}))
            row |= pair | {f"{key}_with": value for key, value in judged(measured).items()}
            if name != target:
                row |= {f"{key}_without": value for key, value in judged(measured - {name}).items()}
                row["evidence"] = pair.get("log_density", math.nan) - alone.get(
                    "log_density", math.nan
                )
        row["verdict"], row["reason"] = _verdict(insight, name, row, counts["completed"])
    table = pd.DataFrame.from_dict(rows, orient="index")[[*_MEASURES, "verdict", "reason"]]
    facts = counts[["cost", "completed", "spend"]].rename(columns={"completed": "runs"})
    return facts.join(table)


def _verdict(
    insight: Insight, name: str, row: dict[str, Any], completed: "pd.Series[int]"
) -> tuple[str, str]:
    target = insight.definition.source(insight.definition.target_source)
    if name == target.name:
        return "target", "It is the source of truth."
    if min(completed[name], completed[target.name]) < MIN_ROWS:
        return (
            "too little data",
            f"A verdict needs {MIN_ROWS} completed runs of it and of the target.",
        )
    r, evidence = row["correlation"], row["evidence"]
    # Few rows show a middling correlation by chance, so a weaker one needs more evidence.
    if abs(r) >= 0.85 or (abs(r) >= 0.3 and evidence >= 10 * (0.85 - abs(r))):
        price = insight.definition.source(name)
        if price.queryable and r**2 < price.cost / target.cost:
            return (
                "too costly",
                "It predicts the target, but a target run tells more for the money.",
            )
        way = "mirrors" if r < 0 else "follows"
        return "useful", f"It {way} the target closely enough to guide the search."
    if abs(r) < 0.3:
        return "no help", "It shows no clear relation to the target."
    return (
        "unclear",
        "It may be related to the target, but has not yet improved predictions clearly.",
    )
