"""Which design, and which candidate, a row stands for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mfbo_uq.study import cells
from mfbo_uq.study.labels import same_label
from mfbo_uq.study.pool import id_text
from mfbo_uq.study.rows import Row
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Design, Fidelity, Level, Real

if TYPE_CHECKING:
    from mfbo_uq.study.study import Study

Location = tuple[Design, Mapping[str, Level]]  # A design and its labels.


def locate(study: "Study", row: Row) -> Location:
    """For a row that names no run."""
    if row.continues is not None:
        before, knobs = study.runs[row.continues - 1], study.definition.knobs
        # A row that leaves the resumable knob out has it at its target.
        targets = {i: p.target for i, p in knobs.items() if p.resumable}
        design = tuple(targets.get(i, value) for i, value in enumerate(before.design))
        before = replace(before, design=design, labels=study.listed_labels(before))
        return relocate(study, row, before, settled=True)
    if (index := _named(study, row)) is None or study.pool is None:
        return _in_pool(study, row, row.design(study.definition), row.labels, None)
    design = _as_run(study, row, study.pool.candidates[index].design, exact=True)
    return _in_pool(study, row, design, row.labels, index)


def relocate(study: "Study", row: Row, old: Run, *, settled: bool) -> Location:
    """For a row about a run on record, which is `settled` if its design should not change."""
    definition, pool, name = study.definition, study.pool, study.definition.id
    # A spreadsheet's spelling of a label, such as 1 for 001, does not replace the first.
    same = {k for k, v in row.labels.items() if same_label(v, old.labels.get(k, ""))}
    told = {k: v for k, v in row.labels.items() if k == name or k not in same}
    if pool is None:
        return _as_run(study, row, old.design, exact=settled), {**old.labels, **told}
    base, index, moved = old.design, pool.index(old), False
    if name in told:
        moved = id_text(told[name]) != id_text(old.labels.get(name)) and (
            index is None or index != pool.named(told[name], row.source)
        )
        if moved:
            index = _named(study, row)
        else:
            del told[name]
    if index is not None:
        listed = definition.with_knobs(pool.candidates[index].design, base)
        if moved:
            base = listed
        elif row.source != old.source:  # The candidate has what the old source ignored.
            base = tuple(b if a is None else a for a, b in zip(base, listed, strict=True))
    design = _as_run(study, row, base, exact=True)
    if name is None:
        index, moved = None, definition.with_knobs(design, old.design) != old.design
    kept = {k: v for k, v in old.labels.items() if not (moved and k in pool.labels)}
    return _in_pool(study, row, design, kept | told, index)


def _named(study: "Study", row: Row) -> int | None:
    """The candidate with the row's id. Without one, the row must spell out its design."""
    definition, name = study.definition, study.definition.id
    if name is None or study.pool is None:
        return None
    index = study.pool.named(row.labels[name], row.source) if name in row.labels else None
    if index is None and (definition.descriptors or row.inputs.keys() <= definition.knobs.keys()):
        if name not in row.labels:
            raise row.blank(name, "it is blank. Fill in the candidate's id")
        raise row.error(
            name,
            f"no candidate is named {cells.shown(row.labels[name])}. Check its spelling and "
            "letter case, or add it to the candidates",
        )
    return index


def _as_run(study: "Study", row: Row, base: Design, *, exact: bool) -> Design:
    """The design that was run: the row's, unless that is just `base` rounded.

    Rounding by hand is a real change to a pending design in a box, but not to an `exact` one.
    """
    definition, only_rounded = study.definition, True
    told, lacked = list(row.design(definition, base)), definition.lacked(row.source)
    for i, (p, a, b) in enumerate(zip(definition.parameters, told, base, strict=True)):
        are_reals = isinstance(p, Real | Fidelity) and None not in (a, b)
        if i == definition.resumable and row.curve is not None and i not in lacked:
            base = (*base[:i], a, *base[i + 1 :])  # A curve ends where its last reading is.
        elif a == b or i in lacked or (are_reals and _is_slight(p, a, b)):
            told[i] = b
        elif i == definition.resumable and not (are_reals and cells.is_rounding(a, b)):
            base = (*base[:i], a, *base[i + 1 :])  # To stop short is to keep the design.
        elif not (are_reals and cells.is_rounding(a, b)):
            only_rounded = False
    design = tuple(told)
    is_other = design != base and study.pool is not None and study.pool.has(design)
    return base if only_rounded and exact and not is_other else design


def _is_slight(p: Any, told: float, exact: float) -> bool:
    is_close = not p.log and abs(told - exact) <= 1e-5 * (p.high - p.low)
    return cells.same_number(told, exact) or (is_close and cells.is_rounding(told, exact))


def _in_pool(
    study: "Study", row: Row, design: Design, labels: Mapping[str, Level], index: int | None
) -> Location:
    """With the exact design and the labels of its candidate, if it has one."""
    definition, pool = study.definition, study.pool
    if pool is None:
        return design, labels
    if index is None and definition.id not in labels:
        index = pool.find(row.source, design, labels)
        if index is not None:
            design = definition.with_knobs(pool.candidates[index].design, design)
    if index is None:
        return design, labels
    theirs = pool.candidates[index].labels
    return design, theirs if labels.keys() <= theirs.keys() else {**labels, **theirs}
