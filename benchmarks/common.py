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
NOT_RUN = "not run"
Record = dict[str, Any]


def parser(description: str | None, results: str, seeds: int | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--data", help="folder of the public data sets")
    options.add_argument("--out", type=Path, default=RESULTS / results, help="results file")
    options.add_argument("--seeds", type=int, default=seeds, help="number of seeds")
    options.add_argument("--first-seed", type=int, default=0)
    options.add_argument("--again", action="store_true", help="replace the results on file")
    return options


def seeds_of(options: argparse.Namespace, default: int = 1) -> range:
    count = default if options.seeds is None else options.seeds
    return range(options.first_seed, options.first_seed + count)


def read(path: Path) -> list[Record]:
    """The finished runs in a file. A last line that a kill cut short is skipped."""
    lines = path.read_text().splitlines() if path.exists() else []
    return [json.loads(line) for line in lines if line.endswith("}")]


def run_missing(
    path: Path, jobs: Iterable[Record], run: Callable[..., Record], *, again: bool = False
) -> None:
    """Append a line for each job that the file lacks, so a rerun resumes where one stopped.

    With `again`, the jobs' lines are first taken out, so that old and new results never mix.
    """
    torch.set_num_threads(1)
    jobs = list(jobs)
    if again:
        kept = [done for done in read(path) if not any(_answers(done, job) for job in jobs)]
        draft = path.with_suffix(".tmp")
        draft.write_text("".join(map(_line, kept)))
        draft.replace(path)
    for job in jobs:
        if not any(_answers(done, job) for done in read(path)):
            with warnings.catch_warnings(action="ignore"):
                line = _line({**job, **run(**job)})
            torn = path.exists() and path.read_bytes()[-1:] not in (b"", b"\n")
            with path.open("a") as file:
                file.write("\n" * torn + line)


def _answers(done: Record, job: Record) -> bool:
    return job.items() <= done.items()


def _line(record: Record) -> str:
    return json.dumps(record, separators=(",", ":")) + "\n"


def frame(path: Path) -> pd.DataFrame:
    return pd.DataFrame(read(path))


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["| " + " | ".join(map(str, line)) + " |" for line in (header, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:]])
