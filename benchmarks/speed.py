"""Speed, as ratios measured in one process on one thread. Prints Markdown."""

import argparse
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from botorch.models import MultiTaskGP

from benchmarks import common
from benchmarks.engines import Ours, SingleFidelity, fit_stock, unit_cube
from mfbo_uq import LMGP, ValueOfInformation, fit_lmgp, optimize_over_sources, problems
from mfbo_uq.fitting.closed_form import ClosedForm
from mfbo_uq.fitting.objective import Objective

WING = problems.load("wing")
PEER_SECONDS = 120


def seconds(work: Callable[[], object], device: str, repeats: int = 1) -> float:
    """The fastest of several runs, with the device's queue drained."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        if device.startswith("cuda"):
            torch.cuda.synchronize()
        times.append(time.perf_counter() - began)
    return min(times)


def tensors(table: pd.DataFrame, device: str) -> tuple[torch.Tensor, torch.Tensor]:
    source = torch.tensor(pd.factorize(table["source"])[0][:, None])
    X = torch.cat([unit_cube(WING.parameters, table), source], dim=1)
    return X.to(device), torch.tensor(table[["weight"]].to_numpy(), device=device)


def wing(n: int, device: str) -> tuple[torch.Tensor, torch.Tensor]:
    """A tenth of the rows at the target, and the rest shared among the cheap sources."""
    return tensors(WING.start(0, [n // 10, *[3 * n // 10] * 3]), device)


def held_out_error(model: torch.nn.Module, like: torch.Tensor) -> float:
    designs = WING.designs(512, "HF", np.random.default_rng(1))
    X, Y = tensors(
        pd.DataFrame({**d, "source": "HF", "weight": WING.truth(d)} for d in designs), like.device
    )
    with torch.no_grad():
        return (model.posterior(X.to(like)).mean - Y).square().mean().sqrt().item()


def positive_definite(n: int, device: str) -> torch.Tensor:
    K = torch.full((n, n), 0.5, dtype=torch.float64, device=device)
    return K.fill_diagonal_(1.0)


def gradient(options: argparse.Namespace) -> str:
    device, rows = options.device, []
    for n in (100, 500, 2000):
        K, repeats = positive_definite(n, device), max(3, 10_000 // n)
        algebra = seconds(
            lambda K=K: torch.cholesky_inverse(torch.linalg.cholesky(K)), device, repeats
        )
        for preset, weight in (("paper", 0), ("paper", 0.08), ("robust", 0.08)):
            model = LMGP(*wing(n, device), preset=preset)
            paths = [kind(model, weight, "loo") for kind in (Objective, ClosedForm)]
            theta = paths[0].layout.read()[None]
            plain, fast = (seconds(lambda f=f, t=theta: f(t), device, repeats) for f in paths)
            a, b = (
                torch.cat([parts[0, :1], slope[0]]) for parts, slope in (f(theta) for f in paths)
            )
            gap = ((a - b).abs().max() / a.abs().max()).item()
            rows.append(
                [
                    n,
                    preset,
                    "yes" if weight else "no",
                    f"{1e3 * fast:.1f}",
                    f"{plain / fast:.1f}x",
                    f"{fast / algebra:.1f}x",
                    f"{gap:.0e}",
                ]
            )
    header = [
        "Rows",
        "Preset",
        "Interval score",
        "ms",
        "Faster than autograd",
        "Of Cholesky and inverse",
        "Relative difference",
    ]
    return common.markdown(header, rows)


def fit(options: argparse.Namespace) -> str:
    device, rows = options.device, []
    for n in (100, 500):
        X, Y = wing(n, device)
        torch.manual_seed(0)
        peer = MultiTaskGP(X, Y, task_feature=-1, output_tasks=[0])
        theirs = seconds(lambda peer=peer: fit_stock(peer, timeout_sec=PEER_SECONDS), device)
        rows.append(
            [
                n,
                "MultiTaskGP",
                f"{theirs:.1f}" + " (capped)" * (theirs >= PEER_SECONDS),
                "",
                f"{held_out_error(peer, X):.2f}",
            ]
        )
        variants = {
            "robust": ("robust", X, {}),
            "robust, Adam alone": ("robust", X, {"finish_steps": 0}),
            "robust, float32": ("robust", X.float(), {}),
            "paper": ("paper", X, {}),
        }
        for label, (preset, inputs, settings) in variants.items():
            model = LMGP(inputs, Y.to(inputs), preset=preset)
            ours = seconds(lambda m=model, s=settings: fit_lmgp(m, seed=0, **s), device)
            rows.append(
                [
                    n,
                    label,
                    f"{ours:.1f}",
                    f"{theirs / ours:.0f}x",
                    f"{held_out_error(model, inputs):.2f}",
                ]
            )
    return common.markdown(["Rows", "Model", "Seconds", "Faster", "RMSE at the target"], rows)


def step(options: argparse.Namespace) -> str:
    rows, ratios = [], []
    for name in ("wing", "hartmann_good", "cofs"):
        problem, times = problems.load(name, options.data), []
        start, measure = problem.start(0).to_dict("records"), problem.functions(1)
        for entrant in (SingleFidelity(problem, 0), Ours(problem, 0, device=options.device)):
            for run in start:
                if isinstance(entrant, Ours) or run["source"] == problem.target:
                    entrant.tell(run)
            began = time.perf_counter()
            for _ in range(25):
                run = entrant.ask()
                entrant.tell({**run, problem.objective: measure[run["source"]](run)})
            times.append((time.perf_counter() - began) / 25)
        ratios.append(times[0] / times[1])
        rows.append([name, f"{times[1]:.2f}", f"{times[0]:.2f}", f"{ratios[-1]:.1f}x"])
    rows.append(["Geometric mean", "", "", f"{statistics.geometric_mean(ratios):.1f}x"])
    return common.markdown(["Problem", "Seconds a step", "Single-fidelity BoTorch", "Faster"], rows)


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def large(options: argparse.Namespace) -> str:
    device, generator = options.device, torch.Generator().manual_seed(0)
    model = LMGP(*wing(500, device))
    pool = torch.rand(100_000, 11, generator=generator, dtype=torch.float64).to(device)
    pool[:, -1] = (4 * pool[:, -1]).floor()
    bounds = pool.new_tensor([[0] * 11, [1] * 10 + [3]])
    acquisition, before = ValueOfInformation(model, [1000, 100, 10, 1]), peak_gb()
    scoring = seconds(lambda: optimize_over_sources(acquisition, bounds, candidates=pool), device)
    added = peak_gb() - before

    campaign = WING.campaign(seed=0, budget=None, device=device)
    campaign.tell(WING.start(0, [50, 2000, 4000, 4000]))
    suggestion, peak = seconds(campaign.ask, device), peak_gb()
    del campaign
    K = positive_definite(10_050, device)
    algebra = seconds(lambda: torch.linalg.cholesky(K), device)
    rows = [
        [
            "Fit and suggest, 10,000 cheap and 50 target rows",
            f"{suggestion:.0f} s, {suggestion / algebra:.1f}x one Cholesky factorisation",
            f"{peak:.1f} GB at the peak",
        ],
        ["Score a pool of 100,000, 500 rows", f"{scoring:.0f} s", f"{added:.2f} GB added"],
    ]
    return common.markdown(["Task", "Time", "Host memory"], rows)


# `large` reads the process's peak memory, so it comes first.
PARTS = {part.__name__: part for part in (large, gradient, step, fit)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--data", help="folder of the public data sets, for the step on cofs")
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=list(PARTS))
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in options.parts:
        print(PARTS[name](options), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
