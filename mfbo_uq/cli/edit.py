"""`edit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfbo_uq.cli import options
from mfbo_uq.cli.exchange import read_for, remember_units
from mfbo_uq.cli.flags import Flags, shared
from mfbo_uq.cli.options import many, say
from mfbo_uq.errors import InputError, RowError
from mfbo_uq.progress import progress

if TYPE_CHECKING:
    from mfbo_uq.io.sheets.reading import Dialect
    from mfbo_uq.study.definition import Definition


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
@many("--fill INPUT=VALUE", "A new input's value in the runs so far.", str, is_text=True)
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
            said = campaign.revise(
                **_revision(campaign._study.definition, flags, columns), **tables
            )
        except InputError as error:
            named = " or ".join(str(file) for file in files.values() if file)
            where = f"{named}: " if isinstance(error, RowError) else ""
            raise InputError(f"{where}{error} Nothing was changed.") from None
        remember_units(campaign, *tables.values())
    say("\n".join(said) or "Nothing changed: the campaign was like that already.")


def _revision(old: "Definition", flags: Flags, pool_columns: list[str]) -> dict[str, Any]:
    """The arguments of `Campaign.revise`, but for its tables."""
    from mfbo_uq.cli.draft import Draft
    from mfbo_uq.cli.inputs import known
    from mfbo_uq.io.importing.inference import stated_descriptors
    from mfbo_uq.study.cells import match

    everything = [*old.names, *old.source_names, *old.objective_names]
    retire = [known(name, everything, "input, source or objective") for name in flags["retire"]]
    draft = Draft.of(old)
    draft.edit_results(flags)
    draft.edit_inputs(flags, stated_descriptors(flags["descriptors"], pool_columns))
    revision = draft.arguments() | {n: flags[n] for n in ("id", "budget", "top") if n in flags}
    # What no flag touched must not be given again: that would offer its retired levels.
    for kind in ("parameters", "sources"):
        untouched = set(map(id, getattr(old, kind)))
        revision[kind] = [item for item in revision[kind] if id(item) not in untouched]
    return revision | {
        "fill": {match(n, list(draft.parameters)) or n: v for n, v in flags["fill"].items()},
        "retire": [name for name in retire if name not in old.objective_names],
    }
