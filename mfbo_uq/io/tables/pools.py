"""A campaign's pool: the first one, and the one after a revision."""

import math
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mfbo_uq.errors import DataWarning, InputError
from mfbo_uq.io.tables.candidates import read_candidates
from mfbo_uq.io.tables.rows import Table, column_named
from mfbo_uq.study import Candidate, Definition, Level, Pool, Row, cells
from mfbo_uq.study.carrying import input_kinds
from mfbo_uq.study.pool import id_text
from mfbo_uq.study.specs import Categorical, Descriptors, Discrete, Integer, Parameter, Real


def read_pool(
    definition: Definition,
    table: Table | None,
    more: Table | None = None,
    old: Pool | None = None,
    fills: Mapping[str, Level] | None = None,
) -> tuple[Pool | None, list[Row]]:
    """The pool, checked, and a row for each result in a column that is named after a source.

    It holds the candidates of `table`, or else the `old` ones with these `fills`, and then `more`.
    """
    # Runs refer to rows of descriptors, so those keep their numbers.
    described = old.definition.descriptors.values() if old else ()
    kept = {
        p.name: old.descriptors[p.name] for p in described if old and p in definition.parameters
    }
    if table is not None:
        pool, results = read_candidates(table, definition, kept)
    elif old is not None:
        pool, results = _same_candidates(old, definition, fills or {}, kept), []
    elif more is not None:
        raise InputError("This campaign has no pool to add to. Give the table as candidates.")
    elif definition.id is not None or definition.descriptors:
        raise InputError("Descriptors and id describe a pool. Give its table as candidates.")
    else:
        return None, []
    newest = None
    if more is not None:
        newest, known = read_candidates(more, definition, pool.descriptors)
        pool, results = _joined(pool, newest), results + known
    if not pool.offered[definition.target].any():
        raise InputError(
            f"No candidate is open to the target source {definition.target_source!r} within the "
            f"parameters' ranges and the constraints.{_example(pool)}"
        )
    if (newest := newest if table is None else pool) is not None:
        _warn_left_out(newest)
    return pool, results


def _warn_left_out(pool: Pool) -> None:
    designs = [pool.candidates[i].design for i in np.flatnonzero(~pool.allowed)]
    beyond = sum(bool(pool.definition.outside_ranges(design)) for design in designs)
    counts = {
        "lie outside the parameters' ranges": beyond,
        "break a constraint or lie between steps": len(designs) - beyond,
    }
    if found := " and ".join(f"{n:,} candidates {what}" for what, n in counts.items() if n):
        message = f"Of {len(pool.candidates):,}, {found}. They will not be suggested."
        warnings.warn(message + _example(pool), DataWarning, stacklevel=4)


def _example(pool: Pool) -> str:
    first = np.flatnonzero(~pool.allowed)[:1]
    return "".join(f" In the first, {pool.off_offer(pool.candidates[i].design)}." for i in first)


def _same_candidates(
    old: Pool, new: Definition, fills: Mapping[str, Level], earlier: Mapping[str, np.ndarray]
) -> Pool:
    before = old.definition
    candidates, costs = _with_payers(old, new)
    if (input_kinds(before), before.id) == (input_kinds(new), new.id) and not (
        set(old.labels) & {*new.outcomes, *new.error_columns.values()}
    ):
        pool = Pool(new, candidates, costs, old.descriptors)
        pool.packed = old.packed
        return pool
    # Read back as a table, a label can become an input and an input a label.
    columns: dict[str, Any] = {"source": [c.source for c in candidates], "cost": costs}
    columns |= {name: [c.labels.get(name) for c in candidates] for name in old.labels}
    described = []
    for i, p in enumerate(before.parameters):
        values: list[Any] = [c.design[i] for c in candidates]
        if isinstance(p, Descriptors) and p.name in new.names:
            matrix = old.descriptors[p.name][[v or 0 for v in values]]
            described.append(pd.DataFrame(matrix, columns=list(p.columns)))
        elif p.name in new.names or i not in {*before.knobs, *before.descriptors}:
            columns[p.name] = values
    for name, value in fills.items():
        header = name if name in columns else cells.match(name, old.labels) or name
        given = columns.get(header, [None] * len(candidates))
        columns[header] = [value if cell is None else cell for cell in given]
    try:
        table = pd.concat([pd.DataFrame(columns, dtype=object), *described], axis=1)
        return read_candidates(table, new, earlier, results=False)[0]
    except InputError as error:
        raise InputError(
            f"The candidates no longer fit. Give them anew, or fill a new parameter. {error}"
        ) from None


def _with_payers(old: Pool, new: Definition) -> tuple[list[Candidate], list[float]]:
    """A cost with no source is the target's, so it must be tied to it before the target changes."""
    target, candidates, costs = old.definition.target_source, [], []
    for candidate, cost in zip(old.candidates, old.costs.tolist(), strict=True):
        if target == new.target_source or candidate.source is not None or math.isnan(cost):
            candidates.append(candidate)
            costs.append(cost)
        else:
            candidates += [candidate._replace(source=name) for name in new.source_names]
            costs += [cost if name == target else math.nan for name in new.source_names]
    return candidates, costs


def _joined(pool: Pool, more: Pool) -> Pool:
    """Both pools' candidates. One that is given again takes the place of the old one."""
    name = pool.definition.id

    def key(c: Candidate) -> Hashable:
        return id_text(c.labels[name]) if name else (c.design, frozenset(c.labels.items()))

    designs = {key(c): c.design for c in more.candidates}
    joined = {
        (c.source, key(c)): (c, cost)
        for part in (pool, more)
        for c, cost in zip(part.candidates, part.costs.tolist(), strict=True)
        if designs.get(key(c), c.design) == c.design
    }
    candidates, costs = zip(*joined.values(), strict=True)
    return Pool(pool.definition, candidates, costs, more.descriptors)


def widened(definition: Definition, table: pd.DataFrame | None) -> Definition:
    """With room for the table's values in the ranges and levels that were only inferred."""
    if table is None or not definition.inferred:
        return definition
    parameters = dict(zip(definition.names, definition.parameters, strict=True))
    for i, header in enumerate(table.columns):
        if (name := column_named(header, definition.names)) and name in definition.inferred:
            parameters[name] = _holding(parameters[name], table.iloc[:, i].dropna().unique())
    return replace(definition, parameters=list(parameters.values()))


def _holding(p: Parameter, values: Any) -> Parameter:
    if isinstance(p, Categorical) and p.descriptors is None:
        for value in (value for value in values if not cells.is_missing(value)):
            if cells.match(value, p.levels) is None:
                p = replace(p, levels=[*p.levels, cells.plain(value)])
    if not isinstance(p, Real | Integer | Discrete):
        return p
    least = math.ulp(0) if p.log else -cells.MAX_MAGNITUDE  # Any other is refused, with its row.
    read = (number for number in map(cells.as_number, values) if number is not None)
    numbers = [number for number in read if least <= number <= cells.MAX_MAGNITUDE]
    if isinstance(p, Discrete):
        return replace(p, values=sorted({*p.values, *(v if v % 1 else int(v) for v in numbers)}))
    if isinstance(p, Integer) and p.step == 1 and any(number % 1 for number in numbers):
        p = Real(p.name, p.low, p.high, log=p.log, when=p.when)
    low, high = min([p.low, *numbers]), max([p.high, *numbers])
    if p.step:  # Steps count from the low end.
        low = float(f"{p.low - p.step * math.floor((p.low - low) / p.step + 1e-9):.15g}")
        high = math.ceil(high) if isinstance(p, Integer) else high
    return replace(p, low=low, high=high)
