"""How large a table may be. Each limit is checked before the table is built."""

from mfbo_uq.errors import InputError
from mfbo_uq.study import Study

MAX_RUNS = 20_000
MAX_READINGS = 10_000  # Of one run.
MAX_SIZE = {"rows": 1_000_000, "columns": 16_384, "cells": 100_000_000}


def check_size(**counts: int) -> None:
    for what, count in counts.items():
        if count > MAX_SIZE[what]:
            raise InputError(
                f"The table has over {MAX_SIZE[what]:,} {what}, the most that is supported."
            )


def room(study: Study) -> int:
    """How many more runs fit. Known cheap values of a pool's candidates take no room."""
    runs, pool, target = study.runs, study.pool, study.definition.target_source
    listed = zip(runs, pool.identities_of(runs).tolist(), strict=True) if pool else ()
    known = sum(i >= 0 and run.origin == "outside" and run.source != target for run, i in listed)
    return MAX_RUNS - len(runs) + known


def too_many_runs(count: int | None = None) -> InputError:
    runs = "The table's rows" if count is None else f"{count:,} runs"
    return InputError(
        f"{runs} are more than the {MAX_RUNS:,} runs that a campaign supports. Thin out the cheap "
        "sources' rows, or give a library as the candidates too."
    )
