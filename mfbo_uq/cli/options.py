"""Arguments that several commands take."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

FILE = click.Path(dir_okay=False, path_type=Path)
COUNT, WHOLE = click.IntRange(min=1), click.IntRange(min=0)
campaign = click.argument("path", metavar="CAMPAIGN", type=FILE)
budget = click.option("--budget", type=float, help="First change the total budget to this.")
device = click.option("--device", default="cpu", help="Where to compute, such as cuda.")
method = click.option(
    "--method",
    type=click.Choice(["robust", "paper"]),
    help="robust (the default), or the paper's method as published.",
)
output = click.option(
    "-o", "--output", type=FILE, help="Write this .csv, .tsv or .xlsx file instead."
)


def dialect(command: Callable[..., None]) -> Callable[..., None]:
    """The flags that say how to read a table. The command gets them as one `dialect`."""

    @click.option("--sheet", help="The worksheet to read, if an .xlsx file has several.")
    @click.option("--encoding", help="A text file's encoding, such as cp1251, in place of a guess.")
    @click.option(
        "--decimal",
        type=click.Choice(["point", "comma"]),
        help="The decimal mark, where 1.250 could mean two things.",
    )
    @functools.wraps(command)
    def with_dialect(sheet: str | None, encoding: str | None, decimal: str, **rest: Any) -> None:
        from mfbo_uq.io.sheets.reading import Dialect

        command(dialect=Dialect(sheet, encoding, {"point": ".", "comma": ","}.get(decimal)), **rest)

    return with_dialect


def many(usage: str, help: str, parse: Callable[[str], Any] | None = None) -> Any:
    """A flag that can be repeated, with a `usage` such as `--step INPUT=STEP`.

    It gives a dict: by name, the value of NAME=VALUE, or None if there is nothing to `parse`. A
    name may hold an equals sign, unless the value is text. A value in brackets may be left out.
    """
    *names, metavar = usage.split()
    is_text = parse in (str, texts, text_or_none)

    def pairs(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for pair in given:
            name, equals, text = pair.partition("=") if is_text else pair.rpartition("=")
            try:
                if not parse or (not equals and "[=" in metavar):
                    found[pair] = None
                elif equals and name and name not in found:
                    found[name] = parse(text)
                else:
                    raise ValueError
            except ValueError:
                raise click.BadParameter(
                    f"{pair!r} is not of the form {metavar}, or repeats a name."
                ) from None
        return found

    return click.option(*names, multiple=True, metavar=metavar, help=help, callback=pairs)


def one(usage: str, help: str, type: Any = None, default: Any = None) -> Any:
    """A flag with one value, and a `usage` such as `--timeout SECONDS`."""
    *names, metavar = usage.split()
    return click.option(*names, metavar=metavar, help=help, type=type, default=default)


def or_none(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    return lambda text: None if text.strip().lower() == "none" else parse(text)


def number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def count(text: str) -> int:
    if (value := int(text)) < 0:
        raise ValueError(text)
    return value


def span(text: str) -> tuple[float, float]:
    low, high = text.split(":")
    return number(low), number(high)


def limits(text: str) -> tuple[float | None, float | None]:
    """LOW:HIGH, of which one may be left out."""
    low, high = (number(end) if end.strip() else None for end in text.split(":"))
    if low is None and high is None:
        raise ValueError(text)
    return low, high


def total(text: str) -> tuple[float | None, float | None]:
    """What a sum must be: one number, or limits."""
    return limits(text if ":" in text else f"{text}:{text}")


def numbers(text: str) -> list[float]:
    return [number(part) for part in texts(text)]


def texts(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def text_or_none(text: str) -> str | None:
    return or_none(str.strip)(text)


def say(message: str) -> None:
    click.echo(message, err=True)
