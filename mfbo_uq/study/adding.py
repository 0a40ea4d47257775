"""Rows that name no run: outside data, or the results of runs on record."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mfbo_uq.errors import InputError
from mfbo_uq.study import cells
from mfbo_uq.study.chains import trimmed
from mfbo_uq.study.correcting import CURES, check_results, corrected, doubt_inputs
from mfbo_uq.study.locating import locate
from mfbo_uq.study.matching import Matcher, Pairing, same_labels
from mfbo_uq.study.pool import id_text
from mfbo_uq.study.rows import Row
from mfbo_uq.study.runs import Run

if TYPE_CHECKING:
    from mfbo_uq.study.study import Study

_SKIPPED = "skipped. To add such rows as replicates, tell with replicates=True (--replicates)"


def added(study: "Study", rows: Sequence[Row], *, overwrite: bool, replicates: bool) -> list[Run]:
    """All runs after these rows. Each is a new run, unless it is about one on record."""
    told = [_new_run(study, row) for row in rows]
    places = [study.pool.index(run) if study.pool else None for run in told]
    is_pool, pending = _lists_pool(study, places), _Pending(study)
    matcher, runs = Matcher(study, told), list(study.runs)
    repeats, fresh = matcher.repeats(), []
    replicates = replicates or (rows[0].is_alone and not overwrite)
    for i, (row, run, place) in enumerate(zip(rows, told, places, strict=True)):
        by_name = place is not None and (is_pool or study.definition.id is not None)
        if row.ending(study.definition) is None and by_name and (is_pool or pending.twin(row, run)):
            continue
        if i in repeats and not replicates:
            if overwrite:
                _correct(study, runs, repeats[i], row)
            else:
                row.doubts.append(f"already in the campaign, and {_SKIPPED}")
            continue
        if i in repeats:
            row.doubts.append("already in the campaign, and added again as a replicate")
        if twin := pending.take(row, run):
            # Neither a column for each source nor a sheet of outside data has room for run ids.
            if by_name or row.headers or (twin.origin == "outside" and run.status != "pending"):
                runs[twin.run_id - 1] = corrected(study, twin, row, overwrite=False)
                continue
            row.doubts.append(
                f"the design of pending run {twin.run_id} but no run_id, so that run stays pending"
            )
        fresh.append(i)
    pairings = {} if replicates else matcher.corrections(fresh)
    for i in fresh:
        row, pairing = rows[i], pairings.get(i)
        # Runs may be alike by chance, but hardly in a sheet that repeats other runs.
        if pairing and overwrite and (repeats or pairing.differs != "labels"):
            _correct(study, runs, pairing, row)
            continue
        if pairing and (repeats or pairing.differs == "result"):
            run_id, part = pairing.run.run_id, pairing.differs
            if part == "labels":
                row.doubts.append("like a run on record but for its labels, so it was added")
            elif repeats or matcher.named(told[i]) == run_id:
                raise InputError(f"{row.place} is run {run_id} with another {part}. {CURES}.")
        elif overwrite and not replicates:
            row.doubts.append("it corrects no run on record, so it was added")
        _doubt(study, row, told[i], places[i])
        runs.append(replace(told[i], run_id=len(runs) + 1))
    return runs


def _correct(study: "Study", runs: list[Run], pairing: Pairing, row: Row) -> None:
    if pairing.rival:
        ids = f"run {pairing.run.run_id} or run {pairing.rival.run_id}"
        raise InputError(f"{row.place} could correct {ids}. Give its run_id.")
    runs[pairing.run.run_id - 1] = corrected(study, pairing.run, row, overwrite=True)


class _Pending:
    """The pending runs, for rows that name one by its candidate's id or its design."""

    def __init__(self, study: "Study") -> None:
        self._definition = study.definition
        self._runs: dict[Hashable, list[Run]] = {}
        for run in (run for run in study.runs if run.status == "pending"):
            self._runs.setdefault(self._key(run), []).append(run)

    def _key(self, run: Run) -> Hashable:
        if (name := self._definition.id) is not None and name in run.labels:
            return run.source, id_text(run.labels[name])
        return run.source, self._definition.blanked(run.design, run.source)

    def twin(self, row: Row, run: Run) -> Run | None:
        """One with the row's labels comes first. A knob that it leaves out may be at any value."""
        waiting = self._runs.get(self._key(run), []) if self._runs else []
        free = None if row.curve is None else self._definition.resumable  # It may stop short.
        knobs = [(i, float(v)) for i, v in row.inputs.items() if i in self._definition.knobs]
        fitting = [
            other
            for other in waiting
            if all(
                i == free or other.design[i] is None or cells.is_rounding(v, other.design[i])
                for i, v in knobs
            )
        ]
        return next((r for r in fitting if same_labels(run, r)), fitting[0] if fitting else None)

    def take(self, row: Row, run: Run) -> Run | None:
        if twin := self.twin(row, run):
            self._runs[self._key(twin)].remove(twin)
        return twin


def _new_run(study: "Study", row: Row) -> Run:
    definition, (design, labels) = study.definition, locate(study, row)
    check_results(study, row)
    run = Run(
        run_id=0,
        source=str(row.source),
        design=definition.blanked(design, row.source),
        labels=labels,
        origin="outside",
        status=row.ending(definition) or "pending",
        outcomes=row.outcomes,
        censored=row.censored,
        errors={k: v for k, v in row.errors.items() if k in row.outcomes},
        cost=row.cost or 0.0,
        note=row.note,
        continues=row.continues,
        curve=row.curve or {},
    )
    run = trimmed(definition, study.runs, run)
    return replace(run, cost=study.price(run)) if row.cost is None else run


def _doubt(study: "Study", row: Row, run: Run, place: int | None) -> None:
    definition = study.definition
    doubt_inputs(definition, row, run.design, ranges=True)
    if row.ending(definition) is None:
        row.doubts.append(
            f"no {definition.sought[0]}, so recorded as pending. If it failed, say so in status"
        )
    if study.pool is not None and place is not None:
        listed = definition.blanked(study.pool.candidates[place].design, run.source)
        if definition.with_knobs(listed, run.design) != run.design:
            row.doubts.append("the inputs differ from the candidate's, and were kept as told")


def _lists_pool(study: "Study", places: Sequence[int | None]) -> bool:
    """Whether the table is the pool's own sheet, whose blank rows are not runs but open."""
    if study.pool is None or len(places) < 2:
        return False
    identities = study.pool.identities
    listed = identities[[place for place in places if place is not None]]
    return 2 * len(np.unique(listed)) > len(np.unique(identities))
