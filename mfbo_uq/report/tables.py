"""The tables of the status and the page."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from mfbo_uq.analysis import fidelity
from mfbo_uq.report.review import ENOUGH, Review
from mfbo_uq.report.text import Table, brief, show
from mfbo_uq.study.runs import Run

_SETTINGS = 4
NOISE = {"noise_std": "noise sd", "noise_interval": "noise, 95% interval"}


def _number(review: Review, run: Run) -> dict[str, Any]:
    """The run's number, unless a candidate's id names it."""
    return {} if review.id in run.labels else {"run_id": run.run_id}


def design(review: Review) -> list[tuple[str, str]]:
    """All that it takes to repeat the best run, and its labels."""
    (run,), knobs = review.runs, review.definition.knobs
    settings = {k.name: run.design[i] for i, k in knobs.items() if run.design[i] is not None}
    named = _number(review, run) | {**review.design(run), **settings, **run.labels}
    return [(show(name), show(value)) for name, value in named.items()]


def front(review: Review) -> Table:
    """A value that was not measured is an estimate, and is marked with a tilde."""
    designs, outcomes = [review.design(run) for run in review.runs], review.definition.outcomes
    if not any(designs):  # Descriptors with no id leave only the labels to name a candidate.
        designs = [dict(run.labels) for run in review.runs]
    first = review.id or "run_id"
    names = list(dict.fromkeys(name for named in designs for name in named if name != first))
    rows = [
        [
            review.name(run) if review.id else show(run.run_id),
            *(
                run.censored.get(name, "") + show(run.outcomes[name])
                if name in run.outcomes
                else "~" + review.reading(place, name).estimate
                if review.insight.has(name)
                else "unknown"
                for name in outcomes
            ),
            *(show(named.get(name)) for name in names),
        ]
        for place, run, named in zip(review.places, review.runs, designs, strict=True)
    ]
    return Table(list(map(show, [first, *outcomes, *names])), rows)


def _figure(row: Mapping[Any, Any], column: str) -> str:
    """An estimate from a source's few runs is good for two digits."""
    if column.startswith("noise") and not row["shows_noise"]:
        return "-"
    if column == "noise_interval":
        ends = [show(row[end], 2) for end in ("noise_lower", "noise_upper")]
        return " to ".join(dict.fromkeys(ends))
    if column.startswith("coverage") and row[column] == row[column]:
        return f"{row[column]:.0%}"
    if column.startswith("correlation"):
        return show(round(row[column], 2))
    is_exact = column in ("cost", "spend", "runs")
    return brief(row[column]) if is_exact else show(row[column], 2 + (column == "expected_cost"))


def sources(review: Review, outcome: str, headings: Mapping[str, str]) -> Table:
    """These columns of an outcome's source report, under these headings."""
    runs = (run for run in review.insight.completed if outcome not in run.censored)
    exact, table = Counter(r.source for r in runs if outcome in r.outcomes), review.sources[outcome]
    # A plane passes through fewer results, so an estimate of their noise would be only the prior.
    least = max(ENOUGH, len(review.definition.names) + 2)
    needs = {s.name: least if s.noise is None else ENOUGH for s in review.definition.sources}
    shown = [exact[name] >= needs[name] for name in table.index]
    report = table.assign(shows_noise=shown).to_dict("index")
    rows = [[show(name), *(_figure(row, c) for c in headings)] for name, row in report.items()]
    return Table(["source", *headings.values()], rows)


def verdicts(review: Review, outcome: str) -> list[str]:
    """Notes on costs are left out, as they stand among the cautions."""
    notes = review.insight.cost_notes
    return [
        show(f"{name}: {reason.removesuffix(notes.get(str(name), ''))}".strip())
        for name, reason in review.sources[outcome]["reason"].items()
        if name != review.target
    ]


def turned_knobs(review: Review) -> Iterator[tuple[int, str]]:
    """Each knob's column, with each source that has a result with that knob off its target."""
    for column, knob in review.definition.knobs.items():
        runs = review.insight.completed
        turned = {run.source for run in runs if run.design[column] not in (None, knob.target)}
        yield from ((column, name) for name in review.definition.source_names if name in turned)


def knob(review: Review, column: int, source: str) -> Table:
    spec, outcomes = review.definition.knobs[column], review.definition.measured
    found = fidelity.along_knob(review.insight, column, source, fidelity.settings(spec, _SETTINGS))
    rows = [
        [show(setting), *(show(value, 2) for value in row)]
        for setting, row in zip(found.index, found.to_numpy(), strict=True)
    ]
    return Table([show(spec.name), "cost", *(f"{show(name)} is off by" for name in outcomes)], rows)


def outcomes(review: Review) -> Table:
    """The best run's outcomes."""
    rows = []
    for name in review.definition.outcomes:
        measured, estimate, interval = review.reading(review.places[0], name)
        if name in review.definition.formulas:
            measured, interval = "a formula", "exact"
        elif not review.insight.has(name):
            estimate, interval = "unknown", "-"
        rows.append([show(name), show(measured), estimate, interval])
    return Table(["outcome", "measured", "estimated", "95% interval"], rows)
