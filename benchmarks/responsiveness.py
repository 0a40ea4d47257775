"""How long a user waits, in CPU seconds on one thread.

Each job runs in a process of its own, which imports `mfbo_uq` from this checkout or from another.
So the jobs use nothing but the promised interface.
"""

import argparse
import importlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

HERE = Path(__file__).resolve().parents[1]
Work = Callable[[], object]


def _told(
    runs: int, inputs: int, objectives: int = 1, sources: int = 3, rules: bool = False
) -> Any:
    """The target has a fifth of the runs, and at least eight. Cheap sources share the rest."""
    import mfbo_uq as m

    rng, names = np.random.default_rng(0), [f"x{i}" for i in range(inputs)]
    X, parameters = rng.random((runs, inputs)), [m.Real(name, 0, 1) for name in names]
    dear = min(max(runs // 5, 8), runs)
    source = np.r_[[0] * dear, 1 + np.arange(runs - dear) % (sources - 1)].astype(int)
    declared = [m.Source("lab", 20), *(m.Source(f"cheap{i}", 3 / i) for i in np.unique(source)[1:])]
    data = pd.DataFrame(X, columns=names).assign(source=[declared[i].name for i in source])
    goals, constraints = [f"y{i}" for i in range(objectives)], []
    for i, name in enumerate(goals):
        y = np.sin(3 * X[:, 0] + 1.5 * i) + X[:, 1] * X[:, 2] * (-1) ** i + (X[:, 3] - i / 4) ** 2
        data[name] = y + 0.2 * source * np.cos(4 * X[:, 1]) + 0.02 * rng.standard_normal(runs)
    if rules:
        parameters[-1] = m.Real(names[-1], 0, 1, when="x0 > 0.3")
        data[names[-1]] = data[names[-1]].where(data["x0"] > 0.3)
        constraints = [m.InputConstraint("x1 ** 2 + x2 ** 2 <= 1")]
    campaign = m.Campaign(
        parameters, declared, target_source="lab", objective=goals,
        direction=["minimize"] * objectives, constraints=constraints, seed=0,
    )  # fmt: skip
    campaign.tell(data)
    return campaign


def command(name: str, *sizes: int) -> Work:
    from click.testing import CliRunner

    from mfbo_uq.cli import main

    _told(*sizes).save("c.json")

    def work() -> None:
        result = CliRunner().invoke(main, [name, "c.json"], catch_exceptions=False)
        if result.exit_code:
            raise RuntimeError(result.output)

    return work


def batch(size: int) -> Work:
    campaign = _told(60, 6)
    return lambda: campaign.ask(size)


def steps(rules: bool) -> Work:
    """Ten steps, after one that pays for the first fit."""
    campaign = _told(60, 6, rules=rules)

    def step() -> None:
        run = campaign.ask().iloc[0]
        y = np.sin(3 * run["x0"]) + run["x1"] * run["x2"] + run["x3"] ** 2
        campaign.tell({"run_id": run["run_id"], "y0": y})

    step()
    return lambda: [step() for _ in range(10)]


def plate(size: int, candidates: int) -> Work:
    import mfbo_uq as m

    rng, bits = np.random.default_rng(0), [f"bit{i}" for i in range(2048)]
    matrix = rng.integers(40, size=(candidates, len(bits)), dtype=np.uint8)
    np.equal(matrix, 0, out=matrix, casting="unsafe")
    y = matrix[:500, :200] @ rng.standard_normal(200)
    pool = pd.DataFrame(matrix, columns=bits, copy=False)
    pool["name"] = names = [f"m{i}" for i in range(candidates)]
    campaign = m.Campaign(
        [m.Descriptors("fp", bits)], [m.Source("lab", 20), m.Source("dock", 1)],
        target_source="lab", objective="y", direction="maximize", candidates=pool, id="name",
        seed=0,
    )  # fmt: skip
    campaign.tell({"name": names[:500], "source": "dock", "y": y + rng.standard_normal(500)})
    campaign.tell({"name": names[:48], "source": "lab", "y": y[:48]})
    return lambda: campaign.ask(size, source="lab")


JOBS: dict[str, Callable[..., Work]] = {f.__name__: f for f in (command, batch, steps, plate)}


class Usage(NamedTuple):
    seconds: float
    peak_gb: float


def carry_out(job: str, *arguments: Any) -> Usage:
    warnings.simplefilter("ignore")
    importlib.import_module("botorch")
    work = JOBS[job](*arguments)
    began = time.process_time()
    work()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Usage(time.process_time() - began, peak / (1e9 if sys.platform == "darwin" else 1e6))


@cache
def usage(package: Path, job: tuple[Any, ...]) -> Usage:
    variables = os.environ | {"PYTHONPATH": str(package), "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            [sys.executable, "-P", str(Path(__file__).resolve()), "--job", json.dumps(job)],
            cwd=folder, env=variables, check=True, stdout=subprocess.PIPE, text=True,
        )  # fmt: skip
    return Usage(*json.loads(done.stdout.splitlines()[-1]))


class Measure(NamedTuple):
    """`smaller` is a job to compare this one with."""

    title: str
    job: tuple[Any, ...]
    smaller: tuple[str, tuple[Any, ...]] | None = None


def _status(runs: int, inputs: int, sources: int = 3) -> tuple[Any, ...]:
    return "command", "status", runs, inputs, 1, sources


MEASURES = {
    "report": Measure("`report`, four objectives, 8 runs", ("command", "report", 8, 4, 4)),
    "runs": Measure("`status`, 1,000 runs", _status(1000, 6), ("100 runs", _status(100, 6))),
    "sources": Measure(
        "`status`, 1,000 runs, 15 sources", _status(1000, 6, 15), ("3 sources", _status(1000, 6))
    ),
    "inputs": Measure("`status`, 200 inputs", _status(60, 200), ("20 inputs", _status(60, 20))),
    "batch": Measure("`ask(96)`", ("batch", 96), ("`ask(24)`", ("batch", 24))),
    "rules": Measure(
        "Ten steps with a formula constraint and a condition",
        ("steps", True),
        ("no rules", ("steps", False)),
    ),
    "library": Measure(
        "A plate of 96, 200,000 candidates of 2,048 bits",
        ("plate", 96, 200_000),
        ("20,000 candidates", ("plate", 96, 20_000)),
    ),
}


def measured(package: Path, measure: str) -> dict[str, Any]:
    """The usage of the job and of the smaller one, in one run."""
    _, job, smaller = MEASURES[measure]
    found = {"ours": usage(package, job)}
    if smaller:
        found["smaller"] = usage(package, smaller[1])
    return {
        name: {key: round(value, 3) for key, value in used._asdict().items()}
        for name, used in found.items()
    }


def _row(record: dict[str, Any]) -> list[str]:
    measure, ours, growth = MEASURES[record["measure"]], Usage(**record["ours"]), ""
    if measure.smaller:
        ratio = ours.seconds / record["smaller"]["seconds"]
        growth = f"{ratio:.1f}x the time for {measure.smaller[0]}"
    return [measure.title, f"{ours.seconds:.1f}", f"{ours.peak_gb:.2f}", growth]


def table(records: Iterable[dict[str, Any]]) -> str:
    from benchmarks import common

    found = {record["measure"]: record for record in records}
    rows = [_row(found[name]) for name in MEASURES if name in found]
    return common.markdown(["Measure", "Seconds", "Peak, GB", "Growth"], rows)


def main() -> None:
    from benchmarks import common  # Not at the top: a job's path holds only the package under test.

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="*", help=f"any of {', '.join(MEASURES)}; all by default")
    parser.add_argument("--package", type=Path, default=HERE, help="another checkout to measure")
    parser.add_argument(
        "--out", type=Path, default=common.RESULTS / "responsiveness.jsonl", help="results file"
    )
    parser.add_argument("--again", action="store_true", help="replace the results on file")
    options = parser.parse_args()
    if unknown := set(options.measures) - set(MEASURES):
        parser.error(f"unknown measure {min(unknown)!r}")
    if not (options.package / "mfbo_uq").is_dir():
        parser.error(f"{options.package} holds no folder mfbo_uq")
    jobs = ({"measure": name} for name in options.measures or MEASURES)
    run = partial(measured, options.package.resolve())
    common.run_missing(options.out, jobs, run, again=options.again)
    print(table(common.read(options.out)))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        print(json.dumps(carry_out(*json.loads(sys.argv[2]))))
    else:
        main()
