"""What a revision changed, in plain sentences."""

import zlib
from collections.abc import Iterator, Sequence

from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import Pool
from mfbo_uq.study.runs import Run, is_feasible, is_target_run, off_offer
from mfbo_uq.study.specs import (
    CardinalityConstraint,
    Categorical,
    Constraint,
    Descriptors,
    Discrete,
    Fidelity,
    InputConstraint,
    Integer,
    LinearConstraint,
    Outcome,
    OutcomeConstraint,
    Parameter,
    Source,
)

Study = tuple[Definition, Pool | None, Sequence[Run]]


def changes(before: Study, after: Study, budgets: tuple[float | None, float | None]) -> list[str]:
    old, new = _facts(before[0], budgets[0]), _facts(after[0], budgets[1])
    lines = []
    for subject in new | old:
        if subject not in new:
            lines.append(f"Removed the {subject} ({old[subject]}).")
        elif subject not in old:
            lines.append(f"Added the {subject}: {new[subject]}.")
        elif old[subject] != new[subject]:
            lines.append(f"Changed the {subject}: {new[subject]} (was {old[subject]}).")
    return [*lines, *_pool_changes(before[1], after[1]), *_consequences(before, after)]


def _facts(definition: Definition, budget: float | None) -> dict[str, str]:
    """Everything that can be revised, as a description under its subject."""
    facts = {f"parameter {p.name}": _parameter(definition, p) for p in definition.parameters}
    facts |= {f"condition on {p.name}": p.when for p in definition.parameters if p.when}
    for p in definition.parameters:
        if isinstance(p, Categorical) and p.descriptors:
            facts[f"descriptors of {p.name}"] = _described(p)
    facts |= {f"outcome {o.name}": _outcome(o) for o in definition.declared}
    facts |= {f"source {source.name}": _source(source) for source in definition.sources}
    for goal in definition.objectives:
        threshold = "" if goal.threshold is None else f", with a threshold of {goal.threshold:.12g}"
        facts[f"objective {goal.name}"] = f"{goal}{threshold}"
    for constraint in definition.constraints:
        if isinstance(constraint, InputConstraint):
            facts[f"rule {constraint.formula}"] = "every suggestion meets it"
            continue
        subject = f"limit on {_limited(constraint)}"
        facts[subject] = " and ".join(filter(None, [facts.get(subject), _limits(constraint)]))
    facts["target source"] = definition.target_source
    if definition.id is not None:
        facts["id column"] = definition.id
    if definition.top is not None:
        facts["aim"] = f"the best {definition.top:,} candidates"
    if budget is not None:
        facts["budget"] = f"{budget:.12g}"
    return facts


def _parameter(definition: Definition, p: Parameter) -> str:
    if isinstance(p, Categorical):
        return cells.listing(definition.offered(p), most=len(p.levels))
    if isinstance(p, Descriptors):
        return f"{len(p.columns):,} descriptors, {p.columns[0]} to {p.columns[-1]}"
    scale = ", on a log scale" if p.log else ""
    if isinstance(p, Discrete):
        return f"one of {', '.join(f'{value:.12g}' for value in p.values)}{scale}"
    is_whole = isinstance(p, Integer) or (isinstance(p, Fidelity) and p.integer)
    text = f"{'whole numbers ' if is_whole else ''}from {p.low:.12g} to {p.high:.12g}"
    if isinstance(p, Fidelity):
        sources = f" of {', '.join(p.sources)}" if p.sources else ""
        return f"a knob{sources}, {text}, with its target at {p.target:.12g}{scale}"
    stepped = p.step is not None and not (is_whole and p.step == 1)
    return f"{text}{f' in steps of {p.step:.12g}' if stepped else ''}{scale}"


def _source(source: Source) -> str:
    noise = "" if source.noise is None else f", noise {source.noise:.12g}"
    ignores = f", without {' or '.join(source.ignores)}" if source.ignores else ""
    return f"cost {source.cost:.12g}{noise}{ignores}{'' if source.queryable else ', retired'}"


def _described(p: Categorical) -> str:
    """The checksum shows that a number has changed, but not that the levels were reordered."""
    rows = sorted(zip(map(str, p.levels), *p.descriptors.values(), strict=True))
    return f"{cells.listing(p.descriptors)}, with checksum {zlib.crc32(ascii(rows).encode()):08x}"


def _outcome(outcome: Outcome) -> str:
    ends = {"at least": outcome.low, "at most": outcome.high}
    known = [f"{side} {end:.12g}" for side, end in ends.items() if end is not None]
    known += [f"with its standard error in {outcome.error}"] if outcome.error else []
    return outcome.formula or ", ".join(known) or "measured"


def as_told(name: str) -> str:
    """The label that keeps a value whose column stays, but no longer takes it."""
    return f"{name} (as told)"


def in_words(constraint: Constraint) -> str:
    if isinstance(constraint, InputConstraint):
        return constraint.formula
    return f"{_limited(constraint)} is {_limits(constraint)}"


def _limited(constraint: LinearConstraint | OutcomeConstraint | CardinalityConstraint) -> str:
    return constraint.name if isinstance(constraint, OutcomeConstraint) else constraint.terms


def _limits(constraint: LinearConstraint | OutcomeConstraint | CardinalityConstraint) -> str:
    if constraint.lower == constraint.upper:
        return f"exactly {constraint.lower:.12g}"
    sides = {"at least": constraint.lower, "at most": constraint.upper}
    return " and ".join(f"{k} {v:.12g}" for k, v in sides.items() if v is not None)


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
    (old, _, old_runs), (new, _, runs) = before, after

    def is_result(definition: Definition, run: Run) -> bool:
        counts = run.status == "completed" and is_target_run(definition, run)
        return counts and is_feasible(definition, run)

    pairs = list(zip(old_runs, runs, strict=True))
    if lost := [b for a, b in pairs if is_result(old, a) and not is_result(new, b)]:
        yield f"Kept for the model, but no longer eligible as the best: {_ids(lost)}."
    pending = [(a, b) for a, b in pairs if b.status == "pending"]
    if out := [b for a, b in pending if off_offer(new, b.design) and not off_offer(old, a.design)]:
        yield f"Still pending, though outside the new space: {_ids(out)}."
    for i, name in enumerate(old.names):
        if name not in new.names and i not in old.descriptors and runs:
            varied = len({run.design[i] for run in old_runs}) > 1
            effect = " It varied, so its effect will now look like noise." if varied else ""
            yield f"The runs keep {name} as a label.{effect}"
    for name in (name for name in (*new.names, *new.outcomes) if name in old.columns):
        label = as_told(name)
        if kept := [b for a, b in pairs if label in b.labels and label not in a.labels]:
            yield f"The {name} of {_ids(kept)} is no longer used, and is kept as {label!r}."
    done = [run for run in runs if run.status == "completed"]
    for name in (name for name in new.measured if name not in old.measured):
        if lacking := [run for run in done if name not in run.outcomes]:
            yield f"No {name} is on record for {_ids(lacking)}. It can be told later."
    if old.priced_from != new.priced_from:
        yield "The runs so far stay charged as they were."


def _ids(runs: Sequence[Run]) -> str:
    return f"run{'s' if len(runs) > 1 else ''} {cells.listing((run.run_id for run in runs), 10)}"
