"""`init` and `edit`, which describe a campaign."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfbo_uq.cli import options
from mfbo_uq.cli.flags import Flags, shared
from mfbo_uq.cli.options import many, say
from mfbo_uq.errors import InputError, RowError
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


def _level_flag(name: str, help: str) -> Any:
    """One level a flag, as a name such as 1,4-dioxane holds a comma."""

    def by_input(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
        levels: dict[str, list[str]] = {}
        for category, _equals, level in (pair.partition("=") for pair in given):
            if not category.strip() or not level.strip():
                raise click.BadParameter("give it as INPUT=LEVEL.")
            levels.setdefault(category.strip(), []).append(level.strip())
        return levels

    return click.option(name, multiple=True, metavar="INPUT=LEVEL", callback=by_input, help=help)


@click.command()
@options.campaign
@many("--fill INPUT=VALUE", "A new input's value in the runs so far.", str)
@_level_flag("--add-level", "One more level to offer.")
@_level_flag("--retire-level", "A level to suggest no more.")
@many("--reopen SOURCE", "A retired source that can be run again.")
@many("--no-log INPUT", "An input to treat on a plain scale.")
@many("--drop-rule FORMULA", "A rule of --require to remove.")
@click.option("--add-candidates", type=options.FILE, help="A table to add to the pool.")
@shared
def edit(path: Path, dialect: "Dialect", flags: Flags) -> None:
    """Change a campaign's inputs, sources, objectives, limits or pool. No run is lost.

    \b
    mfbo-uq edit c.json --source DFT=0.5 --add-level solvent=THF --step T=5
    mfbo-uq edit c.json --range stir=300:900 --fill stir=600

    Where a flag takes an INPUT, 'x*' and FIRST:LAST stand for several. The value none takes a
    setting back, as in --step T=none or --budget none.
    """
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.cli.draft import revision
    from mfbo_uq.cli.files import read_for, remember_units
    from mfbo_uq.io.importing.factors import read_level_descriptors

    if not flags:
        raise click.UsageError("Say what to change. --help lists the flags.")
    if "descriptors" in flags and "candidates" not in flags:
        raise click.UsageError("--descriptors names columns of --candidates. Give that table too.")
    flags["level_descriptors"] = read_level_descriptors(flags["level_descriptors"], dialect)
    files = {"candidates": flags["candidates"], "more_candidates": flags["add_candidates"]}
    with progress("Revising"), Campaign.edit(path) as campaign:
        tables: dict[str, Any] = {n: read_for(campaign, f, dialect) for n, f in files.items() if f}
        columns = list(tables.get("candidates", ()))
        try:
            said = campaign.revise(**revision(campaign._study.definition, flags, columns), **tables)
        except InputError as error:
            named = " or ".join(str(file) for file in files.values() if file)
            where = f"{named}: " if isinstance(error, RowError) else ""
            raise InputError(f"{where}{error} Nothing was changed.") from None
        remember_units(campaign, *tables.values())
    say("\n".join(said) or "Nothing changed: the campaign was like that already.")
