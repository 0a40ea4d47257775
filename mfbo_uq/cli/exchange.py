"""`ask`, `tell` and `runs`. Heavy imports wait until a command needs them."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import click

from mfbo_uq.cli import options
from mfbo_uq.cli.options import say
from mfbo_uq.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from mfbo_uq.campaign import Campaign

_output = click.option(
    "-o", "--output", type=options.FILE, help="Write this .csv, .tsv or .xlsx file instead."
)


def tell_file(campaign: "Campaign", file: Path, sheet: str | None = None, **flags: bool) -> None:
    from mfbo_uq.sheets.reading import read_table
    from mfbo_uq.study.definition import RESERVED

    definition = campaign.definition
    table = read_table(file, [*RESERVED, *definition.names, *definition.outcomes], sheet=sheet)
    try:
        if table.empty:
            raise InputError("there are no rows under the header.")
        campaign.tell(table, **flags)
    except InputError as error:
        raise InputError(f"{file}: {error} Nothing was changed.") from None


def _check_replaceable(campaign: "Campaign", output: Path | None) -> None:
    """A file may be written over only if the campaign already knows all that is in it."""
    import copy
    import warnings

    if output is None or not output.is_file() or not output.stat().st_size:
        return
    trial = copy.copy(campaign)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            tell_file(trial, output)
            known = trial.ledger == campaign.ledger
        except InputError:
            known = False
    if not known:
        raise InputError(
            f"{output} holds something that the campaign has not been told. Tell it, delete it or "
            "choose another name."
        )


def _emit(table: "pd.DataFrame", output: Path | None) -> None:
    from mfbo_uq.sheets.writing import as_csv, write_table

    if output is None:
        click.echo(as_csv(table), nl=False, color=True)
    else:
        write_table(table, output)


@click.command()
@options.campaign
@click.option(
    "-n", "count", type=click.IntRange(min=1), default=1, show_default=True, help="How many runs."
)
@click.option("--source", help="Suggest runs of this source only.")
@click.option("--budget", type=float, help="First change the campaign's total budget to this.")
@_output
@options.device
def ask(
    path: Path,
    count: int,
    source: str | None,
    budget: float | None,
    output: Path | None,
    device: str,
) -> None:
    """Suggest the next runs, as CSV with an empty column for the results.

    They count as pending, and against the budget, until you tell how they ended.
    """
    from mfbo_uq.campaign import Campaign

    with Campaign.edit(path, device=device) as campaign:
        _check_replaceable(campaign, output)
        if budget is not None:
            campaign.budget = budget
        asked = campaign.ask(count, source=source)
        _emit(asked.reindex(columns=[*asked.columns, *campaign.definition.outcomes]), output)
    say(f"Runs suggested: {len(asked)}. Cost so far, with pending runs: {campaign.spent:g}.")
    if len(asked) < count:
        say("The budget or the pool allows no more. --budget raises the budget.")


@click.command()
@options.campaign
@click.argument("results", type=options.FILE)
@click.option("--overwrite", is_flag=True, help="Correct runs that already have another result.")
@click.option("--replicates", is_flag=True, help="Add rows even if identical ones are on record.")
@options.sheet
def tell(path: Path, results: Path, overwrite: bool, replicates: bool, sheet: str | None) -> None:
    """Record results from a CSV, TSV or xlsx file: all of them, or none.

    A blank result leaves its run pending, and rows with no run_id are outside data. Optional
    columns: status (failed or cancelled), cost (what the run really cost) and note.
    """
    from mfbo_uq.campaign import Campaign

    with Campaign.edit(path) as campaign:
        before = list(campaign.ledger)
        tell_file(campaign, results, sheet, overwrite=overwrite, replicates=replicates)
    changed = Counter(
        run.status for i, run in enumerate(campaign.ledger) if before[i : i + 1] != [run]
    )
    pending = sum(run.status == "pending" for run in campaign.ledger)
    summary = ", ".join(f"{n} {status}" for status, n in changed.items())
    say(f"Recorded: {summary or 'nothing new'}. Still pending: {pending}.")


@click.command()
@options.campaign
@click.option("--pending", is_flag=True, help="Only the runs that still need a result.")
@_output
def runs(path: Path, pending: bool, output: Path | None) -> None:
    """Print every run as CSV. The table can be edited and told back."""
    from mfbo_uq.campaign import Campaign

    campaign = Campaign.load(path)
    _check_replaceable(campaign, output)
    table = campaign.runs
    _emit(table[table["status"] == "pending"] if pending else table, output)
