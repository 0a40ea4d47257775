"""`run`. Heavy imports wait until the command needs them."""

import math
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfbo_uq.cli import options
from mfbo_uq.cli.options import one, say
from mfbo_uq.cli.review import read_tolerance
from mfbo_uq.errors import InputError

if TYPE_CHECKING:
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.runners.commands import Command

_POSITIVE = click.FloatRange(min=0, min_open=True)
_FOLDER = click.Path(file_okay=False, path_type=Path)
_INTERRUPTED = 130  # What a shell reports after Ctrl-C.
_SLURM_MARGIN_MINUTES = 15  # So that our time limit, which leaves a record, comes before Slurm's.


@click.command()
@options.campaign
@click.option(
    "--command",
    "lines",
    multiple=True,
    required=True,
    metavar="SOURCE=COMMAND",
    help="The program of a source, such as 'fine=./solve {input}'. Give one for each source.",
)
@one("--workers N", "How many runs at a time.", options.COUNT, 1)
@one("--timeout SECONDS", "End an attempt after this long, with all that it started.", _POSITIVE)
@one("--retries N", "How often to try a run again that crashed or timed out.", options.WHOLE, 0)
@click.option(
    "--tolerance",
    multiple=True,
    callback=read_tolerance,
    metavar="[OBJECTIVE=]NUMBER",
    help="Stop once a design that is better by this much is unlikely (5%).",
)
@one("--patience N", "Stop after this many steps without a better result.", options.COUNT)
@click.option("--cost", type=click.Choice(["seconds"]), help="Charge the time that each run took.")
@options.budget
@one("--folder DIRECTORY", "Where the runs' folders go; for beam.json, in beam.runs.", _FOLDER)
@click.option("--dask", metavar="SCHEDULER", help="Run on Dask: an address or a scheduler file.")
@click.option("--slurm", is_flag=True, help="Submit each run as a Slurm job, through submitit.")
@click.option(
    "--slurm-option",
    "slurm_options",
    multiple=True,
    metavar="NAME=VALUE",
    help="A setting of submitit's, such as slurm_partition=short or cpus_per_task=8. Repeat "
    "slurm_setup for each line.",
)
@options.device
def run(
    path: Path,
    lines: Sequence[str],
    workers: int,
    budget: float | None,
    folder: Path | None,
    dask: str | None,
    slurm: bool,
    slurm_options: Sequence[str],
    device: str,
    **settings: Any,
) -> None:
    """Run the campaign unattended, with a program for each source.

    In a command, {input} stands for a JSON file of the design, {run_id} for the run's number and
    {NAME} for a parameter's value. No shell sees them. The program starts in the run's own folder,
    and the last line that it prints is the result: a number, or a JSON object. With a resumable
    knob, {continues} stands for the folder of the run that is carried on.

    After Ctrl-C or a crash, give the same command again to go on.
    """
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.runners.claims import claimed
    from mfbo_uq.runners.loop import optimize
    from mfbo_uq.runners.programs import Program
    from mfbo_uq.runners.tasks import StoppedError

    if (dask and slurm) or (slurm_options and not slurm):
        raise click.UsageError("Choose --dask, or --slurm with any --slurm-option.")
    campaign = Campaign.load(path, device=device)
    commands = _commands(campaign, lines)
    root = folder or path.with_name(f"{path.name.removesuffix('.json')}.runs")
    with ExitStack() as stack:
        claim = stack.enter_context(claimed(path, campaign, root))
        stack.enter_context(_terminate_as_interrupt())
        if slurm:
            executor = _slurm(root / ".slurm", slurm_options, settings["timeout"])
        else:  # A thread only waits for its program.
            executor = stack.enter_context(_dask(dask) if dask else ThreadPoolExecutor(workers))
        if budget is not None:
            with campaign._sharing(path):
                campaign.budget = budget
        say(f"Each run's input and output go in {root}.")
        settings["max_pending"] = workers
        programs = {source: Program(command) for source, command in commands.items()}
        try:
            optimize(campaign, programs, executor=executor, checkpoint=claim, **settings)
        except StoppedError as error:
            notes = getattr(error, "__notes__", ["Unfinished runs stay pending."])
            raise click.ClickException("\n".join([str(error), *notes])) from None
        except KeyboardInterrupt:
            say("Interrupted. Unfinished runs stay pending: give the same command again to go on.")
            raise click.exceptions.Exit(_INTERRUPTED) from None
    statuses = [run.status for run in campaign._study.runs]
    say(
        f"Runs completed: {statuses.count('completed')}. Failed: {statuses.count('failed')}. "
        f"For the result, see mfbo-uq status {path}"
    )


def _commands(campaign: "Campaign", lines: Sequence[str]) -> "dict[str, Command]":
    from mfbo_uq.runners.commands import Command
    from mfbo_uq.study import cells
    from mfbo_uq.study.specs import Categorical

    definition, commands = campaign._study.definition, {}
    labels = campaign._study.asked_labels
    resuming = [] if definition.resumable is None else ["continues"]
    names = [name for i, name in enumerate(definition.names) if i not in definition.descriptors]
    candidates = campaign._study.pool.candidates if campaign._study.pool else []
    texts: dict[str, Any] = {
        name: [c.labels[name] for c in candidates if name in c.labels] for name in labels
    }
    texts |= {p.name: p.levels for p in definition.parameters if isinstance(p, Categorical)}
    fields, optional = [*names, *labels, *resuming], [*definition.optional, *resuming]
    for line in lines:
        named = (name for name in definition.source_names if line.startswith(f"{name}="))
        if (source := max(named, key=len, default=None)) is None:
            raise InputError(
                f"--command {line!r} does not start with a source's name and '='. This campaign "
                f"has {cells.listing(definition.source_names)}."
            )
        if source in commands:
            raise InputError(f"There are two commands for the source {source!r}.")
        commands[source] = Command(line[len(source) + 1 :], fields, texts, optional)
    for name in (s.name for s in definition.sources if s.queryable and s.name not in commands):
        raise InputError(f"The source {name!r} has no command. Add --command '{name}=PROGRAM'.")
    return commands


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """`kill` then ends the programs and saves, as Ctrl-C does."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, before)
        yield


def _library(name: str, flag: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"{flag} needs a further package: pip install {name}") from None


def _dask(scheduler: str) -> Any:
    client = _library("distributed", "--dask").Client
    try:
        return client(scheduler_file=scheduler) if Path(scheduler).is_file() else client(scheduler)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the Dask scheduler {scheduler}: {error}") from None


def _slurm(folder: Path, settings: Sequence[str], timeout: float | None) -> Any:
    from mfbo_uq.runners import slurm

    parameters = slurm.parameters(settings)
    if timeout is not None and math.isfinite(timeout):
        parameters.setdefault("timeout_min", math.ceil(timeout / 60) + _SLURM_MARGIN_MINUTES)
    if "timeout_min" not in parameters:
        raise InputError("--slurm needs --timeout, or each job would be ended after five minutes.")
    submitit = _library("submitit", "--slurm")
    try:
        executor = submitit.AutoExecutor(folder, cluster=parameters.pop("cluster", "slurm"))
        executor.update_parameters(**parameters)
    except (AssertionError, NameError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"submitit cannot be set up: {error}") from None
    return executor
