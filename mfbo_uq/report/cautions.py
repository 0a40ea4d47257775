"""What deserves a second look, a sentence each."""

import shlex

from mfbo_uq.analysis import blocks, standing
from mfbo_uq.analysis.prospects import best_possible
from mfbo_uq.report.review import Review
from mfbo_uq.report.text import joined, show, to_within

_MOST = 5  # Runs that are named for one reason.
_MOST_ASIDE = 3
_ENDED = ("completed", "failed")
_OFTEN = 0.25  # A source that fails this often is pointed out.
_CURE = "To correct a run, or give it the status excluded, tell it with --overwrite."
MINOR = 0.03  # An input with a smaller share hardly matters.


def cautions(review: Review) -> list[str]:
    kinds = (_labels, _suspects, _divergences, _aside, _luck, _failures, _beside_failures, _bounds)
    costs = [f"{source}: {note}" for source, note in review.insight.cost_notes.items()]
    return [sentence for kind in kinds for sentence in kind(review)] + costs


def _labels(review: Review) -> list[str]:
    """They name a label, but none of its values."""
    said, insight = [], review.insight
    for outcome in filter(insight.has, review.sources):
        for _, share, is_drift, label, source in blocks.causes(insight, outcome)[:_MOST_ASIDE]:
            verb = "drifts with" if is_drift else "differs by"
            first = "Unless runs share a date, label them by week. " * is_drift
            method = ", with the default method" * (not insight.uses_ensemble)
            said.append(
                f"On {source}, {outcome} {verb} {label}, which explains about {share:.0%} of the "
                f"scatter. {first}To allow for it, give edit --block {shlex.quote(label)}{method}."
            )
    return said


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
        said[-1] += f" {_CURE}"
    return said


def _roughly(expected: float, told: float) -> str:
    """With three digits, or as many as tell the two apart."""
    return max(show(expected, 3), to_within(expected, abs(told - expected)), key=len)


def _divergences(review: Review) -> list[str]:
    if not (ids := [run.run_id for run in review.insight.crashes() if run.status == "completed"]):
        return []
    return [
        f"Runs {joined(ids, 20)} gave results far from all the others. As that recurs, they count "
        f"as failed runs. {_CURE}"
    ]


def _aside(review: Review) -> list[str]:
    said, names = [], review.definition.objective_names
    merit = " would be on the front, but" if review.is_front else " reads better, but"
    passed_over = standing.passed_over(review.insight, review.places)
    for run, why in passed_over[:_MOST_ASIDE]:
        readings = joined(f"{name} {review.told(run, name)}" for name in names)
        subject = f"{review.names([run], opening=True)} ({readings})"
        said.append(f"{subject}{merit * bool(review.places)} is set aside: {why}.")
    if others := [run for run, _ in passed_over[_MOST_ASIDE:]]:
        said.append(f"Also set aside: {review.names(others, 12)}.")
    return said


def _luck(review: Review) -> list[str]:
    """Why the best reading is not the recommendation."""
    if not review.places or (place := standing.flattered(review.insight)) is None:
        return []
    definition, run = review.definition, review.insight.target_runs[place]
    why = "the other runs suggest that this is partly noise"
    why += " or its block's offset" * bool(definition.blocks)
    why = "parts that scatter about it should do worse" if definition.scatter else why
    return [
        f"{review.names([run], opening=True)} has the best reading, "
        f"{review.told(run, definition.objective)}, but {why}. It is estimated at "
        f"{review.reading(place, definition.objective).estimate}."
    ]


def _failures(review: Review) -> list[str]:
    said = []
    for source in review.definition.source_names:
        ended = [r for r in review.insight.runs if r.source == source and r.status in _ENDED]
        failed = [run for run in ended if run.status == "failed"]
        if len(failed) >= max(_OFTEN * len(ended), 2):
            last = failed[-1]
            note = (
                f" The note on run {last.run_id}: {last.note[:200]}"
                if last.note and review.notes
                else ""
            )
            said.append(f"{source} has failed in {len(failed)} of {len(ended)} runs.{note}")
    return said


def _beside_failures(review: Review) -> list[str]:
    if not (runs := [r for r in review.runs if standing.is_beside_failures(review.insight, r)]):
        return []
    subject = f"On the front, {review.names(runs)}" if review.is_front else "The best design"
    verb = "lie" if runs[1:] else "lies"
    return [f"{subject} {verb} beside failed runs, so a small change in the inputs may fail too."]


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
    # A wider range gains nothing in an input with no effect, below 0, or once nothing is better.
    shares, goals = review.shares.values(), review.definition.objectives
    values = zip(goals, review.insight.values()[review.places[0]], strict=True)
    has_room = any(o.score(value) < best_possible(review.definition, o) for o, value in values)
    movable = [name for name, end in reached if end == "high" or parameters[name].low != 0]
    keen = [name for name in movable if not (shares and all(s[name] < MINOR for s in shares))]
    cure = "A wider range" if review.insight.pool is None else "Candidates with a wider range"
    hint = f" {cure} of {joined(keen)} might do better." * bool(keen and has_room)
    return [f"{subject} lies on {ends}.{hint}"]
