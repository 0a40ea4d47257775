"""What the plots share: colours that colour-blind readers can tell apart, and literal text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike

from mfbo_uq.campaign import Campaign
from mfbo_uq.report.text import plain
from mfbo_uq.study.runs import Run

# Okabe and Ito's palette, black first for the target. Markers repeat what the colours say.
BLUE, RED, GREY = "#0072B2", "#D55E00", "#8a8f98"
_COLOURS = ["#000000", BLUE, "#E69F00", "#009E73", "#CC79A7", "#56B4E9", RED]
_LONGEST = 48  # Characters of a name. A longer one would squeeze the plot out of its figure.
_MARKERS = "os^Dv<>PX"


def look(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def source_looks(campaign: Campaign) -> dict[str, dict[str, Any]]:
    """Each source's colour and marker, the target first."""
    definition = campaign._study.definition
    names = sorted(definition.source_names, key=lambda name: name != definition.target_source)
    return {name: look(index) for index, name in enumerate(names)}


def literal(name: object, longest: int = _LONGEST) -> str:
    """A user's name as matplotlib must get it: no mathematics, and not hidden from legends."""
    text = plain(name)
    text = (text if len(text) <= longest else f"{text[: longest - 1]}…").replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def prepared(ax: Axes | None, title: str, xlabel: object, ylabel: object) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")
    ax.set(title=literal(title, 2 * _LONGEST), xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def name_levels(ax: Axes, levels: Sequence[object]) -> None:
    names = [literal(level, 18) for level in levels]
    ax.set_xticks(range(len(names)), names)
    if len(names) * max(map(len, names)) > 36:
        ax.set_xticklabels(names, rotation=50, ha="right", rotation_mode="anchor")
    ax.set_xlim(-0.5, len(names) - 0.5)


def draw_readings(ax: Axes, x: ArrayLike, runs: Sequence[Run], outcome: str, **look: Any) -> None:
    """With any standard errors. A bound is a hollow triangle that points to where the truth is."""
    x, y = np.asarray(x, dtype=float), np.array([run.outcomes[outcome] for run in runs])
    signs = np.array([run.censored.get(outcome, "") for run in runs], dtype=str)
    look = {"linestyle": "", "markersize": 5, "marker": "o", **look}
    if (signs == "").any() or not runs:
        ax.plot(x[signs == ""], y[signs == ""], **look)
    for sign, marker, label in (("<", "v", "below this"), (">", "^", "above this")):
        if (rows := signs == sign).any():
            label = "" if label in ax.get_legend_handles_labels()[1] else label
            hollow: dict[str, Any] = {**look, "marker": marker, "mfc": "none", "label": label}
            ax.plot(x[rows], y[rows], **hollow)
    errors = np.array([run.errors.get(outcome, np.nan) for run in runs])
    if np.isfinite(errors).any():
        ax.vlines(x, y - errors, y + errors, color=look["color"], linewidth=0.8)


def legend_below(ax: Axes, columns: int = 2) -> None:
    """Under the axis's label, where it hides no data."""
    is_slanted = any(tick.label1.get_rotation() for tick in ax.xaxis.majorTicks)
    inches = 1.3 if is_slanted else 0.42
    below = ax.transAxes + ScaledTranslation(0, -inches, ax.figure.dpi_scale_trans)
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=columns,
        frameon=False,
        fontsize="small",
    )
