"""Plots of the cheap sources against the target."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from mfbo_uq.analysis.fidelity import against_target
from mfbo_uq.analysis.insight import Insight
from mfbo_uq.analysis.trust import estimates, everywhere, inputs, splits
from mfbo_uq.campaign import Campaign
from mfbo_uq.errors import InputError
from mfbo_uq.report.review import Review
from mfbo_uq.report.style import legend_below, literal, name_levels, prepared, source_looks
from mfbo_uq.study import cells
from mfbo_uq.study.specs import Categorical

_BINS = 16


def _telling_input(insight: Insight, outcome: str, sources: list[int]) -> str | None:
    """The input along which trust in one of these sources changes most. A pool has none to set."""
    if insight.pool is not None:
        return None
    changes = {
        split.explained * everywhere(insight, outcome, source).var(): split.name
        for source in sources
        for split in splits(insight, outcome, source)
    }
    return changes[max(changes)] if changes else None


def trust(
    campaign: Campaign,
    parameter: str | None = None,
    *,
    outcome: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The chance that each cheap source follows the target along one input, over all the others.

    By default the input is the one along which it changes most or, in a pool, the target's
    estimate. `outcome` is an objective or a limited column; by default, the first objective.
    """
    insight, definition = campaign._insight, campaign._study.definition
    outcome = insight.measured_outcome(outcome)
    rows, columns = insight.rows_by_source(outcome), inputs(insight)
    sources = [i for i in np.flatnonzero(rows).tolist() if i != definition.target]
    if not (sources and rows[definition.target] and len(everywhere(insight, outcome, sources[0]))):
        raise InputError("Trust takes results of the target and of a cheap source.")
    if parameter is not None and parameter not in columns:
        raise InputError(f"Cannot plot along {parameter!r}. The inputs: {cells.listing(columns)}.")
    name = parameter or _telling_input(insight, outcome, sources)
    spec = None if name is None else definition.parameters[definition.names.index(name)]
    x = pd.Series(estimates(insight, outcome) if name is None else columns[name])
    is_level = isinstance(spec, Categorical)
    groups = x if is_level or x.nunique() <= _BINS else np.ceil(x.rank(pct=True) * _BINS)
    xlabel = name or f"{outcome} on {definition.target_source}, estimated"
    ax = prepared(ax, "Where each source follows the target", xlabel, f"trust, for {outcome}")
    for source in sources:
        label, chance = definition.source_names[source], everywhere(insight, outcome, source)
        ax.plot(
            *(values.groupby(groups).mean() for values in (x, pd.Series(chance))),
            linestyle="" if is_level else "-",
            markersize=7 if is_level else 4,
            label=literal(label, 24),
            **source_looks(campaign)[label],
        )
    if isinstance(spec, Categorical):
        name_levels(ax, spec.levels)
    elif getattr(spec, "log", False):
        ax.set_xscale("log")
    ax.set_ylim(-0.04, 1.04)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    legend_below(ax, 3)
    return ax


def agreement(review: Review, source: str, outcome: str, *, ax: Axes | None = None) -> Axes:
    """The target's readings against what a cheap source gives for the same designs."""
    pairs = against_target(review.insight, source, outcome)
    suspects = review.suspects
    pairs = pairs[~pairs["run_id"].isin(suspects["run_id"][suspects["outcome"] == outcome])]
    if len(pairs) < 2:
        raise InputError(f"That takes results of {source}, and two of the target.")
    verdict, target = review.sources[outcome]["verdict"][source], review.target
    ax = prepared(ax, f"{source}: {verdict}", f"{outcome} on {source}", f"{outcome} on {target}")
    colour = source_looks(review.campaign)[source]["color"]
    for is_measured, label in ((True, "run on both"), (False, "cheap value estimated")):
        if len(rows := pairs[pairs["is_measured"] == is_measured]):
            face = colour if is_measured else "white"
            ax.plot(rows["cheap"], rows["target"], "o", ms=5, color=colour, mfc=face, label=label)
    ax.set_xlim(ax.get_xlim())  # A wide interval should not squeeze the points together.
    ax.hlines(pairs["target"], pairs["lower"], pairs["upper"], color=colour, lw=0.6, zorder=1)
    legend_below(ax)
    return ax
