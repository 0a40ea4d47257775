"""Searches under variation: reactions on plates with offsets, and a bracket made with scatter."""

import io
import json
import runpy
import sys
import tempfile
import time
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from statistics import NormalDist
from unittest import mock

import numpy as np
import pandas as pd
from scipy.optimize import approx_fprime, minimize

import mfbo_uq as m
from benchmarks import common

GRIDS = ("buchwald", "suzuki")
PLATES, WELLS, NOISE, OFFSETS = 4, 12, 4.0, (0.0, 12.0)  # The last two are sds, in points of yield.
HEIGHTS = {"root": (60, 160), "middle": (40, 120), "tip": (15, 80)}
SCATTER, SHARE, MOST_SAG, PARTS = 1.5, 0.95, 1.0, 1000  # The first is an sd, in mm.
_BRACKET = Path(__file__).parents[1] / "docs" / "bracket.py"


def plates(grid: str, seed: int, offset: float, blocks: bool, data: str) -> common.Record:
    """The true yield of the recommendation. Each seed takes another of the grid's substrates."""
    table, rng = pd.read_csv(Path(data, "reactions", f"{grid}.csv")), np.random.default_rng(seed)
    names, substrates = list(table.filter(regex="^c_")), table.columns[4:]
    truth = table.set_index(names)[substrates[seed % len(substrates)]].dropna()
    campaign = m.Campaign(
        [m.Categorical(name, sorted(set(table[name]))) for name in names],
        [m.Source("lab", 1)],
        target_source="lab",
        objective="y",
        direction="maximize",
        candidates=truth.index.to_frame(index=False),
        blocks=["plate"] * blocks,
        seed=seed,
    )
    began = time.process_time()
    for shift in offset * rng.standard_normal(PLATES):
        asked = campaign.ask(WELLS)
        y = truth[pd.MultiIndex.from_frame(asked[names])].to_numpy()
        campaign.tell(asked.assign(y=y + shift + NOISE * rng.standard_normal(WELLS)))
    seconds = time.process_time() - began
    return {"yield": float(truth[tuple(campaign.best()[names])]), "seconds": round(seconds, 2)}


def solve(design: dict[str, float], cells: int = 6) -> dict[str, float]:
    """The docs' bracket, without the cost of starting a process."""
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()) as printed:
        (path := Path(folder, "design.json")).write_text(json.dumps(design))
        with mock.patch.object(sys, "argv", ["bracket.py", str(path), str(cells)]):
            runpy.run_path(str(_BRACKET))
    return json.loads(printed.getvalue().splitlines()[-1])


def _outcome(name: str, heights: np.ndarray) -> float:
    return solve(dict(zip(HEIGHTS, heights, strict=True)))[name]


def least_mass() -> float:
    """By gradients on the solver itself, with the parts' spread from the slopes of the sag."""
    sag, z = partial(_outcome, "sag"), NormalDist().inv_cdf(SHARE)

    def room(x: np.ndarray) -> float:
        return MOST_SAG - sag(x) - z * SCATTER * float(np.linalg.norm(approx_fprime(x, sag, 0.01)))

    found = minimize(
        lambda x: 100 * _outcome("mass", x),
        np.mean(list(HEIGHTS.values()), axis=1),
        method="SLSQP",
        bounds=list(HEIGHTS.values()),
        constraints={"type": "ineq", "fun": room},
        options={"eps": 0.01, "ftol": 1e-3},
    )
    return found.fun / 100


def bracket(seed: int, scatter: float) -> common.Record:
    campaign = m.Campaign(
        [m.Real(name, *ends, scatter=scatter or None) for name, ends in HEIGHTS.items()],
        [m.Source("fine", 10), m.Source("coarse", 1)],
        target_source="fine",
        objective="mass",
        direction="minimize",
        constraints=[m.OutcomeConstraint("sag", upper=MOST_SAG, chance=SHARE)],
        budget=150,
        seed=seed,
    )
    seconds = 0.0
    while True:
        began, asked = time.process_time(), campaign.ask()
        seconds += time.process_time() - began
        if asked.empty:
            break
        design, is_fine = asked[list(HEIGHTS)].iloc[0].to_dict(), asked["source"][0] == "fine"
        campaign.tell(asked.assign(**solve(design, 6 if is_fine else 2)))
    drawn = campaign.best()[list(HEIGHTS)].to_numpy(float)
    parts = drawn + SCATTER * np.random.default_rng(0).standard_normal((PARTS, len(drawn)))
    return {
        "met": float(np.mean([_outcome("sag", part) <= MOST_SAG for part in parts])),
        "mass": round(_outcome("mass", drawn) / least_mass(), 4),
        "ms": round(1e3 * seconds / len(campaign.runs), 1),
    }


def _interval(values: pd.Series) -> str:
    half = 1.645 * values.sem()
    return f"{values.mean():.1f} ({values.mean() - half:.1f} to {values.mean() + half:.1f})"


def _runs(key: str) -> pd.DataFrame:
    return pd.DataFrame(r for r in common.read(common.RESULTS / "variation.jsonl") if key in r)


def plates_table() -> str:
    runs, rows = _runs("yield"), []
    for offset, part in runs.groupby("offset") if len(runs) else ():
        pairs = part.pivot(index=["grid", "seed"], columns="blocks").dropna()
        y, seconds = pairs["yield"], pairs["seconds"].sum()
        cells = [_interval(y[False]), _interval(y[True]), _interval(y[True] - y[False])]
        rows.append([f"{offset:g}", len(pairs), *cells, f"{seconds[True] / seconds[False]:.2f}"])
    header = [
        "Sd of the offsets",
        "Searches",
        "No blocks",
        "Blocks",
        "Gain",
        "Time, with over without",
    ]
    return common.markdown(header, rows)


def bracket_table() -> str:
    runs = _runs("met")
    rows = [
        [
            "Yes" if scatter else "No",
            *(", ".join(f"{value:.1%}" for value in part[key]) for key in ("met", "mass")),
            f"{part['ms'].mean():.0f}",
        ]
        for scatter, part in (runs.groupby("scatter") if len(runs) else ())
    ]
    header = ["Scatter declared", "Parts within the limit", "Mass over the least", "ms a step"]
    return common.markdown(header, rows)


def main() -> None:
    parser = common.parser(__doc__, "variation.jsonl", seeds=12)
    options = parser.parse_args()
    seeds = common.seeds_of(options)
    jobs = ({"seed": seed, "scatter": sd} for seed in seeds[:3] for sd in (SCATTER, 0.0))
    common.run_missing(options.out, jobs, bracket, again=options.again)
    if options.data is not None:
        jobs = (
            {"grid": grid, "seed": seed, "offset": offset, "blocks": blocks}
            for seed in seeds
            for grid in GRIDS
            for offset in OFFSETS
            for blocks in (False, True)
        )
        run = partial(plates, data=options.data)
        common.run_missing(options.out, jobs, run, again=options.again)


if __name__ == "__main__":
    main()
