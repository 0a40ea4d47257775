"""What was spent, and what it bought."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from mfbo_uq.analysis.progress import Curve, Trail, growth, judged, readings, spend_at
from mfbo_uq.campaign import Campaign
from mfbo_uq.errors import InputError
from mfbo_uq.io.tables.frames import tally
from mfbo_uq.report.fronts import front
from mfbo_uq.report.review import Review
from mfbo_uq.report.style import (
    BLUE,
    GREY,
    RED,
    draw_readings,
    legend_below,
    literal,
    look,
    prepared,
    source_looks,
)
from mfbo_uq.report.text import counted

_LINES = ["-", "--", "-.", ":"]


def step_band(
    ax: Axes, curves: Sequence[ArrayLike], label: str, index: int, *, until: float
) -> None:
    """The median and the middle half of step curves, each a list of (cost, value) pairs."""
    arrays = [np.asarray(curve, dtype=float) for curve in curves]
    grid = np.unique(np.concatenate([[until], *(a[:, 0] for a in arrays)]))
    grid = grid[(grid >= max(a[0, 0] for a in arrays)) & (grid <= until)]
    values = [a[np.searchsorted(a[:, 0], grid, side="right") - 1, 1] for a in arrays]
    low, median, high = np.percentile(values, [25, 50, 75], axis=0)
    colour = look(index)["color"]
    ax.step(
        grid, median, where="post", color=colour, linestyle=_LINES[index % 4], label=literal(label)
    )
    if len(arrays) > 1:
        ax.fill_between(grid, low, high, step="post", color=colour, alpha=0.15, linewidth=0)


def _readings(campaign: Campaign) -> Trail:
    trail = readings(campaign._study.definition, campaign._study.runs)
    if not trail.runs:
        raise InputError("There is no feasible, completed target run to plot yet.")
    return trail


def progress(
    campaigns: Campaign | Sequence[Campaign] | Mapping[str, Sequence[Campaign]],
    *,
    ax: Axes | None = None,
) -> Axes:
    """The best target reading against total cost: of one campaign, of repeats, or of named groups.

    Repeats are drawn as their median and middle half. With several objectives, one campaign is
    drawn as its front; a list or a dict, as hypervolume against total cost.
    """
    if isinstance(campaigns, Campaign) and len(campaigns._study.definition.objectives) > 1:
        return front(_readings(campaigns), ax=ax)
    named = campaigns if isinstance(campaigns, Mapping) else {"": campaigns}
    groups = {
        label: [group] if isinstance(group, Campaign) else list(group)
        for label, group in named.items()
    }
    if not groups or not all(groups.values()):
        raise InputError("There is no campaign to plot.")
    trails = {label: [_readings(campaign) for campaign in group] for label, group in groups.items()}
    every = [trail for group in trails.values() for trail in group]
    objective, *others = every[0].objectives
    if any(len(trail.objectives) != 1 + len(others) for trail in every):
        raise InputError("These campaigns differ in their number of objectives. Plot them apart.")
    corner = np.min([trail.reference() for trail in every], axis=0)
    if others:
        ax = prepared(ax, "Growth of the front", "total cost", "hypervolume")
    else:
        ax = prepared(ax, "Best reading at the target", "total cost", objective.name)
    for index, (label, group) in enumerate(groups.items()):
        curves = [t.hypervolumes(corner) if others else t.best_so_far() for t in trails[label]]
        until = max(*(campaign.spent for campaign in group), *(curve[-1][0] for curve in curves))
        step_band(ax, curves, label, index, until=until)
        if len(group) == 1:
            ax.plot(*zip(*curves[0], strict=True), linestyle="", markersize=4, **look(index))
    if any(groups):
        ax.legend(frameon=False)
    return ax


def _steps(ax: Axes, curve: Curve, spent: float, label: str = "") -> None:
    x, y = zip(*curve, (max(spent, curve[-1][0]), curve[-1][1]), strict=True)
    ax.step(x, y, where="post", color=BLUE, label=label)


def recommendation(review: Review, *, ax: Axes | None = None) -> Axes:
    """Every target reading, under a line that ends at the recommended run's estimate."""
    insight, (objective,) = review.insight, review.definition.objectives
    (place,), name, curve = review.places, objective.name, judged(insight).best_so_far()
    ax = prepared(ax, f"Progress at {review.target}", "total cost", name)
    _steps(ax, curve, review.campaign.spent, label="best estimate so far")
    # One wild reading could flatten all the rest.
    wild = {*review.suspects["run_id"], *(run.run_id for run in insight.crashes())}
    for is_aside, marker, label in ((False, "o", "reading"), (True, "x", "reading, set aside")):
        runs = [
            run
            for run, why in zip(insight.target_runs, insight.reasons_aside, strict=True)
            if bool(why) == is_aside and name in run.outcomes and not (why and run.run_id in wild)
        ]
        if runs:
            x = spend_at(insight.runs, runs)
            draw_readings(ax, x, runs, name, marker=marker, color=GREY, label=label)
    row, (x,) = insight.predicted.iloc[place], spend_at(insight.runs, review.runs)
    ax.vlines(x, row[f"{name}_lower"], row[f"{name}_upper"], color=RED, linewidth=1.2)
    best, estimate = literal(review.name(review.runs[0]), 16), review.reading(place, name).estimate
    label = f"{best}, estimated at {estimate}"
    ax.plot(x, row[f"{name}_mean"], "*", ms=13, color=RED, label=label)
    if objective.match is not None:
        ax.axhline(objective.match, color="black", lw=0.8, ls="--", label="value to match")
    legend_below(ax)
    return ax


def hypervolume(review: Review, *, ax: Axes | None = None) -> Axes:
    """The hypervolume of the front against total cost."""
    ax = prepared(ax, "Growth of the front", "total cost", "hypervolume")
    _steps(ax, growth(review.insight), review.campaign.spent)
    return ax


def spend(campaign: Campaign, *, ax: Axes | None = None) -> Axes:
    """The cost of each source's runs."""
    counts, looks = tally(campaign._study.definition, campaign._study.runs), source_looks(campaign)
    ax = prepared(ax, "Spend by source", "cost", "")
    bars = ax.barh(
        range(len(looks)), counts["spend"][list(looks)], color=[v["color"] for v in looks.values()]
    )
    runs = counts[["completed", "pending", "failed", "excluded"]].sum(axis=1)
    ax.bar_label(bars, [counted(runs[name], "run") for name in looks], padding=4)
    ax.set_yticks(range(len(looks)), map(literal, looks))
    ax.invert_yaxis()
    ax.margins(x=0.2)
    return ax
