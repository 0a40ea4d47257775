"""The model beside the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mfbo_uq.analysis.insight import Insight
from mfbo_uq.analysis.standing import recommended
from mfbo_uq.campaign import Campaign
from mfbo_uq.errors import InputError
from mfbo_uq.report.review import Review
from mfbo_uq.report.style import BLUE, RED, literal, prepared, source_looks
from mfbo_uq.report.text import percent
from mfbo_uq.study import cells
from mfbo_uq.study.specs import Categorical, Descriptors, Design, Discrete, Integer, Numeric

_MOST_BARS = 12
_MOST_LEVELS = 15  # In the page, where the best are shown.


def calibration(campaign: Campaign, *, outcome: str | None = None, ax: Axes | None = None) -> Axes:
    """Each target reading against its leave-one-out prediction, with 95% intervals.

    `outcome` is an objective or a limited column; by default, the first objective.
    """
    insight = campaign.insight
    return held_out(insight, insight.outcome(outcome), ax=ax)


def held_out(insight: Insight, outcome: str, *, ax: Axes | None = None) -> Axes:
    if sum(outcome in run.outcomes for run in insight.target_runs) < 2:
        raise InputError("Leave-one-out predictions need two completed target runs.")
    loo = insight.leave_one_out(outcome)
    inside = loo["measured"].between(loo["lower"], loo["upper"])
    title = f"Leave-one-out: {inside.sum()} of {len(loo)} in their 95% intervals"
    ax = prepared(ax, title, f"measured {outcome}", f"predicted {outcome}")
    for rows, marker, colour in ((loo[inside], "o", BLUE), (loo[~inside], "X", RED)):
        reach = [rows["mean"] - rows["lower"], rows["upper"] - rows["mean"]]
        ax.errorbar(
            rows["measured"], rows["mean"], reach, ms=5, elinewidth=0.8, fmt=marker, color=colour
        )
    ax.axline((loo["measured"].mean(),) * 2, slope=1, color="grey", linewidth=0.8, linestyle="--")
    return ax


def importances(review: Review, objective: str, *, ax: Axes | None = None) -> Axes:
    shares = review.shares[objective].head(_MOST_BARS)
    ax = prepared(ax, f"What matters for {objective}", "share of the variation at the target", "")
    bars = ax.barh(range(len(shares)), shares, height=min(0.6, 0.15 * len(shares)), color=BLUE)
    ax.bar_label(bars, [percent(share) for share in shares], padding=4)
    ax.set_yticks(range(len(shares)), [literal(name, 20) for name in shares.index])
    ax.set(xticks=[], xlim=(0, 1.25 * shares.max()), ylim=(len(shares) - 0.5, -0.5))
    ax.spines["bottom"].set_visible(False)
    return ax


def _grid(parameter: Numeric | Categorical) -> list[Any]:
    if isinstance(parameter, Categorical | Discrete):
        return list(parameter.levels if isinstance(parameter, Categorical) else parameter.values)
    values = (np.geomspace if parameter.log else np.linspace)(parameter.low, parameter.high, 200)
    is_whole = isinstance(parameter, Integer) or getattr(parameter, "integer", False)
    return list(np.unique(values.round()) if is_whole else values)


def _centre(insight: Insight) -> Design:
    """The best design, or the one in the middle of the front."""
    places = recommended(insight)
    return insight.target_runs[places[len(places) // 2]].design


def _held(insight: Insight, column: int, at: Mapping[str, Any]) -> Design:
    """`at` as a design. The best design fills its gaps, and is looked for only if there are any."""
    definition, pool = insight.definition, insight.pool
    known: dict[int, Any] = {column: None} | {i: p.target for i, p in definition.knobs.items()}
    if pool is not None and definition.id is not None and definition.id in at:
        if (index := pool.named(at[definition.id], None)) is None:
            raise InputError(f"No candidate has the {definition.id} {at[definition.id]!r}.")
        known |= enumerate(pool.candidates[index].design)
    for i, p in enumerate(definition.parameters):
        if p.name in at and i != column and not isinstance(p, Descriptors):
            try:
                known[i] = cells.parameter_value(p, at[p.name])
            except InputError as error:
                raise InputError(f"at[{p.name!r}]: {error}.") from None
    if len(known) < len(definition.names):
        known = dict(enumerate(_centre(insight))) | known
    return tuple(known[i] for i in range(len(definition.names)))


def profile(
    campaign: Campaign,
    parameter: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    outcome: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each source's mean and 95% band along one input or knob, with the runs on that line.

    The other inputs are those of the best design, or of `at`. With one input, this is the fit.
    With several objectives, it runs through the middle of the front. `outcome` is an objective
    or a limited column; by default, the first objective.
    """
    insight, definition = campaign.insight, campaign.definition
    names = [p.name for p in definition.parameters if not isinstance(p, Descriptors)]
    if not names or (parameter in definition.names and parameter not in names):
        raise InputError("Descriptors have no line to plot along.")
    if parameter is not None and parameter not in names:
        known = cells.listing(names)
        raise InputError(f"Unknown parameter {parameter!r}. This campaign has {known}.")
    column, outcome = definition.names.index(parameter or names[0]), insight.outcome(outcome)
    design = _held(insight, column, dict({} if at is None else at))
    seen = {run.source for run in insight.completed if outcome in run.outcomes}
    looks = {source: look for source, look in source_looks(campaign).items() if source in seen}
    if not looks:
        raise InputError("There is no completed run to plot yet.")
    ax = _along(insight, design, column, outcome, looks, ax)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def effect(review: Review, column: int, outcome: str, *, ax: Axes | None = None) -> Axes:
    """The target alone along one input, through the recommended design."""
    insight, design = review.insight, _centre(review.insight)
    spec, levels = review.definition.parameters[column], None
    if isinstance(spec, Categorical):
        offered = review.definition.offered(spec)
        goal = review.definition.objective_names.index(outcome)
        means = insight.predict(_line(design, column, offered), review.target)[f"{outcome}_mean"]
        order = np.argsort(-review.definition.objectives[goal].score(means.to_numpy()))
        levels = [offered[i] for i in order[:_MOST_LEVELS]]
        levels += [design[column]] * (design[column] not in levels)
    looks = {review.target: {"color": BLUE, "marker": "o"}}
    ax = _along(insight, design, column, outcome, looks, ax, levels)
    x = design[column] if levels is None else levels.index(design[column])
    ax.axvline(float(x), color=RED, linewidth=0.8, linestyle="--", zorder=1)
    return ax


