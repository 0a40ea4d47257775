"""The trade-off between several objectives."""

import numpy as np
from matplotlib.axes import Axes

from mfbo_uq.analysis.progress import Trail
from mfbo_uq.report.style import BLUE, GREY, legend_below, literal, prepared
from mfbo_uq.report.text import show
from mfbo_uq.study.objectives import Objective
from mfbo_uq.study.runs import non_dominated


def front(trail: Trail, *, ax: Axes | None = None) -> Axes:
    """The front, and the runs that it beats."""
    draw = _plane if len(trail.objectives) == 2 else _parallel
    ax = draw(ax, trail, non_dominated(trail.scores))
    legend_below(ax)
    return ax


def _aim(objective: Objective) -> str:
    if objective.match is not None:
        return f"aim: {show(objective.match)}"
    return "higher is better" if objective.sign > 0 else "lower is better"


def _plane(ax: Axes | None, trail: Trail, on_front: np.ndarray) -> Axes:
    names = (f"{literal(o.name, 26)} ({_aim(o)})" for o in trail.objectives)
    ax = prepared(ax, "The front", "", "")
    ax.set(xlabel=next(names), ylabel=next(names))
    # Runs on either side of a value to match have no staircase between them.
    steps = "-" * all(o.match is None for o in trail.objectives)
    x, y = trail.values[on_front][np.argsort(-trail.scores[on_front, 0])].T
    ax.step(x, y, where="post", color=BLUE, marker="o", ls=steps, lw=1.2, zorder=3, label="front")
    if not on_front.all():
        ax.plot(*trail.values[~on_front].T, "o", color=GREY, markersize=3.5, label="beaten")
    for objective, line in zip(trail.objectives, (ax.axvline, ax.axhline), strict=True):
        for value in (v for v in (objective.match, objective.threshold) if v is not None):
            line(value, color="black", linewidth=0.6, linestyle=":")
    return ax


def _parallel(ax: Axes | None, trail: Trail, on_front: np.ndarray) -> Axes:
    """One line a run and one axis an objective, from the worst run's value up to the best's."""
    ax, scores = prepared(ax, "The front: one line a run, the best on top", "", ""), trail.scores
    span = np.ptp(scores, axis=0)
    heights = np.where(span > 0, (scores - scores.min(axis=0)) / np.where(span > 0, span, 1), 1)
    for line in ax.plot(heights[~on_front].T, color=GREY, lw=0.5, alpha=0.5)[:1]:
        line.set_label("beaten")
    ax.plot(heights[on_front].T, color=BLUE, lw=1.2, marker=".")[0].set_label("front")
    for i, (column, values) in enumerate(zip(scores.T, trail.values.T, strict=True)):
        ax.vlines(i, 0, 1, color="black", linewidth=0.6)
        for height, row in ((1.07, column.argmax()), (-0.07, column.argmin())):
            ax.text(i, height, show(values[row], 4), ha="center", va="center", fontsize="small")
    ax.set_xticks(range(len(span)), [literal(o.name, 14) for o in trail.objectives])
    ax.set(yticks=[], ylim=(-0.15, 1.15), xlim=(-0.3, len(span) - 0.7))
    ax.spines["left"].set_visible(False)
    return ax
