"""The arguments of `ask`, checked."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

from mfbo_uq.errors import DataWarning, InputError
from mfbo_uq.io.tables.limits import MAX_RUNS, room
from mfbo_uq.study import Definition, Level, Pool, Run, Study, cells
from mfbo_uq.study.specs import Categorical, Discrete, Numeric, as_tuple, whole

LONG_BATCH = 1000


def read_source(name: Any, definition: Definition) -> str | None:
    with cells.about("The source argument"):
        return None if name is None else cells.choice(name, definition.source_names, "source")


def read_batch(
    n: Any, source: Any, study: Study, budget: float | None, *, repeats: bool = False
) -> list[tuple[str | None, int]]:
    """How many runs to ask of which source. A source of None is the planner's to choose."""
    if isinstance(n, Mapping) and source is not None:
        raise InputError("Give a number for each source, or one number and source=, not both.")
    definition, left, batch = study.definition, max(room(study), 0), []
    for given, count in n.items() if isinstance(n, Mapping) else [(source, n)]:
        name = read_source(given, definition)
        if name is not None and not definition.source(name).queryable:
            raise InputError(f"The source {name!r} is not queryable: it only supplies old data.")
        count = whole(count, 0, f"The number of runs of {name!r}" if count is not n else "n")
        batch.append((name, count))
    if (wanted := sum(count for _, count in batch)) > LONG_BATCH:
        _check_size(
            wanted if repeats else min(wanted, _designs(definition, study.pool)), study, budget
        )
    for i, (name, count) in enumerate(batch):
        batch[i] = name, min(count, left)
        left -= batch[i][1]
    return batch


def _check_size(count: float, study: Study, budget: float | None) -> None:
    """A huge `n` is a way to ask for all that a budget or a pool allows, and a slip otherwise."""
    if budget is not None:
        cheapest = min(source.cost for source in study.definition.sources if source.queryable)
        count = min(count, (budget - study.spent) / cheapest, MAX_RUNS)
    if count > MAX_RUNS:
        raise InputError(
            f"{count:,.0f} runs are more than the {MAX_RUNS:,} that a campaign supports. Ask for "
            "the runs that you can do before the next results come back."
        )
    if count > LONG_BATCH:
        warnings.warn(
            f"This batch may hold up to {count:,.0f} runs. Each is chosen in turn, so more than "
            f"{LONG_BATCH:,} take long. Smaller batches also learn from each other.",
            DataWarning,
            stacklevel=4,
        )


def _designs(definition: Definition, pool: Pool | None) -> float:
    """How many runs there are to choose from, at most."""
    if pool is not None:
        return int(pool.offered.sum())
    count = float(len(definition.sources))
    for p in definition.parameters:
        if isinstance(p, Categorical | Discrete):
            count *= len(p.levels if isinstance(p, Categorical) else p.values)
        elif isinstance(p, Numeric):
            count *= (p.high - p.low) / p.step + 1 if p.step else math.inf
    return count


def read_repeat(run_id: Any, study: Study) -> Run:
    number = cells.as_number(run_id)
    if number is None or number % 1 or not 1 <= number <= len(study.runs):
        raise InputError(
            f"There is no run {cells.shown(run_id)} to repeat. Give 'best' or the run_id of one "
            f"of this campaign's {len(study.runs)} runs."
        )
    return study.runs[int(number) - 1]


def read_fixed(fixed: Any, definition: Definition) -> dict[int, Level]:
    """The values to hold, by the parameter's place in a design."""
    if not isinstance(fixed, Mapping | None):
        raise InputError(f"fixed must be a dict from parameter to value, not {fixed!r}.")
    held = {}
    for name, value in (fixed or {}).items():
        with cells.about(f"Cannot fix {name!r}"):
            i = _settable(name, definition)
            held[i] = _allowed(definition, definition.parameters[i], value)
    return held


def read_shared(shared: Any, definition: Definition, held: Mapping[int, Level]) -> list[int]:
    """The places in a design of the parameters that a batch shares."""
    columns = []
    for name in [shared] if isinstance(shared, str) else as_tuple(shared or (), "shared"):
        with cells.about(f"Cannot share {name!r}"):
            i = _settable(name, definition)
            if i in held:
                raise InputError("it is fixed too")
        columns.append(i)
    return sorted(set(columns))


def _settable(name: Any, definition: Definition) -> int:
    i = definition.names.index(cells.choice(name, definition.names, "parameter"))
    if i in definition.descriptors:
        raise InputError("descriptors come with the candidate")
    return i


def _allowed(definition: Definition, p: Any, value: Any) -> Level:
    if isinstance(p, Categorical):
        return cells.choice(value, definition.offered(p), "level")
    number = float(cells.parameter_value(p, value))
    if not p.low <= number <= p.high:
        raise InputError(f"{number:g} is outside its range of {p.low:g} to {p.high:g}")
    if not cells.same_number(number, p.snap(number)):
        raise InputError(
            f"it cannot be {number:g}. The nearest allowed value is {p.snap(number):g}"
        )
    return p.snap(number)
