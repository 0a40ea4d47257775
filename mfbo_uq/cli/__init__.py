"""The command line. Data go to standard output, and messages to standard error."""

import sys
import warnings
from typing import Any

import click

from mfbo_uq import __version__
from mfbo_uq.cli.create import init
from mfbo_uq.cli.demo import demo
from mfbo_uq.cli.exchange import ask, runs, tell
from mfbo_uq.cli.review import report, status
from mfbo_uq.errors import DataWarning, InputError


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # In the order of use.

    def invoke(self, ctx: click.Context) -> Any:
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(encoding="utf-8", errors="replace")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Other libraries' notices mean nothing here.
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(
                f"Warning: {message}", err=True
            )
            try:
                return super().invoke(ctx)
            except InputError as error:
                raise click.ClickException(str(error)) from None
            except BrokenPipeError:
                raise
            except OSError as error:
                raise click.ClickException(
                    f"{error.filename or 'A file'}: {error.strerror or error}."
                ) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Find the best design at the least cost, from one trusted source and several cheap ones.

    Start a campaign with init. Then repeat: ask, do the runs, fill in the results, and tell.
    """


for command in (demo, init, ask, tell, runs, status, report):
    main.add_command(command)
