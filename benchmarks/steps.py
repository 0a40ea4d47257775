"""The CPU time of a step, for mfbo_uq and the league's baseline in turn in one process."""

from dataclasses import replace

from benchmarks import common
from benchmarks.league.entrants import DEFAULT, ENTRANTS
from benchmarks.league.play import play
from benchmarks.league.score import BASELINE
from benchmarks.league.suite import TASKS

PROBLEMS = ["smooth_bias", "other_units", "concave_front", "hilly_front"]
BUDGET = 16


def side_by_side(problem: str, seed: int) -> common.Record:
    """Each engine's mean milliseconds to ask and tell, over a search that spends the budget."""
    task, record = replace(TASKS[problem](), budget=BUDGET), {}
    for engine in (DEFAULT, BASELINE):
        run = play(ENTRANTS[engine].make(task, seed), task, seed)
        record[engine] = round(1e3 * run["seconds"] / run["timed_steps"], 1)
    return record


def main() -> None:
    options = common.parser(__doc__, "steps.jsonl", seeds=1).parse_args()
    jobs = ({"problem": p, "seed": seed} for seed in common.seeds_of(options) for p in PROBLEMS)
    common.run_missing(options.out, jobs, side_by_side, again=options.again)


if __name__ == "__main__":
    main()