def _line(design: Design, column: int, values: list[Any]) -> list[Design]:
    return [(*design[:column], value, *design[column + 1 :]) for value in values]


def _along(
    insight: Insight, design: Design, column: int, outcome: str,
    looks: Mapping[str, Mapping[str, Any]], ax: Axes | None, levels: list[Any] | None = None,
) -> Axes:  # fmt: skip
    spec = insight.definition.parameters[column]
    assert not isinstance(spec, Descriptors)
    grid, discrete = levels or _grid(spec), isinstance(spec, Categorical)
    on_line = [
        run
        for run in insight.completed
        if outcome in run.outcomes
        and [run.design] == _line(design, column, [run.design[column]])
        and not (discrete and run.design[column] not in grid)
    ]
    predictions = {source: insight.predict(_line(design, column, grid), source) for source in looks}
    title = f"Along {spec.name}" if len(design) > 1 or len(looks) == 1 else "Each source's fit"
    ax = prepared(ax, title, spec.name, outcome)
    for order, (source, look) in enumerate(looks.items()):
        mean, lower, upper = (
            predictions[source][f"{outcome}_{k}"] for k in ("mean", "lower", "upper")
        )
        mine, colour = [run for run in on_line if run.source == source], look["color"]
        x = np.array([grid.index(r.design[column]) if discrete else r.design[column] for r in mine])
        if discrete:
            shift = 0.6 * (order - (len(looks) - 1) / 2) / len(looks)
            reach, x, ticks = [mean - lower, upper - mean], x + shift, np.arange(len(grid)) + shift
            ax.errorbar(ticks, mean, reach, fmt="_", ms=12, color=colour, elinewidth=1)
        else:
            ax.plot(grid, mean, color=colour, linewidth=1.2 if order else 2)
            ax.fill_between(grid, lower, upper, color=colour, alpha=0.13, linewidth=0)
        y = [run.outcomes[outcome] for run in mine]
        ax.plot(x, y, linestyle="", markersize=5, label=literal(source), **look)
    if isinstance(spec, Categorical):
        names = [literal(level, 18) for level in grid]
        ax.set_xticks(range(len(grid)), names)
        if len(grid) * max(map(len, names)) > 36:
            ax.set_xticklabels(names, rotation=50, ha="right", rotation_mode="anchor")
        ax.set_xlim(-0.5, len(grid) - 0.5)
    elif spec.log:
        ax.set_xscale("log")
    return ax
