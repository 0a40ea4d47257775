"""A sheet with a column for each source, as one row for each result."""

import warnings
from collections.abc import Sequence

from mfbo_uq.errors import DataWarning, InputError
from mfbo_uq.io.tables.results import says_failed
from mfbo_uq.io.tables.rows import Row, looks_numeric, source_column
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import Pool

Tiers = dict[str, dict[str, str]]  # By source and by what it holds, the column's header.


def holds_results(values: Sequence[object]) -> bool:
    """A column of nothing but words, such as a `lab` that names laboratories, does not."""
    filled = [value for value in values if not cells.is_missing(value)]
    return not filled or any(
        looks_numeric(v) or cells.split_sign(v)[0] or says_failed(v) for v in filled
    )


def pool_tiers(rows: Sequence[Row], definition: Definition) -> Tiers:
    """The columns of a pool that hold results. Any others like them become labels."""
    tiers = _tiers(_headers(rows), definition)
    for name in _filled(rows, definition.measured) if tiers else ():
        if any(row.has("source") for row in rows):
            continue  # Such a sheet is a table of results too, and is told as one.
        if header := tiers.get(definition.target_source, {}).get(name):
            raise InputError(f"Both {name!r} and {header!r} could hold the results. Remove one.")
        message = f"The candidates' {name!r} names no source, so it was not recorded."
        warnings.warn(f"{message} {_name_it(name, definition)}", DataWarning, stacklevel=6)
    return tiers


def told_rows(rows: list[Row], definition: Definition, pool: Pool | None) -> list[Row]:
    """The rows as they are, or one for each result if the table has a column for each source."""
    headers = _headers(rows)
    is_long = any("source" in row.values or row.has("run_id") for row in rows)
    if not headers and (is_long or len(definition.sources) == 1):
        return rows
    own = _filled(rows, definition.measured)
    labels = set(pool.labels if pool else ())
    if is_long or (own and (len(definition.sources) == 1 or labels.issuperset(headers))):
        _as_labels(rows, headers)
        for header in [header for header in headers if header not in labels][:1]:
            warnings.warn(
                f"The column {header!r} was kept as a label. It holds a source's results only in "
                f"a table with no source, run_id or {definition.measured[0]} column.",
                DataWarning,
                stacklevel=4,
            )
        return rows
    for name in _filled(rows, [n for n in definition.names if n in definition.source_names]):
        raise InputError(
            f"The column {name!r} could be the input or the source of that name. Give a source "
            "column, and a row for each result."
        )
    if not (tiers := _tiers(headers, definition)):
        return rows
    shared = ["note"]
    # In the pool's own sheet, a cost is the candidate's.
    is_priced = pool is not None and bool((pool.costs >= 0).any())
    others = ["status", *definition.error_columns.values(), *["cost"] * (not is_priced)]
    for name in [*own, *_filled(rows, others)]:
        if name in own or len(tiers) > 1:
            raise InputError(
                f"The table has a column for each source, such as {headers[0]!r}, so it is not "
                f"clear whose {name!r} is. {_name_it(name, definition)}"
            )
        shared.append(name)
    unshared = {*definition.outcomes, *others, "cost", "run_id"}.difference(shared)
    for row in rows:
        row.values = {k: v for k, v in row.values.items() if k not in unshared}
    return by_result(rows, tiers, definition)


def by_result(rows: Sequence[Row], tiers: Tiers, definition: Definition) -> list[Row]:
    """Source by source, so that a file can keep each one's known values as a block."""
    found = []
    for source, headers in tiers.items():
        blanks = {**dict.fromkeys(definition.measured), "source": source}
        telltale = [h for name, h in headers.items() if name in (*definition.measured, "status")]
        for row in rows:
            if not all(cells.is_missing(row.tiers.get(header)) for header in telltale):
                told = {name: row.tiers.get(header) for name, header in headers.items()}
                values = row.values | blanks | told
                found.append(Row(row.place, values, row.labels, headers=headers, design=row.design))
    return found


def _headers(rows: Sequence[Row]) -> list[str]:
    headers = list(dict.fromkeys(header for row in rows for header in row.tiers))
    wordy = [
        header
        for header in headers
        if ":" not in header and not holds_results([row.tiers.get(header) for row in rows])
    ]
    _as_labels(rows, wordy)
    return [header for header in headers if header not in wordy]


def _as_labels(rows: Sequence[Row], headers: Sequence[str]) -> None:
    for header in headers:
        for row in rows:
            if not cells.is_blank(value := row.tiers.pop(header, None)):
                row.labels[header] = cells.plain(value)


def _tiers(headers: Sequence[str], definition: Definition) -> Tiers:
    tiers: Tiers = {}
    for header in headers:
        found = source_column(header, definition.source_names, definition.reported)
        assert found is not None
        source, name = found
        if not name and len(definition.sought) > 1:
            raise InputError(
                f"The column {header!r} could hold any of {cells.listing(definition.sought)}. "
                f"Name it like {f'{source}:{definition.sought[0]}'!r}."
            )
        name = name or definition.sought[0]
        if (other := tiers.setdefault(source, {}).setdefault(name, header)) != header:
            raise InputError(f"Both {other!r} and {header!r} hold {source}'s {name}. Remove one.")
    return tiers


def _filled(rows: Sequence[Row], names: Sequence[str]) -> list[str]:
    return [n for n in names if not all(cells.is_missing(row.values.get(n)) for row in rows)]


def _name_it(name: str, definition: Definition) -> str:
    return f"Name it after its source, as in {f'{definition.target_source}:{name}'!r}."
