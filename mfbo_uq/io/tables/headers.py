"""Columns of a table of results that are not what they seem."""

import re
from collections.abc import Collection, Sequence
from difflib import SequenceMatcher
from functools import lru_cache

from mfbo_uq.errors import InputError
from mfbo_uq.io.tables.rows import Row
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Categorical, Descriptors, Level, Parameter, fold

_UNITS = re.compile(r"\s*([(\[].*[)\]]|[/,].*)$")


def explain_columns(definition: Definition) -> list[str]:
    """What `ask(explain=True)` adds to its table."""
    kinds = ("mean", "std", "lower", "upper")
    predicted = [f"{name}_{kind}" for name in definition.outcomes for kind in kinds]
    return [*predicted, "chance_feasible", "why"]


def drop_explanations(rows: Sequence[Row], definition: Definition) -> None:
    """Forget what `ask` explained. A lone `why`, or a mean and its `_std`, is the user's own."""
    names = set(explain_columns(definition))
    for row in rows:
        found = names.intersection(row.labels)
        if len(found) > 1 and not all(name.endswith(("_mean", "_std")) for name in found):
            for name in found:
                del row.labels[name]


def unlike_runs(
    rows: Sequence[Row], definition: Definition, runs: Sequence[Run]
) -> list[Run | None]:
    """The runs that a column like `Run ID` names, if it may just count the user's own runs.

    It may if every row spells out a design, and none is like its run's. None is an unknown id.
    """
    numbered = [row for row in rows if row.has("run_id")]
    if not numbered or numbered[0].id_header is None:
        return []
    inputs = [
        i
        for i, name in enumerate(definition.names)
        if i not in definition.knobs and name not in definition.optional
    ]
    named: list[Run | None] = []
    for row in numbered:
        by_id = definition.id is not None and row.has(definition.id)
        if not by_id and not all(row.has(definition.names[i]) for i in inputs):
            return []
        run_id = cells.as_number(row.values["run_id"])
        if run_id is None or run_id % 1 or not 1 <= run_id <= len(runs):
            named.append(None)
            continue
        named.append(run := runs[int(run_id) - 1])
        if definition.id is not None and by_id:
            pairs = [(row.values[definition.id], run.labels.get(definition.id, ""))]
        else:
            pairs = [(row.values[definition.names[i]], run.design[i]) for i in inputs]
        if all(_alike(told, recorded) for told, recorded in pairs):
            return []
    return named


def _alike(told: object, recorded: Level) -> bool:
    number = cells.as_number(told)
    if number is not None and isinstance(recorded, float):
        return abs(number) <= cells.MAX_MAGNITUDE and cells.is_rounding(number, recorded)
    return cells.match(told, [recorded]) is not None


def renamed_input(
    row: Row, run: Run, definition: Definition, own: Collection[str], *, is_table: bool
) -> tuple[str, str] | None:
    """An input that the row lacks, and the label that seems to hold another value of it.

    `own` are the labels that are known to be something else. A program's single result may hold
    any extras, so there only the input's very name counts, with or without a unit.
    """
    labels = {name: value for name, value in row.labels.items() if name not in own}
    if not labels:
        return None
    lacked = [i for i, name in enumerate(definition.names) if name not in row.values]
    lists_inputs = len(lacked) < len(definition.names)
    for i in (i for i in lacked if run.design[i] is not None):
        p = definition.parameters[i]
        # A knob is often left out on purpose, so the other inputs are no evidence for it.
        expected = lists_inputs and i not in definition.knobs
        for label, value in labels.items():
            same, similar = _resemblance(p.name, label)
            suspect = same or (is_table and (similar or expected) and _could_be(p, value))
            if suspect and not _alike(value, run.design[i]):
                return p.name, label
    return None


@lru_cache(maxsize=4096)
def _resemblance(name: str, label: str) -> tuple[bool, bool]:
    """Whether two headers are the same but for a unit, and whether they are similar."""
    short, long = sorted((_UNITS.sub("", fold(text)) for text in (name, label)), key=len)
    similar = long.startswith(short) or SequenceMatcher(None, short, long).ratio() > 0.75
    return short == long, similar


def _could_be(p: Parameter, value: Level) -> bool:
    if isinstance(p, Descriptors):
        return False
    try:
        read = cells.parameter_value(p, value)
    except InputError:
        return False
    return isinstance(p, Categorical) or p.low <= float(read) <= p.high
