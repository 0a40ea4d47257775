"""`init`."""

import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfbo_uq.cli import options
from mfbo_uq.cli.exchange import tell_file
from mfbo_uq.cli.options import say
from mfbo_uq.errors import InputError

if TYPE_CHECKING:
    from mfbo_uq.campaign import Campaign

Flags = dict[str, Any]


def _pairs(_: click.Context, option: click.Parameter, values: tuple[str, ...]) -> dict[str, Any]:
    pairs: dict[str, Any] = {}
    for value in values:
        name, _equals, text = (
            value.partition("=") if option.name == "levels" else value.rpartition("=")
        )
        try:
            if not name or name in pairs:
                raise ValueError
            if option.name == "levels":
                pairs[name] = [level.strip() for level in text.split(",")]
            elif option.name == "ranges":
                low, high = text.split(":")
                pairs[name] = (float(low), float(high))
            else:
                pairs[name] = float(text)
        except ValueError:
            raise click.BadParameter(
                f"{value!r} is not of the form {option.metavar}, or repeats a name."
            ) from None
    return pairs


def _many(*names: str, metavar: str, help: str) -> Any:
    callback = _pairs if "=" in metavar else None
    return click.option(*names, multiple=True, metavar=metavar, help=help, callback=callback)


@click.command()
@options.campaign
@click.option("--spec", type=options.FILE, help="A TOML file with all that Campaign takes.")
@click.option("--data", type=options.FILE, help="Results so far: inputs, source and the objective.")
@click.option("--candidates", type=options.FILE, help="A finite pool of designs to choose from.")
@click.option("--objective", help="The column to optimise.")
@click.option("--minimize", is_flag=True, help="Lower is better.")
@click.option("--maximize", is_flag=True, help="Higher is better.")
@_many(
    "--source", "sources", metavar="NAME=COST", help="A source and the cost of one run; repeat it."
)
@click.option("--target", help="The source of truth.")
@click.option("--budget", type=float, help="The total cost allowed, the data's included.")
@_many("--noise", metavar="SOURCE=SD", help="A source's known standard deviation.")
@_many("--retired", metavar="SOURCE", help="A source that can no longer be run.")
@_many(
    "--range", "ranges", metavar="COLUMN=LOW:HIGH", help="An input's range, in place of the data's."
)
@_many("--log", metavar="COLUMN", help="An input to treat on a log scale.")
@_many("--real", metavar="COLUMN", help="Whole numbers that may take any value in between.")
@_many("--categorical", metavar="COLUMN", help="Numbers or names that are categories, as spelt.")
@_many("--levels", metavar="COLUMN=A,B,C", help="All of a category's levels, even unseen ones.")
@_many("--ignore", metavar="COLUMN", help="A column that is not an input; it is kept as a label.")
@options.method
@click.option("--seed", type=click.IntRange(min=0), help="Makes the suggestions repeatable.")
@options.sheet
@click.option("--overwrite", is_flag=True, help="Replace the campaign file if it exists.")
def init(path: Path, overwrite: bool, **flags: Any) -> None:
    """Start a campaign file, from a table or from a specification.

    \b
    mfbo-uq init c.json --data results.csv --objective energy --minimize \\
        --source HF=15 --source LF=5 --target HF
    mfbo-uq init c.json --spec spec.toml
    """
    from mfbo_uq.campaign import Campaign

    arguments = _from_spec(flags) if flags["spec"] else _from_tables(flags)
    arguments |= {
        name: flags[name] for name in ("budget", "method", "seed") if flags[name] is not None
    }
    campaign = _with_pool(Campaign, arguments, flags)
    if campaign.definition.linear and campaign.pool is None:
        _ = campaign.planner.encoder.domain  # Constraints that nothing meets fail now.
    if flags["data"]:
        tell_file(campaign, flags["data"], flags["sheet"])
    campaign.save(path, overwrite=overwrite)
    say(
        f"Created {path} with {len(campaign.ledger)} runs, which cost {campaign.spent:g}. Next: "
        f"mfbo-uq ask {path}"
    )


def _with_pool(cls: type["Campaign"], arguments: Flags, flags: Flags) -> "Campaign":
    from mfbo_uq.sheets.reading import read_table

    campaign = cls(**arguments)  # First without the pool, so that its errors name its file.
    if not flags["candidates"]:
        return campaign
    pool = read_table(flags["candidates"], ["source", *campaign.definition.names])
    try:
        return cls(**arguments, candidates=pool)
    except InputError as error:
        raise InputError(f"{flags['candidates']}: {error}") from None


def _from_spec(flags: Flags) -> Flags:
    from mfbo_uq.sheets.grids import decode
    from mfbo_uq.store.schema import Specification, validated
    from mfbo_uq.store.storage import read_bytes

    compatible = ("spec", "data", "candidates", "budget", "method", "seed", "sheet")
    if any(value for name, value in flags.items() if name not in compatible):
        raise click.UsageError(
            "With --spec, the inputs, sources and objective belong in that file."
        )
    path, content = flags["spec"], read_bytes(flags["spec"])
    try:
        spec = validated(Specification, tomllib.loads(decode(content)))
        arguments = spec.arguments()
    except (InputError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path}: {str(error).rstrip('.')}.") from None
    for name in ("data", "candidates"):
        if flags[name] is None and (file := getattr(spec, name)):
            flags[name] = path.parent / file
    return arguments


def _from_tables(flags: Flags) -> Flags:
    from mfbo_uq.sheets.inference import Hints, infer
    from mfbo_uq.sheets.reading import read_table
    from mfbo_uq.study.cells import choice
    from mfbo_uq.study.specs import Source

    needs = {
        "--data, --candidates or --spec": flags["data"] or flags["candidates"],
        "--objective": flags["objective"],
        "one of --minimize and --maximize": flags["minimize"] != flags["maximize"],
        "--source NAME=COST": flags["sources"],
        "--target": flags["target"] or len(flags["sources"]) == 1,
    }
    if missing := [name for name, given in needs.items() if not given]:
        raise click.UsageError(f"Give {'; '.join(missing)}.")
    names, expected, tables = list(flags["sources"]), ["source", flags["objective"]], {}
    for kind, sheet in (("data", flags["sheet"]), ("candidates", None)):
        if flags[kind]:
            tables[str(flags[kind])] = table = read_table(flags[kind], expected, sheet=sheet)
            expected += list(table.columns)
    hints = Hints(**{name: flags[name] for name in Hints.__dataclass_fields__})
    parameters, lines = infer(tables, flags["objective"], hints)
    say(
        "\n  ".join(
            ["Inferred, from the table (see --help for the flags that correct this):", *lines]
        )
    )
    noise = {choice(name, names, "source"): sd for name, sd in flags["noise"].items()}
    retired = [choice(name, names, "source") for name in flags["retired"]]
    return {
        "parameters": parameters,
        "sources": [
            Source(n, c, noise=noise.get(n), queryable=n not in retired)
            for n, c in flags["sources"].items()
        ],
        "target_source": choice(flags["target"] or names[0], names, "source"),
        "objective": flags["objective"],
        "direction": "minimize" if flags["minimize"] else "maximize",
    }
