"""The few sentences that a reader needs first: what to use, how sure that is, what to do next."""

import math
from collections import Counter

from mfbo_uq.models.predictive import Z95
from mfbo_uq.report import hits
from mfbo_uq.report.review import ENOUGH, Review
from mfbo_uq.report.text import brief, counted, joined, percent, show
from mfbo_uq.study.runs import STATUSES, Run
from mfbo_uq.study.specs import OutcomeConstraint

LIKELY, UNLIKELY = 0.5, 0.05  # The second is the chance at which a tolerance stops `optimize`.
_MOST_INPUTS = 6  # In a sentence.


def title(review: Review) -> str:
    aims = joined(review.definition.objectives)
    return f"{aims[0].upper()}{aims[1:]} at {review.target}"


def limit_text(limit: OutcomeConstraint) -> str:
    if limit.lower is None or limit.upper is None:
        return (
            f"at most {show(limit.upper)}"
            if limit.lower is None
            else f"at least {show(limit.lower)}"
        )
    return f"{show(limit.lower)} to {show(limit.upper)}"


def readings_of(review: Review, run: Run) -> str:
    names = (name for name in review.definition.objective_names if name in run.outcomes)
    return joined(f"{name} {review.told(run, name)}" for name in names)


def recommendation(review: Review) -> list[str]:
    if not review.places:
        return [_state(review), *_nearest(review)]
    if review.is_front and len(review.runs) > 1:
        spans = [
            f"{name} from {brief(column.min())} to {brief(column.max())}"
            for name, column in zip(
                review.definition.objective_names,
                review.insight.values()[review.places].T,
                strict=True,
            )
        ]
        return [
            f"Choose among the {len(review.runs)} designs on the front, where no objective gets "
            f"better unless another gets worse. They offer {joined(spans)}."
        ]
    (run,), design = review.runs, review.design(review.runs[0])
    if review.name(run) != f"run {run.run_id}":
        return [f"The best candidate so far is {review.name(run)}."]
    inputs = joined(f"{name} = {brief(value)}" for name, value in design.items())
    named = f": {inputs}" if 0 < len(design) <= _MOST_INPUTS else ""
    return [f"The best design so far is that of run {run.run_id}{named}."]


def _state(review: Review) -> str:
    knobs = review.definition.knobs_of(review.target).values()
    if review.insight.target_runs or not knobs:
        return review.state
    settings = joined(f"{knob.name} = {show(knob.target)}" for knob in knobs)
    return f"No run of the target source {review.target!r} with {settings} is completed yet."


def _nearest(review: Review) -> list[str]:
    if (found := review.shortfall) is None:
        return []
    insight, limit = review.insight, found.limit
    return [
        f"The limit that binds is {limit.name} ({limit_text(limit)}), which is broken by "
        f"{found.breaking} of {counted(found.judged, 'target run')}.",
        f"{review.names([insight.target_runs[found.nearest]], opening=True)} came nearest: "
        f"{insight.reasons_aside[found.nearest]}.",
    ]


def certainty(review: Review) -> list[str]:
    """How well the recommended runs' own values are known."""
    if not review.places:
        return []
    said, names = [], review.definition.objective_names
    if len(review.places) == 1:
        for name in names:
            measured, estimate, interval = review.reading(review.places[0], name)
            if name in review.definition.formulas:
                said.append(f"Its {name} is {estimate}, by its formula.")
                continue
            read = "was not measured, and" if measured is None else f"measured {measured}, and"
            said.append(f"Its {name} {read} is estimated at {estimate} (95% interval {interval}).")
    else:
        runs, rows = len(review.insight.target_runs), review.insight.predicted.iloc[review.places]
        names = [name for name in names if name not in review.definition.formulas]
        within = joined(f"{show(Z95 * rows[f'{n}_std'].median(), 2)} in {n}" for n in names)
        said.append(f"The front is drawn from {counted(runs, 'run')} of {review.target}.")
        said += [f"A typical value on it is known to within {within} (95% interval)."] * bool(names)
    limits = [limit for limit in review.definition.limits if review.insight.has(limit.name)]
    if limits and len(review.places) == 1:
        kept = joined(f"{limit.name} ({limit_text(limit)})" for limit in limits)
        is_seen = all(limit.name in review.runs[0].outcomes for limit in limits)
        verb = "meets" if is_seen else "is expected to meet"
        said.append(f"It {verb} the limit{'s' * (len(limits) > 1)} on {kept}.")
    if doubted := doubted_runs(review):
        said.append(f"But the other results contradict {doubted}.")
    # The chart below this shows every reading, so one that beats the headline needs a word.
    rivals = [run for run, _ in review.passed_over]
    if review.flattered is not None:
        rivals.append(review.insight.target_runs[review.flattered])
    if rivals and not review.is_front:
        subject = review.names(sorted(rivals, key=lambda run: run.run_id), 4, opening=True)
        verbs = "read better, but are" if rivals[1:] else "reads better, but is"
        said.append(f"{subject} {verbs} not recommended: see below.")
    return said


