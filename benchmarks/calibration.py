"""Do the 95% intervals hold 95% of held-out target values?"""

from functools import cache, partial

import numpy as np
import pandas as pd
import torch
from botorch.models import MultiTaskGP

from benchmarks import common
from benchmarks.engines import fit_stock, unit_cube
from mfbo_uq import LMGP, Categorical, Real, fit_lmgp, interval_score, problems

CHEAP_ROWS = {"dns_rom": 60, "hoip": 60, "cofs": 100, "wing": 30}  # From each cheap source.
MODELS = {
    "robust": {},
    "robust, no interval score": {"interval_weight": 0},
    "paper": {"preset": "paper"},
    "MultiTaskGP": None,
}


@cache
def data_set(name: str, data: str | None) -> tuple[list, pd.DataFrame, pd.Series]:
    """The parameters, the table with sources coded from the target's 0, and the outcomes."""
    if name == "dns_rom":
        table = problems.dns_rom(data)
        parameters = [Real(c, table[c].min(), table[c].max()) for c in table.columns[:6]]
        y = table["toughness"]
    else:
        problem = problems.load(name, data)
        table = (
            problem.start(0, [300] * len(problem.sources))
            if problem.table is None
            else problem.table
        )
        parameters, y = problem.parameters, table[problem.objective]
    return parameters, table.assign(source=pd.factorize(table["source"])[0]), y


def split(
    table: pd.DataFrame, target_rows: int, cheap_rows: int, seed: int
) -> tuple[pd.Index, pd.Index]:
    shuffled = table.sample(frac=1, random_state=seed)
    on_target = shuffled["source"] == 0
    chosen = shuffled.groupby("source").cumcount() < np.where(on_target, target_rows, cheap_rows)
    return shuffled.index[chosen], shuffled.index[on_target & ~chosen]


def calibrate(
    problem: str, target_rows: int, model: str, seed: int, *, data: str | None
) -> common.Record:
    """Coverage, and the error and interval score in units of the target's sd; noise included."""
    parameters, table, outcomes = data_set(problem, data)
    train, test = split(table, target_rows, CHEAP_ROWS[problem], seed)
    y = torch.tensor(outcomes.to_numpy(float))
    source = torch.tensor(table[["source"]].to_numpy(float))
    torch.manual_seed(seed)
    if (options := MODELS[model]) is None:
        X = torch.cat([unit_cube(parameters, table), source], dim=1)
        gp = fit_stock(
            MultiTaskGP(X[train], y[train, None], -1, output_tasks=[0]), options={"maxiter": 300}
        )
    else:
        levels = {i: p.levels for i, p in enumerate(parameters) if isinstance(p, Categorical)}
        columns = [
            table[p.name].map(levels[i].index) if i in levels else table[p.name]
            for i, p in enumerate(parameters)
        ]
        X = torch.cat([torch.tensor(np.array(columns, dtype=float).T), source], dim=1)
        bounds = torch.stack(tuple(X.aminmax(dim=0)))
        gp = LMGP(
            X[train],
            y[train, None],
            categorical_features=list(levels),
            bounds=bounds,
            preset=options.get("preset", "robust"),
        )
        fit_lmgp(gp, seed=seed, interval_weight=options.get("interval_weight", 0.08))
    with torch.no_grad():
        posterior = gp.posterior(X[test], observation_noise=True)
    error = (y[test] - posterior.mean[:, 0]) / y[test].std()
    half_width = 1.96 * posterior.variance[:, 0].sqrt() / y[test].std()
    return {
        "coverage": round((error.abs() <= half_width).double().mean().item(), 4),
        "rmse": round(error.square().mean().sqrt().item(), 4),
        "interval_score": round(interval_score(-half_width, half_width, error).item(), 4),
    }


def main() -> None:
    parser = common.parser(__doc__, "calibration.jsonl", seeds=10)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    options = parser.parse_args()
    jobs = (
        {"problem": problem, "target_rows": rows, "model": model, "seed": seed}
        for seed in common.seeds_of(options)
        for problem in CHEAP_ROWS
        for rows in (10, 30)
        for model in options.models
    )
    common.run_missing(options.out, jobs, partial(calibrate, data=options.data))


if __name__ == "__main__":
    main()
