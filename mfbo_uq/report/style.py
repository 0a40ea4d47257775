"""What the plots share: colours that colour-blind readers can tell apart, and literal text."""

from typing import Any

from matplotlib.axes import Axes

from mfbo_uq.campaign import Campaign

# Okabe and Ito's palette, black first for the target. Markers repeat what the colours say.
_COLOURS = ["#000000", "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"]
_MARKERS = "os^Dv<>PX"


def look(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def source_looks(campaign: Campaign) -> dict[str, dict[str, Any]]:
    """Each source's colour and marker, the target first."""
    definition = campaign.definition
    names = sorted(definition.source_names, key=lambda name: name != definition.target_source)
    return {name: look(index) for index, name in enumerate(names)}


def literal(name: object) -> str:
    """A user's name as matplotlib must get it: no mathematics, and not hidden from legends."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def prepared(ax: Axes | None, title: str, xlabel: object, ylabel: object) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")
    ax.set(title=literal(title), xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    return ax
