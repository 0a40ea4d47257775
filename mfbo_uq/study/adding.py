"""Rows that name no run: outside data, or the results of pending runs."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mfbo_uq.study import cells
from mfbo_uq.study.correcting import check_results, corrected, doubt_inputs
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.locating import locate
from mfbo_uq.study.pool import id_text
from mfbo_uq.study.rows import Row
from mfbo_uq.study.runs import Run

if TYPE_CHECKING:
    from mfbo_uq.study.study import Study

_SKIPPED = "skipped. To add such rows as replicates, tell with replicates=True (--replicates)"


def added(study: "Study", rows: Sequence[Row], *, replicates: bool) -> list[Run]:
    """All runs after these rows. One that is on record is skipped, unless they are `replicates`."""
    definition, runs = study.definition, list(study.runs)
    told = [_new_run(study, row) for row in rows]
    places = [study.pool.index(run) if study.pool else None for run in told]
    is_pool = _lists_pool(study, places)
    sources = {run.source for run in told}
    earlier = Counter(_signature(definition, run) for run in runs if run.source in sources)
    pending: dict[Hashable, list[Run]] = {}
    for run in (run for run in runs if run.status == "pending"):
        pending.setdefault(_subject(definition, run), []).append(run)
    for row, run, place in zip(rows, told, places, strict=True):
        waiting = pending.get(_subject(definition, run), []) if pending else []
        twin = next((other for other in waiting if _has_knobs(definition, row, other)), None)
        is_open = row.ending(definition) is None
        by_name = place is not None and (is_pool or definition.id is not None)
        if is_open and by_name and (is_pool or twin):
            continue
        if earlier and earlier[signature := _signature(definition, run)] > 0:
            earlier[signature] -= 1
            fate = "added again as a replicate" if replicates else _SKIPPED
            row.doubts.append(f"already in the campaign, and {fate}")
            if not replicates:
                continue
        if twin is not None:
            waiting.remove(twin)
            # Neither a column for each source nor a sheet of outside data has room for run ids.
            if by_name or row.headers or (twin.origin == "outside" and run.status != "pending"):
                runs[twin.run_id - 1] = corrected(study, twin, row, overwrite=False)
                continue
            row.doubts.append(
                f"the design of pending run {twin.run_id} but no run_id, so that run stays pending"
            )
        _doubt(study, row, run, place)
        runs.append(replace(run, run_id=len(runs) + 1))
    return runs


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
    )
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


def _subject(definition: Definition, run: Run) -> Hashable:
    """What a run is of: its source, and its candidate's id or else its design."""
    if definition.id in run.labels:
        return run.source, id_text(run.labels[str(definition.id)])
    return run.source, definition.blanked(run.design, run.source)


def _has_knobs(definition: Definition, row: Row, run: Run) -> bool:
    """A knob that the row leaves out may be at any value."""
    pairs = ((row.inputs.get(i), run.design[i]) for i in definition.knobs)
    return all(a is None or b is None or cells.is_rounding(float(a), b) for a, b in pairs)


def _signature(definition: Definition, run: Run) -> Hashable:
    """What makes two outside rows one, to the digits that every spreadsheet keeps."""
    values = (*definition.blanked(run.design, run.source), *map(run.written, definition.measured))
    return (
        run.source,
        "completed" if run.status == "excluded" else run.status,
        run.labels.get(definition.id or ""),
        *(f"{v:.6g}" if isinstance(v, float) else v for v in values),
    )


def _lists_pool(study: "Study", places: Sequence[int | None]) -> bool:
    """Whether the table is the pool's own sheet, whose blank rows are not runs but open."""
    if study.pool is None or len(places) < 2:
        return False
    identities = study.pool.identities
    listed = identities[[place for place in places if place is not None]]
    return 2 * len(np.unique(listed)) > len(np.unique(identities))
