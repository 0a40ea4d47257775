"""A sheet with a column for each source, as one row for each result."""

import warnings
from collections.abc import Iterator, Mapping, Sequence

from mfbo_uq.errors import DataWarning, InputError
from mfbo_uq.io.tables.headers import columns_of, drop
from mfbo_uq.io.tables.rows import Record, looks_numeric, source_column
from mfbo_uq.study import Definition, Study, cells

Tiers = dict[str, dict[str, str]]  # By source and by what it holds, the column's header.


def holds_results(values: Sequence[object]) -> bool:
    """A column of nothing but words, such as a `lab` that names laboratories, does not."""
    filled = [value for value in values if not cells.is_missing(value)]
    return not filled or any(
        looks_numeric(v) or cells.split_sign(v)[0] or cells.says_failed(v) or isinstance(v, Mapping)
        for v in filled
    )


def pool_results(rows: Sequence[Record], definition: Definition) -> list[tuple[int, Record]]:
    """Take the results out of a pool's table, each with the place of its row."""
    headers = _headers(rows, definition)
    tiers = _tiers(headers, definition)
    # A sheet with a source column is a table of results too, and is told as one.
    if tiers and not any(row.has("source") for row in rows):
        for name in _filled(rows, definition.measured):
            if header := tiers.get(definition.target_source, {}).get(name):
                raise InputError(
                    f"Both {name!r} and {header!r} could hold the results. Remove one."
                )
            message = f"The candidates' {name!r} names no source, so it was not recorded."
            warnings.warn(f"{message} {_name_it(name, definition)}", DataWarning, stacklevel=5)
    results = list(_results(rows, tiers, definition))
    drop(rows, headers)
    return results


def one_result_each(rows: list[Record], study: Study) -> list[Record]:
    """The rows as they are, or one for each result if the table has a column for each source."""
    definition, pool = study.definition, study.pool
    headers, own = _headers(rows, definition), _filled(rows, definition.measured)
    new = [header for header in headers if pool is None or header not in pool.labels]
    is_long = any("source" in row.columns or row.has("run_id") for row in rows)
    is_single = len(definition.sources) == 1
    if is_long or (is_single and not headers) or (own and (is_single or not new)):
        for header in new[:1]:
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
    # In the pool's own sheet, a cost is the candidate's.
    if pool is not None and (pool.costs >= 0).any():
        drop(rows, ["cost"])
    others = ["status", *definition.error_columns.values(), "cost"] if len(tiers) > 1 else []
    for name in [*own, *_filled(rows, others)]:
        raise InputError(
            f"The table has a column for each source, such as {next(iter(headers))!r}, so it is "
            f"not clear whose {name!r} is. {_name_it(name, definition)}"
        )
    results = list(_results(rows, tiers, definition))
    drop(rows, headers)
    return [Record(r.place, rows[i].columns | r.columns, r.headers) for i, r in results]


def _results(
    rows: Sequence[Record], tiers: Tiers, definition: Definition
) -> Iterator[tuple[int, Record]]:
    """Source by source, so that a file can keep each one's known values as a block."""
    for source, headers in tiers.items():
        blanks = {**dict.fromkeys(definition.measured), "source": source}
        telltale = [h for name, h in headers.items() if name in (*definition.measured, "status")]
        for i, row in enumerate(rows):
            if any(map(row.has_number, telltale)):
                told = {name: row.columns.get(header) for name, header in headers.items()}
                yield i, Record(row.place, blanks | told, headers)


def _headers(rows: Sequence[Record], definition: Definition) -> dict[str, tuple[str, str]]:
    """By header, the source of each column that has one, and what the column holds."""
    return {
        name: found
        for name in columns_of(rows)
        if name not in definition.known_columns
        and (found := source_column(name, definition.source_names, definition.reported))
        and (":" in name or holds_results([row.columns.get(name) for row in rows]))
    }


def _tiers(headers: Mapping[str, tuple[str, str]], definition: Definition) -> Tiers:
    tiers: Tiers = {}
    for header, (source, name) in headers.items():
        if not name and len(definition.sought) > 1:
            raise InputError(
                f"The column {header!r} could hold any of {cells.listing(definition.sought)}. "
                f"Name it like {f'{source}:{definition.sought[0]}'!r}."
            )
        name = name or definition.sought[0]
        if (other := tiers.setdefault(source, {}).setdefault(name, header)) != header:
            raise InputError(f"Both {other!r} and {header!r} hold {source}'s {name}. Remove one.")
    return tiers


def _filled(rows: Sequence[Record], names: Sequence[str]) -> list[str]:
    return [name for name in names if any(row.has_number(name) for row in rows)]


def _name_it(name: str, definition: Definition) -> str:
    return f"Name it after its source, as in {f'{definition.target_source}:{name}'!r}."
