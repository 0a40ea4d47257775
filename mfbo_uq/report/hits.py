"""A screen's hits: which they are, what they cost, and how many more to expect."""

import numpy as np

from mfbo_uq.analysis import ranking
from mfbo_uq.report import tables
from mfbo_uq.report.review import Review
from mfbo_uq.report.text import Section, Table, brief, counted, joined, percent, show

_WORTH_A_PLATE = 0.5  # Hits. With fewer to expect, the advice is to stop.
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


def _expected(review: Review) -> float:
    return float(ranking.chances(review.insight).chance[ranking.next_plate(review.insight)].sum())


def are_used_up(review: Review) -> bool:
    """Whether the results show that another plate would find next to nothing."""
    can_tell = review.has_enough and review.insight.varies(review.definition.objective)
    return can_tell and _expected(review) < _WORTH_A_PLATE


def outlook(review: Review) -> list[str]:
    if review.chances is None or not (size := len(ranking.next_plate(review.insight))):
        return []
    cost = show(size * review.insight.expected_costs[review.target], 3)
    return [
        f"Another plate of {size} on {review.target}, at a cost of about {cost}, is expected to "
        f"find {_about(_expected(review))} more hits."
    ]


def _candidates(review: Review, rows: np.ndarray) -> Table:
    """These rows of the ranking."""
    found = ranking.chances(review.insight)
    chances = {"chance of a hit": list(map(percent, found.chance[rows]))}
    return tables.designs(review, found.places[rows], chances)


def _rounds(review: Review) -> Table:
    rows = [
        [
            str(number),
            joined(f"{counted(count, 'run')} of {show(name)}" for name, count in runs.items()),
            brief(cost),
            _about(hits),
        ]
        for number, (runs, cost, hits) in enumerate(ranking.rounds(review.insight), start=1)
    ]
    return Table(["round", "runs", "cost", "hits"], rows)


def sections(review: Review, most: int) -> list[Section]:
    """They list at `most` this many measured candidates."""
    if (found := review.chances) is None:
        return []
    best = np.flatnonzero(found.measured)[: min(found.top, most)]
    likeliest = ranking.next_plate(review.insight)[:_MOST_NEXT]
    parts = {
        "The best that were measured": _candidates(review, best),
        "The likeliest to measure next": _candidates(review, likeliest),
        "Hits by round": _rounds(review),
    }
    return [Section(heading, table) for heading, table in parts.items() if table.rows]
