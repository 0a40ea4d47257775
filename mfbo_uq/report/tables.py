"""The tables of the status and the page."""

from collections import Counter

from mfbo_uq.analysis import fidelity
from mfbo_uq.io.tables.frames import table
from mfbo_uq.report.review import ENOUGH, Review
from mfbo_uq.report.text import Table, brief, show


def design(review: Review) -> list[str]:
    """All that it takes to repeat the best run, and its labels. An id stands in the heading."""
    (run,), knobs = review.runs, review.definition.knobs
    number = {} if review.id in run.labels else {"run_id": run.run_id}
    settings = {k.name: run.design[i] for i, k in knobs.items() if run.design[i] is not None}
    named = {**number, **review.design(run), **settings, **review.labels(run)}
    return [f"{name} = {show(value)}" for name, value in named.items() if name != review.id]


def front(review: Review, most: int) -> Table:
    """A value that was not measured is an estimate, and is marked with a tilde."""
    designs, outcomes = [review.design(run) for run in review.runs], review.definition.outcomes
    if not any(designs):  # Descriptors with no id leave only the labels to name a candidate.
        designs = [dict(review.labels(run)) for run in review.runs]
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
    if len(rows) > most:
        rows[most // 2 : -most // 2] = [[f"{len(rows) - most} more", *["..."] * len(rows[0][1:])]]
    return Table(list(map(show, [first, *outcomes, *names])), rows)


def sources(review: Review, outcome: str) -> Table:
    """An estimate from a source's few runs is good for two digits."""
    definition, report = review.definition, review.sources[outcome].to_dict("index")
    runs = (run for run in review.insight.completed if outcome not in run.censored)
    exact, rows = Counter(run.source for run in runs if outcome in run.outcomes), []
    for source in definition.sources:
        row, noise = report[source.name], ["-", "-"]
        # A plane passes through fewer results, so an estimate of their noise is only the prior.
        if exact[source.name] >= (len(definition.names) + 2 if source.noise is None else ENOUGH):
            ends = dict.fromkeys(show(row[end], 2) for end in ("noise_lower", "noise_upper"))
            noise = [show(row["noise_std"], 2), " to ".join(ends)]
        spend = [brief(row[column]) for column in ("cost", "runs", "spend")]
        fit = [show(round(row[column], 2)) for column in ("correlation", "correlation_promising")]
        rows.append([show(source.name), *spend, *noise, *fit, row["verdict"]])
    header = ["source", "cost", "results", "spend", "noise sd", "noise, 95% interval"]
    return Table([*header, "correlation", "in the best fifth", "verdict"], rows)


def knob(review: Review, column: int, source: str) -> Table | None:
    if (found := fidelity.along_knob(review.insight, column, source)) is None:
        return None
    rows = [[show(at), *(show(value, 2) for value in row)] for at, *row in found.itertuples()]
    errors = (f"{show(name)} is off by" for name in review.definition.measured)
    return Table([show(found.index.name), "cost", *errors], rows)


def runs(review: Review, most: int) -> Table:
    """The latest runs, without descriptors, which can be thousands of columns."""
    labels = review.campaign._study.labels if review.notes else []
    frame = table(review.definition, review.work[-most:], labels, results=True)
    frame = frame if review.notes else frame.drop(columns="note")
    rows = [[show(value) for value in row] for row in frame.to_numpy(dtype=object)]
    return Table(list(frame.columns), rows)
