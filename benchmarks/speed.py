"""`LMGP`'s speed and the use of threads, as ratios. Prints Markdown.

All parts but `demo` and `cores` run on one thread. To measure a GPU, see `benchmarks.device`.
"""

import argparse
import contextlib
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import torch
from botorch.models import MultiTaskGP

from benchmarks import common
from benchmarks.engines import fit_stock, unit_cube
from mfbo_uq import LMGP, ValueOfInformation, fit_lmgp, optimize_over_sources, problems

WING = problems.load("wing")
PEER_SECONDS = 120
ONE_THREAD = {"OMP_NUM_THREADS": "1"}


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


def sizes(n: int) -> list[int]:
    """A tenth of the rows at the target, and the rest shared among the cheap sources."""
    return [n // 10, *[3 * n // 10] * 3]


def wing(n: int, device: str) -> tuple[torch.Tensor, torch.Tensor]:
    return tensors(WING.start(0, sizes(n)), device)


def held_out(device: str) -> tuple[torch.Tensor, torch.Tensor]:
    designs = WING.designs(512, "HF", np.random.default_rng(1))
    rows = ({**d, "source": "HF", "weight": WING.truth(d)} for d in designs)
    return tensors(pd.DataFrame(rows), device)


def held_out_error(model: torch.nn.Module, like: torch.Tensor) -> float:
    X, Y = held_out(str(like.device))
    with torch.no_grad():
        return (model.posterior(X.to(like)).mean - Y).square().mean().sqrt().item()


def positive_definite(n: int, device: str) -> torch.Tensor:
    K = torch.full((n, n), 0.5, dtype=torch.float64, device=device)
    return K.fill_diagonal_(1.0)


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
        own = LMGP(X, Y)
        stock = seconds(lambda own=own: fit_stock(own, timeout_sec=PEER_SECONDS), device)
        cells = f"{stock:.1f}", f"{theirs / stock:.1f}x", f"{held_out_error(own, X):.2f}"
        rows.append([n, "robust, by fit_gpytorch_mll", *cells])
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
                    f"{theirs / ours:.1f}x",
                    f"{held_out_error(model, inputs):.2f}",
                ]
            )
    return common.markdown(["Rows", "Model", "Seconds", "Faster", "RMSE at the target"], rows)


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


def child(arguments: list[str], variables: dict[str, str]) -> str:
    """Run Python with these thread variables and no others, and return what it prints."""
    others = {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")}
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, env=others | variables, check=True, capture_output=True, text=True
    ).stdout


@contextlib.contextmanager
def busy_cores(count: int) -> Iterator[None]:
    """Stand-ins for solvers that run beside us."""
    solvers = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
    try:
        yield
    finally:
        for solver in solvers:
            solver.kill()
            solver.wait()


def demo(options: argparse.Namespace) -> str:
    """The command as a user runs it, start-up included, against the same on one thread."""
    command, rows = ["-m", "mfbo_uq", "demo", "--device", options.device], []
    for label, busy in (("Idle", 0), ("Busy", max((os.cpu_count() or 1) - 1, 1))):
        with busy_cores(busy):
            one, free = (
                seconds(lambda v=variables: child(command, v), "cpu", options.repeats)
                for variables in (ONE_THREAD, {})
            )
        rows.append([label, f"{one:.1f}", f"{free:.1f}", f"{free / one:.2f}x"])
    return common.markdown(["The other cores", "One thread, s", "No variables, s", "Ratio"], rows)


def large_fit(device: str, repeats: int) -> None:
    """Print the seconds that it takes to fit `LMGP` to 3,000 rows and to factorise it."""
    X, Y = wing(3000, device)

    def work() -> None:
        fit_lmgp(model := LMGP(X, Y), seed=0)
        ValueOfInformation(model, [1000, 100, 10, 1])

    print(seconds(work, device, repeats))


def cores(options: argparse.Namespace) -> str:
    code = (
        f"from benchmarks.speed import large_fit; large_fit({options.device!r}, {options.repeats})"
    )
    one, free = (float(child(["-c", code], variables)) for variables in (ONE_THREAD, {}))
    row = [f"{one:.1f}", f"{free:.1f}", os.cpu_count(), f"{one / free:.2f}x"]
    return common.markdown(
        ["3,000 rows on one thread, s", "No variables, s", "Cores", "Faster"], [row]
    )


# `large` reads the process's peak memory, so it comes first.
PARTS = {part.__name__: part for part in (large, fit, demo, cores)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument(
        "--repeats", type=int, default=1, help="runs of demo and cores; the fastest counts"
    )
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=list(PARTS))
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in options.parts:
        print(PARTS[name](options), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
