"""Cheap sources and knobs, each against the target."""

from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from mfbo_uq.analysis import fidelity
from mfbo_uq.errors import InputError
from mfbo_uq.report.review import Review
from mfbo_uq.report.style import BLUE, GREY, legend_below, literal, prepared, source_looks

_SETTINGS = 24


def agreement(review: Review, source: str, outcome: str, *, ax: Axes | None = None) -> Axes:
    """The target's readings against what a cheap source gives for the same designs."""
    pairs = fidelity.against_target(review.insight, source, outcome)
    suspects = review.suspects
    pairs = pairs[~pairs["run_id"].isin(suspects["run_id"][suspects["outcome"] == outcome])]
    if len(pairs) < 2:
        raise InputError(f"That takes results of {source}, and two of the target.")
    verdict, target = review.sources[outcome]["verdict"][source], review.target
    ax = prepared(ax, f"{source}: {verdict}", f"{outcome} on {source}", f"{outcome} on {target}")
    colour = source_looks(review.campaign)[source]["color"]
    for is_measured, label in ((True, "run on both"), (False, "cheap value estimated")):
        if len(rows := pairs[pairs["is_measured"] == is_measured]):
            face = colour if is_measured else "white"
            ax.plot(rows["cheap"], rows["target"], "o", ms=5, color=colour, mfc=face, label=label)
    ax.set_xlim(ax.get_xlim())  # A wide interval should not squeeze the points together.
    ax.hlines(pairs["target"], pairs["lower"], pairs["upper"], color=colour, lw=0.6, zorder=1)
    legend_below(ax)
    return ax


def knob(
    review: Review, column: int, source: str, outcome: str | None, *, ax: Axes | None = None
) -> Axes:
    """Along a knob: an outcome's distance from the target or, with no outcome, a run's cost."""
    insight, spec = review.insight, review.definition.knobs[column]
    curve = fidelity.along_knob(insight, column, source, fidelity.settings(spec, _SETTINGS))
    line = curve[outcome or "cost"]
    if line.isna().all():
        raise InputError(f"{source} has no {outcome} with {spec.name} off its target.")
    runs = fidelity.turned_runs(insight, column, source, outcome)
    what, ylabel = ("Accuracy", f"{outcome} is off by") if outcome else ("Cost", "cost of a run")
    ax = prepared(ax, f"{what} along {spec.name}, on {source}", spec.name, ylabel)
    ax.plot(curve.index, line, color=BLUE, linewidth=2, label="expected")
    ax.plot(runs["setting"], runs["value"], "o", ms=3.5, color=GREY, alpha=0.8, label="runs")
    ax.axvline(
        spec.target, color="black", lw=0.8, ls="--", label=literal(f"target: {spec.target:g}")
    )
    ax.set_ylim(bottom=0)
    if spec.log:
        ax.set_xscale("log")
        ax.set_xticks(fidelity.settings(spec, 5))
        ax.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    legend_below(ax, 3)
    return ax
