"""Screening a library whose cheap values are all known: assays against sorting, and scale."""

import multiprocessing
import sys
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

import mfbo_uq
from benchmarks import common

TOP, WANTED = 10, 7  # Find seven of the ten best.
MAX_ASSAYS = 200
BITS, BATCH, ROUNDS = 2048, 8, 3
SIZES = [20_000, 200_000]


class Library(NamedTuple):
    """The columns of a table that hold the assay and the cheap value, and 1 if more is better."""

    assay: str
    cheap: str
    sign: int


LIBRARIES = {
    "freesolv": Library("experiment", "gaff", -1),
    "polarizability": Library("experiment", "hartree_fock", 1),
    "dye_absorption": Library("experiment", "tddft", -1),
    "qm8_spectra": Library("f1_cc2", "f1_pbe0", 1),
}


def screen(descriptors: pd.DataFrame, cheap: np.ndarray, seed: int) -> mfbo_uq.Campaign:
    """A campaign to maximise an assay, told every cheap value. Row `i` is the candidate `m<i>`."""
    names = [f"m{i}" for i in range(len(cheap))]
    campaign = mfbo_uq.Campaign(
        [mfbo_uq.Descriptors("descriptors", list(descriptors))],
        [mfbo_uq.Source("assay", 1), mfbo_uq.Source("computed", 0, queryable=False)],
        target_source="assay",
        objective="value",
        direction="maximize",
        candidates=descriptors.assign(molecule=names),
        id="molecule",
        seed=seed,
    )
    campaign.tell(pd.DataFrame({"molecule": names, "source": "computed", "value": cheap}))
    return campaign


def assayed(campaign: mfbo_uq.Campaign, asked: pd.DataFrame, values: np.ndarray) -> list[int]:
    """Tell the asked candidates' values, and return their rows."""
    rows = [int(name[1:]) for name in asked["molecule"]]
    campaign.tell(asked.assign(value=values[rows]))
    return rows


def choices(campaign: mfbo_uq.Campaign, values: np.ndarray) -> Iterator[int]:
    while len(asked := campaign.ask()):
        yield from assayed(campaign, asked, values)


def assays_needed(order: Iterable[int], values: np.ndarray) -> int | None:
    """How far down `order` enough of the best are found. One that ties with the tenth counts."""
    bar, found = np.sort(values)[-TOP], 0
    for count, row in enumerate(order, start=1):
        found += values[row] >= bar
        if found == WANTED:
            return count
    return None


def find(library: str, engine: str, seed: int, *, data: str) -> common.Record:
    columns = LIBRARIES[library]
    table = pd.read_csv(Path(data) / "tables" / f"{library}.csv")
    table = table.dropna(subset=[columns.assay, columns.cheap], ignore_index=True)
    values, cheap = columns.sign * table[[columns.assay, columns.cheap]].to_numpy().T
    if engine == "sorting":
        order: Iterable[int] = np.argsort(-cheap, kind="stable")
    else:
        campaign = screen(table.filter(regex="^x_"), cheap, seed)
        order = islice(choices(campaign, values), MAX_ASSAYS)
    return {"candidates": len(table), "assays": assays_needed(order, values)}


def scale(candidates: int) -> common.Record:
    """The CPU seconds to set up and for each `ask`, and the process's peak memory."""
    import resource

    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    bits = rng.integers(32, size=(candidates, BITS), dtype=np.uint8)
    np.equal(bits, 0, out=bits.view(bool))  # In place: a copy would count towards the peak.
    values = bits[:, :128] @ rng.standard_normal(128) + rng.standard_normal(candidates)
    cheap = values + rng.standard_normal(candidates)
    descriptors = pd.DataFrame(bits, columns=[f"bit{i}" for i in range(BITS)], copy=False)

    def timed(work: Any, *arguments: Any) -> tuple[Any, float]:
        began = time.process_time()
        return work(*arguments), round(time.process_time() - began, 2)

    (campaign, setup), asks = timed(screen, descriptors, cheap, 0), []
    for _ in range(ROUNDS):
        asked, seconds = timed(campaign.ask, BATCH)
        asks.append(seconds)
        assayed(campaign, asked, values)
    unit = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    return {"setup_s": setup, "ask_s": asks, "peak_gb": round(peak, 2)}


def scale_afresh(size: int) -> common.Record:
    """In a process of its own, so that the peak is this size's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(scale, size).result()


def main() -> None:
    parser = common.parser(__doc__, "screening.jsonl", seeds=3)
    parser.add_argument(
        "--parts", nargs="+", default=["assays", "scale"], choices=["assays", "scale"]
    )
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES, help="for the scale part")
    options = parser.parse_args()
    if "assays" in options.parts:
        if options.data is None:
            parser.error("the assays need the public data: name its folder with --data")
        entries = [("sorting", 0), *(("mfbo_uq", seed) for seed in common.seeds_of(options))]
        jobs = (
            {"library": library, "engine": engine, "seed": seed}
            for engine, seed in entries
            for library in LIBRARIES
        )
        common.run_missing(options.out, jobs, partial(find, data=options.data), again=options.again)
    if "scale" in options.parts:
        jobs = ({"size": size} for size in options.sizes)
        common.run_missing(options.out, jobs, scale_afresh, again=options.again)


if __name__ == "__main__":
    main()
