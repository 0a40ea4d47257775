"""What was spent, and what it bought."""

from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from mfbo_uq.campaign import Campaign
from mfbo_uq.errors import InputError
from mfbo_uq.report.style import literal, look, prepared, source_looks
from mfbo_uq.study.runs import meets_limits
from mfbo_uq.tables.frames import tally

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


def _best_so_far(campaign: Campaign) -> list[tuple[float, float]]:
    definition, curve = campaign.definition, list[tuple[float, float]]()
    for run, cost in zip(
        campaign.ledger, accumulate(run.cost for run in campaign.ledger), strict=True
    ):
        if (
            run.status == "completed"
            and run.source == definition.target_source
            and meets_limits(definition, run.outcomes)
        ):
            value = run.outcomes[definition.objective]
            if not curve or definition.sign * (value - curve[-1][1]) > 0:
                curve.append((cost, value))
    if not curve:
        raise InputError("There is no feasible, completed target run to plot yet.")
    return curve


def progress(
    campaigns: Campaign | Sequence[Campaign] | Mapping[str, Sequence[Campaign]],
    *,
    ax: Axes | None = None,
) -> Axes:
    """The best target reading against total cost: of one campaign, of repeats, or of named groups.

    Repeats are drawn as their median and middle half.
    """
    named = campaigns if isinstance(campaigns, Mapping) else {"": campaigns}
    groups = {
        label: [group] if isinstance(group, Campaign) else list(group)
        for label, group in named.items()
    }
    if not groups or not all(groups.values()):
        raise InputError("There is no campaign to plot.")
    curves = {
        label: [_best_so_far(campaign) for campaign in group] for label, group in groups.items()
    }
    objective = next(iter(groups.values()))[0].definition.objective
    ax = prepared(ax, "Best reading at the target", "total cost", objective)
    for index, (label, group) in enumerate(groups.items()):
        until = max(
            *(campaign.spent for campaign in group), *(curve[-1][0] for curve in curves[label])
        )
        step_band(ax, curves[label], label, index, until=until)
        if len(group) == 1:
            ax.plot(*zip(*curves[label][0], strict=True), linestyle="", markersize=4, **look(index))
    if any(groups):
        ax.legend(frameon=False)
    return ax


def spend(campaign: Campaign, *, ax: Axes | None = None) -> Axes:
    """The cost of each source's runs."""
    counts, looks = tally(campaign.definition, campaign.ledger), source_looks(campaign)
    ax = prepared(ax, "Spend by source", "cost", "")
    bars = ax.barh(
        range(len(looks)), counts["spend"][list(looks)], color=[v["color"] for v in looks.values()]
    )
    runs = (counts["completed"] + counts["pending"] + counts["failed"])[list(looks)]
    ax.bar_label(bars, [f"{n} run" + "s" * (n != 1) for n in runs], padding=4)
    ax.set_yticks(range(len(looks)), map(literal, looks))
    ax.invert_yaxis()
    ax.margins(x=0.15)
    return ax
