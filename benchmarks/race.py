"""What does it cost, starting data included, to run the target on a design that meets the goal?"""

import time
from functools import partial

from benchmarks import common
from benchmarks.engines import MultiTask, Ours, Screening, SingleFidelity
from mfbo_uq import problems

MAX_STEPS = 300
USEFUL = [
    "borehole",
    "wing",
    "hartmann_good",
    "cofs",
    "hoip",
    "branin_flipped",
    "styblinski",
    "nta",
]
MISLEADING = ["hartmann_junk", "halves", "hoip_coded"]
ENGINES = {
    "robust": Ours,
    "robust from no data": Ours,
    "paper": partial(Ours, method="paper"),
    "single fidelity": SingleFidelity,
    "multi-task": MultiTask,
    "screening": Screening,
}
# Single fidelity sees only the target, which these pairs share, so one run serves both.
SAME_TARGET = {"hartmann_junk": "hartmann_good", "hoip_coded": "hoip"}


def race(
    problem: str, engine: str, seed: int, *, data: str | None, seconds: float
) -> common.Record:
    """One run. `curve` holds (cost, regret) at each improvement of the true best."""
    task = problems.load(problem, data)
    entrant, measure = ENGINES[engine](task, seed), task.functions(seed + 1_000_000)
    costs = {source.name: source.cost for source in task.sources}
    start = [] if engine == "robust from no data" else task.start(seed).to_dict("records")
    if engine == "single fidelity":
        start = [run for run in start if run["source"] == task.target]
    for run in start:
        entrant.tell(run)
    spent = sum(costs[run["source"]] for run in start)
    regret = min((task.regret(run) for run in start if run["source"] == task.target), default=1e99)
    curve, counts = [(spent, regret)] if start else [], dict.fromkeys(costs, 0)
    began, ended = time.perf_counter(), "steps"
    for _ in range(10 * MAX_STEPS if engine == "screening" else MAX_STEPS):
        run = entrant.ask()
        if run is None or spent + costs[run["source"]] > task.budget:
            ended = "budget"
            break
        entrant.tell({**run, task.objective: measure[run["source"]](run)})
        spent += costs[run["source"]]
        counts[run["source"]] += 1
        if run["source"] == task.target and task.regret(run) < regret:
            regret = task.regret(run)
            curve.append((spent, regret))
        if regret <= task.tolerance or time.perf_counter() - began > seconds:
            ended = "goal" if regret <= task.tolerance else "time"
            break
    return {
        "ended": ended,
        "spent": round(spent, 2),
        "runs": list(counts.values()),
        "step_s": round((time.perf_counter() - began) / max(sum(counts.values()), 1), 3),
        "curve": [(round(cost, 2), round(gap, 4)) for cost, gap in curve],
    }


def applies(problem: str, engine: str, data: str | None) -> bool:
    if engine == "screening":
        return problems.load(problem, data).table is not None
    if engine == "robust from no data":
        return problem in ("borehole", "wing")
    return not (engine == "single fidelity" and problem in SAME_TARGET)


def main() -> None:
    parser = common.parser(__doc__, "race.jsonl", seeds=10)
    parser.add_argument("--problems", nargs="+", default=USEFUL + MISLEADING)
    parser.add_argument("--engines", nargs="+", default=list(ENGINES), choices=list(ENGINES))
    parser.add_argument("--seconds", type=float, default=900, help="time limit of one run")
    options = parser.parse_args()
    jobs = (
        {"problem": problem, "engine": engine, "seed": seed}
        for seed in common.seeds_of(options)
        for problem in options.problems
        for engine in options.engines
        if applies(problem, engine, options.data)
    )
    common.run_missing(options.out, jobs, partial(race, data=options.data, seconds=options.seconds))


if __name__ == "__main__":
    main()
