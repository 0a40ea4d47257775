"""The few sentences that a reader needs first: what to use, how sure that is, what to do next."""

import math
from collections import Counter

from mfbo_uq.analysis.prospects import UNLIKELY
from mfbo_uq.models.predictive import Z95
from mfbo_uq.report import hits
from mfbo_uq.report.review import ENOUGH, Review
from mfbo_uq.report.text import brief, counted, joined, percent, show
from mfbo_uq.study.specs import OutcomeConstraint
from mfbo_uq.study.wording import describe_limits

_LIKELY = 0.5
_MOST_INPUTS = 6  # In a sentence.


def title(review: Review) -> str:
    aims = joined(review.definition.objectives)
    return f"{aims[0].upper()}{aims[1:]} at {review.target}"


def limit_on(review: Review, outcome: str) -> str:
    """In words; empty if the outcome has no limit."""
    limits = (c for c in review.definition.constraints if isinstance(c, OutcomeConstraint))
    return joined(describe_limits(c.lower, c.upper) for c in limits if c.name == outcome)


def recommendation(review: Review) -> list[str]:
    if not review.places:
        return [review.state, *_nearest(review)]
    if len(review.runs) > 1:
        values = review.insight.values()[review.places].T
        spans = joined(
            f"{name} from {brief(column.min())} to {brief(column.max())}"
            for name, column in zip(review.definition.objective_names, values, strict=True)
        )
        return [
            f"Choose among the {len(review.runs)} designs on the front, where no objective gets "
            f"better unless another gets worse. They offer {spans}."
        ]
    (run,), design = review.runs, review.design(review.runs[0])
    if review.name(run) != f"run {run.run_id}":
        return [f"The best candidate so far is {review.name(run)}."]
    inputs = joined(f"{name} = {brief(value)}" for name, value in design.items())
    named = f": {inputs}" if 0 < len(design) <= _MOST_INPUTS else ""
    return [f"The best design so far is that of run {run.run_id}{named}."]


def _nearest(review: Review) -> list[str]:
    if (found := review.shortfall) is None:
        return []
    insight, name = review.insight, found.limit.name
    return [
        f"The limit that binds is {name} ({limit_on(review, name)}), which is broken by "
        f"{found.breaking} of {counted(found.judged, 'target run')}.",
        f"{review.names([insight.target_runs[found.nearest]], opening=True)} came nearest: "
        f"{insight.reasons_aside[found.nearest]}.",
    ]


def certainty(review: Review) -> list[str]:
    """How well the recommended runs' own values are known."""
    definition = review.definition
    if len(review.places) < 2:
        return [_value(review, name) for name in definition.outcomes if review.places]
    rows = review.insight.predicted.iloc[review.places]
    names = [name for name in definition.objective_names if name in definition.measured]
    within = joined(f"{show(Z95 * rows[f'{name}_std'].median(), 2)} in {name}" for name in names)
    return [f"A typical value on the front is known to within {within} (95% interval)."] * bool(
        names
    )


def _value(review: Review, outcome: str) -> str:
    measured, estimate, interval = review.reading(review.places[0], outcome)
    if outcome in review.definition.formulas:
        value = f"{estimate}, by its formula"
    elif not review.insight.has(outcome):
        value = "unknown, as no run has measured it"
    else:
        read = f"measured {measured}" if measured else "not measured"
        mean = " on average over the parts" * bool(review.definition.scatter)
        value = f"{read}, estimated at {estimate}{mean} (95% interval {interval})"
    limit = limit_on(review, outcome)
    met = "".join(
        f", which {100 * min(shares[review.places[0]], 0.999):.3g}% of the parts should meet"
        for constraint, shares in review.insight.parts_within.items()
        if constraint.name == outcome
    )
    return f"{outcome}: {value}." + f" Its limit is {limit}{met}." * bool(limit)


def spending(review: Review) -> list[str]:
    counts = sorted(Counter(run.status for run in review.work).items())
    statuses = ", ".join(f"{count} {status}" for status, count in counts)
    budget, spent = review.campaign.budget, review.campaign.spent
    of = "with no budget set" if budget is None else f"of a budget of {brief(budget)}"
    waiting = math.fsum(run.cost for run in review.work if run.status == "pending")
    held = f", counting {brief(waiting)} for pending runs" if waiting else ""
    known = len(review.insight.runs) - len(review.work)
    given = f" The pool came with {counted(known, 'known value')}." * bool(known)
    return [f"Runs: {statuses or 'none yet'}.{given}", f"Spent {brief(spent)} {of}{held}."]


def outlook(review: Review) -> list[str]:
    """Whether going on is likely to pay."""
    if not review.places or review.is_pool_used_up or (review.seeks_hits and not review.margins):
        return []
    if review.prospect is None:
        needs = "results that differ" if review.has_enough else f"{ENOUGH} target runs"
        return [f"It is too early to say whether going on will pay: that takes {needs}."]
    chance, gains = review.prospect
    verdict = (
        "is likely to" if chance >= _LIKELY else "may" if chance > UNLIKELY else "is unlikely to"
    )
    by = " or ".join(f"{show(gain)} in {name}" for name, gain in gains.items())
    beaten = "extends the front" if review.is_front else "beats the best"
    return [
        f"Going on {verdict} pay: the chance that some design {beaten} by more than {by} is "
        f"{percent(chance)}."
    ]


def next_step(review: Review) -> str:
    insight, budget = review.insight, review.campaign.budget
    if pending := sum(run.status == "pending" for run in insight.runs):
        return f"Finish the {counted(pending, 'pending run')}, and tell what came out."
    if doubted := [run for run in review.runs if run.run_id in set(review.suspects["run_id"])]:
        return f"Check or repeat {review.names(doubted)} before relying on the result."
    take = "choose from the front" if len(review.runs) > 1 else "use the best design"
    take = "use the hits" if review.seeks_hits else take
    if review.is_pool_used_up:
        then = take if review.places else "add candidates or relax the constraints"
        return f"Every candidate has been run on {review.target}, so {then}."
    if review.seeks_hits:
        if hits.are_used_up(review):
            return f"Stop and {take}, unless a small chance of one more is worth a plate."
    elif review.prospect is not None and review.prospect.chance <= UNLIKELY:
        return f"Stop and {take}, unless a smaller gain is worth more runs."
    ended = [run.status for run in insight.runs if run.status != "cancelled"]
    if len(ended) > 1 and set(ended) == {"failed"}:
        return "Find out why every run has failed, before asking for more."
    price = insight.expected_costs[review.target]
    if budget is not None and budget - review.campaign.spent < price * (1 - 1e-9):
        other = f", or {take}" if review.places else ", or relax the limit" * bool(review.shortfall)
        return f"The budget pays for no more runs of {review.target}. Raise it{other}."
    if review.shortfall is not None:
        return "Ask for more runs, or relax the limit if it can be relaxed."
    return "Ask for more runs." if insight.runs else "Ask for the first runs."
