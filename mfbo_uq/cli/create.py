"""`init`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from mfbo_uq.cli import options
from mfbo_uq.cli.flags import Flags, shared
from mfbo_uq.cli.options import many, say
from mfbo_uq.progress import progress

if TYPE_CHECKING:
    from mfbo_uq.io.sheets.reading import Dialect


@click.command()
@options.campaign
@click.option("--data", type=options.FILE, help="Results so far: inputs, source and outcomes.")
@many("--inputs COLUMNS", "The columns that you set, as in a,b or a:e. Any other is a label.")
@click.option("--factors", type=options.FILE, help="A column for each input, listing its values.")
@click.option("--spec", type=options.FILE, help="A TOML file with all that Campaign takes.")
@many("--categorical COLUMN", "Numbers or names that are categories, as spelt.")
@many("--ignore COLUMN", "A column that is not an input. It is kept as a label.")
@click.option("--no-sum", is_flag=True, help="Do not keep a sum that the data happen to keep.")
@options.method
@click.option("--seed", type=click.IntRange(min=0), help="Makes the suggestions repeatable.")
@click.option("--overwrite", is_flag=True, help="Replace the campaign file if it exists.")
@shared
def init(path: Path, dialect: "Dialect", flags: Flags) -> None:
    """Start a campaign file, from results, factors, flags alone or a specification.

    \b
    mfbo-uq init c.json --data results.csv --objective energy=min \\
        --source HF=15 --source LF=5 --target HF
    mfbo-uq init c.json --factors factors.xlsx --objective yield=max
    mfbo-uq init c.json --range T=40:120 --levels base=KOH,TEA --objective yield=max
    mfbo-uq init c.json --spec spec.toml

    Where a flag takes a COLUMN or an INPUT, 'x*' and FIRST:LAST stand for several. With no
    --source there is one, lab, at a cost of 1.
    """
    from mfbo_uq.cli.starting import new_campaign

    overwrite = flags.pop("overwrite", False)
    with progress("Reading"):
        campaign = new_campaign(path, flags, dialect)
        campaign.save(path, overwrite=overwrite)
    runs = f"{len(campaign._study.runs)} runs, which cost {campaign.spent:g}"
    say(f"Created {path} with {runs}. Next: mfbo-uq ask {path}")
