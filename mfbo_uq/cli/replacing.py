"""A file may be written over only if nothing in it would be lost."""

import copy
import warnings
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mfbo_uq.campaign import Campaign
from mfbo_uq.errors import InputError
from mfbo_uq.io.sheets.contents import other_contents
from mfbo_uq.io.sheets.expected import Expected
from mfbo_uq.io.sheets.reading import read_sheet
from mfbo_uq.io.sheets.workbooks import is_workbook
from mfbo_uq.io.sheets.writing import check_format, is_stream
from mfbo_uq.io.tables.headers import explain_columns
from mfbo_uq.io.tables.rows import column_named, source_column
from mfbo_uq.study import Run
from mfbo_uq.study.cells import as_number, listing


def check_told(path: Path | None, campaign: Campaign) -> None:
    """Refuse a file of runs that holds anything of which the campaign has no record."""
    _check(path, campaign, lambda table: _is_told(table, campaign))


def check_computed(
    path: Path | None, campaign: Campaign, computed: Sequence[str], designs: pd.DataFrame
) -> None:
    """Refuse any file but earlier output, in which nothing was typed that `designs` lacks.

    Earlier output is known by the first of the `computed` columns.
    """
    definition = campaign._study.definition
    replaceable = [*computed, *explain_columns(definition), *definition.names, definition.id]

    def values(column: "pd.Series[Any]") -> set[object]:
        return {str(v) if (n := as_number(v)) is None else n for v in column.dropna()}

    def is_prediction(table: pd.DataFrame) -> bool:
        return replaceable[0] in table and all(
            name in replaceable or values(column) <= values(designs.get(name, column[:0]))
            for name, column in table.items()
        )

    _check(path, campaign, is_prediction)


def _check(path: Path | None, campaign: Campaign, is_known: Callable[[pd.DataFrame], bool]) -> None:
    if path is None:
        return
    check_format(path)
    if is_stream(path) or not path.exists() or not path.stat().st_size:
        return
    try:
        table, _, left_out = read_sheet(
            path, Expected.by(campaign._study.definition, campaign._study.runs)
        )
        known = is_known(table)
    except InputError:
        known, left_out = False, []
    if not known:
        raise InputError(
            f"{path} holds something that the campaign has not been told. Tell it, delete it or "
            "choose another name."
        )
    if is_workbook(content := path.read_bytes()):
        left_out += other_contents(content) + ["its format"] * (path.suffix.lower() != ".xlsx")
    if left_out:
        raise InputError(
            f"Writing over {path} would lose {listing(left_out, 3)}. Choose another name."
        )


def _is_told(table: pd.DataFrame, campaign: Campaign) -> bool:
    ids = [name for name in table.columns if column_named(name, ["run_id"])]
    if table.empty:
        return bool(ids)
    definition = campaign._study.definition
    if not ids and any(
        source_column(str(name), definition.source_names, definition.reported) for name in table
    ):
        return False  # A row with no result would leave no trace.
    trial, before = copy.copy(campaign), campaign._study.runs
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trial.tell(table, replicates=True)
    # Rows with no id were added anew. Each must have a twin, its labels and note included.
    added = trial._study.runs[len(before) :]
    with_id = table[ids].notna().any(axis=1).sum()
    twins: dict[Hashable, list[Run]] = {}
    for run in before:
        twins.setdefault((run.source, run.design, run.status), []).append(run)
    return (
        trial._study.runs[: len(before)] == before
        and len(added) >= len(table) - with_id
        and all(
            any(_covers(twin, run) for twin in twins.get((run.source, run.design, run.status), []))
            for run in added
        )
    )


def _covers(recorded: Run, told: Run) -> bool:
    return (
        told.outcomes.items() <= recorded.outcomes.items()
        and told.censored == recorded.censored
        and told.errors.items() <= recorded.errors.items()
        and told.curve.items() <= recorded.curve.items()
        and told.labels.items() <= recorded.labels.items()
        and told.note in ("", recorded.note)
        and told.cost == recorded.cost
    )
