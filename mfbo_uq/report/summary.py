"""Where a campaign stands, as `mfbo-uq status` prints it."""

from collections.abc import Iterator

from mfbo_uq.analysis.prospects import expected_improvement
from mfbo_uq.report import advice, findings, hits, tables
from mfbo_uq.report.review import Review
from mfbo_uq.report.text import plain, show

_MOST_OF_FRONT = _MOST_HITS = 30
_SPEND = {"cost": "cost", "runs": "results", "spend": "spend"}
_WORTH = {
    **tables.NOISE,
    "correlation": "corr.",
    "correlation_promising": "top corr.",
    "loo_rmse_with": "error",
    "coverage_with": "cover",
    "verdict": "verdict",
}
_LEGEND = [
    "corr.: correlation with the target; top corr.: among the best fifth of designs.",
    "error, cover: the target's leave-one-out error and 95% coverage, from all the sources.",
]


def status(review: Review) -> str:
    cautions = [f"  - {line}" for line in findings.cautions(review)]
    blocks = [
        [advice.title(review), *advice.spending(review)],
        _result(review),
        *_hits(review),
        [*advice.outlook(review), *_next_gain(review), f"Next: {advice.next_step(review)}"],
        ["Worth a look:", *cautions] if cautions else [],
        findings.inputs(review),
        *_knobs(review),
        *_sources(review),
    ]
    return "\n\n".join("\n".join(map(plain, block)) for block in blocks if block)


def _result(review: Review) -> list[str]:
    if not review.places:
        return advice.recommendation(review)
    if review.is_front:
        header, *rows = tables.front(review).lines()
        if len(rows) > _MOST_OF_FRONT:
            rest = len(rows) - _MOST_OF_FRONT
            rows[_MOST_OF_FRONT // 2 : -_MOST_OF_FRONT // 2] = [f"... {rest} more ..."]
        table = [f"  {line}" for line in (header, *rows)]
        return ["The front, where no run beats another:", *table, *findings.advance(review)]
    is_named = review.id in review.runs[0].labels
    lines = [f"Best candidate: {review.name(review.runs[0])}" if is_named else "Best design:"]
    lines += [f"  {name} = {value}" for name, value in tables.design(review)[is_named:]]
    for name in review.definition.outcomes:
        measured, estimate, interval = review.reading(review.places[0], name)
        if name in review.definition.formulas:
            lines.append(f"{name}: {estimate}, by its formula")
        elif not review.insight.has(name):
            lines.append(f"{name}: unknown, as no run has measured it")
        else:
            read = f"measured {measured}" if measured else "not measured"
            lines.append(f"{name}: {read}, estimated {estimate} (95% interval {interval})")
    return lines


def _hits(review: Review) -> Iterator[list[str]]:
    yield hits.so_far(review)
    for heading, table in {
        "The best that were measured:": hits.best_measured(review, _MOST_HITS),
        "The likeliest to measure next:": hits.best_open(review),
        "Hits by round:": hits.rounds(review),
    }.items():
        yield [heading, *(f"  {line}" for line in table.lines())] if table else []


def _next_gain(review: Review) -> list[str]:
    if review.is_front or review.seeks_hits or review.is_pool_used_up or review.prospect is None:
        return []
    (name,), gain = review.definition.objective_names, expected_improvement(review.insight)
    return [f"Expected improvement in {name} from the best next target run: {show(gain, 2)}"]


def _knobs(review: Review) -> Iterator[list[str]]:
    for column, source in tables.turned_knobs(review):
        name = review.definition.names[column]
        yield [
            f"{name} on {source}, against the target:",
            *tables.knob(review, column, source).lines(),
        ]


def _sources(review: Review) -> Iterator[list[str]]:
    for order, outcome in enumerate(review.sources):
        table = tables.sources(review, outcome, _WORTH if order else _SPEND | _WORTH)
        yield [f"Sources, for {outcome}:", *table.lines(), *tables.verdicts(review, outcome)]
    yield _LEGEND
