"""`edit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfbo_uq.cli import options, spaces
from mfbo_uq.cli.exchange import read_for
from mfbo_uq.cli.options import many, number, or_none, say, texts
from mfbo_uq.errors import InputError, RowError
from mfbo_uq.progress import progress

if TYPE_CHECKING:
    from mfbo_uq.io.sheets.reading import Dialect


def _level_pairs(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> list[Any]:
    """One level a flag, as a name such as 1,4-dioxane holds a comma."""
    pairs = [tuple(part.strip() for part in pair.partition("=")[::2]) for pair in given]
    if not all(all(pair) for pair in pairs):
        raise click.BadParameter("give it as INPUT=LEVEL.")
    return pairs


def _level_flag(*names: str, help: str) -> Any:
    return click.option(
        *names, multiple=True, metavar="INPUT=LEVEL", callback=_level_pairs, help=help
    )


@click.command()
@options.campaign
@many("--source", "sources", metavar="NAME=COST", parse=float, help="A new source, or a new price.")
@many("--noise", metavar="SOURCE=SD", parse=or_none(number), help="A known noise, or none.")
@click.option("--target", metavar="SOURCE", help="Another source of truth.")
@many(
    *("--retire", "--retired", "retire"),
    metavar="NAME",
    help="A source to suggest no more, or an input or objective to keep only as a label.",
)
@many("--reopen", metavar="SOURCE", help="A retired source that can be run again.")
@many(
    *("--range", "ranges"),
    metavar="INPUT=LOW:HIGH",
    parse=options.span,
    help="Another range, or a new input.",
)
@many("--step", "steps", metavar="INPUT=STEP", parse=or_none(number), help="A step, or none.")
@many("--log", metavar="INPUT", help="Treat it on a log scale.")
@many("--no-log", metavar="INPUT", help="Treat it on a plain scale.")
@many("--real", metavar="INPUT", help="Allow any number in its range.")
@many("--integer", metavar="INPUT", help="Allow only whole numbers.")
@many(
    "--discrete",
    metavar="INPUT=1,2,5",
    parse=options.numbers,
    help="Allow only these numbers.",
)
@many(
    "--fidelity", metavar="INPUT=TARGET", parse=number, help="Make it a knob, or move its target."
)
@many("--fidelity-sources", metavar="INPUT=A,B", parse=texts, help="The sources that have a knob.")
@many(
    "--levels",
    metavar="INPUT=A,B,C",
    parse=texts,
    is_text=True,
    help="All the levels to offer, or a new category.",
)
@_level_flag("--add-level", "add_levels", help="One more level to offer.")
@_level_flag("--retire-level", "retire_levels", help="A level to suggest no more.")
@many(
    "--fill",
    metavar="INPUT=VALUE",
    parse=str,
    is_text=True,
    help="A new input's value in the runs so far.",
)
@many(
    *("--objective", "objectives"),
    metavar="COLUMN=min|max|match:VALUE",
    parse=options.direction,
    help="One more objective, or another direction.",
)
@many(
    *("--threshold", "thresholds"),
    metavar="OBJECTIVE=VALUE",
    parse=or_none(number),
    help="The worst value of any interest, or none.",
)
@many(
    *("--limit", "limits"),
    metavar="COLUMN=LOW:HIGH",
    parse=or_none(options.limits),
    help="Limits on a measured column, as in heat=:80, or none.",
)
@many(
    *("--sum", "sums"),
    metavar="A+B+C=TOTAL",
    parse=or_none(options.total),
    help="Inputs that add up to a total, or to LOW:HIGH, or none.",
)
@click.option("--candidates", type=options.FILE, help="A table to replace the pool.")
@click.option("--add-candidates", type=options.FILE, help="A table to add to the pool.")
@click.option("--id", metavar="COLUMN", help="The pool's column that names a candidate.")
@many(
    "--descriptors",
    metavar="NAME=COLUMNS",
    parse=str,
    is_text=True,
    help="Columns of --candidates that together describe one, as in fingerprint='bit*'.",
)
@click.option("--budget", type=or_none(number), metavar="COST", help="The total allowed, or none.")
@click.option("--top", type=or_none(int), metavar="N", help="Seek the pool's best N, or none.")
@many("--drop-rule", metavar="FORMULA", help="A rule of --require to remove.")
@options.dialect
@spaces.flags
def edit(path: Path, dialect: "Dialect", **flags: Any) -> None:
    """Change a campaign's inputs, sources, objectives, limits or pool. No run is lost.

    \b
    mfbo-uq edit c.json --source DFT=0.5 --add-level solvent=THF --step T=5
    mfbo-uq edit c.json --range stir=300:900 --fill stir=600

    For numeric inputs, 'x*' and FIRST:LAST stand for several. The value none takes back
    --when, --at-most and the like.
    """
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.campaign.edits import Edits
    from mfbo_uq.io.importing.hints import columns_meant

    context, others = click.get_current_context(), {"id": flags.pop("id")}
    for name in ("budget", "top"):
        value = flags.pop(name)
        if context.get_parameter_source(name) is not click.core.ParameterSource.DEFAULT:
            others[name] = value
    if others == {"id": None} and not any(flags.values()):
        raise click.UsageError("Say what to change. --help lists the flags.")
    if flags["descriptors"] and not flags["candidates"]:
        raise click.UsageError("--descriptors names columns of --candidates. Give that table too.")
    files = {"candidates": flags.pop("candidates"), "more_candidates": flags.pop("add_candidates")}
    files = {name: file for name, file in files.items() if file}
    with progress("Revising"), Campaign.edit(path) as campaign:
        tables: dict[str, Any] = {
            name: read_for(campaign, file, dialect) for name, file in files.items()
        }
        flags["descriptors"] = {
            name: columns_meant(text, list(tables["candidates"].columns))
            for name, text in flags["descriptors"].items()
        }
        try:
            said = campaign.revise(
                **Edits(**flags).arguments(campaign.definition), **tables, **others
            )
        except InputError as error:
            where = (
                f"{' or '.join(map(str, files.values()))}: " if isinstance(error, RowError) else ""
            )
            raise InputError(f"{where}{error} Nothing was changed.") from None
    say("\n".join(said) or "Nothing changed: the campaign was like that already.")
