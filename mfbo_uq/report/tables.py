"""The tables of the status and the page."""

from collections.abc import Iterator, Mapping

from mfbo_uq.analysis import fidelity
from mfbo_uq.report.review import Review
from mfbo_uq.report.text import Table, brief, show

_SETTINGS = 4
_EXACT = ("cost", "spend")


def design(review: Review) -> list[tuple[str, str]]:
    """All that it takes to repeat the best run, and its labels."""
    (run,), knobs = review.runs, review.definition.knobs
    settings = {knob.name: run.design[i] for i, knob in knobs.items()}
    named = {"run_id": run.run_id, **review.design(run), **settings, **run.labels}
    return [(show(name), show(value)) for name, value in named.items()]


def front(review: Review) -> Table:
    """A value that was not measured is an estimate, and is marked with a tilde."""
    designs, outcomes = [review.design(run) for run in review.runs], review.definition.outcomes
    if not any(designs):  # Descriptors with no id leave only the labels to name a candidate.
        designs = [dict(run.labels) for run in review.runs]
    names = list(dict.fromkeys(name for named in designs for name in named))
    rows = [
        [
            show(run.run_id),
            *(
                show(run.outcomes[name])
                if name in run.outcomes
                else "~" * review.insight.has(name) + review.reading(place, name).estimate
                for name in outcomes
            ),
            *(show(named.get(name)) for name in names),
        ]
        for place, run, named in zip(review.places, review.runs, designs, strict=True)
    ]
    return Table(["run_id", *map(show, [*outcomes, *names])], rows)


def sources(review: Review, outcome: str, headings: Mapping[str, str]) -> Table:
    """These columns of an outcome's source report, under these headings."""
    rows = [
        [show(name), *(brief(row[c]) if c in _EXACT else show(row[c], 3) for c in headings)]
        for name, row in review.sources[outcome].astype(object).iterrows()
    ]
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
        turned = {r.source for r in review.insight.completed if r.design[column] != knob.target}
        yield from ((column, name) for name in review.definition.source_names if name in turned)


def knob(review: Review, column: int, source: str) -> Table:
    spec, outcomes = review.definition.knobs[column], review.definition.outcomes
    found = fidelity.along_knob(review.insight, column, source, fidelity.settings(spec, _SETTINGS))
    rows = [
        [show(setting), *(show(value, 2) for value in row)]
        for setting, row in zip(found.index, found.to_numpy(), strict=True)
    ]
    return Table([show(spec.name), "cost", *(f"{show(name)} is off by" for name in outcomes)], rows)


def outcomes(review: Review) -> Table:
    """The best run's outcomes."""
    rows = [
        [show(name), *(show(text) for text in review.reading(review.places[0], name))]
        for name in filter(review.insight.has, review.definition.outcomes)
    ]
    return Table(["outcome", "measured", "estimated", "95% interval"], rows)
