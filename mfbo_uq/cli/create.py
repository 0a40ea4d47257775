"""`init`."""

import tomllib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from mfbo_uq.cli import options, spaces
from mfbo_uq.cli.exchange import tell_table
from mfbo_uq.cli.options import many, number, say, texts
from mfbo_uq.errors import InputError, RowError
from mfbo_uq.progress import progress

if TYPE_CHECKING:
    import pandas as pd

    from mfbo_uq.campaign import Campaign
    from mfbo_uq.campaign.space_edits import SpaceEdits
    from mfbo_uq.io.importing.hints import Hints
    from mfbo_uq.io.importing.inference import Inferred
    from mfbo_uq.io.sheets.reading import Dialect

Flags = dict[str, Any]
_SETTINGS = ("budget", "method", "seed", "top")


class _Start(NamedTuple):
    """`Campaign`'s arguments, and its tables by file."""

    arguments: Flags
    data: "tuple[Path, pd.DataFrame] | None"
    pool: "tuple[Path, pd.DataFrame] | None"
    inferred: Sequence[str] = ()


@click.command()
@options.campaign
@click.option("--spec", type=options.FILE, help="A TOML file with all that Campaign takes.")
@click.option("--data", type=options.FILE, help="Results so far: inputs, source and outcomes.")
@click.option("--candidates", type=options.FILE, help="A finite pool of designs to choose from.")
@many(
    *("--objective", "objectives"),
    metavar="COLUMN=min|max|match:VALUE",
    help="A column to optimise, and which way; repeat it for a trade-off.",
)
@click.option("--minimize", is_flag=True, help="Lower is better, for a bare --objective COLUMN.")
@click.option("--maximize", is_flag=True, help="Higher is better, for a bare --objective COLUMN.")
@many(
    *("--threshold", "thresholds"),
    metavar="OBJECTIVE=VALUE",
    parse=number,
    help="In a trade-off, worse than this is of no interest.",
)
@many(
    *("--limit", "limits"),
    metavar="COLUMN=LOW:HIGH",
    parse=options.limits,
    help="Limits on a measured column. Leave one out, as in heat=:80.",
)
@many(
    *("--source", "sources"),
    metavar="NAME=COST",
    parse=float,
    help="A source and the cost of one run; repeat it.",
)
@click.option("--target", help="The source of truth.")
@click.option("--budget", type=float, help="The total cost allowed, the data's included.")
@many("--noise", metavar="SOURCE=SD", parse=float, help="A source's known standard deviation.")
@many("--retired", metavar="SOURCE", help="A source that can no longer be run.")
@many(
    *("--range", "ranges"),
    metavar="COLUMN=LOW:HIGH",
    parse=options.span,
    help="An input's range, in place of the data's.",
)
@many("--step", "steps", metavar="COLUMN=STEP", parse=number, help="The steps an input is set in.")
@many("--log", metavar="COLUMN", help="An input to treat on a log scale.")
@many("--real", metavar="COLUMN", help="Whole numbers that may take any value in between.")
@many(
    "--discrete",
    metavar="COLUMN[=1,2,5]",
    parse=options.numbers,
    help="An input that takes only these numbers, or those in the table.",
)
@many("--categorical", metavar="COLUMN", help="Numbers or names that are categories, as spelt.")
@many(
    "--levels",
    metavar="COLUMN=A,B,C",
    parse=texts,
    is_text=True,
    help="All of a category's levels, even unseen ones.",
)
@many(
    "--fidelity",
    metavar="COLUMN=TARGET",
    parse=number,
    help="A knob, such as a mesh size, and the setting that gives a true result.",
)
@many(
    "--fidelity-sources",
    metavar="COLUMN=A,B",
    parse=texts,
    help="The sources that have a knob, if not all.",
)
@many(
    "--descriptors",
    metavar="NAME=COLUMNS",
    parse=str,
    is_text=True,
    help="A pool's columns that together describe a candidate, as in fingerprint='bit*'.",
)
@click.option("--id", metavar="COLUMN", help="The pool's column that names a candidate.")
@many(
    *("--sum", "sums"),
    metavar="A+B+C=TOTAL",
    parse=options.total,
    help="Inputs that add up to a total, or to LOW:HIGH.",
)
@click.option("--no-sum", is_flag=True, help="Do not keep a sum that the data happen to keep.")
@many("--ignore", metavar="COLUMN", help="A column that is not an input; it is kept as a label.")
@click.option("--top", type=click.IntRange(min=1), metavar="N", help="Seek the pool's best N.")
@options.method
@click.option("--seed", type=click.IntRange(min=0), help="Makes the suggestions repeatable.")
@click.option("--overwrite", is_flag=True, help="Replace the campaign file if it exists.")
@options.dialect
@spaces.flags
def init(path: Path, overwrite: bool, dialect: "Dialect", **flags: Any) -> None:
    """Start a campaign file, from a table or from a specification.

    \b
    mfbo-uq init c.json --data results.csv --objective energy=min \\
        --source HF=15 --source LF=5 --target HF
    mfbo-uq init c.json --spec spec.toml

    Where a flag takes a COLUMN, 'x*' and FIRST:LAST stand for several.
    """
    with progress("Reading"):
        start = _from_spec(flags, dialect) if flags["spec"] else _from_tables(flags, dialect)
    for file, _ in filter(None, (start.data, start.pool)):
        if path.exists() and path.samefile(file):
            raise InputError(f"{path} is the table itself. Give the campaign a name of its own.")
    start.arguments.update({name: flags[name] for name in _SETTINGS if flags[name] is not None})
    with progress("Recording"):
        campaign = _campaign(start)
        campaign.save(path, overwrite=overwrite)
    say(
        f"Created {path} with {len(campaign.ledger)} runs, which cost {campaign.spent:g}. Next: "
        f"mfbo-uq ask {path}"
    )


