"""Optuna's trials as a campaign's parameters and runs."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from mfbo_uq.errors import InputError
from mfbo_uq.study.cells import MAX_MAGNITUDE
from mfbo_uq.study.definition import RESERVED, Definition
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Categorical, Integer, Level, Real, fold

KNOB, OBJECTIVE, SOURCE = "step", "value", "trial"
_TAKEN = (*RESERVED, "continues", KNOB, OBJECTIVE, f"{OBJECTIVE}_mean", f"{OBJECTIVE}_std", "")
Input = Real | Integer | Categorical


class Trial(NamedTuple):
    """A copy that no other thread changes. A category's number is its place among the choices."""

    numbers: dict[str, float]
    distributions: dict[str, Any]
    reports: list[float]
    state: str
    value: float | None

    @classmethod
    def of(cls, frozen: Any) -> "Trial":
        params, distributions = dict(frozen.params), dict(frozen.distributions)
        numbers = {name: distributions[name].to_internal_repr(v) for name, v in params.items()}
        reports = [value for _, value in sorted(frozen.intermediate_values.items())]
        return cls(numbers, distributions, reports, frozen.state.name, frozen.value)


def is_usable(value: float | None) -> bool:
    return value is not None and abs(value) <= MAX_MAGNITUDE


def read_space(trials: Sequence[Trial]) -> dict[str, Input]:
    """By Optuna's name, each parameter that can vary, over all the ranges that it has had."""
    space: dict[str, Input] = {}
    settled = [trial.numbers for trial in trials if trial.reports or trial.state == "COMPLETE"]
    for name in dict.fromkeys(name for trial in trials for name in trial.numbers):
        column = name.replace("`", "'").strip()
        while fold(column) in _TAKEN or any(column == p.name for p in space.values()):
            column += "_"
        found = _input(column, [t.distributions[name] for t in trials if name in t.numbers])
        if found is not None:
            with suppress(InputError):  # A condition may be too long for a formula.
                found = replace(found, when=_condition(name, space, settled))
            space[name] = found
    return space


def _input(name: str, distributions: Sequence[Any]) -> Input | None:
    first = distributions[0]
    if hasattr(first, "choices"):
        for levels in (first.choices, [*map(str, first.choices)]):
            with suppress(InputError):  # Optuna also allows None, blanks and repeats.
                return None if first.single() else Categorical(name, levels)
        return Categorical(name, [f"{i}: {choice}" for i, choice in enumerate(first.choices)])
    low, high = min(d.low for d in distributions), max(d.high for d in distributions)
    if low == high:
        return None
    is_even = all((d.low, d.step) == (low, first.step) for d in distributions)
    kind = Integer if isinstance(low, int) else Real
    return kind(name, low, high, log=first.log, **{"step": first.step} if is_even else {})


def _condition(
    name: str, earlier: Mapping[str, Input], trials: Sequence[Mapping[str, float]]
) -> str | None:
    """A test of one category or integer that tells which trials asked for this parameter."""
    for other, p in sorted(earlier.items(), key=lambda item: isinstance(item[1], Integer)):
        having = {trial.get(other, float("inf")) for trial in trials if name in trial}
        lacking = {trial[other] for trial in trials if name not in trial and other in trial}
        if not having or not lacking or having & {*lacking, float("inf")}:
            continue
        if isinstance(p, Categorical):
            return f"`{p.name}` in {[p.levels[int(i)] for i in sorted(having)]}"
        if isinstance(p, Integer) and max(lacking) < min(having):
            return f"`{p.name}` > {int(max(lacking))}"
        if isinstance(p, Integer) and max(having) < min(lacking):
            return f"`{p.name}` < {int(min(lacking))}"
    return None


def _level(p: Input, number: float | None) -> Level:
    """Without a number, the first level or the middle of the range."""
    if isinstance(p, Categorical):
        return p.levels[int(number or 0)]
    if number is None:
        return p.snap((p.low * p.high) ** 0.5 if p.log else p.low / 2 + p.high / 2)
    return int(number) if isinstance(p, Integer) else float(number)


def as_run(definition: Definition, space: Mapping[str, Input], trial: Trial, run_id: int) -> Run:
    """The knob counts reports. A trial that returned a value is a result, however few it made."""
    steps, count = int(definition.knobs[len(space)].target), len(trial.reports)
    setting, value = min(count, steps) or steps, trial.reports[-1] if count else None
    cost = float(setting)
    if trial.state == "COMPLETE":
        setting, value = steps, trial.value
    if trial.state == "RUNNING" and not count:
        status = "pending"
    else:
        status = "completed" if is_usable(value) and trial.state != "FAIL" else "failed"
    if not trial.numbers and status != "completed":
        status, cost = "cancelled", 0.0
    design = (*(_level(p, trial.numbers.get(name)) for name, p in space.items()), setting)
    curve = tuple((s, v) for s, v in enumerate(trial.reports[: setting - 1], 1) if is_usable(v))
    return Run(
        run_id=run_id,
        source=SOURCE,
        design=definition.blanked(design, SOURCE),
        cost=cost if count or status != "failed" else 1.0,
        origin="search",
        status=status,
        outcomes={OBJECTIVE: value} if status == "completed" and value is not None else {},
        curve={OBJECTIVE: curve} if curve and status != "cancelled" else {},
    )