def doubted_runs(review: Review) -> str:
    """The names of the recommended runs that are suspect, if any."""
    suspects = set(review.suspects["run_id"])
    runs = [run for run in review.runs if run.run_id in suspects]
    return review.names(runs) if runs else ""


def spending(review: Review) -> list[str]:
    campaign, ledger = review.campaign, review.work
    counts = Counter(run.status for run in ledger)
    statuses = ", ".join(
        f"{counts[status]} {status}" for status in sorted(STATUSES) if counts[status]
    )
    budget = campaign.budget
    of = "with no budget set" if budget is None else f"of a budget of {brief(budget)}"
    waiting = math.fsum(run.cost for run in ledger if run.status == "pending")
    held = f", counting {brief(waiting)} for pending runs" if waiting else ""
    known = len(review.insight.runs) - len(ledger)
    given = f" The pool came with {counted(known, 'known value')}." * bool(known)
    return [f"Runs: {statuses or 'none yet'}.{given}", f"Spent {brief(campaign.spent)} {of}{held}."]


def outlook(review: Review) -> list[str]:
    """Whether going on is likely to pay."""
    return hits.outlook(review) + ([] if review.seeks_hits else _chance_of_better(review))


def _chance_of_better(review: Review) -> list[str]:
    if not review.places or review.is_pool_used_up:
        return []
    if review.prospect is None:
        needs = "results that differ" if review.has_enough else f"{ENOUGH} target runs"
        return [f"It is too early to say whether going on will pay: that takes {needs}."]
    chance, gains = review.prospect
    verdict = (
        "is likely to" if chance >= LIKELY else "may" if chance > UNLIKELY else "is unlikely to"
    )
    by = " or ".join(f"{show(gain)} in {name}" for name, gain in gains.items())
    beaten = "extends the front" if review.is_front else "beats the best"
    return [
        f"Going on {verdict} pay: the chance that some design {beaten} by more than {by} is "
        f"{percent(chance)}."
    ]


def next_step(review: Review) -> str:
    if pending := sum(run.status == "pending" for run in review.insight.runs):
        return f"Finish the {counted(pending, 'pending run')}, and tell what came out."
    if doubted := doubted_runs(review):
        return f"Check or repeat {doubted} before relying on the result."
    take = "choose from the front" if len(review.runs) > 1 else "use the best design"
    take = "use the hits" if review.seeks_hits else take
    if review.is_pool_used_up:
        then = take if review.places else "add candidates or relax the constraints"
        return f"Every candidate has been run on {review.target}, so {then}."
    if review.seeks_hits:
        if review.has_enough and hits.expected(review) < hits.WORTH_A_PLATE:
            return f"Stop and {take}, unless a small chance of one more is worth a plate."
    elif review.prospect is not None and review.prospect.chance <= UNLIKELY:
        return f"Stop and {take}, unless a smaller gain is worth more runs."
    ended = [run.status for run in review.insight.runs if run.status != "cancelled"]
    if len(ended) > 1 and set(ended) == {"failed"}:
        return "Find out why every run has failed, before asking for more."
    if review.is_budget_used_up:
        other = f", or {take}" if review.places else ", or relax the limit" * bool(review.shortfall)
        return f"The budget pays for no more runs of {review.target}. Raise it{other}."
    if review.shortfall is not None:
        return "Ask for more runs, or relax the limit if it can be relaxed."
    return "Ask for more runs." if review.insight.runs else "Ask for the first runs."
