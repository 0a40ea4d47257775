"""Does a search with a tolerance stop early, and is it then truly within the tolerance?"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks import common
from benchmarks.league.ours import Ours
from benchmarks.league.suite import DIVISIONS, TASKS
from benchmarks.league.task import Trial
from mfbo_uq import optimize

SHARE = 0.05  # The tolerance, as a share of the gap between the median design and the optimum.
BUDGET = 40
MAX_INPUTS = 6


def search(problem: str, seed: int) -> common.Record:
    """`shortfall` is how far `best()` truly is from the optimum, in tolerances."""
    task = replace(TASKS[problem](), budget=BUDGET)
    optimum, median = task.landmarks
    tolerance = SHARE * (median - optimum)
    engine, rng = Ours(task, seed), np.random.default_rng([seed, 1])

    def simulate(source: str, design: dict[str, Any]) -> dict[str, float]:
        trial = engine.trial(design, source)
        return engine.report(trial, task.measure(trial, rng))

    functions = {source: partial(simulate, source) for source in engine.places}
    campaign = optimize(engine.campaign, functions, tolerance=tolerance, progress=False)
    best = Trial(campaign.best()[engine.inputs].to_numpy(float))
    return {
        "spent": round(campaign.spent, 2),
        "stopped": bool(campaign.spent + task.cost(best) <= BUDGET),
        "shortfall": round(float(task.truth(best)[0] - optimum) / tolerance, 3),
    }


def main() -> None:
    options = common.parser(__doc__, "stopping.jsonl", seeds=2).parse_args()
    jobs = (
        {"problem": name, "seed": seed}
        for seed in common.seeds_of(options)
        for name in DIVISIONS["useful"] + DIVISIONS["misleading"]
        if TASKS[name]().inputs <= MAX_INPUTS
    )
    common.run_missing(options.out, jobs, search, again=options.again)


if __name__ == "__main__":
    main()
