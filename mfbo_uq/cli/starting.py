"""A new campaign: from a specification, or from its tables followed by the flags."""

import tomllib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import click
import pandas as pd

from mfbo_uq.campaign import Campaign
from mfbo_uq.campaign.checks import check_feasible
from mfbo_uq.cli.draft import Draft
from mfbo_uq.cli.files import remember_units, tell_table
from mfbo_uq.cli.flags import Flags
from mfbo_uq.cli.inputs import CATEGORY_FLAGS, NUMERIC_FLAGS, RANGE_FLAGS, known
from mfbo_uq.cli.options import say
from mfbo_uq.errors import InputError, RowError
from mfbo_uq.io.importing.blends import keep_sums
from mfbo_uq.io.importing.dataset import Dataset, Observed, columns_in, with_zeros
from mfbo_uq.io.importing.doubts import refuse_doubts
from mfbo_uq.io.importing.factors import factors, read_level_descriptors, with_described_levels
from mfbo_uq.io.importing.inference import Hints, Inferred, infer
from mfbo_uq.io.importing.labels import ANOTHER_RESULT, is_block
from mfbo_uq.io.sheets.expected import Expected
from mfbo_uq.io.sheets.reading import Dialect, read_tables
from mfbo_uq.io.sheets.text import decode
from mfbo_uq.io.store.schema import Specification, validated
from mfbo_uq.io.store.storage import read_bytes
from mfbo_uq.io.tables.curves import EARLIER_ID
from mfbo_uq.io.tables.rows import column_named
from mfbo_uq.study import cells, fold
from mfbo_uq.study.specs import OutcomeConstraint
from mfbo_uq.study.wording import describe_constraint, describe_parameter

_SETTINGS = ("budget", "method", "seed", "top")


class _Start(NamedTuple):
    arguments: dict[str, Any]  # Of `Campaign`.
    data: Path | None
    pool: Path | None
    frames: dict[Path, pd.DataFrame]
    labels: Sequence[str] = ()  # What each column that is no input holds, in words.
    growing: Sequence[str] = ()  # The inputs whose range or levels grow with the pool.
    other_results: Sequence[str] = ()  # Columns that are no facts of a candidate.


def new_campaign(path: Path, flags: Flags, dialect: Dialect) -> Campaign:
    start = _from_spec(flags, dialect) if "spec" in flags else _from_tables(flags, dialect)
    if path.exists() and any(map(path.samefile, start.frames)):
        raise InputError(f"{path} is the table itself. Give the campaign a name of its own.")
    arguments = start.arguments | {name: flags[name] for name in _SETTINGS if name in flags}
    if start.pool:
        pool = start.frames[start.pool]
        arguments["candidates"] = pool.drop(columns=list(start.other_results), errors="ignore")
    with cells.about(start.pool, only=RowError):
        campaign = Campaign(**arguments)
    remember_units(campaign, *start.frames.values())
    definition = campaign._study.definition
    if "spec" not in flags:
        units = {
            name: f" ({unit})" for name, (unit, scale) in definition.units.items() if scale == 1
        }
        inputs = [
            f"{p.name}: {describe_parameter(p)}{units.get(p.name, '')}"
            for p in definition.parameters
        ]
        lines = [*inputs, *start.labels, *map(describe_constraint, definition.constraints)]
        heading = "Check this list. mfbo-uq init --help has the flags to change it."
        say("\n  ".join([heading, *lines]))
    if start.pool:
        campaign._note(inferred=start.growing)
    else:
        check_feasible(definition)
    if start.data:
        _record(campaign, start.data, start.frames[start.data], is_pool=start.data == start.pool)
    return campaign


def _record(campaign: Campaign, file: Path, data: pd.DataFrame, *, is_pool: bool) -> None:
    if is_pool:  # The sources' own columns were recorded with the pool.
        known = campaign._study.definition
        sheet = Dataset(file, data, known.measured, known.columns, known.source_names)
        if sheet.tiers and not sheet.has_plain_results:
            return
        data = data.drop(columns=list(sheet.tiers))
    # Run ids in a new campaign's data are another campaign's, or the user's own.
    for name in (name for name in data.columns if fold(name) == "run_id"):
        is_count = list(map(cells.as_number, data[name])) == list(range(1, len(data) + 1))
        data = data.drop(columns=name) if is_count else data.rename(columns={name: EARLIER_ID})
    if campaign._study.definition.resumable is not None:
        data = data.rename(
            columns={n: f"{n} ({EARLIER_ID})" for n in data if fold(n) == "continues"}
        )
    tell_table(campaign, file, data)


