"""How busy does `optimize` keep four workers whose sources sleep?"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import torch

from mfbo_uq import optimize, problems

WORKERS = 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sleep", type=float, nargs=2, default=[6, 2], metavar=("TARGET", "CHEAP"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    problem, busy = problems.load("hartmann_good"), []

    def simulate(source: str, seconds: float, design: dict[str, float]) -> float:
        time.sleep(seconds)
        busy.append(seconds)
        return problem.truth(design, source)

    functions = {
        s.name: partial(simulate, s.name, t)
        for s, t in zip(problem.sources, options.sleep, strict=True)
    }
    with ThreadPoolExecutor(WORKERS) as executor:
        began = time.perf_counter()
        optimize(
            problem.campaign(seed=0, budget=250),
            functions,
            executor=executor,
            max_pending=WORKERS,
            progress=False,
        )
        elapsed = time.perf_counter() - began
    print(
        f"{len(busy)} runs in {elapsed:.0f} s: the workers were "
        f"{sum(busy) / (WORKERS * elapsed):.0%} busy"
    )


if __name__ == "__main__":
    main()
