"""How busy does `optimize` keep four workers whose sources sleep?"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from mfbo_uq import optimize, problems

WORKERS = 4


def measure(seed: int, sleeps: list[float]) -> str:
    problem, spans = problems.load("hartmann_good"), []

    def simulate(source: str, seconds: float, design: dict[str, float]) -> float:
        start = time.perf_counter()
        time.sleep(seconds)
        spans.append((start, start + seconds))
        return problem.truth(design, source)

    functions = {
        s.name: partial(simulate, s.name, t) for s, t in zip(problem.sources, sleeps, strict=True)
    }
    campaign = problem.campaign(seed=seed, budget=250)
    _ = campaign._planner  # Imports torch, which is not part of the loop.
    with ThreadPoolExecutor(WORKERS) as executor:
        began = time.perf_counter()
        optimize(campaign, functions, executor=executor, max_pending=WORKERS, progress=False)
        ended = time.perf_counter()

    def busy(until: float) -> float:
        worked = sum(min(end, until) - start for start, end in spans)
        return worked / (WORKERS * (until - began))

    return (
        f"Seed {seed}: {len(spans)} runs in {ended - began:.0f} s. The workers were "
        f"{busy(ended):.1%} busy, and {busy(max(spans)[0]):.1%} until the last run started."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sleep", type=float, nargs=2, default=[6, 2], metavar=("TARGET", "CHEAP"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    options = parser.parse_args()
    for seed in options.seeds:
        print(measure(seed, options.sleep), flush=True)


if __name__ == "__main__":
    main()
