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
from matplotlib.figure import Figure

from mfbo_uq.campaign import Campaign
from mfbo_uq.errors import InputError
from mfbo_uq.io.tables.frames import label_names, table
from mfbo_uq.report import advice, fidelities, findings, fits, fronts, history, tables
from mfbo_uq.report.review import Review
from mfbo_uq.report.text import Table, plain, show

Plot = Callable[..., object]
_MOST_PICTURES = 12  # Of a section.
_MOST_EFFECTS = 6  # Inputs, shared among the objectives.
_MOST_RUNS = 500
_SPEND = {
    "cost": "declared cost",
    "expected_cost": "expected cost",
    "runs": "runs",
    "spend": "spend",
}
_WORTH = {"verdict": "verdict", "correlation": "correlation"}
_MEASURES = {
    "noise_std": "noise sd",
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
    "text.usetex": False,
}


class Picture(NamedTuple):
    title: str
    svg: str


def _picture(plot: Plot) -> Picture | None:
    """None if there are no data for it yet."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, svg = Figure(figsize=(4.9, 3.5), layout="constrained"), io.BytesIO()
        ax = figure.subplots()
        try:
            plot(ax=ax)
        except InputError:
            return None
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return Picture(ax.get_title().replace(r"\$", "$"), base64.b64encode(svg.getvalue()).decode())


def _pictures(plots: Iterable[Plot]) -> list[Picture]:
    return list(islice(filter(None, map(_picture, plots)), _MOST_PICTURES))


def _overview(review: Review) -> Iterable[Plot]:
    if review.places and review.is_front:
        yield partial(fronts.front, review.trail, review.campaign.spent)
        yield partial(history.growth, review)
    elif review.places:
        yield partial(history.recommendation, review)
    else:
        yield from (partial(history.limit, review, limit) for limit in review.definition.limits)
    if review.places and not review.is_front and review.shares:
        yield partial(fits.importances, review, review.definition.objective)
    elif review.campaign.spent and len(review.definition.sources) > 1 and not review.is_front:
        yield partial(history.spend, review.campaign)


def _effects(review: Review) -> Iterable[Plot]:
    definition = review.definition
    hidden = definition.knobs.keys() | definition.descriptors.keys()
    for objective in definition.objective_names:
        if objective in review.shares and (review.is_front or not review.places):
            yield partial(fits.importances, review, objective)
        if not (review.places and review.has_enough):
            continue
        ranked = review.shares[objective].index if objective in review.shares else definition.names
        columns = [i for i in map(definition.names.index, ranked) if i not in hidden]
        for column in columns[: max(_MOST_EFFECTS // len(definition.objectives), 2)]:
            yield partial(fits.effect, review, column, objective)


def _agreements(review: Review) -> Iterable[Plot]:
    for outcome in review.sources:
        for source in (name for name in review.definition.source_names if name != review.target):
            yield partial(fidelities.agreement, review, source, outcome)


def _knobs(review: Review) -> Iterable[Plot]:
    for column, source in tables.turned_knobs(review):
        for outcome in [*review.definition.objective_names, None]:
            yield partial(fidelities.knob, review, column, source, outcome)


def _runs(review: Review) -> Table:
    """Without descriptors, which can be thousands of columns."""
    latest = review.insight.runs[-_MOST_RUNS:]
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
    review = Review(campaign)
    pages = Environment(
        loader=PackageLoader("mfbo_uq.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else plain(value),
    )
    opening = {
        "Recommendation": advice.recommendation(review),
        "How sure it is": advice.certainty(review),
        "What was spent": advice.spending(review)[::-1],
        "What to do next": [*advice.outlook(review), advice.next_step(review)],
    }
    checks = (partial(fits.held_out, review.insight, name) for name in review.definition.outcomes)
    return pages.get_template("page.html").render(
        title=advice.title(review),
        target=review.target,
        opening={heading: " ".join(said) for heading, said in opening.items() if said},
        overview=_pictures(_overview(review)),
        cautions=findings.cautions(review),
        design=tables.design(review) if review.places and not review.is_front else [],
        outcomes=tables.outcomes(review) if review.places and not review.is_front else None,
        front=tables.front(review) if review.places and review.is_front else None,
        advance=findings.advance(review),
        inputs=findings.inputs(review),
        effects=_pictures(_effects(review)),
        knobs=_pictures(_knobs(review)),
        checks=_pictures(checks),
        agreements=_pictures(_agreements(review)),
        sources=_sources(review),
        runs=_runs(review),
        total=len(review.insight.runs),
    )
