"""The paper's two latent maps."""

import numpy as np
from matplotlib.axes import Axes

from mfbo_uq.campaign import Campaign
from mfbo_uq.errors import InputError
from mfbo_uq.report.style import GREY, literal, prepared, source_looks

_DESIGNS = 2000
_MOST_NAMES = 24


def source_map(campaign: Campaign, *, ax: Axes | None = None) -> Axes:
    """The sources' latent positions; the target is at the origin, and near means alike.

    The map is that of `campaign.model`. With the default method, a difference can also lie in a
    source's private process or its sign, so `source_report`'s correlation is the fuller measure.
    """
    latent = campaign.model.latent_positions.cpu().numpy()
    positions = dict(zip(campaign._study.definition.source_names, latent, strict=True))
    ax = prepared(ax, "Map of sources", "latent position 1", "latent position 2")
    for order, (name, look) in enumerate(source_looks(campaign).items()):
        # Hollow markers of growing size keep sources that coincide visible.
        ax.plot(
            *positions[name],
            linestyle="",
            markersize=7 + 2 * (order % 6),
            fillstyle="none",
            markeredgewidth=2,
            label=literal(name),
            **look,
        )
    reach = max(1.25 * np.abs(latent).max(), 0.1)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, labelspacing=1)
    return ax


def category_map(campaign: Campaign, *, ax: Axes | None = None) -> Axes:
    """Combinations of levels on the categorical map, coloured by the target's predicted value.

    Of more than 24 combinations, those with the best predictions are named.
    """
    insight, definition = campaign._insight, campaign._study.definition
    encoder, columns = insight.encoder, insight.encoder.categorical
    if not columns:
        raise InputError("This campaign has no categorical parameter to map.")
    space = definition.all_blanked(list(map(encoder.design, insight.reference_designs(_DESIGNS))))
    seen = {tuple(run.design[c] for c in columns) for run in insight.completed}
    groups = {
        "unseen": ([d for d in space if tuple(d[c] for c in columns) not in seen], ".", 30),
        "starting": ([r.design for r in insight.completed if r.origin != "search"], "^", 45),
        "sampled": ([r.design for r in insight.completed if r.origin == "search"], "s", 35),
    }
    designs = [design for members, *_ in groups.values() for design in members]
    z = campaign.model.category_positions(encoder.for_lmgp(encoder.encode(designs))).cpu().numpy()
    objective = definition.objectives[0]
    X = encoder.at_target(insight.rows([(d, {}) for d in designs], definition.target_source))
    values = insight.centre(objective.name, X)
    ax = prepared(ax, "Map of categories", "latent position 1", "latent position 2")
    start = 0
    for label, (members, marker, size) in groups.items():
        rows, start = slice(start, start + len(members)), start + len(members)
        edge = "none" if label == "unseen" else "black"
        dots = ax.scatter(
            z[rows, 0],
            z[rows, 1],
            c=values[rows],
            vmin=values.min(),
            vmax=values.max(),
            cmap="cividis",
            marker=marker,
            s=size,
            edgecolors=edge,
            linewidths=0.6,
        )
        ax.plot([], [], linestyle="", marker=marker, color="grey", label=label)
    named: dict[str, np.ndarray] = {}
    for row in np.argsort(-objective.score(values), kind="stable"):
        levels = (designs[row][c] for c in columns)
        named.setdefault(", ".join(str(level) for level in levels if level is not None), z[row])
    _name_points(ax, list(named.items())[:_MOST_NAMES])
    ax.figure.colorbar(dots, ax=ax, label=literal(f"predicted {objective.name}"))
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, frameon=False)
    ax.locator_params(nbins=5)
    return ax


def _name_points(ax: Axes, points: list[tuple[str, np.ndarray]]) -> None:
    """Names stand in a column on each side, so that those of points that coincide can be read."""
    points = sorted(points, key=lambda point: point[1][0])
    half = (len(points) + 1) // 2
    ax.margins(x=0.3 if max(len(name) for name, _ in points) < 10 else 0.9, y=0.1)
    for side, x, align in ((points[:half], 0.02, "left"), (points[half:], 0.98, "right")):
        for order, (name, position) in enumerate(sorted(side, key=lambda point: point[1][1])):
            ax.annotate(
                literal(name, 28),
                tuple(position),
                (x, (order + 0.5) / len(side)),
                textcoords="axes fraction",
                horizontalalignment=align,
                verticalalignment="center",
                fontsize="small",
                arrowprops={"arrowstyle": "-", "color": GREY, "lw": 0.5, "relpos": (1 - x, 0.5)},
            )
