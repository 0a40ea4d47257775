"""Do the 95% intervals hold 95% of held-out target values?"""

from functools import cache, partial

import numpy as np
import pandas as pd
import torch
from botorch.models import MultiTaskGP
from botorch.models.model import Model

from benchmarks import common
from benchmarks.engines import fit_stock, unit_cube
from mfbo_uq import LMGP, Campaign, Categorical, Real, Source, fit_lmgp, interval_score, problems

CHEAP_ROWS = {"dns_rom": 60, "hoip": 60, "cofs": 100, "wing": 30}  # From each cheap source.
TARGET_ROWS = (10, 30)
Z = 1.96

Forecast = tuple[np.ndarray, np.ndarray, np.ndarray]  # The mean and the interval, noise included.


@cache
def data_set(name: str, data: str | None) -> tuple[list, pd.DataFrame]:
    """The parameters, and a table of them, the source (the target is 0) and the outcome `y`."""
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
    inputs = table[[p.name for p in parameters]]
    return parameters, inputs.assign(source=pd.factorize(table["source"])[0], y=y)


def split(
    table: pd.DataFrame, target_rows: int, cheap_rows: int, seed: int
) -> tuple[pd.Index, pd.Index]:
    shuffled = table.sample(frac=1, random_state=seed)
    on_target = shuffled["source"] == 0
    chosen = shuffled.groupby("source").cumcount() < np.where(on_target, target_rows, cheap_rows)
    return shuffled.index[chosen], shuffled.index[on_target & ~chosen]


def by_campaign(parameters: list, train: pd.DataFrame, test: pd.DataFrame, seed: int) -> Forecast:
    named = train.assign(source="source" + train["source"].astype(str))
    campaign = Campaign(
        parameters,
        [Source(name, 1) for name in sorted(set(named["source"]))],
        target_source="source0",
        objective="y",
        direction="minimize",
        seed=seed,
    )
    campaign.tell(named, replicates=True)
    predicted = campaign.predict(test[[p.name for p in parameters]])
    mean, low, high = predicted[["y_mean", "y_lower", "y_upper"]].to_numpy().T
    noise = Z * campaign.source_report().loc["source0", "noise_std"]
    centre = np.clip(mean, low, high)
    return mean, centre - np.hypot(centre - low, noise), centre + np.hypot(high - centre, noise)


def _forecast(model: Model, X: torch.Tensor) -> Forecast:
    with torch.no_grad():
        posterior = model.posterior(X, observation_noise=True)
    mean, half = posterior.mean[:, 0].numpy(), Z * posterior.variance[:, 0].sqrt().numpy()
    return mean, mean - half, mean + half


def by_lmgp(
    parameters: list,
    train: pd.DataFrame,
    test: pd.DataFrame,
    seed: int,
    *,
    preset: str = "robust",
    **fit: float,
) -> Forecast:
    table = pd.concat([train, test])
    levels = {i: p.levels for i, p in enumerate(parameters) if isinstance(p, Categorical)}
    columns = [
        table[p.name].map(levels[i].index) if i in levels else table[p.name]
        for i, p in enumerate(parameters)
    ]
    X = torch.tensor(np.array([*columns, table["source"]], dtype=float).T)
    model = LMGP(
        X[: len(train)],
        torch.tensor(train[["y"]].to_numpy(float)),
        categorical_features=list(levels),
        bounds=torch.stack(tuple(X.aminmax(dim=0))),
        preset=preset,
    )
    fit_lmgp(model, seed=seed, **fit)
    return _forecast(model, X[len(train) :])


def by_multi_task(parameters: list, train: pd.DataFrame, test: pd.DataFrame, seed: int) -> Forecast:
    X, held_out = (
        torch.cat([unit_cube(parameters, t), torch.tensor(t[["source"]].to_numpy(float))], dim=1)
        for t in (train, test)
    )
    model = MultiTaskGP(X, torch.tensor(train[["y"]].to_numpy(float)), -1, output_tasks=[0])
    return _forecast(fit_stock(model, options={"maxiter": 300}), held_out)


MODELS = {
    "campaign": by_campaign,
    "LMGP": partial(by_lmgp, interval_weight=0),
    "LMGP, interval score": partial(by_lmgp, interval_weight=0.08),
    "LMGP, paper": partial(by_lmgp, preset="paper"),
    "MultiTaskGP": by_multi_task,
}


def calibrate(
    problem: str, target_rows: int, model: str, seed: int, *, data: str | None
) -> common.Record:
    """Coverage, and the error and interval score in units of the target's standard deviation."""
    parameters, table = data_set(problem, data)
    train, test = (table.loc[rows] for rows in split(table, target_rows, CHEAP_ROWS[problem], seed))
    torch.manual_seed(seed)
    forecast = MODELS[model](parameters, train, test, seed)
    mean, low, high, y = torch.tensor(np.array([*forecast, test["y"]]) / test["y"].std())
    return {
        "coverage": round(((low <= y) & (y <= high)).double().mean().item(), 4),
        "rmse": round((y - mean).square().mean().sqrt().item(), 4),
        "interval_score": round(interval_score(low, high, y).item(), 4),
    }


def main() -> None:
    parser = common.parser(__doc__, "calibration.jsonl", seeds=10)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    options = parser.parse_args()
    jobs = (
        {"problem": problem, "target_rows": rows, "model": model, "seed": seed}
        for seed in common.seeds_of(options)
        for problem in CHEAP_ROWS
        for rows in TARGET_ROWS
        for model in options.models
    )
    common.run_missing(
        options.out, jobs, partial(calibrate, data=options.data), again=options.again
    )


if __name__ == "__main__":
    main()
