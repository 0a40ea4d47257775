"""`status` and `report`."""

from pathlib import Path

import click

from mfbo_uq.cli import options
from mfbo_uq.errors import InputError
from mfbo_uq.progress import progress


@click.command()
@options.campaign
@options.device
def status(path: Path, device: str) -> None:
    """Show the best design or the front, whether to go on, and what each source is worth."""
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.report import summary
    from mfbo_uq.report.review import Review

    with progress("Fitting"):
        text = summary.status(Review(Campaign.load(path, device=device)))
    click.echo(text)


@click.command()
@options.campaign
@click.option(
    "-o",
    "--output",
    type=options.FILE,
    default="report.html",
    show_default=True,
    help="The page to write.",
)
@options.device
def report(path: Path, output: Path, device: str) -> None:
    """Write the recommendation, its reasons and the plots as one self-contained HTML page."""
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.io.store.storage import read_bytes, replace_file
    from mfbo_uq.report.page import render

    campaign = Campaign.load(path, device=device)
    if (
        output.is_file()
        and output.suffix.lower() not in (".html", ".htm")
        and read_bytes(output)[:1] not in b"<"
    ):
        raise InputError(f"{output} exists and is not a web page. Choose another name.")
    with progress("Fitting and drawing"):
        page = render(campaign)
    replace_file(output.resolve(), page.encode(errors="replace"))
    options.say(f"Wrote {output}.")