def _campaign(start: _Start) -> "Campaign":
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.campaign.checks import check_feasible
    from mfbo_uq.io.importing.inference import Table

    file, pool = start.pool or (None, None)
    try:
        campaign = Campaign(**start.arguments, candidates=pool)
    except RowError as error:
        raise InputError(f"{file}: {error}") from None
    definition = campaign.definition
    if start.inferred:
        campaign.mark_inferred(start.inferred)
    if campaign.pool is None:
        check_feasible(definition)
    if start.data:
        data = start.data[1]
        if start.data[0] == file:  # The sources' own columns were recorded with the pool.
            sheet = Table(
                str(file), data, definition.measured, definition.columns, definition.source_names
            )
            if sheet.tiers and not sheet.has_plain_results:
                return campaign
            data = data.drop(columns=list(sheet.tiers))
        tell_table(campaign, start.data[0], _as_outside_data(data))
    return campaign


def _as_outside_data(table: "pd.DataFrame") -> "pd.DataFrame":
    """Run ids in a new campaign's data are another campaign's, or the user's own."""
    from mfbo_uq.study.cells import as_number
    from mfbo_uq.study.specs import fold

    for name in (name for name in table.columns if fold(name) == "run_id"):
        if [as_number(value) for value in table[name]] == list(range(1, len(table) + 1)):
            return table.drop(columns=name)  # They will be given again.
        return table.rename(columns={name: "earlier id"})
    return table


