"""`predict`, `trust` and `rank`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from mfbo_uq.cli import options
from mfbo_uq.errors import InputError
from mfbo_uq.progress import progress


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
    from mfbo_uq.cli.files import print_with
    from mfbo_uq.io.tables.frames import rounded

    campaign = Campaign.load(path, device=device)
    outcomes = campaign._study.definition.outcomes
    predicted = partial(campaign.predict, source=source, scatter=scatter)
    print_with(lambda table: rounded(predicted(table), outcomes), campaign, **files)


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
    from mfbo_uq.cli.files import print_with

    campaign = Campaign.load(path, device=device)
    if len(campaign._study.definition.sources) == 1:
        raise InputError("This campaign has only its target source, so there is none to judge.")
    # Under its bare name, a source's column would be read as its results.
    print_with(
        lambda t: campaign.trust(t, outcome).round(3).add_suffix("_trust"), campaign, **files
    )


@click.command()
@options.campaign
@click.option("-n", "count", type=options.COUNT, default=20, help="How many.")
@options.output
@options.device
def rank(path: Path, count: int, output: Path | None, device: str) -> None:
    """Print the leading designs: a pool's candidates, or else those that were run."""
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.cli.files import emit
    from mfbo_uq.cli.replacing import check_computed
    from mfbo_uq.io.tables.frames import rounded

    with progress("Ranking"):
        campaign = Campaign.load(path, device=device)
        ranking = campaign.ranking(count)
    definition, pool = campaign._study.definition, campaign._study.pool
    labels = pool.labels if pool and definition.id is None else []
    check_computed(output, campaign, ["chance_top", *ranking.columns, *labels], ranking[:0])
    emit(rounded(ranking, definition.outcomes), output)
