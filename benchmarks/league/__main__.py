"""Play the league. The baseline sets the goals, so it plays first, and to the end of the budget."""

import numpy as np

from benchmarks import common
from benchmarks.league.entrants import ENTRANTS, OURS
from benchmarks.league.play import play
from benchmarks.league.score import BASELINE, goals_by_problem
from benchmarks.league.suite import DIVISIONS, TASKS


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__, "league.jsonl", seeds=None)
    parser.add_argument("--engines", nargs="+", default=list(OURS), choices=list(ENTRANTS))
    parser.add_argument("--problems", nargs="+", default=list(TASKS), choices=[*DIVISIONS, *TASKS])
    options = parser.parse_args(arguments)
    names = [name for word in options.problems for name in DIVISIONS.get(word, [word])]

    def jobs(engine: str) -> list[common.Record]:
        return [
            {"engine": engine, "problem": name, "seed": seed}
            for seed in common.seeds_of(options, ENTRANTS[engine].seeds)
            for name in names
            if name in ENTRANTS[engine].problems
        ]

    def run(engine: str, problem: str, seed: int) -> common.Record:
        task, enough = TASKS[problem](), -np.inf
        if engine != BASELINE:
            levels = goals_by_problem(common.read(options.out))
            if problem not in levels:
                parser.error(f"{options.out} has no goals for {problem}: add --engines {BASELINE}")
            enough = levels[problem][-1]
        return {
            "budget": task.budget,
            **play(ENTRANTS[engine].make(task, seed), task, seed, enough),
        }

    wanted = [job for engine in options.engines for job in jobs(engine)]
    wanted.sort(key=lambda job: (job["engine"] != BASELINE, job["seed"]))
    common.run_missing(options.out, wanted, run, again=options.again)


if __name__ == "__main__":
    main()
