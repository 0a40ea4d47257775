"""All that the status says. The page says the same, and adds the plots and the runs."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from mfbo_uq.analysis import importance, progress, ranking
from mfbo_uq.models.lmgp.loss import lmgp_loss
from mfbo_uq.report import advice, hits, tables
from mfbo_uq.report.cautions import MINOR, cautions
from mfbo_uq.report.review import Review
from mfbo_uq.report.text import Section, joined, percent, show

_APART = 0.05  # Two designs are told apart once one's chance of being the better is under this.


class Findings:
    """The lists of text hold sentences. `design` has a line for each setting of the best run.

    The front and the lists of hits and of blocks show at `most` this many rows.
    """

    def __init__(self, review: Review, most: int) -> None:
        self.title = advice.title(review)
        self.spending = advice.spending(review)
        self.recommendation = advice.recommendation(review)
        self.result = _result(review, most) if review.places else None
        self.design = tables.design(review) if review.places and not review.is_front else []
        self.certainty = advice.certainty(review) + _ties(review)
        self.hits = hits.so_far(review)
        self.leaders = list(_leaders(review))
        self.candidates = hits.sections(review, most)
        self.outlook = hits.outlook(review) + advice.outlook(review)
        self.next_step = advice.next_step(review)
        self.cautions = cautions(review)
        self.inputs = list(_inputs(review))
        verdicts = [_sources(review, outcome) for outcome in review.sources]
        self.sources = [*_knobs(review), *verdicts, *_blocks(review, most)]


def _result(review: Review, most: int) -> Section:
    if review.is_front:
        heading = "The front, where no run beats another"
        return Section(heading, tables.front(review, most), [_hypervolume(review)])
    (run,) = review.runs
    return Section(
        f"Best candidate: {review.name(run)}" if review.id in run.labels else "Best design"
    )


def _leaders(review: Review) -> Iterator[Section]:
    if len(review.leaders):
        note = "This order rests on cheaper runs alone: the target has not told them apart yet."
        lines = [note] * (not review.insight.target_runs)
        yield Section("The leading designs", tables.designs(review, review.leaders, {}), lines)


def _ties(review: Review) -> list[str]:
    """Which of the leaders cannot yet be told from the recommended design."""
    if review.is_front or review.seeks_hits or not review.places:
        return []
    insight, found, (best,) = review.insight, review.chances, review.runs
    aside = {run.run_id for run in compress(insight.target_runs, insight.reasons_aside)}
    places = review.leaders if found is None else found.places[found.measured][: found.top]
    runs = {place: review.first_run(place) for place in places.tolist()}
    if not (runs := {p: r for p, r in runs.items() if r is not best and r.run_id not in aside}):
        return []
    chance = ranking.chance_to_beat(insight, np.array(list(runs)), best)
    if not (is_close := abs(chance - 0.5) <= 0.5 - _APART).any():
        return ["The best design is clearly ahead of those that follow."] * bool(chance.max() < 0.5)
    return [
        f"The best design cannot yet be told apart from "
        f"{review.names(list(compress(runs.values(), is_close)))}, whose chance of being better "
        f"is {'up to ' * bool(is_close.sum() > 1)}{percent(chance[is_close].max())}."
    ]


def _hypervolume(review: Review) -> str:
    trail, curve = progress.judged(review.insight), progress.growth(review.insight)
    corner = joined(
        f"{o.name} {show(o.sign * score, 4)}"
        if o.match is None
        else f"{o.name} {show(-score, 4)} away from {show(o.match)}"
        for o, score in zip(trail.objectives, trail.reference(), strict=True)
    )
    return f"The front's hypervolume is {show(curve[-1][1], 4)}, counted from {corner}."


def _inputs(review: Review) -> Iterator[str]:
    """An input hardly matters only if it does so for every objective and every limit."""
    shown = {n: s for n, s in review.shares.items() if review.outcome in (None, n)}
    for name, shares in shown.items():
        if shares.sum():
            major = shares[shares >= min(MINOR, shares.max())]
            ranked = joined(f"{parameter} ({percent(share)})" for parameter, share in major.items())
            limit = advice.limit_on(review, name)
            subject = f"decides the limit on {name} ({limit})" if limit else None
            yield f"What {subject or f'matters most for {name}'}: {ranked}."
    if few := [name for name, shares in shown.items() if shares.isna().any()]:
        yield importance.unknown(joined(few))
    every = review.shares.values()
    idle = [set(shares.index[shares < min(MINOR, shares.max())]) for shares in every]
    if minor := [name for name in review.definition.names if idle and all(name in s for s in idle)]:
        yield f"So far {joined(minor)} hardly matter{'s' * (len(minor) == 1)}."


def _knobs(review: Review) -> Iterator[Section]:
    for column, knob in review.definition.knobs.items():
        for source in review.definition.source_names:
            if table := tables.knob(review, column, source):
                yield Section(f"{knob.name} on {source}, against the target", table)


def _blocks(review: Review, most: int) -> Iterator[Section]:
    for outcome in review.sources:
        if (table := tables.offsets(review, outcome, most)).rows:
            note = (
                "Each is how much higher it reads than an average block, which estimates are for."
            )
            yield Section(f"Offsets of blocks, in {outcome}", table, [note])


def _sources(review: Review, outcome: str) -> Section:
    report = review.sources[outcome]
    lines = [f"{name}: {why}" for name, why in report["reason"].items() if name != review.target]
    if not review.insight.uses_ensemble and review.insight.has(outcome):
        noises = (f"{show(sd, 2)} on {name}" for name, sd in report["noise_std"].dropna().items())
        with review.insight.working():
            score = float(lmgp_loss(review.insight.surrogate(outcome)).interval)
        lines.append(
            f"The latent map model puts the noise at {joined(noises)}. Its interval score, on "
            f"standardised results, is {show(score, 3)}; lower is better."
        )
    return Section(f"Sources, for {outcome}", tables.sources(review, outcome), lines)
