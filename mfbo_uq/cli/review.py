"""`status` and `report`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from mfbo_uq.cli import options
from mfbo_uq.errors import InputError
from mfbo_uq.progress import progress


def read_tolerance(_: object, __: object, texts: Sequence[str]) -> float | dict[str, float] | None:
    """One number, or a number for each objective."""
    parts = (text.rpartition("=") for text in texts)
    margins = {name: click.FLOAT(number) for name, _, number in parts}
    return margins[""] if list(margins) == [""] else margins or None


_outcome = click.option(
    "--outcome", metavar="NAME", help="Judge the inputs and the sources for this outcome alone."
)
_tolerance = click.option(
    "--tolerance",
    multiple=True,
    callback=read_tolerance,
    metavar="[OBJECTIVE=]NUMBER",
    help="The smallest gain that matters, by which going on is judged.",
)


@click.command()
@options.campaign
@_outcome
@_tolerance
@options.device
def status(path: Path, device: str, **wishes: Any) -> None:
    """Show the best design or the front, whether to go on, and what each source is worth."""
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.report import summary
    from mfbo_uq.report.review import Review

    with progress("Fitting"):
        text = summary.status(Review(Campaign.load(path, device=device), **wishes))
    click.echo(text)


@click.command()
@options.campaign
@click.option(
    "-o",
    "--output",
    type=options.FILE,
    default="report.html",
    show_default=True,
    help="The page to write. It replaces only an earlier report.",
)
@click.option("--notes", is_flag=True, help="Also show the runs' notes and labels.")
@_outcome
@_tolerance
@options.device
def report(path: Path, output: Path, device: str, **wishes: Any) -> None:
    """Write the recommendation, its reasons and the plots as one self-contained HTML page."""
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.io.store.storage import read_bytes, replace_file
    from mfbo_uq.report.page import is_report, render
    from mfbo_uq.report.review import Review

    campaign = Campaign.load(path, device=device)
    if output.is_file() and (content := read_bytes(output)) and not is_report(content):
        raise InputError(f"{output} exists and is not a report. Choose another name with -o.")
    with progress("Fitting and drawing"):
        page = render(Review(campaign, **wishes))
    replace_file(output.resolve(), page.encode(errors="replace"))
    options.say(f"Wrote {output}.")
