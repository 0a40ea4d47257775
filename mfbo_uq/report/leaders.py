"""Plots that compare the leading designs with the others."""

from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from mfbo_uq.analysis import importance, ranking
from mfbo_uq.errors import InputError
from mfbo_uq.report.review import Review
from mfbo_uq.report.style import GREY, legend_below, literal, look, name_levels, prepared
from mfbo_uq.report.text import to_within
from mfbo_uq.study import chains
from mfbo_uq.study.runs import off_offer
from mfbo_uq.study.specs import Categorical

_MOST_LEVELS = 10  # On each side of a heat map, where the best are shown.
_MOST_CURVES, _FORECASTS = 200, 3


def heat_map(review: Review, outcome: str, *, ax: Axes | None = None) -> Axes:
    """The estimates for the two categories that matter most, through the leading design."""
    insight, definition = review.insight, review.definition
    lead = [*review.runs[len(review.runs) // 2 :], *map(review.first_run, review.leaders[:1])][:1]
    levels = {
        i: definition.offered(p)
        for i, p in enumerate(definition.parameters)
        if isinstance(p, Categorical) and lead and lead[0].design[i] is not None
    }
    if len(levels) < 2:
        raise InputError("A heat map takes a result, and two categorical inputs.")
    design, shares = lead[0].design, importance.indices(insight, outcome)
    a, b = sorted(levels, key=lambda i: -shares[definition.names[i]])[:2]
    cells = [{**dict(enumerate(design)), a: u, b: v} for u, v in product(levels[a], levels[b])]
    designs = definition.all_blanked([tuple(cell.values()) for cell in cells])
    X = insight.encoder.at_target(insight.rows([(d, {}) for d in designs], review.target))
    values = np.array(insight.predict_rows(X, [outcome], "mean")[f"{outcome}_mean"])
    values[[bool(off_offer(definition, d)) for d in designs]] = np.nan
    values, goal = values.reshape(len(levels[a]), -1), insight.goal(outcome)
    scores = np.nan_to_num(goal.score(values), nan=-np.inf)
    rows, columns = (np.argsort(-scores.max(axis=i), kind="stable")[:_MOST_LEVELS] for i in (1, 0))
    values, scores = (table[np.ix_(rows, columns)] for table in (values, scores))
    is_known = bool(insight.target_runs)
    title = f"Estimated {outcome}" if is_known else "Darker is better, by cheaper runs alone"
    title += ", through the leader" * (is_known and len(review.design(lead[0])) > 2)
    ax = prepared(ax, title, definition.names[b], definition.names[a])
    image = ax.imshow(scores, cmap="Blues", aspect="auto")
    is_dark = scores > np.average(image.get_clim(), weights=[2, 3])
    for (row, column), value in np.ndenumerate(values if is_known else []):
        colour = "white" if is_dark[row, column] else "black"
        text = to_within(value, np.ptp(values[np.isfinite(values)]) / 5)
        ax.text(column, row, text, ha="center", va="center", color=colour, size=9)
    ax.set_yticks(range(len(rows)), [literal(levels[a][i], 18) for i in rows])
    name_levels(ax, [levels[b][i] for i in columns])
    return ax


def curves(review: Review, outcome: str, *, ax: Axes | None = None) -> Axes:
    """The target source's latest curves, and the leaders' forecasts with their 95% bands."""
    insight, definition = review.insight, review.definition
    runs = [r for r in insight.completed if r.source == review.target and outcome in r.outcomes]
    if (column := definition.resumable) is None or column in definition.lacked(review.target):
        runs = []
    if column is None or not runs or not len(ranking.contenders(insight)):
        raise InputError("There is no curve to plot.")
    knob, carried, lines = definition.knobs[column], {run.continues for run in runs}, {}
    for run in (run for run in runs if run.run_id not in carried):
        chain = [run, *chains.earlier(insight.runs, run)]
        pairs = (pair for r in chain for pair in chains.readings(definition, r, outcome).items())
        lines[run.run_id] = np.array(sorted(pairs))
    ax = prepared(ax, "Curves, and the leaders' forecasts (dashed)", knob.name, outcome)
    shown = list(lines.values())[-_MOST_CURVES:]
    ax.add_collection(LineCollection(shown, colors=GREY, linewidths=0.6))
    ax.plot(*np.array([line[-1] for line in shown]).T, ".", ms=3, color=GREY)
    # The best that have ended stand beside the best that could be carried on.
    places = ranking.leaders(insight, _MOST_CURVES).tolist()
    ends = {
        p: [lines[r.run_id] for r in ranking.results(insight).get(p, []) if r.run_id in lines]
        for p in places
    }
    longest = {p: max(own, key=lambda line: line[-1, 0]) for p, own in ends.items() if own}
    short = [place for place, line in longest.items() if line[-1, 0] < knob.target]
    for order, place in enumerate(
        dict.fromkeys([*list(longest)[:1], *short[:_FORECASTS]]), start=1
    ):
        line, colour = longest[place], look(order)["color"]
        ax.plot(
            *line.T,
            ".-",
            ms=3,
            color=colour,
            label=literal(review.name(review.first_run(place)), 16),
        )
        if place in short:
            x = np.unique([knob.snap(v) for v in np.geomspace(line[-1, 0], knob.target, 20)])
            X = ranking.rows(insight, np.full(len(x), place))
            X[:, column] = insight.encoder.tensor(x)
            mean, _, lower, upper = insight.predict_rows(X, [outcome]).to_numpy().T
            ax.plot(x, mean, "--", color=colour)
            ax.fill_between(x, lower, upper, color=colour, alpha=0.13, linewidth=0)
    # A curve that diverges would flatten all the others.
    low, high = np.percentile(np.concatenate(shown)[:, 1], [10, 90])
    if high > low:
        ax.set_ylim(*np.clip(ax.get_ylim(), 3 * low - 2 * high, 3 * high - 2 * low))
    ax.set_xscale("log" if knob.log else "linear")
    ax.xaxis.set_major_formatter("{x:g}")
    legend_below(ax, 4)
    return ax
