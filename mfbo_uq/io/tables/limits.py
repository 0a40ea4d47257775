"""How large a table may be. Each limit is checked before the table is built."""

from mfbo_uq.errors import InputError

MAX_RUNS = 20_000
MAX_SIZE = {"rows": 1_000_000, "columns": 16_384, "cells": 100_000_000}


def check_size(**counts: int) -> None:
    for what, count in counts.items():
        if count > MAX_SIZE[what]:
            raise InputError(
                f"The table has over {MAX_SIZE[what]:,} {what}, the most that is supported."
            )


def too_many_runs(count: int | None = None) -> InputError:
    runs = "The table's rows" if count is None else f"{count:,} runs"
    return InputError(
        f"{runs} are more than the {MAX_RUNS:,} runs that a campaign supports. Thin out the cheap "
        "sources' rows, or give a library as the candidates too."
    )
