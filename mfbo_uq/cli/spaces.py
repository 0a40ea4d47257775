"""The flags for rules, conditions and known outcomes, which `init` and `edit` share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfbo_uq.cli import options
from mfbo_uq.cli.options import many, or_none
from mfbo_uq.errors import InputError, RowError

if TYPE_CHECKING:
    from mfbo_uq.io.sheets.reading import Dialect


def _counts(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
    """By the inputs, as two groups may well have the same count."""
    pairs = [pair.partition("=")[::2] for pair in given]
    try:
        return {names: or_none(int)(count) for count, names in pairs}
    except ValueError:
        raise click.BadParameter("give it as COUNT=A,B,C.") from None


def _text_flag(*names: str, metavar: str, help: str) -> Any:
    return many(*names, metavar=metavar, parse=or_none(str.strip), is_text=True, help=help)


_FLAGS = (
    many("--require", metavar="FORMULA", help="A rule for every suggestion, as in 'a <= 2 * b'."),
    click.option(
        "--at-most",
        multiple=True,
        metavar="COUNT=A,B,C",
        callback=_counts,
        help="At most so many of these inputs are not zero.",
    ),
    _text_flag("--when", metavar="INPUT=FORMULA", help="An input that applies only if this holds."),
    _text_flag("--source-ignores", metavar="SOURCE=A,B", help="Inputs that a source lacks."),
    _text_flag(
        "--level-descriptors",
        metavar="INPUT=FILE",
        help="A table with a row of numbers for each level of a category.",
    ),
    many(
        "--outcome-range",
        metavar="OUTCOME=LOW:HIGH",
        parse=or_none(options.limits),
        help="The values that an outcome can have at all, as in yield=0:100.",
    ),
    _text_flag("--outcome-error", metavar="OUTCOME=COLUMN", help="A column of standard errors."),
    _text_flag(
        "--outcome-formula",
        metavar="OUTCOME=FORMULA",
        help="An outcome that follows from the inputs, and is never measured.",
    ),
)


def flags(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets them as one `space`. This goes below `options.dialect`."""

    @functools.wraps(command)
    def with_space(dialect: "Dialect", **rest: Any) -> None:
        from mfbo_uq.campaign.space_edits import SpaceEdits

        given = {name: rest.pop(name) for name in SpaceEdits.__dataclass_fields__ if name in rest}
        given["level_descriptors"] = {
            name: file and _descriptors(name, Path(file), dialect)
            for name, file in given["level_descriptors"].items()
        }
        command(space=SpaceEdits(**given), dialect=dialect, **rest)

    return functools.reduce(lambda inner, flag: flag(inner), reversed(_FLAGS), with_space)


def _descriptors(name: str, file: Path, dialect: "Dialect") -> dict[str, dict[str, float]]:
    """By level, its numbers. The levels are in the column of the input's name, or the first."""
    from dataclasses import replace

    from mfbo_uq.io.sheets.expected import Expected
    from mfbo_uq.io.sheets.reading import read_table
    from mfbo_uq.io.tables.rows import column_named, looks_numeric, records
    from mfbo_uq.study import cells

    table = read_table(file, Expected([name]), replace(dialect, is_sheet_optional=True))
    key = column_named(name, list(table.columns)) or table.columns[0]
    places, rows = records(table)
    columns = [c for c in table.columns if c != key and any(map(looks_numeric, table[c]))]
    if not columns:
        raise InputError(f"{file} has no column of numbers beside the levels in {key!r}.")
    found: dict[str, dict[str, float]] = {}
    for place, row in zip(places, rows, strict=True):
        level, column = str(row[key]).strip(), key
        try:
            if cells.is_blank(row[key]) or level in found:
                raise InputError("it is blank or a repeat. Give each level one row")
            found[level] = {}
            for column in columns:
                found[level][column] = cells.number(row[column])
        except InputError as error:
            raise RowError(f"{file}: Row {place}", column, str(error)) from None
    return found
