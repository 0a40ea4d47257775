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
from mfbo_uq.report.style import (
    BLUE,
    GREY,
    RED,
    draw_readings,
    legend_below,
    literal,
    name_levels,
    prepared,
    source_looks,
)
from mfbo_uq.study import cells
from mfbo_uq.study.runs import off_offer
from mfbo_uq.study.specs import Categorical, Descriptors, Design, Discrete, Integer, Numeric

_POINTS = 81  # Of a curve.
_MOST_LEVELS = 15  # In the page, where the best are shown.


def calibration(campaign: Campaign, *, outcome: str | None = None, ax: Axes | None = None) -> Axes:
    """Each target reading against its leave-one-out prediction, with 95% intervals.

    `outcome` is an objective or a limited column; by default, the first objective.
    """
    insight = campaign._insight
    outcome = insight.measured_outcome(outcome)
    count = insight.rows_by_source(outcome)[insight.definition.target]
    if count < 2 or len(loo := insight.leave_one_out(outcome)) < 2:
        raise InputError("Leave-one-out predictions need two target results that are not bounds.")
    inside = loo["measured"].between(loo["lower"], loo["upper"])
    title = f"Leave-one-out: {inside.sum()} of {len(loo)} in their 95% intervals"
    ax = prepared(ax, title, f"measured {outcome}", f"predicted {outcome}")
    for rows, marker, colour in ((loo[inside], "o", BLUE), (loo[~inside], "X", RED)):
        if len(rows):
            ax.vlines(rows["measured"], rows["lower"], rows["upper"], color=colour, linewidth=0.8)
            ax.plot(rows["measured"], rows["mean"], marker, ms=5, color=colour)
    ax.axline((loo["measured"].mean(),) * 2, slope=1, color="grey", linewidth=0.8, linestyle="--")
    return ax


def _grid(parameter: Numeric | Categorical) -> list[Any]:
    if isinstance(parameter, Categorical | Discrete):
        return list(parameter.levels if isinstance(parameter, Categorical) else parameter.values)
    values = (np.geomspace if parameter.log else np.linspace)(
        parameter.low, parameter.high, _POINTS
    )
    is_whole = isinstance(parameter, Integer) or getattr(parameter, "integer", False)
    return list(np.unique(values.round()) if is_whole else values)


def centre(insight: Insight) -> Design:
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
        known = dict(enumerate(centre(insight))) | known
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
    insight, definition = campaign._insight, campaign._study.definition
    names = [p.name for p in definition.parameters if not isinstance(p, Descriptors)]
    if not names or (parameter in definition.names and parameter not in names):
        raise InputError("Descriptors have no line to plot along.")
    if parameter is not None and parameter not in names:
        known = cells.listing(names)
        raise InputError(f"Unknown parameter {parameter!r}. This campaign has {known}.")
    column, outcome = definition.names.index(parameter or names[0]), insight.outcome(outcome)
    design = _held(insight, column, dict({} if at is None else at))
    seen = {run.source for run in insight.completed if outcome in run.outcomes}
    seen = {definition.target_source} if seen and outcome in definition.formulas else seen
    looks = {source: own for source, own in source_looks(campaign).items() if source in seen}
    if not looks:
        raise InputError("There is no completed run to plot yet.")
    ax = _along(insight, design, column, outcome, looks, ax)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def effect(review: Review, column: int, outcome: str, *, ax: Axes | None = None) -> Axes:
    """The target alone along one input, through the recommended design."""
    insight, design = review.insight, centre(review.insight)
    spec, levels = review.definition.parameters[column], None
    if isinstance(spec, Categorical):
        offered, goal = review.definition.offered(spec), insight.goal(outcome)
        means = insight.centre(goal.name, insight.encoder.encode(_line(design, column, offered)))
        levels = [offered[i] for i in np.argsort(-goal.score(means))[:_MOST_LEVELS]]
        levels += [design[column]] * (design[column] not in levels)
    looks = {review.target: {"color": BLUE, "marker": "o"}}
    ax = _along(insight, design, column, outcome, looks, ax, levels)
    x = design[column] if levels is None else levels.index(design[column])
    ax.axvline(float(x), color=RED, linewidth=0.8, linestyle="--", zorder=1)
    if set(ax.get_legend_handles_labels()[1]) - {literal(review.target)}:
        legend_below(ax, 3)
    return ax


def _line(design: Design, column: int, values: list[Any]) -> list[Design]:
    return [(*design[:column], value, *design[column + 1 :]) for value in values]


def _along(
    insight: Insight,
    design: Design,
    column: int,
    outcome: str,
    looks: Mapping[str, Mapping[str, Any]],
    ax: Axes | None,
    levels: list[Any] | None = None,
) -> Axes:
    definition, spec = insight.definition, insight.definition.parameters[column]
    assert not isinstance(spec, Descriptors)
    grid, discrete = levels or _grid(spec), isinstance(spec, Categorical)
    line = definition.all_blanked(_line(design, column, grid))
    if all(point[column] is None for point in line):
        raise InputError(f"{spec.name!r} applies only when {spec.when}. Give such a design as at=.")
    title = f"Along {spec.name}" if len(design) > 1 or len(looks) == 1 else "Each source's fit"
    ax = prepared(ax, title, spec.name, outcome)
    for order, (source, own) in enumerate(looks.items()):
        X = insight.rows([(point, {}) for point in line], source)
        predicted = insight.predict_rows(X, [outcome])
        (mean, _, lower, upper), colour = predicted.to_numpy().T, own["color"]
        runs = [
            run
            for run in insight.completed
            if run.source == source and outcome in run.outcomes
            if run.design[column] in grid or not (discrete or run.design[column] is None)
        ]
        there = definition.all_blanked(
            _line(design, column, [r.design[column] for r in runs]), source
        )
        runs = [run for run, point in zip(runs, there, strict=True) if run.design == point]
        x = np.array([grid.index(r.design[column]) if discrete else r.design[column] for r in runs])
        if discrete:
            shift = 0.6 * (order - (len(looks) - 1) / 2) / len(looks)
            reach, x, ticks = [mean - lower, upper - mean], x + shift, np.arange(len(grid)) + shift
            ax.errorbar(ticks, mean, reach, fmt="_", ms=12, color=colour, elinewidth=1)
        else:
            ax.plot(grid, mean, color=colour, linewidth=1.2 if order else 2)
            ax.fill_between(grid, lower, upper, color=colour, alpha=0.13, linewidth=0)
        draw_readings(ax, x, runs, outcome, label=literal(source), **own)
    barred = [off_offer(definition, point) is not None for point in line]
    _hatch(ax, np.arange(-1, len(grid) + 1) if discrete else np.r_[grid[0], grid, grid[-1]], barred)
    if discrete:
        name_levels(ax, grid)
    elif getattr(spec, "log", False):
        ax.set_xscale("log")
    return ax


def _hatch(ax: Axes, x: np.ndarray, barred: list[bool]) -> None:
    """Each stretch of points that break a rule. `x` has one more place at either end."""
    edges = (x[1:] + x[:-1]) / 2
    for i, (low, high) in enumerate(edges[np.flatnonzero(np.diff([0, *barred, 0]))].reshape(-1, 2)):
        label = "" if i else "not allowed"
        ax.axvspan(low, high, facecolor="none", edgecolor=GREY, hatch="//", lw=0, label=label)
