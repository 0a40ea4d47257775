"""What a revision changed, in plain sentences."""

import zlib
from collections.abc import Iterator, Sequence

from mfbo_uq.study import Definition, Pool, Run, Study, cells, wording
from mfbo_uq.study.runs import is_feasible, is_target_run, off_offer
from mfbo_uq.study.specs import Categorical, Discrete, InputConstraint, Parameter


def changes(before: Study, after: Study, budgets: tuple[float | None, float | None]) -> list[str]:
    old, new = _facts(before.definition, budgets[0]), _facts(after.definition, budgets[1])
    lines = []
    for subject in new | old:
        if subject not in new:
            lines.append(f"Removed the {subject} ({old[subject]}).")
        elif subject not in old:
            lines.append(f"Added the {subject}: {new[subject]}.")
        elif old[subject] != new[subject]:
            lines.append(f"Changed the {subject}: {new[subject]} (was {old[subject]}).")
    return [*lines, *_pool_changes(before.pool, after.pool), *_consequences(before, after)]


def _facts(definition: Definition, budget: float | None) -> dict[str, str]:
    """Everything that can be revised, as a description under its subject."""
    facts = {f"parameter {p.name}": _parameter(definition, p) for p in definition.parameters}
    facts |= {f"condition on {p.name}": p.when for p in definition.parameters if p.when}
    for p in definition.parameters:
        if isinstance(p, Categorical) and p.descriptors:
            facts[f"descriptors of {p.name}"] = _described(p)
    facts |= {f"outcome {o.name}": wording.describe_outcome(o) for o in definition.declared}
    facts |= {f"source {s.name}": wording.describe_source(s) for s in definition.sources}
    for goal in definition.objectives:
        threshold = "" if goal.threshold is None else f", with a threshold of {goal.threshold:.12g}"
        facts[f"objective {goal.name}"] = f"{goal}{threshold}"
    for constraint in definition.constraints:
        if isinstance(constraint, InputConstraint):
            facts[f"rule {constraint.formula}"] = "every suggestion meets it"
            continue
        subject = f"limit on {wording.limited(constraint)}"
        limits = wording.describe_demand(constraint)
        facts[subject] = " and ".join(filter(None, [facts.get(subject), limits]))
    facts |= {f"block {name}": "runs with one label share an offset" for name in definition.blocks}
    facts["target source"] = definition.target_source
    if definition.id is not None:
        facts["id column"] = definition.id
    if definition.top is not None:
        facts["aim"] = f"the best {definition.top:,} candidates"
    if budget is not None:
        facts["budget"] = f"{budget:.12g}"
    return facts


def _parameter(definition: Definition, p: Parameter) -> str:
    """A list is given in full, so that a change to any of it shows."""
    if isinstance(p, Categorical):
        return ", ".join(map(str, definition.offered(p)))
    if isinstance(p, Discrete):
        return f"one of {', '.join(map(str, p.values))}{', log scale' * p.log}"
    return wording.describe_parameter(p)


def _described(p: Categorical) -> str:
    """The checksum shows that a number has changed, but not that the levels were reordered."""
    rows = sorted(zip(map(str, p.levels), *p.descriptors.values(), strict=True))
    return f"{cells.listing(p.descriptors)}, with checksum {zlib.crc32(ascii(rows).encode()):08x}"


def _pool_changes(old: Pool | None, new: Pool | None) -> Iterator[str]:
    if new is None:
        return
    if old is None:
        yield f"Added a pool of {_size(new)}."
    elif _size(old) != _size(new):
        yield f"Changed the pool: {_size(new)} (was {_size(old)})."
    elif not old.has_same_candidates(new):
        yield f"Updated the pool's {_size(new)}."
    known = old.definition.source_names if old else []
    for source, offered in zip(new.definition.sources, new.offered, strict=True):
        if source.queryable and source.name not in known and not offered.any():
            yield f"No candidate is open to {source.name} yet."


def _size(pool: Pool) -> str:
    count, allowed = len(pool.candidates), int(pool.allowed.sum())
    return f"{count:,} candidates{f', {allowed:,} of them on offer' if allowed < count else ''}"


def _consequences(before: Study, after: Study) -> Iterator[str]:
    old, new = before.definition, after.definition

    def is_result(definition: Definition, run: Run) -> bool:
        counts = run.status == "completed" and is_target_run(definition, run)
        return counts and is_feasible(definition, run)

    pairs = list(zip(before.runs, after.runs, strict=True))
    if lost := [b for a, b in pairs if is_result(old, a) and not is_result(new, b)]:
        yield f"Kept for the model, but no longer eligible as the best: {_ids(lost)}."
    pending = [(a, b) for a, b in pairs if b.status == "pending"]
    if out := [b for a, b in pending if off_offer(new, b.design) and not off_offer(old, a.design)]:
        yield f"Still pending, though outside the new space: {_ids(out)}."


def _ids(runs: Sequence[Run]) -> str:
    return f"run{'s' if len(runs) > 1 else ''} {cells.listing((run.run_id for run in runs), 10)}"
