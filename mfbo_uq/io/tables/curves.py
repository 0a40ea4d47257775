"""A curve as one row: from a dict by the knob's value, or from several rows with one run_id."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from mfbo_uq.errors import InputError
from mfbo_uq.io.tables.limits import MAX_READINGS
from mfbo_uq.io.tables.rows import Record
from mfbo_uq.study import Definition, cells, fold
from mfbo_uq.study.specs import Fidelity, Outcome

EARLIER_ID = "earlier id"  # The label that keeps the run ids of a new campaign's data.
_DIVERGED = ("nan", "inf", "infinity")
_TOO_LONG = f"a curve may have up to {MAX_READINGS:,} readings. Thin it out"
Readings = dict[float, dict[str, float]]  # By setting and outcome. NaN where the run diverged.


def gathered(records: Sequence[Record], definition: Definition) -> list[Record]:
    """Each curve becomes the row of its last reading, which holds the others as `curve`."""
    if definition.resumable is None:
        return list(records)
    knob, groups = definition.knobs[definition.resumable], dict[Hashable, list[Record]]()
    for i, record in enumerate(records):
        name = next(filter(record.has, ("run_id", EARLIER_ID)), None)
        cell = record.columns.get(name or "")
        key = (name, cells.as_number(cell) or str(cell)) if name else i
        groups.setdefault(key, []).append(record)
    found = []
    for group in groups.values():
        has_dict = any(_dicts(record, definition) for record in group)
        settings = {cells.as_number(record.columns.get(knob.name)) for record in group}
        found += [_joined(group, definition, knob)] if has_dict or len(settings) > 1 else group
    return found


def _dicts(record: Record, definition: Definition) -> list[str]:
    return [name for name in definition.measured if isinstance(record.columns.get(name), Mapping)]


def _joined(group: Sequence[Record], definition: Definition, knob: Fidelity) -> Record:
    """The last reading's other cells, such as its cost, count for the whole run."""
    readings: Readings = {}
    reached = [0.0] * len(group)
    for i, record in enumerate(group):
        for setting, name, value in _readings(record, definition, knob):
            before = readings.setdefault(setting, {}).setdefault(name, value)
            if repr(before) != repr(value):
                raise record.error(name, f"there are two readings at {knob.name} = {setting:g}")
            reached[i] = max(reached[i], setting)
        if len(readings) > MAX_READINGS:
            raise record.error(knob.name, _TOO_LONG)
    ordered = [group[i] for i in sorted(range(len(group)), key=reached.__getitem__)]
    columns: dict[str, Any] = {}
    for record in ordered:
        for name in (n for n in ("source", *definition.names) if n != knob.name and record.has(n)):
            cell, first = record.columns[name], columns.get(name)
            if not cells.is_blank(first) and cell != first and cells.match(cell, [first]) is None:
                raise record.error(name, "the rows of one curve differ here. Make them alike")
        columns |= {k: v for k, v in record.columns.items() if record.has(k) or k not in columns}
    joined = Record(ordered[-1].place, columns, ordered[-1].headers)
    if not readings:  # A sheet that is still to be filled in.
        columns.pop(knob.name, None)
        return joined
    settings = sorted(readings)
    columns |= {n: readings[settings[-1]].get(n) for n in definition.measured if n in columns}
    columns[knob.name], joined.curve = settings[-1], {}
    for name in definition.measured:
        pairs = ((setting, readings[setting].get(name, math.nan)) for setting in settings[:-1])
        if finite := tuple(pair for pair in pairs if math.isfinite(pair[1])):
            joined.curve[name] = finite
    if diverged := [s for s in settings if any(map(math.isnan, readings[s].values()))]:
        if not joined.has("status") or joined.read("status", cells.status) != "excluded":
            columns["status"] = "failed"
        if not joined.has("note"):
            columns["note"] = f"It diverged at {knob.name} = {diverged[0]:g}."
    elif not joined.has("status"):
        columns["status"] = "completed"
    return joined


def _readings(
    record: Record, definition: Definition, knob: Fidelity
) -> Iterator[tuple[float, str, float]]:
    """A row's readings as setting, outcome and value. A number beside a dict is of its end."""
    curves = {
        name: record.read(name, partial(_curve, knob, definition.outcome(name)))
        for name in _dicts(record, definition)
    }
    for name, pairs in curves.items():
        yield from ((setting, name, value) for setting, value in pairs)
    plain = {n: record.columns.get(n) for n in definition.measured if n not in curves}
    # A DataFrame has NaN for a blank too, so it means divergence only in a row with no number.
    is_bare = not curves and not any(map(record.has_number, plain))
    for name, cell in plain.items():
        if record.has_number(name) or (_diverges(cell) and (is_bare or record.has(name))):
            ends = [setting for pairs in curves.values() for setting, _ in pairs]
            setting = max(ends) if ends else record.read(knob.name, partial(_setting, knob))
            yield setting, name, record.read(name, partial(_value, definition.outcome(name)))


def _curve(knob: Fidelity, outcome: Outcome, told: Mapping[Any, Any]) -> list[tuple[float, float]]:
    if len(told) > MAX_READINGS:
        raise InputError(_TOO_LONG)
    if pairs := [(_setting(knob, k), _value(outcome, v)) for k, v in told.items() if v is not None]:
        return pairs
    raise InputError("the curve is empty. Give a reading, or set the status to failed")


def _setting(knob: Fidelity, cell: Any) -> float:
    if not knob.holds(number := cells.number(cell)) and not cells.same_number(number, knob.target):
        raise InputError(
            f"a reading at {number:g} is outside the range of {knob.name}, {knob.low:g} to "
            f"{knob.high:g}"
        )
    setting: Any = cells.parameter_value(knob, number)
    return setting


def _diverges(cell: Any) -> bool:
    if (number := cells.as_number(cell)) is None:
        return isinstance(cell, str) and fold(cell).lstrip("+-") in _DIVERGED
    return not abs(number) <= cells.MAX_MAGNITUDE


def _value(outcome: Outcome, cell: Any) -> float:
    if _diverges(cell):
        return math.nan
    outcome.check(number := cells.number(cell))
    return number
