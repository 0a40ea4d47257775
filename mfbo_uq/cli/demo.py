"""`demo`."""

from pathlib import Path

import click

from mfbo_uq.cli import options
from mfbo_uq.cli.options import one


@click.command()
@click.argument("name", metavar="[PROBLEM]", default="borehole")
@one("--data FOLDER", "The folder of a public data set's files.", click.Path(path_type=Path))
@options.method
@one("--seed N", "Seeds the search and the noise.", options.WHOLE, 0)
@click.option("--budget", type=float, help="The total cost allowed, in place of the problem's own.")
@options.device
def demo(
    name: str, data: Path | None, method: str | None, seed: int, budget: float | None, device: str
) -> None:
    """Optimise a test problem, and compare the result with its true optimum.

    Built in: borehole (the default), wing, wave, hartmann_good, hartmann_junk, halves,
    branin_flipped and styblinski. With --data: hoip, hoip_coded, cofs and nta.
    """
    from mfbo_uq import problems
    from mfbo_uq.report.review import Review
    from mfbo_uq.report.summary import status
    from mfbo_uq.runners.loop import optimize

    problem = problems.load(name, data)
    if budget is None:
        # The analytic problems' own budgets are the paper's; the default needs far less.
        is_short = problem.table is None and method != "paper"
        budget = min(problem.budget, 7000) if is_short else problem.budget
    campaign = problem.campaign(method=method or "robust", seed=seed, budget=budget, device=device)
    if method == "paper":  # The paper's method expects the paper's starting data.
        campaign.tell(problem.start(seed))
    optimize(campaign, problem.functions(seed + 1))
    review = Review(campaign)
    click.echo(status(review))
    for run in review.runs:
        found = problem.truth(review.design(run))
        click.echo(
            f"\nTrue value of the best design: {found:.6g}\nTrue optimum: {problem.optimum:.6g}"
        )
