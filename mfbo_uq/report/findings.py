"""What else the data show, a sentence each."""

from mfbo_uq.analysis import importance, progress, standing
from mfbo_uq.report.advice import readings_of
from mfbo_uq.report.review import Review
from mfbo_uq.report.text import counted, joined, percent, show, to_within

_MOST = 5  # Runs that are named for one reason.
_MOST_ASIDE = 3
_ENDED = ("completed", "failed")
_OFTEN = 0.25  # A source that fails this often is pointed out.
_MINOR = 0.03  # An input with a smaller share hardly matters.


def cautions(review: Review) -> list[str]:
    """All that deserves a second look."""
    kinds = (_unknown, _suspects, _aside, _luck, _failures, _bounds, _costs)
    return [sentence for kind in kinds for sentence in kind(review)]


def _unknown(review: Review) -> list[str]:
    """With no recommendation, the state says this already."""
    lacking = [name for name in review.definition.measured if not review.insight.has(name)]
    if not (lacking and review.places):
        return []
    return [f"No run has measured {joined(lacking)}, so whether the limit is met is unknown."]


def _suspects(review: Review) -> list[str]:
    rows, said = review.suspects.to_dict("records"), []
    runs = [review.insight.runs[row["run_id"] - 1] for row in rows]
    for row, run in zip(rows[:_MOST], runs, strict=False):
        subject = review.names([run], opening=True)
        number = "" if subject.startswith("Run") else f", run {run.run_id}"  # To correct it by.
        said.append(
            f"{subject} ({run.source}{number}) is suspect: its {row['outcome']} is "
            f"{show(row['value'])}, where the other results suggest about "
            f"{_roughly(row['expected'], row['value'])}."
        )
    if others := list({run.run_id: run for run in runs[_MOST:]}.values()):
        said.append(f"Also suspect: {review.names(others, 20)}.")
    if rows:
        said[-1] += " To correct a run, or give it the status excluded, tell it with --overwrite."
    return said


def _roughly(expected: float, told: float) -> str:
    """With three digits, or as many as tell the two apart."""
    return max(show(expected, 3), to_within(expected, abs(told - expected)), key=len)


def _aside(review: Review) -> list[str]:
    runs = review.passed_over
    merit = " would be on the front, but" if review.is_front else " reads better, but"
    said = [
        f"{review.names([run], opening=True)} ({readings_of(review, run)})"
        f"{merit * bool(review.places)} is set aside: {why}."
        for run, why in runs[:_MOST_ASIDE]
    ]
    if others := [run for run, _ in runs[_MOST_ASIDE:]]:
        said.append(f"Also set aside: {review.names(others, 12)}.")
    return said


def _luck(review: Review) -> list[str]:
    """Why the best reading is not the recommendation."""
    if (place := review.flattered) is None:
        return []
    subject = review.names([review.insight.target_runs[place]], opening=True)
    measured, estimate, _ = review.reading(place, review.definition.objective)
    return [
        f"{subject} has the best reading, {measured}, but the other runs suggest that noise "
        f"flattered it. It is estimated at {estimate}."
    ]


def _failures(review: Review) -> list[str]:
    said = []
    for source in review.definition.source_names:
        ended = [r for r in review.insight.runs if r.source == source and r.status in _ENDED]
        failed = [run for run in ended if run.status == "failed"]
        if len(failed) >= max(_OFTEN * len(ended), 2):
            last = failed[-1]
            note = f" The note on run {last.run_id}: {last.note[:200]}" * bool(last.note)
            said.append(f"{source} has failed in {len(failed)} of {len(ended)} runs.{note}")
    return said


def _bounds(review: Review) -> list[str]:
    reached = standing.bounds_reached(review.definition, [run.design for run in review.runs])
    parameters = {p.name: p for p in review.definition.numeric.values()}
    # Where only some ingredients may be used, leaving the others out is no news.
    sparse = {name for group in review.definition.ingredients for name in group}
    reached = [(n, end) for n, end in reached if n not in sparse or getattr(parameters[n], end)]
    if not reached or review.id is not None:  # No one sets a named candidate's inputs.
        return []
    ends = joined(
        f"the {'lower' if end == 'low' else 'upper'} bound of {name} "
        f"({show(getattr(parameters[name], end))})"
        for name, end in reached
    )
    subject = "Most of the front" if len(review.runs) > 1 else "The best design"
    # More room buys nothing for an input with no effect, and an amount cannot go below 0.
    shares = review.shares.values()
    movable = [name for name, end in reached if end == "high" or parameters[name].low != 0]
    keen = [name for name in movable if not shares or any(s[name] >= _MINOR for s in shares)]
    cure = "A wider range" if review.campaign.pool is None else "Candidates with a wider range"
    hint = f" {cure} of {joined(keen)} might do better." * bool(keen)
    return [f"{subject} lies on {ends}.{hint}"]


def _costs(review: Review) -> list[str]:
    return [f"{source}: {note}" for source, note in review.insight.cost_notes.items()]


def inputs(review: Review) -> list[str]:
    """Which inputs matter."""
    insight, said = review.insight, []
    few = [n for n in review.definition.objective_names if not importance.is_known(insight, n)]
    if few and insight.completed and review.has_inputs_to_rank:
        return [importance.unknown(joined(few))]
    for name, shares in review.shares.items():
        major = shares[shares >= min(_MINOR, shares.max())]
        ranked = joined(f"{parameter} ({percent(share)})" for parameter, share in major.items())
        minor = list(shares.index[len(major) :])
        little = f" So far {joined(minor)} hardly matter{'s' * (len(minor) == 1)}." * bool(minor)
        said.append(f"What matters most for {name}: {ranked}.{little}")
    return said


def advance(review: Review) -> list[str]:
    """How the front has grown."""
    if not (review.is_front and review.places):
        return []
    trail, curve, spent = review.trail, review.hypervolumes, review.campaign.spent
    corner = joined(
        f"{o.name} {show(o.sign * score, 4)}"
        if o.match is None
        else f"{o.name} {show(-score, 4)} away from {show(o.match)}"
        for o, score in zip(trail.objectives, progress.reference([trail]), strict=True)
    )
    if not (volume := curve[-1][1]):
        return [f"No run is better than {corner} at once, so the front's hypervolume is 0."]
    earlier = max((value for cost, value in curve if cost <= 0.75 * spent), default=0.0)
    last = trail.runs[trail.advances()[-1]]
    since = sum(run.run_id > last.run_id for run in review.insight.target_runs)
    said = f"The front's hypervolume is {show(volume, 4)}, counted from {corner}."
    if spent:
        said += f" The last quarter of the spend brought {1 - earlier / volume:.0%} of it."
    ago = f", {counted(since, 'target run')} ago" * bool(since)
    return [said, f"The front last changed with {review.names([last])}{ago}."]
