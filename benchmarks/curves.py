"""Tuning on recorded learning curves: `OptunaTuner` beside Optuna's TPE with Hyperband."""

import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mfbo_uq as m
from benchmarks import common
from benchmarks.league.rivals import Baseline
from benchmarks.league.task import Simulator, Task, Trial, sobol

BUDGETS = (6, 20)  # In whole trainings.
TUNER, HYPERBAND = "OptunaTuner", "TPE with Hyperband"
SEEDS = {TUNER: 2, HYPERBAND: 10}  # The rival is quick, so more seeds cost little.
RUNS, READINGS, BASELINE_RUNS, INPUTS, STEPS = 500, 50, 40, 7, 8


def tune(task: str, engine: str, budget: int, seed: int, data: str) -> common.Record:
    """The rank, among all the task's configurations, of the best that was trained to the end."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    table = pd.read_csv(Path(data, "curves", f"{task}.csv.gz"))
    inputs, losses = table.filter(regex="^x_"), table.filter(regex="^loss_").fillna(np.inf).values
    unused, steps = (inputs - inputs.min()) / (inputs.max() - inputs.min()), losses.shape[1]
    sampler = pruner = m.OptunaTuner(steps, seed)
    if engine == HYPERBAND:
        sampler = optuna.samplers.TPESampler(seed=seed)
        pruner = optuna.pruners.HyperbandPruner(1, steps, 3)
    study = optuna.create_study(study_name=str(seed), sampler=sampler, pruner=pruner)
    left, finished, began = budget * steps, [], time.process_time()

    def train(trial: optuna.Trial) -> float:
        nonlocal left, unused
        wanted = [trial.suggest_float(name, 0, 1) for name in inputs]
        row = (unused - wanted).pow(2).sum(axis=1).idxmin()
        unused = unused.drop(index=row)
        for step, loss in enumerate(losses[row], start=1):
            if (left := left - 1) < 0:
                study.stop()
                raise optuna.TrialPruned
            trial.report(loss, step)
            if step < steps and trial.should_prune():
                raise optuna.TrialPruned
        finished.append(losses[row, -1])
        return losses[row, -1]

    study.optimize(train, n_trials=len(table))
    best = min(finished, default=np.median(losses[:, -1]))
    return {
        "rank": int((losses[:, -1] < best).sum() + 1),
        "trials": len(study.trials),
        "seconds": round(time.process_time() - began, 1),
    }


def _final_loss(X: np.ndarray) -> np.ndarray:
    return ((X - 0.3) ** 2).sum(axis=-1) + 0.2 * np.sin(7 * X[..., 0])


def _curve(x: np.ndarray, steps: int) -> dict[int, float]:
    return {step: _final_loss(x) + (1 + x[1]) / step**0.7 for step in range(1, steps + 1)}


def step_times(runs: int) -> common.Record:
    """Mean ms to ask and tell, with that many whole curves, and for the baseline with few runs."""
    names = [f"x{i}" for i in range(INPUTS)]
    knob = m.Fidelity("step", 1, READINGS, target=READINGS, log=True, integer=True, resumable=True)
    campaign = m.Campaign(
        [*(m.Real(name, 0, 1) for name in names), knob],
        [m.Source("train", READINGS)],
        target_source="train",
        objective="loss",
        direction="minimize",
    )
    X = sobol(runs, INPUTS, 0)
    told = pd.DataFrame(X, columns=names).assign(step=READINGS, source="train")
    campaign.tell(told.assign(loss=[_curve(x, READINGS) for x in X]))
    baseline = Baseline(Task(INPUTS, [Simulator(_final_loss)]), 0)
    for x in X[:BASELINE_RUNS]:
        baseline.tell(Trial(x), _final_loss(x[None]))

    def ours() -> None:
        run = campaign.ask().iloc[0]
        curve = _curve(run[names].to_numpy(float), int(run["step"]))
        last = run.get("continues")
        start = 0 if pd.isna(last) else campaign.runs["step"].iloc[int(last) - 1]
        new = {step: loss for step, loss in curve.items() if step > start}
        campaign.tell({"run_id": run["run_id"], "loss": new})

    def theirs() -> None:
        trial = baseline.ask()
        baseline.tell(trial, _final_loss(trial.design[None]))

    record = {}
    for name, step in (("ours", ours), ("baseline", theirs)):
        step()  # The first fit starts from nothing.
        began = time.process_time()
        for _ in range(STEPS):
            step()
        record[name] = round(1e3 * (time.process_time() - began) / STEPS)
    return record


def _runs(key: str) -> pd.DataFrame:
    return pd.DataFrame(r for r in common.read(common.RESULTS / "curves.jsonl") if key in r)


def tuning_table() -> str:
    runs, rows = _runs("rank"), []
    for budget, part in runs.groupby("budget") if len(runs) else ():
        logs = np.log(part["rank"]).groupby([part["task"], part["engine"]]).mean().unstack()
        over = logs[TUNER] - logs[HYPERBAND]
        ratio, low, high = np.exp(over.mean() + 1.645 * over.sem() * np.array([0, -1, 1]))
        ranks = (f"{np.exp(logs[engine].mean()):.1f}" for engine in (TUNER, HYPERBAND))
        rows.append([budget, *ranks, f"{ratio:.2f} ({low:.2f} to {high:.2f})"])
    return common.markdown(["Whole trainings", f"`{TUNER}`", HYPERBAND, "Ratio"], rows)


def curve_step_table() -> str:
    header = [f"{RUNS} runs of {READINGS} readings, ms", f"Baseline with {BASELINE_RUNS} runs, ms"]
    return common.markdown(header, [[r.ours, r.baseline] for r in _runs("ours").itertuples()])


def main() -> None:
    options = common.parser(__doc__, "curves.jsonl", seeds=None).parse_args()
    common.run_missing(options.out, [{"runs": RUNS}], step_times, again=options.again)
    if options.data is not None:
        paths = sorted(Path(options.data, "curves").glob("*.csv.gz"))
        jobs = [
            {"task": path.name.split(".")[0], "engine": engine, "budget": budget, "seed": seed}
            for engine, seeds in SEEDS.items()
            for seed in common.seeds_of(options, seeds)
            for budget in BUDGETS
            for path in paths
        ]
        run = partial(tune, data=options.data)
        common.run_missing(options.out, jobs, run, again=options.again)


if __name__ == "__main__":
    main()