def _from_spec(flags: Flags, dialect: "Dialect") -> _Start:
    from mfbo_uq.io.sheets.expected import Expected
    from mfbo_uq.io.sheets.reading import read_tables
    from mfbo_uq.io.sheets.text import decode
    from mfbo_uq.io.store.schema import Specification, validated
    from mfbo_uq.io.store.storage import read_bytes
    from mfbo_uq.study.definition import Definition
    from mfbo_uq.study.objectives import read_objectives

    compatible = ("spec", "data", "candidates", *_SETTINGS)
    if any(value for name, value in flags.items() if name not in compatible):
        raise click.UsageError(
            "With --spec, the inputs, sources and objective belong in that file."
        )
    path, content = flags["spec"], read_bytes(flags["spec"])
    try:
        text, remarks = decode(content, dialect.encoding)
        for remark in remarks:
            say(f"Warning: {path}: {remark}.")
        spec = validated(Specification, tomllib.loads(text.removeprefix("\ufeff")))
        arguments = spec.arguments()
        shared = ("parameters", "sources", "target_source", "constraints", "id")
        definition = Definition(
            **{name: arguments[name] for name in shared},
            objectives=read_objectives(spec.objective, arguments["direction"], spec.thresholds),
            declared=arguments["outcomes"],
        )
    except (InputError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path}: {str(error).rstrip('.')}.") from None
    data, pool = (
        flags[name] or ((file := getattr(spec, name)) and path.parent / file)
        for name in ("data", "candidates")
    )
    expected = replace(Expected.by(definition), runs="none" if pool else "rows")
    frames = read_tables(data, pool, expected, dialect)
    return _Start(arguments, data and (data, frames[data]), pool and (pool, frames[pool]))


def _objectives(flags: Flags) -> dict[str, Any]:
    """Each objective's direction; None where the flags give none."""
    bare = None
    if flags["minimize"] != flags["maximize"]:
        bare = "minimize" if flags["minimize"] else "maximize"
    found: dict[str, Any] = {}
    for given in flags["objectives"]:
        name, _, way = given.rpartition("=")
        try:
            direction = options.direction(way)
        except ValueError:
            direction = None
        # Beside --minimize or --maximize, "yield at t=5" is a column's whole name.
        is_worded = isinstance(direction, str) or way.strip().lower().startswith("match:")
        if not name or (bare and not is_worded):
            name, direction = given, bare
        elif direction is None:
            raise click.UsageError(f"--objective {given!r} must end in =min, =max or =match:VALUE.")
        if found.setdefault(name, direction) != direction:
            raise click.UsageError(f"--objective gives {name!r} two directions.")
    return found


def _known(name: str, names: list[str], what: str) -> str:
    from mfbo_uq.study.cells import choice

    try:
        return choice(name, names, what)
    except InputError as error:
        raise InputError(f"In the flags: {error}.") from None


