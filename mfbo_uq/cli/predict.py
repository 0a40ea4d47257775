"""`predict`, `trust` and `rank`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfbo_uq.cli import options
from mfbo_uq.cli.exchange import emit, read_for
from mfbo_uq.errors import InputError, RowError
from mfbo_uq.progress import progress

if TYPE_CHECKING:
    import pandas as pd

    from mfbo_uq.campaign import Campaign
    from mfbo_uq.io.sheets.reading import Dialect
    from mfbo_uq.study.definition import Definition


@click.command()
@options.campaign
@click.argument("designs", type=options.FILE)
@click.option("--source", help="Predict what this source would give, in place of the target.")
@click.option("--scatter", is_flag=True, help="Predict the parts that are made to these designs.")
@options.output
@options.device
@options.dialect
def predict(path: Path, source: str | None, scatter: bool, device: str, **files: Any) -> None:
    """Print a table of designs with each outcome's mean, standard deviation and 95% interval."""
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.io.tables.frames import rounded

    campaign = Campaign.load(path, device=device)
    outcomes = campaign._study.definition.outcomes
    predicted = partial(campaign.predict, source=source, scatter=scatter)
    _print_with(lambda table: rounded(predicted(table), outcomes), campaign, **files)


@click.command()
@options.campaign
@click.argument("designs", type=options.FILE)
@click.option("--outcome", help="The outcome to judge by, in place of the first objective.")
@options.output
@options.device
@options.dialect
def trust(path: Path, outcome: str | None, device: str, **files: Any) -> None:
    """Print a table of designs with the chance that each cheap source follows the target there."""
    from mfbo_uq.campaign import Campaign

    campaign = Campaign.load(path, device=device)
    if len(campaign._study.definition.sources) == 1:
        raise InputError("This campaign has only its target source, so there is none to judge.")
    # Under its bare name, a source's column would be read as its results.
    _print_with(
        lambda t: campaign.trust(t, outcome).round(3).add_suffix("_trust"), campaign, **files
    )


@click.command()
@options.campaign
@click.option(
    "-n", "count", type=click.IntRange(min=1), default=20, help="How many; 20 by default."
)
@options.output
@options.device
def rank(path: Path, count: int, output: Path | None, device: str) -> None:
    """Print the leading designs: a pool's candidates, or else those that were run."""
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.cli.replacing import check_computed
    from mfbo_uq.io.tables.frames import rounded

    with progress("Ranking"):
        campaign = Campaign.load(path, device=device)
        ranking = campaign.ranking(count)
    definition, pool = campaign._study.definition, campaign._study.pool
    labels = pool.labels if pool and definition.id is None else []
    check_computed(output, campaign, ["chance_top", *ranking.columns, *labels], ranking[:0])
    emit(rounded(ranking, definition.outcomes), output)


def _print_with(
    compute: "Callable[[pd.DataFrame], pd.DataFrame]",
    campaign: "Campaign",
    designs: Path,
    dialect: "Dialect",
    output: Path | None,
) -> None:
    from mfbo_uq.cli.replacing import check_computed

    table = read_for(campaign, designs, dialect)
    try:
        with progress("Predicting"):
            computed = compute(table)
    except RowError as error:
        raise InputError(f"{designs}: {error}") from None
    own = table.drop(columns=computed.columns, errors="ignore")
    shown = _as_given(own, campaign._study.definition)
    check_computed(output, campaign, list(computed.columns), shown)
    emit(shown.join(computed), output)


def _as_given(table: "pd.DataFrame", definition: "Definition") -> "pd.DataFrame":
    """The user's columns, with numbers as numbers, and no descriptors if an id stands for them."""
    import pandas as pd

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
    return table.assign(
        **{name: pd.Series(map(plain, table[name]), table.index, object) for name in names}
    )
