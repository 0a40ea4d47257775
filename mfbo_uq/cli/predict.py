"""`predict`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from mfbo_uq.cli import options
from mfbo_uq.cli.exchange import emit, read_for
from mfbo_uq.cli.progress import progress
from mfbo_uq.errors import InputError, RowError

if TYPE_CHECKING:
    import pandas as pd

    from mfbo_uq.io.sheets.reading import Dialect
    from mfbo_uq.study.definition import Definition


@click.command()
@options.campaign
@click.argument("designs", type=options.FILE)
@click.option("--source", help="Predict what this source would give, in place of the target.")
@options.output
@options.device
@options.dialect
def predict(
    path: Path,
    designs: Path,
    source: str | None,
    output: Path | None,
    device: str,
    dialect: "Dialect",
) -> None:
    """Print a table of designs with each outcome's mean, standard deviation and 95% interval."""
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.cli.replacing import check_predicted
    from mfbo_uq.io.tables.frames import rounded

    campaign = Campaign.load(path, device=device)
    table = read_for(campaign, designs, dialect)
    if table.empty:
        raise InputError(f"{designs}: there are no rows under the header.")
    try:
        with progress("Predicting"):
            predicted = campaign.predict(table, source=source)
    except RowError as error:
        raise InputError(f"{designs}: {error}") from None
    shown = _as_given(table, campaign.definition).drop(columns=predicted.columns, errors="ignore")
    check_predicted(output, campaign, shown)
    emit(shown.join(rounded(predicted, campaign.definition.outcomes)), output)


def _as_given(table: "pd.DataFrame", definition: "Definition") -> "pd.DataFrame":
    """The user's columns, with numbers as numbers, and no descriptors if an id stands for them."""
    from mfbo_uq.io.tables.rows import column_named
    from mfbo_uq.study.cells import as_number

    if definition.id is not None:
        wide = [column for p in definition.descriptors.values() for column in p.columns]
        table = table.drop(columns=wide, errors="ignore")
    numeric = [*(p.name for p in definition.numeric.values()), *definition.outcomes]

    def plain(cell: object) -> object:
        number = as_number(cell)
        return cell if number is None else int(number) if number.is_integer() else number

    names = [name for name in table.columns if column_named(name, definition.columns) in numeric]
    return table.assign(**{name: table[name].map(plain) for name in names})
