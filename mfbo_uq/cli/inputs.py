"""One input, from what it was and the flags that name it."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from mfbo_uq.errors import InputError
from mfbo_uq.io.importing.dataset import Observed
from mfbo_uq.study import Level, cells
from mfbo_uq.study.specs import Categorical, Discrete, Fidelity, Integer, Numeric, Parameter, Real

T = TypeVar("T")
Change = Mapping[str, Any]  # By flag, its value for this input.
KNOB_FLAGS = ("fidelity", "fidelity_sources", "resumable")
RANGE_FLAGS = ("step", "real", "integer", *KNOB_FLAGS)
NUMERIC_FLAGS = ("range", "discrete", "log", "no_log", "scatter", *RANGE_FLAGS)
CATEGORY_FLAGS = ("levels", "add_level", "retire_level", "level_descriptors")
INPUT_FLAGS = (*NUMERIC_FLAGS, *CATEGORY_FLAGS, "when")


def known(name: str, names: Sequence[T], what: str) -> T:
    if (found := cells.match(name, list(dict.fromkeys(names)))) is None:
        raise InputError(f"Unknown {what}: {name!r}. There are {cells.listing(names) or 'none'}.")
    return found


def parameter(
    name: str,
    old: Parameter | Observed | None,
    change: Change,
    sources: Collection[str],
    retired: Sequence[Level],
) -> Parameter:
    is_numeric = change.keys() & NUMERIC_FLAGS
    if change.keys() & CATEGORY_FLAGS or (isinstance(old, Categorical) and not is_numeric):
        p = _category(name, old if isinstance(old, Categorical) else None, change, retired)
    elif is_numeric or old is None or isinstance(old, Observed):
        p = _numeric(name, old if isinstance(old, Numeric | Observed) else None, change, sources)
    else:
        p = old
    if change.get("scatter") is not None and not isinstance(p, Real):
        raise InputError(f"Only a real input can have a scatter. For {name!r}, add --real.")
    return replace(p, when=change.get("when", getattr(old, "when", None)))


def _category(
    name: str, old: Categorical | None, change: Change, retired: Sequence[Level]
) -> Parameter:
    if old is None and "levels" not in change:
        raise InputError(f"Unknown category: {name!r}. To add it, give --levels {name}=A,B,C.")
    before = list(old.levels) if old else []
    levels = [_level(text, before) for text in change.get("levels", ())]
    levels = levels or [level for level in before if level not in retired]
    for level in (_level(text, before) for text in change.get("add_level", ())):
        levels += [level] * (level not in levels)
    for text in change.get("retire_level", ()):
        levels.remove(known(text, levels, f"level of {name}"))
    columns = (old.descriptors if old else None) or {}
    kept = {key: dict(zip(before, column, strict=True)) for key, column in columns.items()}
    if (table := change.get("level_descriptors")) is not None:
        spelt = [cells.match(row, levels) or row for row in table.index]
        return Categorical(name, levels, descriptors=table.set_axis(spelt))
    return Categorical(
        name, levels, descriptors=None if "level_descriptors" in change else kept or None
    )


def _level(text: str, levels: Sequence[Level]) -> Level:
    """The known level that is spelt so, or else a new one: a number, if the others are."""
    if (same := next((level for level in levels if str(level) == text), None)) is not None:
        return same
    number = cells.plain_number(text)
    if number is None or not levels or any(isinstance(level, str | bool) for level in levels):
        return text
    return int(number) if number.is_integer() else number


def _numeric(
    name: str, old: Numeric | Observed | None, change: Change, sources: Collection[str]
) -> Parameter:
    log = "log" in change or (getattr(old, "log", False) and "no_log" not in change)
    if "discrete" in change or (isinstance(old, Discrete) and not change.keys() & RANGE_FLAGS):
        if change.keys() & RANGE_FLAGS:
            raise InputError(f"{name!r} cannot both list its values and be a range.")
        values: Sequence[float] = change.get("discrete") or getattr(old, "values", ())
        low, high = change.get("range", (-math.inf, math.inf))
        kept = [v if v % 1 else int(v) for v in values if low <= v <= high]
        if change.keys() == {"range"} and len(kept) == len(values):
            raise InputError(
                f"{name!r} takes only listed values, and --range adds none. List them with "
                "--discrete, or add --step or --real."
            )
        return Discrete(name, kept, log=log)
    low, high = _ends(name, old, change, log)
    was_whole = isinstance(old, Integer) or getattr(old, "integer", False)
    # Whole numbers are often only what `init` saw in the data, so asking for a fraction lifts that.
    has_fraction = any(n % 1 for n in (low, high, change.get("step") or 0))
    has_fraction |= isinstance(old, Observed) and change.get("scatter") is not None
    is_whole = "integer" in change or (was_whole and "real" not in change and not has_fraction)
    if isinstance(old, Fidelity) or change.keys() & KNOB_FLAGS:
        resumable = change.get("resumable", getattr(old, "resumable", False))
        target = change.get("fidelity", high if resumable else getattr(old, "target", None))
        if "step" in change or target is None:
            raise InputError(f"A knob such as {name!r} needs --fidelity, and takes no --step.")
        named = [known(s, list(sources), "source") for s in change.get("fidelity_sources", ())]
        having = named or getattr(old, "sources", None)
        kind = {"log": log, "integer": is_whole, "resumable": resumable}
        return Fidelity(name, low, high, target=target, sources=having, **kind)
    step = getattr(old, "step", None)
    step = change.get("step", None if was_whole and step == 1 else step)
    if is_whole:
        return Integer(name, low, high, log=log, step=1 if step is None else step)
    scatter = change.get("scatter", getattr(old, "scatter", None))
    return Real(name, low, high, log=log, step=step, scatter=scatter)


def _ends(name: str, old: Numeric | Observed | None, change: Change, log: bool) -> Sequence[float]:
    if "range" in change:
        return change["range"]
    if old is None:
        raise InputError(
            f"{name!r} is not a numeric input. To add it, give --range {name}=LOW:HIGH."
        )
    if not isinstance(old, Observed):
        return old.low, old.high
    seen = [*old.values, *([change["fidelity"]] if "fidelity" in change else [])]
    if len(set(seen)) < 2:
        raise InputError(f"{name!r} never varies in the table. Give its --range.")
    step = change.get("step") or 0
    if step <= 0 or (old.integer and not step % 1):
        return min(seen), max(seen)
    # Steps count from the low end, and people mean multiples of the step.
    first, last = math.floor(round(min(seen) / step, 9)), math.ceil(round(max(seen) / step, 9))
    return [float(f"{count * step:.15g}") for count in (max(first, 1) if log else first, last)]
