"""The paper's two latent maps."""

import numpy as np
from matplotlib.axes import Axes

from mfbo_uq.campaign import Campaign
from mfbo_uq.errors import InputError
from mfbo_uq.report.style import literal, prepared, source_looks

_MOST_DESIGNS = 2000


def source_map(campaign: Campaign, *, ax: Axes | None = None) -> Axes:
    """The sources' latent positions; the target is at the origin, and near means alike.

    The `robust` model can also put a difference into a source's private process or its sign,
    so there `source_report`'s correlation is the fuller measure.
    """
    positions = dict(
        zip(
            campaign.definition.source_names,
            campaign.model.latent_positions.cpu().numpy(),
            strict=True,
        )
    )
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
    reach = max(1.25 * np.abs(list(positions.values())).max(), 0.1)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, labelspacing=1)
    return ax


def category_map(campaign: Campaign, *, ax: Axes | None = None) -> Axes:
    """Combinations of levels on the categorical map, coloured by the target's predicted value."""
    insight, definition = campaign.insight, campaign.definition
    encoder, columns = insight.encoder, insight.encoder.categorical
    if not columns:
        raise InputError("This campaign has no categorical parameter to map.")
    groups = {
        "unseen": ([encoder.design(x) for x in insight.reference_designs(_MOST_DESIGNS)], ".", 30),
        "starting": ([r.design for r in insight.completed if r.origin != "search"], "^", 45),
        "sampled": ([r.design for r in insight.completed if r.origin == "search"], "s", 35),
    }
    seen = {tuple(run.design[c] for c in columns) for run in insight.completed}
    groups["unseen"][0][:] = [
        d for d in groups["unseen"][0] if tuple(d[c] for c in columns) not in seen
    ]
    designs = [design for members, *_ in groups.values() for design in members]
    z = campaign.model.category_positions(encoder.for_lmgp(encoder.encode(designs))).cpu().numpy()
    values = insight.predict(designs, definition.target_source)[
        f"{definition.objective}_mean"
    ].to_numpy()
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
    ax.figure.colorbar(dots, ax=ax, label=literal(f"predicted {definition.objective}"))
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, frameon=False)
    ax.locator_params(nbins=5)
    return ax
