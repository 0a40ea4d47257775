"""What each column of a table is. That is settled once, before any cell is parsed."""

import re
from collections.abc import Collection, Sequence
from itertools import chain

from mfbo_uq.errors import InputError
from mfbo_uq.io.tables.rows import Record, Table, column_named, records
from mfbo_uq.study import Definition, Pool, Run, Study, cells, fold

# As in T (C), T [K], T/K, T in K, T °C or T_C.
_UNIT = re.compile(
    r"[ _]*([(\[].*[)\]]|[/,°%].*)$| in \S+$"
    r"|[ _](deg_?)?(c|k|f|s|sec|min|h|hrs?|[kcmuμn]?[mgl]|m?mol|[kmg]?pa|m?bar|rpm|eq|equiv|pct)$"
)


def named_records(
    table: Table,
    definition: Definition,
    labels: Sequence[str] = (),
    *,
    descriptors: bool = True,
    are_runs: bool = False,
) -> list[Record]:
    """The rows under the campaign's spelling of each column, or that of earlier `labels`.

    The descriptors' columns are only read if they are wanted, and no id stands for them. Rows that
    `are_runs` count towards the limit on those.
    """
    wide = definition.descriptor_columns
    unread = set() if descriptors and definition.id is None else wide
    places, listed = records(table, unread, are_runs=are_runs)
    spellings, names = list(dict.fromkeys([*definition.columns, *definition.blocks, *labels])), {}
    for header in dict.fromkeys(chain.from_iterable(listed)):
        name = str(header).strip()
        if name not in wide and not _is_other_id(name):
            name = column_named(header, spellings) or name
        names[header] = name
    found = []
    for place, row in zip(places, listed, strict=True):
        found.append(record := Record(f"Row {place}", {names[k]: v for k, v in row.items()}))
        if len(record.columns) < len(row):
            twice = max(record.columns, key=[names[header] for header in row].count)
            raise record.error(twice, "two columns have this name. Remove or rename one")
    drop(found, unread.intersection(names.values()))
    return found


def columns_of(rows: Sequence[Record]) -> list[str]:
    return list(dict.fromkeys(chain.from_iterable(row.columns for row in rows)))


def drop(rows: Sequence[Record], names: Collection[str]) -> None:
    for name in names:
        for row in rows:
            row.columns.pop(name, None)


def explain_columns(definition: Definition) -> list[str]:
    """What `ask(explain=True)` adds to its table."""
    kinds = ("mean", "std", "lower", "upper")
    predicted = [f"{name}_{kind}" for name in definition.outcomes for kind in kinds]
    return [*predicted, "chance_feasible", "chance_of_failure", "why"]


def drop_explanations(rows: Sequence[Record], definition: Definition) -> None:
    """Forget what `ask` explained. A lone `why`, or a mean and its `_std`, is the user's own."""
    found = set(explain_columns(definition)).intersection(columns_of(rows))
    if len(found) > 1 and not all(name.endswith(("_mean", "_std")) for name in found):
        drop(rows, found)


def _is_other_id(header: str) -> bool:
    return fold(header) != "run_id" and column_named(header, ["run_id"]) is not None


def settle_ids(rows: Sequence[Record], study: Study, *, overwrite: bool) -> str | None:
    """Take a column like `Run ID` for `run_id`, unless it counts the user's own runs.

    It may if every row spells out a design, and none is like its run's. Returns any doubt.
    """
    columns = columns_of(rows)
    header = next((c for c in columns if _is_other_id(c) and c not in study.labels), None)
    if header is None or "run_id" in columns:
        return None
    doubt, numbered = None, [row for row in rows if row.has(header)]
    by_id = {float(run.run_id): run for run in study.runs}
    named = [by_id.get(cells.as_number(row.columns[header]) or 0) for row in numbered]
    if numbered and all(map(_is_unlike, numbered, named, [study.definition] * len(named))):
        if not all(run and (run.status == "pending" or overwrite) for run in named):
            return f"{header!r} does not name this campaign's runs, so it is a label"
        doubt = (
            f"{header!r} was taken for run_id, though the designs differ from those runs'. For "
            "numbers of your own, use another column name"
        )
    for row in rows:
        row.columns["run_id"] = row.columns.pop(header, None)
    return doubt


def _is_unlike(row: Record, run: Run | None, definition: Definition) -> bool:
    """Whether the row spells out a design, or an id, that is not the run's."""
    if definition.id is not None and row.has(definition.id):
        recorded = {definition.id: run and run.labels.get(definition.id, "")}
    else:
        recorded = {
            name: run and run.design[i]
            for i, name in enumerate(definition.names)
            if i not in definition.knobs and name not in definition.optional
        }
    is_alike = run and all(_alike(row.columns.get(k), v) for k, v in recorded.items())
    return all(map(row.has, recorded)) and not is_alike


def _alike(told: object, recorded: object) -> bool:
    number = cells.as_number(told)
    if number is not None and isinstance(recorded, float):
        return abs(number) <= cells.MAX_MAGNITUDE and cells.is_rounding(number, recorded)
    return cells.match(told, [recorded]) is not None


def refuse_renamed(rows: Sequence[Record], definition: Definition, pool: Pool | None) -> None:
    """An input's name with a unit is no label, unless the input has a column of its own too."""
    theirs = {*definition.known_columns, *(pool.labels if pool else ())}
    inputs = {_UNIT.sub("", fold(name)) or name: name for name in definition.names}
    inputs |= {fold(name): name for name in definition.names}
    for header in (header for header in columns_of(rows) if header not in theirs):
        name = inputs.get(_UNIT.sub("", fold(header))) or inputs.get(fold(header))
        if name and any(name not in row.columns and row.has(header) for row in rows):
            raise InputError(
                f"The column {header!r} looks like the input {name!r}, which has no column. If it "
                f"is that input, name it {name!r}, and give it in the campaign's unit. If it is "
                f"something else, rename it or add a column {name!r}."
            )