def _from_spec(flags: Flags, dialect: Dialect) -> _Start:
    if flags.keys() - {"spec", "data", "candidates", *_SETTINGS}:
        raise click.UsageError(
            "With --spec, the inputs, sources and objective belong in that file."
        )
    path, content = flags["spec"], read_bytes(flags["spec"])
    try:
        text, remarks = decode(content, dialect.encoding)
        for remark in remarks:
            say(f"Warning: {path}: {remark}.")
        spec = validated(Specification, tomllib.loads(text))
        arguments, definition = spec.arguments(), spec.definition()
    except (InputError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path}: {str(error).rstrip('.')}.") from None
    data = flags.get("data") or (path.parent / spec.data if spec.data else None)
    pool = flags.get("candidates") or (path.parent / spec.candidates if spec.candidates else None)
    are_runs = not pool and definition.resumable is None
    expected = replace(Expected.by(definition), runs="rows" if are_runs else "none")
    return _Start(arguments, data, pool, read_tables(data, pool, expected, dialect))


def _from_tables(flags: Flags, dialect: Dialect) -> _Start:
    draft = _with_results(flags)
    flags["level_descriptors"] = read_level_descriptors(flags["level_descriptors"], dialect)
    data, pool, listing = (flags.get(name) for name in ("data", "candidates", "factors"))
    measured = [name for name, outcome in draft.declared.items() if not outcome.formula]
    if not measured:
        raise InputError("Every outcome is a formula, so there is nothing to measure.")
    frames = read_tables(data, pool, _expected(draft, measured, flags), dialect, listing)
    hints = _hints(flags, list(draft.sources), frames)
    aside = [*draft.declared, *(o.error for o in draft.declared.values() if o.error)]
    aside += ["continues"] * bool(flags["resumable"])
    tiers = [source for source in draft.sources if not column_named(source, hints.named)]
    tables = {
        file: Dataset(file, with_zeros(frame, flags["at_most"]), measured, aside, tiers)
        for file, frame in frames.items()
        if file != listing
    }
    if data and not pool and (hints.id or tables[data].is_also_pool):
        pool = data
        say(f"The rows of {data} that have no result are taken as the candidates.")
    if pool and not data and tables[pool].open.any() and tables[pool].has_plain_results:
        say(f"{pool} holds some results. To record them, give it as --data too.")
    if data and data != pool and flags["method"] != "paper" and "none" not in flags["block"]:
        draft.blocks += _blocks(tables[data], tables[pool] if pool else None, hints, draft.blocks)
    headers = [name for table in tables.values() for name in table.inputs]
    draft.blocks = [
        column_named(name, list(dict.fromkeys(headers))) or name for name in draft.blocks
    ]
    if draft.blocks:
        tables = {file: replace(t, aside=[*aside, *draft.blocks]) for file, t in tables.items()}
    if listing:
        found = _listed(Dataset(listing, frames[listing], measured, aside), hints, flags)
    elif pool:
        found = infer(tables[data] if data else None, tables[pool], hints)
    elif data:
        found = _from_results(tables[data], hints, flags, draft)
    else:
        found = Inferred(id=hints.id)
    described = {} if pool else flags["level_descriptors"]
    draft.edit_inputs(flags, with_described_levels(found.inputs, described))
    listed = [text for text, values in flags["discrete"].items() if values]
    stated = columns_in([*flags["range"], *flags["levels"], *listed], list(draft.parameters))
    labels = [f"{name}: a label, not an input ({why})" for name, why in found.labels.items()]
    labels += [f"{name}: a block, so runs with one label share an offset" for name in draft.blocks]
    for table in tables.values():
        labels += [
            f"{n}: {y or 'the results'} of the source {s}" for n, (s, y) in table.tiers.items()
        ]
    growing = [name for name in found.inputs if name not in stated and not listing]
    results = [name for name, why in found.labels.items() if why == ANOTHER_RESULT]
    return _Start(
        draft.arguments() | {"id": found.id}, data, pool, frames, labels, growing, results
    )


