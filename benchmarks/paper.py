"""The paper's comparison, with its starts, costs, budgets and stops, and its ablations."""

from dataclasses import replace
from functools import partial

from botorch.acquisition import LogExpectedImprovement

from benchmarks import common
from mfbo_uq import LMGP, Method, fit_lmgp, optimize, problems

PROBLEMS = ["borehole", "wing", "hoip", "hoip_coded"]
UQ = Method.named("paper")
_ONE_NOISE = partial(LMGP, preset="paper", shared_noise=True)
_MAP = partial(fit_lmgp, interval_weight=0)


def expected_improvement(model: LMGP, costs: list[float]) -> LogExpectedImprovement:
    best = model.to_outcome_units(model.train_targets[:, None], model.train_inputs[0]).max()
    return LogExpectedImprovement(model, best)


METHODS = {
    "SFBO": replace(UQ, fit=_MAP, acquisition=expected_improvement),
    "MFBO": replace(UQ, model=_ONE_NOISE, fit=_MAP),
    "MFBO_UQ": UQ,
    "noise per source alone": replace(UQ, fit=_MAP),
    "interval score alone": replace(UQ, model=_ONE_NOISE),
    "score on the posterior": replace(UQ, fit=partial(fit_lmgp, interval_reading="posterior")),
    "score on the prior": replace(UQ, fit=partial(fit_lmgp, interval_reading="prior")),
}


def reproduce(problem: str, method: str, seed: int, *, data: str | None) -> common.Record:
    """One repeat. `curve` follows the best target reading: (cost, reading, its true value)."""
    task = problems.load(problem, data)
    start = task.start(seed)
    if method == "SFBO":
        pool = None if task.table is None else task.table.query("source == @task.target")
        task = replace(task, sources=task.sources[:1], noise=task.noise[:1], table=pool)
        start = start.query("source == @task.target")
    campaign = task.campaign(method=METHODS[method], seed=seed)
    campaign.tell(start)
    first_map = campaign.model.latent_positions.norm(dim=-1)
    optimize(campaign, task.functions(seed + 1_000_000), progress=False)

    runs = campaign.runs.assign(cost=campaign.runs["cost"].cumsum())
    on_target = runs.query("source == @task.target")
    records = on_target[on_target[task.objective] == on_target[task.objective].cummin()]
    start_cost = runs["cost"].iloc[len(start) - 1]
    return {
        "spent": campaign.spent,
        "start_cost": start_cost,
        "runs": [int((runs["source"].iloc[len(start) :] == s.name).sum()) for s in task.sources],
        "regret": round(task.regret(campaign.best()), 4),
        "distances": [round(value, 3) for value in first_map.tolist()],
        "curve": [
            (max(run["cost"], start_cost), round(run[task.objective], 3), round(task.truth(run), 3))
            for run in records.to_dict("records")
        ],
    }


def applies(problem: str, method: str) -> bool:
    if method.startswith("score on"):
        return problem in ("borehole", "hoip")
    return not (method == "SFBO" and problem == "hoip_coded")  # The same runs as on hoip.


def main() -> None:
    parser = common.parser(__doc__, "paper.jsonl", seeds=20)
    parser.add_argument("--problems", nargs="+", default=PROBLEMS, choices=PROBLEMS)
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=list(METHODS))
    options = parser.parse_args()
    jobs = (
        {"problem": problem, "method": method, "seed": seed}
        for seed in common.seeds_of(options)
        for problem in options.problems
        for method in options.methods
        if applies(problem, method)
    )
    common.run_missing(
        options.out, jobs, partial(reproduce, data=options.data), again=options.again
    )


if __name__ == "__main__":
    main()
