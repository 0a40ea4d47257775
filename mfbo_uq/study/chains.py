"""Runs that carry each other on. A chain has one design and one source, and never branches."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from mfbo_uq.errors import InputError
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.runs import ENDED, Run


def readings(definition: Definition, run: Run, outcome: str) -> dict[float, float]:
    """By the resumable knob's setting, all of a run's values of an outcome, the last one too."""
    found, knob = dict(run.curve.get(outcome, ())), definition.resumable
    if knob is not None and run.design[knob] is not None and outcome in run.outcomes:
        found[run.design[knob]] = run.outcomes[outcome]
    return found


def earlier(runs: Sequence[Run], run: Run) -> Iterator[Run]:
    """The runs that this one carries on from, the latest first."""
    while run.continues is not None:
        yield (run := runs[run.continues - 1])


def trimmed(definition: Definition, runs: Sequence[Run], run: Run) -> Run:
    """With only the readings that come before the run's last, and that its chain lacks."""
    if definition.resumable is None or not run.curve:
        return run
    last, curve = run.design[definition.resumable], {}
    for name, pairs in run.curve.items():
        known = {s for other in earlier(runs, run) for s in readings(definition, other, name)}
        if kept := [(s, v) for s, v in pairs if s not in known and (last is None or s < last)]:
            curve[name] = tuple(sorted(kept))
    return replace(run, curve=curve)


def check_chains(definition: Definition, runs: Sequence[Run]) -> None:
    """Refuse curves and chains that could not have come about."""
    knob, carried = definition.resumable, dict[int, int]()
    for run in (run for run in runs if run.curve or run.continues is not None):
        if knob is None or knob in definition.lacked(run.source):
            raise InputError(
                f"Run {run.run_id} has a curve or carries a run on, so {run.source} needs a "
                "resumable knob."
            )
        if run.continues is None:
            continue
        if not 1 <= run.continues < run.run_id:
            problem = "that is no earlier run"
        elif run.status == "cancelled":
            continue
        elif (first := carried.setdefault(run.continues, run.run_id)) != run.run_id:
            problem = f"so does run {first}, and a run is carried on only once"
        elif not (problem := _mismatch(definition, knob, runs[run.continues - 1], run)):
            continue
        raise InputError(f"Run {run.run_id} carries on run {run.continues}, but {problem}.")


def _mismatch(definition: Definition, knob: int, before: Run, run: Run) -> str:
    if before.status not in ENDED:
        return f"that would be {before.status}. Cancel the later run too"
    others = (i for i in range(len(run.design)) if i != knob)
    differing = [definition.names[i] for i in others if before.design[i] != run.design[i]]
    for name in ["source"] * (before.source != run.source) + differing:
        return (
            f"their {name} would differ. To correct it, tell both in one table. If another design "
            "was run, cancel the later run and tell that design with no run_id"
        )
    if not (start := before.design[knob]) or start >= (run.design[knob] or 0):
        return f"its {definition.names[knob]} must then be above that run's {start}"
    return ""