def _blocks(data: Dataset, pool: Dataset | None, hints: Hints, given: Sequence[str]) -> list[str]:
    """The results' columns of plates or batches, unless a flag or the pool has a use for them."""
    texts = [*hints.named, *given, *(pool.inputs if pool else ())]
    stated = columns_in(texts, data.inputs, strict=False)
    found = [name for name in data.inputs if name not in stated and is_block(data, name)]
    return found if len(found) < len(data.inputs) else []


def _with_results(flags: Flags) -> Draft:
    """A draft that has its sources and outcomes, and no inputs yet."""
    flags.setdefault("source", {"lab": 1})
    has_table = bool(flags.keys() & {"data", "candidates", "factors"})
    needs = {
        "--data, --factors, --candidates or --spec, or else the inputs with --range and --levels": (
            has_table or flags.keys() & {"range", "levels", "discrete", "level_descriptors"}
        ),
        "--objective": flags["objective"],
        "--target": flags["target"] or len(flags["source"]) == 1,
    }
    if missing := [name for name, given in needs.items() if not given]:
        raise click.UsageError(f"Give {'; '.join(missing)}.")
    if flags["inputs"] and (flags["factors"] or not has_table):
        raise click.UsageError(
            "--inputs chooses among the columns of --data or --candidates alone."
        )
    for name in flags["retire"]:
        known(name, list(flags["source"]), "source")
    draft = Draft(target=next(iter(flags["source"])))
    draft.edit_results(flags)
    return draft


def _listed(sheet: Dataset, hints: Hints, flags: Flags) -> Inferred:
    """A factor takes only the numbers that its column lists, unless a flag gives it a range."""
    found = factors(sheet, hints)
    texts = [text for flag in ("range", "discrete", *RANGE_FLAGS) for text in flags[flag]]
    changed = columns_in(texts, list(found.inputs), strict=False)
    listed = [n for n, p in found.inputs.items() if isinstance(p, Observed) and n not in changed]
    flags["discrete"] |= dict.fromkeys(listed)
    return found


def _from_results(data: Dataset, hints: Hints, flags: Flags, draft: Draft) -> Inferred:
    """The inputs will be set, unlike a pool's, so their sums are kept and doubts are raised."""
    found = infer(data, None, hints)
    names = list(found.inputs)
    summed = columns_in(flags["sum"], names)
    apart = columns_in([*flags["discrete"], *hints.optional, *hints.knobs], names)
    found.inputs, sums = keep_sums(data, found.inputs, [*summed, *apart])
    draft.constraints += [] if "no_sum" in flags else sums
    if not hints.inputs:
        shares = [name for constraint in sums for name in constraint.coefficients]
        refuse_doubts(data, found, {*found.stated, *summed, *shares})
    return found


def _expected(draft: Draft, measured: list[str], flags: Flags) -> Expected:
    ends = {name: (outcome.low, outcome.high) for name, outcome in draft.declared.items()}
    ends |= {
        c.name: (c.lower, c.upper) for c in draft.constraints if isinstance(c, OutcomeConstraint)
    }
    return Expected(
        names=["source", *measured, *filter(None, [flags["id"]])],
        levels=[*draft.sources, *(level for given in flags["levels"].values() for level in given)],
        results=measured,
        sizes={name: [end for end in ends[name] if end] for name in measured} | flags["range"],
        # Rows with no result may turn out to be a pool.
        runs="none" if flags["candidates"] or flags["id"] or flags["resumable"] else "results",
    ).with_sources(list(draft.sources), draft.target)


def _hints(flags: Flags, sources: list[str], frames: dict[Path, pd.DataFrame]) -> Hints:
    """An ignored column that is named after a source is renamed, or it would count as results."""
    ignored = {n: f"{n} (ignored)" if column_named(n, sources) else n for n in flags["ignore"]}
    renamed = [name for name in ignored if ignored[name] != name]
    for frame in frames.values():
        frame.rename(
            columns={c: f"{c} (ignored)" for c in frame if column_named(c, renamed)}, inplace=True
        )
    return Hints(
        inputs=list(flags["inputs"]),
        numbers=[name for flag in NUMERIC_FLAGS for name in flags[flag]],
        categories=[name for flag in ("categorical", *CATEGORY_FLAGS) for name in flags[flag]],
        ignored=list(ignored.values()),
        optional=[*flags["when"], *filter(None, flags["source_ignores"].values())],
        knobs=[*flags["fidelity"], *flags["resumable"]],
        descriptors=flags["descriptors"],
        id=flags.get("id"),
    )
