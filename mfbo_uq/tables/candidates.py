"""A user's table as a pool of candidates."""

import warnings

from mfbo_uq.errors import DataWarning, InputError
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import Candidate, Pool
from mfbo_uq.tables.rows import Table, read_rows


def read_pool(table: Table, definition: Definition) -> Pool:
    """Outcome columns, and reserved ones but `source`, say nothing of a candidate."""
    unique = {}
    for row in read_rows(table, definition):
        source = row.source(definition) if row.has("source") else None
        candidate = Candidate(source, row.design(definition), row.labels)
        unique[source, candidate.design, tuple(row.labels.items())] = candidate
    pool = Pool(definition, list(unique.values()))
    if not pool.offered[definition.target].any():
        raise InputError(
            f"No candidate is open to the target source {definition.target_source!r} within "
            "the parameters' ranges and the linear constraints."
        )
    if left_out := sum(bool(definition.outside_ranges(c.design)) for c in pool.candidates):
        message = (
            f"{left_out} candidates lie outside the parameters' ranges and will not be suggested."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    return pool
