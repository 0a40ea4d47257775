"""The model beside the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mfbo_uq.campaign import Campaign
from mfbo_uq.errors import InputError
from mfbo_uq.report.style import literal, prepared, source_looks
from mfbo_uq.study import cells
from mfbo_uq.study.specs import Categorical, Integer, Parameter


def calibration(campaign: Campaign, *, ax: Axes | None = None) -> Axes:
    """Each target reading against its leave-one-out prediction, with 95% intervals."""
    if len(campaign.insight.target_runs) < 2:
        raise InputError("Leave-one-out predictions need two completed target runs.")
    loo, objective = campaign.insight.leave_one_out(), campaign.definition.objective
    inside = (loo["measured"] - loo["mean"]).abs() <= 1.96 * loo["std"]
    title = f"Leave-one-out: {inside.sum()} of {len(loo)} in their 95% intervals"
    ax = prepared(ax, title, f"measured {objective}", f"predicted {objective}")
    for rows, marker, colour in (
        (loo[inside], "o", "#0072B2"),
        (loo[~inside], "X", "#D55E00"),
    ):
        ax.errorbar(
            rows["measured"],
            rows["mean"],
            1.96 * rows["std"],
            markersize=5,
            elinewidth=0.8,
            fmt=marker,
            color=colour,
        )
    ax.axline((loo["measured"].mean(),) * 2, slope=1, color="grey", linewidth=0.8, linestyle="--")
    return ax


def _grid(parameter: Parameter) -> list[Any]:
    if isinstance(parameter, Categorical):
        return list(parameter.levels)
    values = (np.geomspace if parameter.log else np.linspace)(parameter.low, parameter.high, 200)
    return list(np.unique(values.round()) if isinstance(parameter, Integer) else values)


def profile(
    campaign: Campaign,
    parameter: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each source's mean and 95% band along one input, with the runs that lie on that line.

    The other inputs are those of the best design, or of `at`. With one input, this is the fit.
    """
    insight, definition = campaign.insight, campaign.definition
    name = definition.names[0] if parameter is None else parameter
    if name not in definition.names:
        raise InputError(
            f"Unknown parameter {name!r}. This campaign has {cells.listing(definition.names)}."
        )
    column, objective = definition.names.index(name), definition.objective
    spec, others = definition.parameters[column], [n for n in definition.names if n != name]
    fixed: dict[Any, Any] = dict({} if at is None else at)
    fixed = fixed if set(others) <= fixed.keys() else {**campaign.best().to_dict(), **fixed}
    grid, discrete = _grid(spec), isinstance(spec, Categorical)
    points = [{**{n: fixed[n] for n in others}, name: value} for value in grid]
    on_line = [
        r
        for r in insight.completed
        if all(r.design[definition.names.index(n)] == fixed[n] for n in others)
    ]
    looks = {
        s: look
        for s, look in source_looks(campaign).items()
        if any(r.source == s for r in insight.completed)
    }
    if not looks:
        raise InputError("There is no completed run to plot yet.")
    predictions = {source: campaign.predict(points, source=source) for source in looks}
    ax = prepared(ax, f"Along {name}" if others else "Each source's fit", name, objective)
    for order, (source, look) in enumerate(looks.items()):
        mean, half = (
            predictions[source][f"{objective}_mean"],
            1.96 * predictions[source][f"{objective}_std"],
        )
        mine = [run for run in on_line if run.source == source]
        x, y = (
            np.array(
                [grid.index(r.design[column]) if discrete else r.design[column] for r in mine]
            ),
            [r.outcomes[objective] for r in mine],
        )
        if discrete:
            shift = 0.6 * (order - (len(looks) - 1) / 2) / len(looks)
            ax.errorbar(
                np.arange(len(grid)) + shift, mean, half, fmt="_", color=look["color"], elinewidth=1
            )
            x = x + shift
        else:
            ax.plot(grid, mean, color=look["color"], linewidth=1.2 if order else 2)
            ax.fill_between(
                grid, mean - half, mean + half, color=look["color"], alpha=0.13, linewidth=0
            )
        ax.plot(x, y, linestyle="", markersize=5, label=literal(source), **look)
    if isinstance(spec, Categorical):
        ax.set_xticks(range(len(grid)), map(literal, grid), rotation=60 if len(grid) > 4 else 0)
    elif spec.log:
        ax.set_xscale("log")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax
