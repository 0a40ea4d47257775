"""What the runners share: options, resumable result files and Markdown tables."""

import argparse
import json
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import torch

RESULTS = Path(__file__).parent / "results"
Record = dict[str, Any]


def parser(description: str | None, results: str, seeds: int) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--data", help="folder of the public data sets")
    options.add_argument("--out", type=Path, default=RESULTS / results, help="results file")
    options.add_argument("--seeds", type=int, default=seeds, help="number of seeds")
    options.add_argument("--first-seed", type=int, default=0)
    return options


def seeds_of(options: argparse.Namespace) -> range:
    return range(options.first_seed, options.first_seed + options.seeds)


def read(path: Path) -> list[Record]:
    """The finished runs in a file. A last line that a kill cut short is skipped."""
    lines = path.read_text().splitlines() if path.exists() else []
    return [json.loads(line) for line in lines if line.endswith("}")]


def run_missing(path: Path, jobs: Iterable[Record], run: Callable[..., Record]) -> None:
    """Append a line for each job that the file lacks, so a rerun resumes where one stopped."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for job in jobs:
        if not any(job.items() <= done.items() for done in read(path)):
            line = json.dumps({**job, **run(**job)}, separators=(",", ":"))
            torn = path.exists() and path.read_bytes()[-1:] not in (b"", b"\n")
            with path.open("a") as file:
                file.write("\n" * torn + line + "\n")


def frame(path: Path) -> pd.DataFrame:
    return pd.DataFrame(read(path))


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
