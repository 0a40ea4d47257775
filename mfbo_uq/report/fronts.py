"""The trade-off between several objectives."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mfbo_uq.analysis.progress import Trail
from mfbo_uq.report.style import BLUE, GREY, RED, legend_below, literal, prepared
from mfbo_uq.report.text import show
from mfbo_uq.study.objectives import Objective


def front(trail: Trail, spent: float, *, ax: Axes | None = None) -> Axes:
    """The front now, the front at half the spend, and the runs that are beaten."""
    now, before = trail.front(), trail.front(spent / 2)
    before = before[:0] if np.array_equal(now, before) else before
    beaten = np.setdiff1d(np.arange(len(trail.runs)), now)
    ax = (_plane if len(trail.objectives) == 2 else _parallel)(ax, trail, now, before, beaten)
    legend_below(ax, 3)
    return ax


def _aim(objective: Objective) -> str:
    if objective.match is not None:
        return f"aim: {show(objective.match)}"
    return "higher is better" if objective.sign > 0 else "lower is better"


def _plane(
    ax: Axes | None, trail: Trail, now: np.ndarray, before: np.ndarray, beaten: np.ndarray
) -> Axes:
    names = (f"{literal(o.name, 26)} ({_aim(o)})" for o in trail.objectives)
    ax = prepared(ax, "The front", "", "")
    ax.set(xlabel=next(names), ylabel=next(names))
    # Runs on either side of a value to match have no staircase between them.
    has_steps = all(o.match is None for o in trail.objectives)
    for rows, label, look in (
        (now, "front", {"color": BLUE, "marker": "o", "ls": "-" * has_steps, "zorder": 3}),
        (before, "at half the spend", {"color": RED, "marker": ".", "ls": "--" * has_steps}),
    ):
        if len(rows):
            x, y = trail.values[rows[np.argsort(-trail.scores[rows, 0])]].T
            ax.step(x, y, where="post", linewidth=1.2, label=label, **look)
    if len(beaten):
        ax.plot(*trail.values[beaten].T, "o", color=GREY, markersize=3.5, label="beaten")
    for objective, line in zip(trail.objectives, (ax.axvline, ax.axhline), strict=True):
        for value in (v for v in (objective.match, objective.threshold) if v is not None):
            line(value, color="black", linewidth=0.6, linestyle=":")
    return ax


def _parallel(
    ax: Axes | None, trail: Trail, now: np.ndarray, before: np.ndarray, beaten: np.ndarray
) -> Axes:
    """One line a run and one axis an objective, from the worst run's value up to the best's."""
    ax, scores = prepared(ax, "The front: one line a run, the best on top", "", ""), trail.scores
    span = np.ptp(scores, axis=0)
    heights = np.where(span > 0, (scores - scores.min(axis=0)) / np.where(span > 0, span, 1), 1)
    layers: list[tuple[np.ndarray, str, dict[str, Any]]] = [
        (np.setdiff1d(beaten, before), "beaten", {"color": GREY, "lw": 0.5, "alpha": 0.5}),
        (np.setdiff1d(before, now), "at half the spend", {"color": RED, "lw": 0.8, "ls": "--"}),
        (now, "front", {"color": BLUE, "lw": 1.2, "marker": "."}),
    ]
    for rows, label, look in layers:
        for line in ax.plot(heights[rows].T, **look)[:1] if len(rows) else ():
            line.set_label(label)
    for i, (column, values) in enumerate(zip(scores.T, trail.values.T, strict=True)):
        ax.vlines(i, 0, 1, color="black", linewidth=0.6)
        for height, row in ((1.07, column.argmax()), (-0.07, column.argmin())):
            ax.text(i, height, show(values[row], 4), ha="center", va="center", fontsize="small")
    ax.set_xticks(range(len(span)), [literal(o.name, 14) for o in trail.objectives])
    ax.set(yticks=[], ylim=(-0.15, 1.15), xlim=(-0.3, len(span) - 0.7))
    ax.spines["left"].set_visible(False)
    return ax
