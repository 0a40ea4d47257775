"""The report: one HTML page that needs no other file and no network."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import matplotlib
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from mfbo_uq.campaign import Campaign
from mfbo_uq.errors import InputError
from mfbo_uq.io.tables.frames import label_names, table
from mfbo_uq.report import advice, fidelities, findings, fits, fronts, history, hits, tables, trust
from mfbo_uq.report.review import ENOUGH, Review
from mfbo_uq.report.text import Table, plain, show

Plot = Callable[..., object]
_MOST_PICTURES = 12  # Of a section.
_MOST_EFFECTS = 6  # Inputs, shared among the objectives.
_MOST_RUNS = _MOST_HITS = 500
_SPEND = {
    "cost": "declared cost",
    "expected_cost": "expected cost",
    "runs": "results",
    "spend": "spend",
}
_WORTH = {"verdict": "verdict", "correlation": "correlation", **tables.NOISE}
_MEASURES = {
    "correlation_promising": "correlation among the best",
    "loo_rmse_with": "error, all sources",
    "loo_rmse_without": "error without it",
    "coverage_with": "coverage, all sources",
    "coverage_without": "coverage without it",
}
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
    if review.chances is not None:
        yield partial(history.hits, review)
    if review.places and review.is_front:
        yield partial(fronts.front, review.trail, review.campaign.spent)
        yield partial(history.growth, review)
    elif review.places:
        yield partial(history.recommendation, review)
    else:
        yield from (partial(history.limit, review, limit) for limit in review.definition.limits)
    if review.chances is not None and review.places:
        return
    if _leads_with_shares(review):
        yield partial(fits.importances, review)
    elif review.campaign.spent and len(review.definition.sources) > 1 and not review.is_front:
        yield partial(history.spend, review.campaign)


def _leads_with_shares(review: Review) -> bool:
    return bool(review.places and review.shares) and not review.is_front and review.chances is None


def _has_curves(review: Review) -> bool:
    """In a pool, no one can change one input of a candidate."""
    return bool(review.places) and review.has_enough and review.campaign.pool is None


def _effects(review: Review) -> Iterable[Plot]:
    definition = review.definition
    if review.shares and not _leads_with_shares(review):
        yield partial(fits.importances, review)
    if not _has_curves(review):
        return
    design = fits.centre(review.insight)
    for objective in definition.objective_names:
        ranked = review.shares[objective].index if objective in review.shares else definition.names
        columns = [i for i in map(definition.names.index, ranked) if design[i] is not None]
        columns = [i for i in columns if i not in definition.knobs]
        for column in columns[: _MOST_EFFECTS // len(definition.objectives)]:
            yield partial(fits.effect, review, column, objective)


def _agreements(review: Review) -> Iterable[Plot]:
    for outcome in review.sources:
        for source in (name for name in review.definition.source_names if name != review.target):
            yield partial(fidelities.agreement, review, source, outcome)


def _trust(review: Review) -> Iterable[Plot]:
    """Along the input that bounds each source that is useful in part, or else along any one."""
    insight = review.insight
    for outcome, report in review.sources.items():
        if insight.rows_by_source(outcome)[review.definition.target] >= ENOUGH:
            partly = [
                i for i, verdict in enumerate(report["verdict"]) if verdict == "useful in part"
            ]
            names = [trust.telling_input(insight, outcome, [i]) for i in partly] or [None]
            for name in dict.fromkeys(names):
                yield partial(trust.trust, review.campaign, name, outcome=outcome)


def _knobs(review: Review) -> Iterable[Plot]:
    for column, source in tables.turned_knobs(review):
        goals = [name for name in review.definition.objective_names if name in review.sources]
        for outcome in [*goals, None]:
            yield partial(fidelities.knob, review, column, source, outcome)


def _runs(review: Review) -> Table:
    """Without descriptors, which can be thousands of columns."""
    latest = review.work[-_MOST_RUNS:]
    frame = table(review.definition, latest, label_names(review.insight.pool, latest), results=True)
    rows = [[show(value) for value in row] for row in frame.to_numpy(dtype=object)]
    return Table(list(frame.columns), rows)


def _sources(review: Review) -> list[dict[str, Any]]:
    return [
        {
            "outcome": outcome,
            "table": tables.sources(review, outcome, _WORTH if order else _WORTH | _SPEND),
            "is_shown": not order or len(review.definition.sources) > 1,
            "verdicts": tables.verdicts(review, outcome),
            "measures": tables.sources(review, outcome, _MEASURES),
        }
        for order, outcome in enumerate(review.sources)
    ]


def render(campaign: Campaign) -> str:
    review = Review(campaign, thorough=True)
    pages = Environment(
        loader=PackageLoader("mfbo_uq.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else plain(value),
    )
    opening = {
        "Recommendation": advice.recommendation(review),
        "Hits": hits.so_far(review),
        "How sure it is": advice.certainty(review),
        "What was spent": advice.spending(review)[::-1],
        "What to do next": [*advice.outlook(review), advice.next_step(review)],
    }
    checks = (partial(fits.held_out, review.insight, name) for name in review.definition.measured)
    return pages.get_template("page.html").render(
        title=advice.title(review),
        target=review.target,
        opening={heading: " ".join(said) for heading, said in opening.items() if said},
        overview=_pictures(_overview(review)),
        cautions=findings.cautions(review),
        design=tables.design(review) if review.places and not review.is_front else [],
        outcomes=tables.outcomes(review) if review.places and not review.is_front else None,
        front=tables.front(review) if review.places and review.is_front else None,
        measured=hits.best_measured(review, _MOST_HITS),
        unmeasured=hits.best_open(review),
        rounds=hits.rounds(review),
        is_pool=campaign.pool is not None,
        has_curves=_has_curves(review),
        has_conditions=bool(review.definition.rules.conditions),
        trust=_pictures(_trust(review)),
        advance=findings.advance(review),
        inputs=findings.inputs(review),
        effects=_pictures(_effects(review)),
        knobs=_pictures(_knobs(review)),
        checks=_pictures(checks),
        agreements=_pictures(_agreements(review)),
        sources=_sources(review),
        runs=_runs(review),
        total=len(review.work),
    )
