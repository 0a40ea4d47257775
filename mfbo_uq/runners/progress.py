"""The loop's progress: a bar on a terminal or in a notebook, and a few plain lines in a log."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

from mfbo_uq.campaign import Campaign
from mfbo_uq.study.runs import front

_LINES = 5


@contextmanager
def progress_of(campaign: Campaign) -> Iterator[Callable[[], None]]:
    """Yields the function that shows how the campaign stands."""
    stage = _stage(campaign)

    def show() -> None:
        nonlocal stage
        if not bar.disable:
            bar.total = campaign.budget
            bar.n = min(float(f"{campaign.spent:.5g}"), bar.total or math.inf)
            bar.set_postfix_str(_facts(campaign))
        elif (now := _stage(campaign)) > stage:
            stage, budget = now, f"/{campaign.budget:g}" if campaign.budget else ""
            print(f"Spent {campaign.spent:g}{budget}: {_facts(campaign)}", file=sys.stderr)

    # With disable=None, redirected output gets no bar.
    with tqdm(total=campaign.budget, initial=campaign.spent, unit=" cost", disable=None) as bar:
        yield show


def _stage(campaign: Campaign) -> int:
    """Rises with each fifth of the budget or, without one, when the number of runs quadruples."""
    ended = [run for run in campaign.ledger if run.status in ("completed", "failed")]
    if campaign.budget:
        return int(_LINES * sum(run.cost for run in ended) / campaign.budget)
    return (len(ended).bit_length() + 1) // 2


def _facts(campaign: Campaign) -> str:
    definition, ledger = campaign.definition, campaign.ledger
    best, names = front(definition, ledger), definition.objective_names
    facts: dict[str, float] = {"runs": len(ledger)}
    if best:
        facts |= {"front": len(best)} if names[1:] else {"best": best[0].outcomes[names[0]]}
    if failed := sum(run.status == "failed" for run in ledger):
        facts["failed"] = failed
    return ", ".join(f"{name}={value:.5g}" for name, value in facts.items())
