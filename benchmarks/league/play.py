"""One engine's search on one problem."""

import time
from typing import Protocol

import numpy as np

from benchmarks.common import Record
from benchmarks.league.task import Array, Task, Trial

MAX_STEPS = 400  # Ends a search that does nothing but the cheapest runs.


class Engine(Protocol):
    untimed: int  # The first steps, which need no model and would flatter the time of a step.

    def ask(self) -> Trial | None: ...

    def tell(self, trial: Trial, outcomes: Array) -> None: ...


def play(engine: Engine, task: Task, seed: int, enough: float = -np.inf) -> Record:
    """Search until the budget is spent or the result is `enough`.

    `curve` has the cost so far and the result, each time that the result improved.
    """
    rng = np.random.default_rng([seed, 1])
    spent, best, truths, curve, seconds = 0.0, np.inf, [], [], []
    while len(seconds) < MAX_STEPS and best > enough:
        began = time.process_time()
        trial = engine.ask()
        asking = time.process_time() - began
        if trial is None or spent + task.cost(trial) > task.budget + 1e-9:
            break
        outcomes = task.measure(trial, rng)
        began = time.process_time()
        engine.tell(trial, outcomes)
        seconds.append(asking + time.process_time() - began)
        spent += task.cost(trial)
        if trial.on_target:
            truths.append(task.truth(trial))
            if (result := float(f"{task.result(np.array(truths)):.6g}")) < best:
                best = result
                curve.append((round(spent, 3), best))
    timed = seconds[engine.untimed :]
    return {
        "target_runs": len(truths),
        "cheap_runs": len(seconds) - len(truths),
        "timed_steps": len(timed),
        "seconds": round(sum(timed), 3),
        "curve": curve,
    }
