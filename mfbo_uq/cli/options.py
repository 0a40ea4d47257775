"""Arguments that several commands take."""

from pathlib import Path

import click

FILE = click.Path(dir_okay=False, path_type=Path)
campaign = click.argument("path", metavar="CAMPAIGN", type=FILE)
device = click.option(
    "--device", default="cpu", show_default=True, help="Where to compute, such as cuda."
)
method = click.option(
    "--method",
    type=click.Choice(["robust", "paper"]),
    help="robust (the default), or the paper's method as published.",
)
sheet = click.option("--sheet", help="The worksheet to read, if an .xlsx file has several.")


def say(message: str) -> None:
    click.echo(message, err=True)
