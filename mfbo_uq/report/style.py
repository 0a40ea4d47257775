"""What the plots share: colours that colour-blind readers can tell apart, and literal text."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from mfbo_uq.campaign import Campaign
from mfbo_uq.report.text import plain

# Okabe and Ito's palette, black first for the target. Markers repeat what the colours say.
BLUE, RED, GREY = "#0072B2", "#D55E00", "#8a8f98"
_COLOURS = ["#000000", BLUE, "#E69F00", "#009E73", "#CC79A7", "#56B4E9", RED]
_LONGEST = 48  # Characters of a name. A longer one would squeeze the plot out of its figure.
_MARKERS = "os^Dv<>PX"


def look(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def source_looks(campaign: Campaign) -> dict[str, dict[str, Any]]:
    """Each source's colour and marker, the target first."""
    definition = campaign.definition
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


def legend_below(ax: Axes, columns: int = 2) -> None:
    """Under the axis's label, where it hides no data."""
    below = ax.transAxes + ScaledTranslation(0, -0.42, ax.figure.dpi_scale_trans)
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=columns,
        frameon=False,
        fontsize="small",
    )
