"""The command line. Data go to standard output, and messages to standard error."""

import errno
import sys
import warnings
from typing import Any

import click

from mfbo_uq import __version__
from mfbo_uq.cli import demo, describe, exchange, predict, review, run
from mfbo_uq.errors import DataWarning, InputError

_SETTINGS = {"help_option_names": ["-h", "--help"], "show_default": True}
_OUT_OF_MEMORY = (
    "Out of memory. The campaign's file is as it was last saved. Memory grows with the square of "
    "the number of runs: thin out the cheap sources' rows, ask for fewer runs at once, or use a "
    "larger machine."
)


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
            except (MemoryError, RuntimeError, OSError) as error:
                if _is_out_of_memory(error):
                    raise click.ClickException(_OUT_OF_MEMORY) from None
                if not isinstance(error, OSError):
                    raise
                raise click.ClickException(
                    f"{error.filename or 'A file'}: {error.strerror or error}."
                ) from None


def _is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    if isinstance(error, getattr(sys.modules.get("torch"), "OutOfMemoryError", ())):
        return True
    # On a CPU, torch gives this error no type of its own.
    signs = ("DefaultCPUAllocator", "bad_alloc")
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)


@click.group(cls=_Commands, context_settings=_SETTINGS)
@click.version_option(__version__)
def main() -> None:
    """Find the best design at the least cost, from one trusted source and several cheap ones.

    Start a campaign with init. Then repeat: ask, do the runs, fill in the results, and tell.
    """


for command in (
    *(demo.demo, describe.init, exchange.ask, exchange.tell, run.run, exchange.runs, review.status),
    *(predict.rank, predict.predict, predict.trust, review.report, describe.edit),
):
    main.add_command(command)
