"""The flags that describe a campaign, which `init` and `edit` share."""

import functools
from collections.abc import Callable
from typing import Any

import click
from click.core import ParameterSource

from mfbo_uq.cli import options
from mfbo_uq.cli.options import limits, many, number, one, or_none, text_or_none, texts


class Flags(dict[str, Any]):
    """The flags that were given, by name. Any other reads as empty."""

    def __missing__(self, name: str) -> Any:
        return {}


def _counts(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
    """By the inputs, as two groups may well have the same count."""
    pairs = [pair.partition("=")[::2] for pair in given]
    try:
        return {names: or_none(int)(count) for count, names in pairs}
    except ValueError:
        raise click.BadParameter("give it as COUNT=A,B,C.") from None


_number, _limits = or_none(number), or_none(limits)
_SHARED = (
    many("--objective COLUMN=min|max|match:VALUE", "What to optimise. Repeat it for a trade-off."),
    click.option("--minimize", is_flag=True, help="Lower is better, for a bare --objective."),
    click.option("--maximize", is_flag=True, help="Higher is better, for a bare --objective."),
    many("--threshold OBJECTIVE=VALUE", "The worst value of any interest.", _number),
    many("--limit COLUMN=LOW:HIGH", "Limits on an outcome, as in heat=:80.", _limits),
    many(
        "--chance COLUMN=SHARE",
        "The share of parts that must meet a limit; 0.95 by default.",
        _number,
    ),
    many("--source NAME=COST", "A source, and the cost of one run.", float),
    click.option("--target", metavar="SOURCE", help="The source of truth."),
    many("--noise SOURCE=SD", "A source's known standard deviation.", _number),
    many(
        "--retire --retired NAME",
        "A source that is no longer run. With edit, also an input or objective to keep as a label.",
    ),
    one("--budget COST", "The total cost allowed, the data's included.", _number),
    many("--range INPUT=LOW:HIGH", "The range of a numeric input.", options.span),
    many("--step INPUT=STEP", "The steps that an input is set in.", _number),
    many("--scatter INPUT=SD", "How far what is made varies about what is drawn.", _number),
    many("--log INPUT", "An input to treat on a log scale."),
    many("--real INPUT", "An input that may take any number in its range."),
    many("--integer INPUT", "An input that takes only whole numbers."),
    many(
        "--discrete INPUT[=1,2,5]",
        "An input that takes only these numbers, or with init those in the table.",
        options.numbers,
    ),
    many("--levels INPUT=A,B,C", "All the levels of a category.", texts),
    many(
        "--fidelity INPUT=TARGET",
        "A knob, such as a mesh size, and the setting that gives a true result.",
        number,
    ),
    many("--fidelity-sources INPUT=A,B", "The sources that have a knob, if not all.", texts),
    many("--resumable INPUT", "A knob, such as epochs, along which a run can be carried on."),
    many("--block COLUMN", "A label, such as a plate, by which runs share an offset."),
    many("--when INPUT=FORMULA", "An input that applies only if this holds.", text_or_none),
    many("--source-ignores SOURCE=A,B", "Inputs that a source lacks.", text_or_none),
    many(
        "--level-descriptors INPUT=FILE",
        "A table with a row of numbers for each level of a category.",
        text_or_none,
    ),
    many(
        "--sum A+B+C=TOTAL",
        "Inputs that add up to a total, or to LOW:HIGH.",
        or_none(options.total),
    ),
    many("--require FORMULA", "A rule for every suggestion, as in 'a <= 2 * b'."),
    click.option(
        "--at-most",
        multiple=True,
        metavar="COUNT=A,B,C",
        callback=_counts,
        help="At most so many of these inputs are not zero.",
    ),
    many(
        "--outcome-range OUTCOME=LOW:HIGH",
        "The values that an outcome can have at all, as in yield=0:100.",
        _limits,
    ),
    many("--outcome-error OUTCOME=COLUMN", "A column of standard errors.", text_or_none),
    many(
        "--outcome-formula OUTCOME=FORMULA",
        "An outcome that follows from the inputs, and is never measured.",
        text_or_none,
    ),
    click.option("--candidates", type=options.FILE, help="The pool of designs to choose from."),
    click.option("--id", metavar="COLUMN", help="The pool's column that names a candidate."),
    many(
        "--descriptors NAME=COLUMNS",
        "A pool's columns that together describe a candidate, as in fingerprint='bit*'.",
        str,
    ),
    click.option("--top", type=or_none(int), metavar="N", help="Seek the pool's best N."),
)


def shared(command: Callable[..., None]) -> Callable[..., None]:
    """Add these flags and the dialect's. The command gets its path, a `dialect` and `flags`."""

    @options.dialect
    @functools.wraps(command)
    def with_flags(path: Any, dialect: Any, **values: Any) -> None:
        source = click.get_current_context().get_parameter_source
        given = {n: v for n, v in values.items() if source(n) is ParameterSource.COMMANDLINE}
        command(path, dialect, Flags(given))

    return functools.reduce(lambda inner, flag: flag(inner), reversed(_SHARED), with_flags)
