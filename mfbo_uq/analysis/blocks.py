"""The offsets of blocks, and other labels that look like blocks."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import stats

from mfbo_uq.analysis.insight import FEW_MEMBERS, Insight, once
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Level

_COLUMNS = ["column", "block", "source", "offset", "offset_lower", "offset_upper"]
_NORMAL = stats.norm.ppf((np.arange(200) + 0.5) / 200)
_AVERAGED = 100  # Blocks that stand for all, so that the work grows only with their number.
_FALSE_ALARMS = 0.01  # The chance that some label is named where none has an effect.
_FEWEST = 8  # Results of a source that have the label.
_LEAST_SHARE = 0.1  # Of the scatter. With many runs, less than this can be told from chance.


class Cause(NamedTuple):
    """A label that explains a `share` of a source's scatter, by its groups or as a drift."""

    p_value: float
    share: float
    is_drift: bool
    label: str
    source: str


@once
def block_offsets(insight: Insight, outcome: str | None = None) -> pd.DataFrame:
    """Each at a design with a middling result, as under a warp its size depends on the result."""
    definition, encoder = insight.definition, insight.encoder
    outcome, normal, rows = insight.measured_outcome(outcome), encoder.tensor(_NORMAL), []
    for column, (source, name) in product(definition.blocks, enumerate(definition.source_names)):
        runs = [run for run in insight.completed if run.source == name and outcome in run.outcomes]
        if not (
            labels := list(dict.fromkeys(r.labels[column] for r in runs if column in r.labels))
        ):
            continue
        by_value = {run.outcomes[outcome]: run for run in runs}
        x = encoder.runs([by_value[sorted(by_value)[len(by_value) // 2]]])
        X = encoder.in_blocks(x.expand(len(labels), -1), [{column: label} for label in labels])
        # Results tell only how blocks differ, from each other or from runs that are in none.
        model, is_all = insight.model(outcome), all(column in run.labels for run in runs)
        own, usual = model.at(X, source), model.at(X[:_AVERAGED] if is_all else x, source)
        variance = model.paired(own, own) - 2 * model.covariance(own, usual).mean(dim=2)
        variance += model.covariance(usual, usual).mean(dim=(1, 2))[:, None]
        warp, sds = model.warp(source), variance.clamp_min(0).sqrt()
        base = warp.inverse(usual.mean.mean(dim=1, keepdim=True))
        for label, mean, sd in zip(labels, own.mean.split(1, 1), sds.split(1, 1), strict=True):
            offsets = insight.surrogates.sign(outcome) * (warp.inverse(mean + sd * normal) - base)
            ends = offsets.quantile(encoder.tensor([0.5, 0.025, 0.975])).tolist()
            rows.append((column, label, name, *ends))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _residuals(insight: Insight, outcome: str, runs: Sequence[Run]) -> np.ndarray:
    """Of one source's runs: how many sds each lies from its prediction by all the others."""
    model, encoder = insight.model(outcome, None, FEW_MEMBERS), insight.encoder
    X = encoder.in_blocks(encoder.runs(runs), [run.labels for run in runs])
    y = insight.surrogates.sign(outcome) * encoder.tensor([run.outcomes[outcome] for run in runs])
    mean, variance, warp = model.marginals(X, int(X[0, -1]))
    # For a Gaussian process they follow from the fit to all runs, with no need to leave one out.
    noise = model.noise_at(X)
    z = (warp.forward(y) - mean) / torch.maximum(noise - variance, 0.01 * noise).sqrt()
    return z.mean(dim=0).clamp(-3, 3).cpu().numpy()


def _days(labels: "pd.Series[Level]") -> "pd.Series[float] | None":
    """The labels' order in time, if they are dates."""
    for dayfirst in (False, True) if all(isinstance(label, str) for label in labels) else ():
        with warnings.catch_warnings(action="ignore"):
            dates = pd.to_datetime(labels, dayfirst=dayfirst, errors="coerce", utc=True)
        if dates.notna().all() and dates.nunique() > 2:
            return dates.rank()
    return None


def _tests(z: np.ndarray, labels: "pd.Series[Level]") -> Iterator[tuple[float, float, bool]]:
    """An analysis of variance by the label and, for dates, a test for a trend."""
    n, groups = len(z), labels.nunique()
    if 1 < groups <= n / 2:
        within = (z - pd.Series(z).groupby(labels.to_numpy()).transform("mean")).var()
        left = max(within / z.var(ddof=1), 1e-12)
        ratio = (1 / left - 1) * (n - groups) / (groups - 1)
        yield stats.f.sf(ratio, groups - 1, n - groups), 1 - left * (n - 1) / (n - groups), False
    if (days := _days(labels)) is not None:
        r, p_value = stats.pearsonr(days, z)
        yield p_value, r**2, True


@once
def causes(insight: Insight, outcome: str) -> list[Cause]:
    """The labels that are no blocks and explain a source's leave-one-out residuals, once each."""
    definition, found = insight.definition, list[Cause]()
    modelled = insight.surrogates.modelled(insight.records, outcome)
    modelled = modelled[~insight.surrogates.outliers(insight.records, outcome)[modelled]]
    exact = [insight.runs[i] for i in modelled if outcome not in insight.runs[i].censored]
    for source in (source.name for source in definition.sources if source.noise != 0):
        runs = [run for run in exact if run.source == source]
        table = pd.DataFrame([run.labels for run in runs], dtype=object)
        table = table.drop(columns=[*definition.blocks, definition.id], errors="ignore")
        if len(names := table.columns[table.count() >= _FEWEST]):
            z = _residuals(insight, outcome, runs)
        for name in names:
            if np.ptp(own := z[(labels := table[name].dropna()).index]):
                found += [Cause(*test, name, source) for test in _tests(own, labels)]
    clear = (c for c in found if c.p_value * len(found) < _FALSE_ALARMS and c.share >= _LEAST_SHARE)
    return list({cause.label: cause for cause in sorted(clear, reverse=True)}.values())[::-1]
