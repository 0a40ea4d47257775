"""The report: one HTML page that needs no other file and no network."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import matplotlib
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from mfbo_uq.analysis.progress import judged
from mfbo_uq.errors import InputError
from mfbo_uq.report import fits, fronts, history, leaders, maps, sources, tables
from mfbo_uq.report.findings import Findings
from mfbo_uq.report.review import ENOUGH, Review
from mfbo_uq.report.text import plain

Plot = Callable[..., object]
_MOST_PICTURES = 12  # Of a section.
_MOST_EFFECTS = 6  # Inputs, shared among the outcomes.
_MOST_RUNS = 500  # In a table.
# How a report begins. If the template changes, this must still match the pages of past releases.
_REPORT = re.compile(
    rb"""<!doctype html>\s*<html lang="en">\s*<head>\s*(<meta [^>]*>\s*)+<title>[^<]*</title>\s*"""
    rb"""<style>[^<]*</style>\s*</head>\s*<body>\s*<h1>[^<]*</h1>\s*"""
    rb"""<dl class="opening">\s*<dt>Recommendation</dt>"""
)
# The browser draws the text, as it has fonts for every script. The salt makes the page repeatable.
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "",
    "font.size": 11,
    "axes.titlesize": 12,
    "axes.titley": 1.0,  # To place it by itself, matplotlib would measure every label again.
    "text.usetex": False,
}


class Picture(NamedTuple):
    title: str
    svg: str


def _picture(plot: Plot) -> Picture | None:
    """None if there are no data for it yet."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, svg = Figure(figsize=(4.9, 3.5), dpi=72), io.BytesIO()
        figure.set_layout_engine("none")
        canvas, ax = FigureCanvasSVG(figure), figure.subplots()
        ax.locator_params(nbins=5)
        try:
            plot(ax=ax)
        except InputError:
            return None
        figure.tight_layout(pad=0.6)  # One pass. A layout engine has `savefig` draw it all twice.
        canvas.print_svg(svg, metadata={"Date": None, "Creator": None})
    return Picture(ax.get_title().replace(r"\$", "$"), base64.b64encode(svg.getvalue()).decode())


def _pictures(plots: Iterable[Plot]) -> list[Picture]:
    return list(islice(filter(None, map(_picture, plots)), _MOST_PICTURES))


def _overview(review: Review) -> Iterable[Plot]:
    if review.places and review.is_front:
        yield partial(fronts.front, judged(review.insight))
        yield partial(history.hypervolume, review)
    elif review.places:
        yield partial(history.recommendation, review)
    if review.insight.has(outcome := review.outcome or review.definition.sought[0]):
        yield partial(leaders.heat_map, review, outcome)
        yield partial(leaders.curves, review, outcome)


def _effects(review: Review) -> Iterable[Plot]:
    """In a pool there are none, as no one can change one input of a candidate."""
    definition = review.definition
    if not (review.places and review.has_enough and review.insight.pool is None):
        return
    design = fits.centre(review.insight)
    outcomes = [review.outcome] if review.outcome else definition.objective_names
    for outcome in filter(review.insight.has, outcomes):
        ranked = review.shares[outcome].index if review.shares else definition.names
        columns = [i for i in map(definition.names.index, ranked) if design[i] is not None]
        columns = [i for i in columns if i not in definition.knobs]
        for column in columns[: _MOST_EFFECTS // len(outcomes)]:
            yield partial(fits.effect, review, column, outcome)


def _agreements(review: Review) -> Iterable[Plot]:
    for outcome in review.sources:
        for source in (name for name in review.definition.source_names if name != review.target):
            yield partial(sources.agreement, review, source, outcome)


def _trust(review: Review) -> Iterable[Plot]:
    for outcome in review.sources:
        if review.insight.rows_by_source(outcome)[review.definition.target] >= ENOUGH:
            yield partial(sources.trust, review.campaign, outcome=outcome)


def is_report(content: bytes) -> bool:
    return bool(_REPORT.match(content))


def render(review: Review) -> str:
    pages = Environment(
        loader=PackageLoader("mfbo_uq.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else plain(value),
    )
    checks = (partial(fits.calibration, review.campaign, outcome=name) for name in review.sources)
    has_map = not review.insight.uses_ensemble and review.insight.has(review.definition.objective)
    return pages.get_template("page.html").render(
        found=Findings(review, _MOST_RUNS),
        review=review,
        overview=_pictures(_overview(review)),
        effects=_pictures(_effects(review)),
        maps=_pictures([partial(maps.source_map, review.campaign)] * has_map),
        trust=_pictures(_trust(review)),
        agreements=_pictures(_agreements(review)),
        checks=_pictures(checks),
        runs=tables.runs(review, _MOST_RUNS),
    )
