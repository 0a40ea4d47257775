"""A screen's hits: which they are, what they cost, and how many more to expect."""

import numpy as np

from mfbo_uq.analysis import ranking
from mfbo_uq.report.review import Review
from mfbo_uq.report.text import Table, brief, counted, joined, percent, show, to_within

WORTH_A_PLATE = 0.5  # Hits. With fewer to expect, the advice is to stop.
_MOST_NEXT = 10


def _about(hits: float) -> str:
    return f"{hits:.0f}" if hits >= 9.95 else f"{hits:.1f}"


def so_far(review: Review) -> list[str]:
    if (found := review.chances) is None:
        return []
    said = f"A hit is one of the best {found.top:,} of the {len(found.places):,} candidates."
    if not (count := int(found.measured.sum())):
        return [said]
    hits = _about(found.chance[found.measured].sum())
    return [said, f"The {count:,} measured on {review.target} should include about {hits} hits."]


def expected(review: Review) -> float:
    assert review.chances is not None
    return float(review.chances.chance[review.next_plate].sum())


def outlook(review: Review) -> list[str]:
    if review.chances is None or not (size := len(review.next_plate)):
        return []
    cost = show(size * review.insight.expected_costs[review.target], 3)
    return [
        f"Another plate of {size} on {review.target}, at a cost of about {cost}, is expected to "
        f"find {_about(expected(review))} more hits."
    ]


def _candidates(review: Review, rows: np.ndarray, *, measured: bool) -> Table | None:
    """These rows of the ranking. While the target has no result, its values are unknown."""
    found, insight, name = review.chances, review.insight, review.definition.objective
    if found is None or not len(rows):
        return None
    places = found.places[rows]
    columns = {"candidate": [review.name(ranking.unrun(insight, place)) for place in places]}
    if measured:
        runs = (ranking.results(insight)[place] for place in places)
        columns[f"measured {name}"] = [joined((review.told(r, name) for r in rs), 3) for rs in runs]
    if ranking.results(insight):
        X = insight.encoder.candidates[places]
        predicted = insight.predict_rows(X, review.definition.target, [name]).to_numpy()
        columns["estimate (95% interval)"] = [
            "{} ({} to {})".format(*(to_within(value, high - low) for value in (mean, low, high)))
            for mean, _, low, high in predicted
        ]
    columns["chance of a hit"] = [percent(chance) for chance in found.chance[rows]]
    return Table(list(columns), list(zip(*columns.values(), strict=True)))


def best_measured(review: Review, most: int) -> Table | None:
    if (found := review.chances) is None:
        return None
    return _candidates(
        review, np.flatnonzero(found.measured)[: min(found.top, most)], measured=True
    )


def best_open(review: Review) -> Table | None:
    if review.chances is None:
        return None
    return _candidates(review, review.next_plate[:_MOST_NEXT], measured=False)


def rounds(review: Review) -> Table | None:
    if review.chances is None or not (found := ranking.rounds(review.insight)):
        return None
    rows = [
        [
            str(number),
            joined(f"{counted(count, 'run')} of {show(name)}" for name, count in runs.items()),
            brief(cost),
            _about(hits),
        ]
        for number, (runs, cost, hits) in enumerate(found, start=1)
    ]
    return Table(["round", "runs", "cost", "hits"], rows)
