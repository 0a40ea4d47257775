"""The tables that commands read and write. It loads pandas, so they import it late."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import click
import pandas as pd

from mfbo_uq.campaign import Campaign
from mfbo_uq.cli.options import say
from mfbo_uq.cli.replacing import check_computed
from mfbo_uq.errors import InputError, RowError
from mfbo_uq.io.sheets.expected import Expected
from mfbo_uq.io.sheets.reading import Dialect, read_table
from mfbo_uq.io.sheets.writing import as_csv, write_table
from mfbo_uq.io.store.storage import read_bytes, replace_file
from mfbo_uq.io.tables.frames import rounded
from mfbo_uq.io.tables.headers import explain_columns
from mfbo_uq.io.tables.rows import column_named
from mfbo_uq.progress import progress
from mfbo_uq.study import Definition, cells


def read_for(
    campaign: Campaign, file: Path, dialect: Dialect | None = None, *, are_runs: bool = False
) -> pd.DataFrame:
    study = campaign._study
    expected = Expected.by(study.definition, study.runs)
    are_runs = are_runs and study.definition.resumable is None  # Else a row may be a reading.
    if are_runs and study.pool is None:  # Known cheap values of candidates take no room.
        expected = replace(expected, runs="rows")
    elif are_runs and len(study.definition.sources) == 1:
        expected = replace(expected, runs="results")
    return read_table(file, expected, dialect)


def tell_table(campaign: Campaign, file: Path, table: pd.DataFrame, **flags: bool) -> None:
    with cells.about(file, " Nothing was changed."):
        campaign.tell(table, **flags)
    remember_units(campaign, table)


def remember_units(campaign: Campaign, *tables: pd.DataFrame) -> None:
    """So that later files are read in the units and on the scale of these."""
    expected = Expected.by(campaign._study.definition)
    for table in tables:
        units, known = expected.units_of(table), campaign._study.definition.units
        if units.keys() - known.keys():
            campaign._note(units={**units, **known})


def emit(table: pd.DataFrame, output: Path | None) -> None:
    if output is None:
        click.echo(as_csv(table), nl=False, color=True)
    else:
        write_table(table, output)


@contextmanager
def saved_first(campaign: Campaign, path: Path) -> Iterator[None]:
    """No suggestion goes out before it is on record, and none stays there that did not go out."""
    before = read_bytes(path)
    campaign.save(path)
    try:
        yield
    except (OSError, InputError):
        try:
            replace_file(path.resolve(), before)
        except OSError:
            say(f"The runs are on record all the same: mfbo-uq runs {path} --pending lists them.")
        raise


def with_room_for_results(asked: pd.DataFrame, definition: Definition) -> pd.DataFrame:
    explaining = explain_columns(definition) if "why" in asked else []
    last = [name for name in asked.columns if name in explaining]
    room = [*definition.measured, *definition.error_columns.values()]
    first = [*asked.columns.drop(last), *room]
    return asked.reindex(columns=first).join(rounded(asked[last], definition.outcomes))


def print_with(
    compute: Callable[[pd.DataFrame], pd.DataFrame],
    campaign: Campaign,
    designs: Path,
    dialect: Dialect,
    output: Path | None,
) -> None:
    table = read_for(campaign, designs, dialect)
    with cells.about(designs, only=RowError), progress("Predicting"):
        computed = compute(table)
    own = table.drop(columns=computed.columns, errors="ignore")
    shown = _as_given(own, campaign._study.definition)
    check_computed(output, campaign, list(computed.columns), shown)
    emit(shown.join(computed), output)


def _as_given(table: pd.DataFrame, definition: Definition) -> pd.DataFrame:
    """The user's columns, with numbers as numbers, and no descriptors if an id stands for them."""
    if definition.id is not None:
        wide = [column for p in definition.descriptors.values() for column in p.columns]
        table = table.drop(columns=wide, errors="ignore")
    numeric = [*(p.name for p in definition.numeric.values()), *definition.outcomes]

    def plain(cell: object) -> object:
        number = cells.as_number(cell)
        return cell if number is None else int(number) if number.is_integer() else number

    names = [name for name in table.columns if column_named(name, definition.columns) in numeric]
    return table.assign(
        **{name: pd.Series(map(plain, table[name]), table.index, object) for name in names}
    )
