"""`ask`, `tell` and `runs`. Heavy imports wait until a command needs them."""

import sys
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfbo_uq.cli import options
from mfbo_uq.cli.options import many, say
from mfbo_uq.progress import progress

if TYPE_CHECKING:
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.io.sheets.reading import Dialect

_OVER, _WAITING = 3, 4  # Exit codes. Click has 1 and 2.
_CHECKED = range(8, 1001)  # Fewer results contradict nothing, and more take long to fit.


@click.command()
@options.campaign
@click.option("-n", "count", type=click.IntRange(min=1), help="How many runs; one by default.")
@click.option("--source", help="Suggest runs of this source only.")
@many("--batch SOURCE=N", "So many runs of a source; repeat it.", options.count)
@many("--fix fixed INPUT=VALUE", "Hold an input at this value in every run.", str)
@many("--shared INPUT", "An input that takes one chosen value for the whole batch.")
@click.option("--repeat", metavar="best|RUN_ID", help="Do this run again, -n times.")
@click.option("--explain", is_flag=True, help="Add each run's predictions, and why it was chosen.")
@options.budget
@click.option(
    "--exit-code",
    is_flag=True,
    help=f"With nothing to suggest, exit with {_OVER}, or with {_WAITING} while runs are pending.",
)
@options.output
@options.device
def ask(
    path: Path,
    count: int | None,
    batch: dict[str, int],
    budget: float | None,
    exit_code: bool,
    output: Path | None,
    device: str,
    **request: Any,
) -> None:
    """Suggest the next runs, as CSV with an empty column for the results.

    They count as pending, and against the budget, until you tell how they ended.
    """
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.cli import files
    from mfbo_uq.cli.replacing import check_told

    if batch and (count or request["source"]):
        raise click.UsageError("--batch gives the numbers and the sources. Drop -n and --source.")
    wanted = sum(batch.values()) if batch else count or 1
    with Campaign.edit(path, device=device) as campaign:
        check_told(output, campaign)
        if budget is not None:
            campaign.budget = budget
        asked = campaign.ask(batch or wanted, **request)
        check_told(output, campaign)  # Again, as someone may have typed in it meanwhile.
        with files.saved_first(campaign, path):
            files.emit(files.with_room_for_results(asked, campaign._study.definition), output)
    say(f"Runs suggested: {len(asked)}. Cost so far, with pending runs: {campaign.spent:g}.")
    if len(asked) < wanted:
        say(_why_no_more(campaign))
    if exit_code and asked.empty:
        sys.exit(_WAITING if any(r.status == "pending" for r in campaign._study.runs) else _OVER)


def _why_no_more(campaign: "Campaign") -> str:
    last = campaign._last_decision
    # In a batch by source, an earlier source may have run out while the last one did not.
    reason = last.reason if last and not last.run else "The budget or the pool allows no more."
    return reason + " --budget raises the budget." * (campaign.budget is not None)


@click.command()
@options.campaign
@click.argument("results", type=options.FILE)
@click.option("--overwrite", is_flag=True, help="Correct runs that have another result or design.")
@click.option("--replicates", is_flag=True, help="Add rows as further runs, even if on record.")
@click.option("--no-check", is_flag=True, help="Do not fit a model to look for suspect results.")
@options.dialect
def tell(path: Path, results: Path, no_check: bool, dialect: "Dialect", **flags: bool) -> None:
    """Record results from a CSV, TSV or xlsx file: all of them, or none.

    A blank result leaves its run pending, and rows with no run_id are outside data. Optional
    columns: status (failed, cancelled or excluded), cost (what the run really cost) and note.
    In place of source, a table may have a column of results for each source. With a resumable
    knob, several rows with one run_id are that run's curve.
    """
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.cli import files

    with progress("Recording"), Campaign.edit(path) as campaign:
        before = campaign._study.runs
        table = files.read_for(campaign, results, dialect, are_runs=True)
        files.tell_table(campaign, results, table, **flags)
    changed = [run for i, run in enumerate(campaign._study.runs) if before[i : i + 1] != (run,)]
    statuses = Counter(run.status for run in campaign._study.runs)
    summary = ", ".join(f"{n} {s}" for s, n in Counter(run.status for run in changed).items())
    say(f"Recorded: {summary or 'nothing new'}. Still pending: {statuses['pending']}.")
    fresh = {run.run_id for run in changed if run.status == "completed"}
    if fresh and statuses["completed"] in _CHECKED and not no_check:
        _name_suspects(campaign, fresh)


def _name_suspects(campaign: "Campaign", fresh: Collection[int]) -> None:
    """The results are saved by now, so no trouble here may pass for a failure to tell them."""
    from mfbo_uq.study.cells import listing

    try:
        with progress("Checking the results"):
            suspects = campaign.suspects()
    except (Exception, KeyboardInterrupt) as error:
        cause = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
        say(f"The results are saved, but were not checked against each other ({cause}).")
        return
    is_fresh = suspects["run_id"].isin(list(fresh))
    for run in suspects[is_fresh].to_dict("records"):
        say(
            f"Warning: run {run['run_id']} has {run['outcome']} = {run['value']:g}, where the "
            f"other results suggest about {run['expected']:.3g}."
        )
    if not is_fresh.all():
        say(f"Earlier runs that are in doubt: {listing(suspects['run_id'][~is_fresh].unique())}.")
    if len(suspects):
        say("To correct a result, or give it the status excluded, tell it with --overwrite.")


@click.command()
@options.campaign
@click.option("--pending", is_flag=True, help="Only the runs that still need a result.")
@options.output
def runs(path: Path, pending: bool, output: Path | None) -> None:
    """Print every run as CSV. The table can be edited and told back."""
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.cli import files
    from mfbo_uq.cli.replacing import check_told

    campaign = Campaign.load(path)
    check_told(output, campaign)
    table = campaign.runs
    files.emit(table[table["status"] == "pending"] if pending else table, output)
