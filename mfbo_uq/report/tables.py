"""The tables of the status and the page."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from mfbo_uq.analysis import blocks, fidelity, ranking
from mfbo_uq.io.tables.frames import table
from mfbo_uq.report.review import ENOUGH, Review
from mfbo_uq.report.text import Table, brief, joined, show, with_interval

_MOST_INPUTS = 8  # In a table of leading designs. With more, a design goes by its runs alone.


def design(review: Review) -> list[str]:
    """All that it takes to repeat the best run, and its labels. An id stands in the heading."""
    (run,), knobs = review.runs, review.definition.knobs
    number = {} if review.id in run.labels else {"run_id": run.run_id}
    settings = {k.name: run.design[i] for i, k in knobs.items() if run.design[i] is not None}
    named = {**number, **review.design(run), **settings, **review.labels(run)}
    return [f"{name} = {show(value)}" for name, value in named.items() if name != review.id]


def front(review: Review, most: int) -> Table:
    """A value that is not the run's own reading is an estimate, and is marked with a tilde."""
    designs, outcomes = [review.design(run) for run in review.runs], review.definition.outcomes
    if not any(designs):  # Descriptors with no id leave only the labels to name a candidate.
        designs = [dict(review.labels(run)) for run in review.runs]
    first = review.id or "run_id"
    names = list(dict.fromkeys(name for named in designs for name in named if name != first))
    rows = [
        [
            review.name(run) if review.id else show(run.run_id),
            *(
                run.censored.get(name, "") + show(value)
                if (value := review.insight.judged(name)[place]) == run.outcomes.get(name)
                else "~"
                + (show(value, 4) if name in run.outcomes else review.reading(place, name).estimate)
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


def designs(review: Review, places: np.ndarray, more: Mapping[str, list[str]]) -> Table:
    """With their readings and estimates at the target, which are unknown until it has results."""
    insight, X = review.insight, ranking.rows(review.insight, places)
    firsts = [review.first_run(place) for place in places]
    measured = [ranking.at_target(insight, place) for place in places]
    columns = [("candidate" if insight.pool else "design", list(map(review.name, firsts)))]
    named = [] if insight.pool else list(map(review.design, firsts))
    inputs = [name for name in review.definition.names if any(name in design for design in named)]
    if len(inputs) <= _MOST_INPUTS:
        columns += [(show(name), [brief(design.get(name)) for design in named]) for name in inputs]
    if not insight.pool and not all(measured) and review.definition.sources[1:]:
        ran = (dict.fromkeys(r.source for r in ranking.results(insight)[p]) for p in places)
        columns.append(("run on", list(map(joined, ran))))
    for name in filter(insight.has, review.definition.objective_names):
        if any(measured):
            columns.append((f"measured {name}", [review.all_told(rs, name) for rs in measured]))
        if insight.rows_by_source(name)[review.definition.target]:
            predicted = insight.predict_rows(X, [name], "mean").to_numpy()[:, [0, 2, 3]]
            header = f"{name} " * review.is_front + "estimate (95% interval)"
            columns.append((header, [with_interval(*row) for row in predicted]))
    names, cells = zip(*columns, *more.items(), strict=True)
    return Table(names, list(zip(*cells, strict=True)))


def offsets(review: Review, outcome: str, most: int) -> Table:
    """Of at `most` this many blocks, those with the largest."""
    found = blocks.block_offsets(review.insight, outcome)
    rows = [
        [f"{show(column)} {show(label)}", show(source), with_interval(*offset)]
        for column, label, source, *offset in found.loc[
            found["offset"].astype(float).abs().nlargest(most).index.sort_values()
        ].to_numpy()
    ]
    return Table(["block", "source", "offset (95% interval)"], rows)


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
