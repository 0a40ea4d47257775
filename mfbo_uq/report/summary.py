"""Where a campaign stands, as `mfbo-uq status` prints it."""

from collections.abc import Iterator

from mfbo_uq.analysis.prospects import expected_improvement
from mfbo_uq.report import advice, findings, tables
from mfbo_uq.report.review import Review
from mfbo_uq.report.text import plain, show

_MOST_OF_FRONT = 30
_SPEND = {"cost": "cost", "runs": "runs", "spend": "spend"}
_WORTH = {
    "noise_std": "noise sd",
    "correlation": "corr.",
    "correlation_promising": "top corr.",
    "loo_rmse_with": "error",
    "loo_rmse_without": "error w/o",
    "coverage_with": "cover",
    "coverage_without": "cover w/o",
    "verdict": "verdict",
}
_LEGEND = [
    "corr.: correlation with the target; top corr.: among the best fifth of designs.",
    "error, cover: the target's leave-one-out error and 95% coverage; w/o: without this source.",
]


def status(review: Review) -> str:
    cautions = [f"  - {line}" for line in findings.cautions(review)]
    blocks = [
        [advice.title(review), *advice.spending(review)],
        _result(review),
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
    lines = ["Best design:", *(f"  {name} = {value}" for name, value in tables.design(review))]
    for name in review.definition.outcomes:
        measured, estimate, interval = review.reading(review.places[0], name)
        estimated = f", estimated {estimate} (95% interval {interval})" * review.insight.has(name)
        lines.append(f"{name}: {f'measured {measured}' if measured else 'not measured'}{estimated}")
    return lines


def _next_gain(review: Review) -> list[str]:
    if review.is_front or review.is_pool_used_up or review.prospect is None:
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