def _from_tables(flags: Flags, dialect: "Dialect") -> _Start:
    from mfbo_uq.io.importing.hints import Hints
    from mfbo_uq.io.importing.inference import Table, describe_limits, infer, with_zeros
    from mfbo_uq.io.sheets.expected import Expected
    from mfbo_uq.io.sheets.reading import read_tables
    from mfbo_uq.io.tables.rows import column_named
    from mfbo_uq.study.specs import OutcomeConstraint, Source

    objectives = _objectives(flags)
    needs = {
        "--data, --candidates or --spec": flags["data"] or flags["candidates"],
        "--objective": objectives,
        "one of --minimize and --maximize, or --objective NAME=min|max": all(objectives.values()),
        "--source NAME=COST": flags["sources"],
        "--target": flags["target"] or len(flags["sources"]) == 1,
    }
    if missing := [name for name, given in needs.items() if not given]:
        raise click.UsageError(f"Give {'; '.join(missing)}.")
    limits = {column_named(n, list(objectives)) or n: ends for n, ends in flags["limits"].items()}
    space, sources = flags["space"], list(flags["sources"])
    declared = space.outcomes([], [*objectives, *limits])
    formulas = [outcome.name for outcome in declared if outcome.formula]
    outcomes = [name for name in dict.fromkeys([*objectives, *limits]) if name not in formulas]
    if not outcomes:
        raise InputError("Every outcome is a formula, so there is nothing to measure.")
    ends = {outcome.name: (outcome.low, outcome.high) for outcome in declared} | limits
    sizes = {name: [end for end in ends.get(name, ()) if end] for name in outcomes}
    names = ["source", *outcomes, *filter(None, [flags["id"]])]
    levels = [*sources, *(level for given in flags["levels"].values() for level in given)]
    expected = Expected(names, levels, outcomes, sizes | flags["ranges"]).with_sources(sources)
    data_file, pool_file = flags["data"], flags["candidates"]
    if not pool_file and not flags["id"]:  # Rows with no result may turn out to be a pool.
        expected = replace(expected, runs="results")
    frames = read_tables(data_file, pool_file, expected, dialect)
    optional = [*space.when, *filter(None, space.source_ignores.values())]
    hints = Hints(
        **{n: flags[n] for n in Hints.__dataclass_fields__ if n in flags}, optional=optional
    )
    hints.categorical = [*hints.categorical, *space.level_descriptors]
    tiers = _without_inputs(sources, hints, frames)
    aside = [*formulas, *(outcome.error for outcome in declared if outcome.error)]
    tables = {
        file: Table(str(file), with_zeros(frame, list(space.at_most)), outcomes, aside, tiers)
        for file, frame in frames.items()
    }
    if data_file and not pool_file and (flags["id"] or tables[data_file].is_also_pool):
        pool_file = data_file
        say(f"The rows of {data_file} that have no result are taken as the candidates.")
    if not data_file and tables[pool_file].open.any() and tables[pool_file].has_plain_results:
        say(f"{pool_file} holds some results. To record them, give it as --data too.")
    inferred = infer(tables.get(data_file), tables.get(pool_file), hints, sources)
    if not pool_file:
        _offer_described(inferred, space)
    kinds = {name: "a formula" if name in formulas else "measured" for name in limits}
    lines = [*inferred.lines, *(f"{n}: {kinds[n]}, {describe_limits(*limits[n])}" for n in limits)]
    say("\n  ".join(["Inferred from the table, with the flags that change it:", *lines]))
    noise = {_known(name, sources, "source"): sd for name, sd in flags["noise"].items()}
    retired = [_known(name, sources, "source") for name in flags["retired"]]
    thresholds = {
        _known(n, list(objectives), "objective"): v for n, v in flags["thresholds"].items()
    }
    parameters = {p.name: p for p in inferred.parameters}
    priced = {
        name: Source(name, cost, noise=noise.get(name), queryable=name not in retired)
        for name, cost in flags["sources"].items()
    }
    constraints = [
        *(constraint for constraint, _ in inferred.sums),
        *(OutcomeConstraint(n, lower=low, upper=high) for n, (low, high) in limits.items()),
    ]
    arguments = {
        "parameters": list((parameters | space.parameters(parameters)).values()),
        "sources": list((priced | space.sources(priced, list(parameters))).values()),
        "target_source": _known(flags["target"] or sources[0], sources, "source"),
        "objective": list(objectives),
        "direction": list(objectives.values()),
        "thresholds": thresholds,
        "constraints": space.constraints(constraints, list(parameters)),
        "outcomes": declared,
        "id": inferred.id,
    }
    data = data_file and (data_file, frames[data_file])
    if not pool_file:
        return _Start(arguments, data, None)
    pool = frames[pool_file].drop(columns=inferred.other_results, errors="ignore")
    return _Start(arguments, data, (pool_file, pool), inferred.open_ended)


def _without_inputs(
    sources: list[str], hints: "Hints", frames: "dict[Path, pd.DataFrame]"
) -> list[str]:
    """The sources whose columns hold results: not one that a flag makes an input or a label."""
    from mfbo_uq.io.tables.rows import column_named

    ignored = [name for name in hints.ignore if column_named(name, sources)]
    for frame in frames.values():  # Under its own name it would be read as results.
        frame.rename(
            columns={c: f"{c} (ignored)" for c in frame if column_named(c, ignored)}, inplace=True
        )
    hints.ignore = [f"{name} (ignored)" if name in ignored else name for name in hints.ignore]
    return [source for source in sources if not hints.names(source)]


def _offer_described(inferred: "Inferred", space: "SpaceEdits") -> None:
    """A level that has descriptors is on offer though it is untried, unless --levels is given."""
    from mfbo_uq.study.cells import match
    from mfbo_uq.study.specs import Categorical

    for text, table in space.level_descriptors.items():
        name = match(text, inferred.open_ended)
        if name and table and isinstance(p := inferred.columns[name], Categorical):
            tried = {match(level, list(table)) for level in p.levels}
            untried = [level for level in table if level not in tried]
            inferred.columns[name] = replace(p, levels=[*p.levels, *untried])
