"""Screening a library whose cheapest values are all known: hits, chances, errors and scale."""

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
PLATES, TIER_ROUNDS, HIT_SHARE = {"middle": 32, "assay": 16}, 2, 0.02
CHANCE_EDGES = [0, 0.01, 0.1, 0.3, 0.6, 0.9, 1]
RANDOM_ASSAYS = 30


class Library(NamedTuple):
    """The columns of a table that hold the assay and the cheap value, and 1 if more is better."""

    assay: str
    cheap: str
    sign: int
    middle: str | None = None  # A tier between the two.


LIBRARIES = {
    "freesolv": Library("experiment", "gaff", -1),
    "polarizability": Library("experiment", "hartree_fock", 1),
    "dye_absorption": Library("experiment", "tddft", -1),
    "qm8_spectra": Library("f1_cc2", "f1_pbe0", 1, "f1_cam"),
    "proton_affinity": Library("experiment", "pm7", 1, "b3lyp"),
}
TIERED = [name for name, columns in LIBRARIES.items() if columns.middle]


def load(library: str, data: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The descriptors, and each tier's values with the sign that makes more better."""
    columns = LIBRARIES[library]._asdict()
    sign, tiers = columns.pop("sign"), {tier: name for tier, name in columns.items() if name}
    table = pd.read_csv(Path(data) / "tables" / f"{library}.csv")
    table = table.dropna(subset=list(tiers.values()), ignore_index=True)
    return table.filter(regex="^x_"), sign * table[list(tiers.values())].set_axis(tiers, axis=1)


def screen(
    descriptors: pd.DataFrame, cheap: np.ndarray, seed: int, top: int = TOP, *, tiered: bool = False
) -> mfbo_uq.Campaign:
    """A campaign to maximise an assay, told every cheap value. Row `i` is the candidate `m<i>`."""
    names = [f"m{i}" for i in range(len(cheap))]
    sources = [mfbo_uq.Source("assay", 1), mfbo_uq.Source("computed", 0, queryable=False)]
    campaign = mfbo_uq.Campaign(
        [mfbo_uq.Descriptors("descriptors", list(descriptors))],
        sources + [mfbo_uq.Source("middle", 0.1)] * tiered,
        target_source="assay",
        objective="value",
        direction="maximize",
        candidates=descriptors.assign(molecule=names),
        id="molecule",
        top=top,
        seed=seed,
    )
    campaign.tell(pd.DataFrame({"molecule": names, "source": "computed", "value": cheap}))
    return campaign


def rows_of(table: pd.DataFrame) -> list[int]:
    return [int(name[1:]) for name in table["molecule"]]


def assayed(campaign: mfbo_uq.Campaign, asked: pd.DataFrame, values: np.ndarray) -> list[int]:
    """Tell the asked candidates' values, and return their rows."""
    rows = rows_of(asked)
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
    descriptors, tiers = load(library, data)
    values, cheap = tiers[["assay", "cheap"]].to_numpy().T
    if engine == "sorting":
        order: Iterable[int] = np.argsort(-cheap, kind="stable")
    else:
        order = islice(choices(screen(descriptors, cheap, seed), values), MAX_ASSAYS)
    return {"candidates": len(tiers), "assays": assays_needed(order, values)}


def binned(chances: np.ndarray, is_hit: np.ndarray) -> list[list[float]]:
    """For each bin of chance: its candidates, the hits that they promise, and the hits they are."""
    weights = np.ones(len(chances)), chances, is_hit.astype(float)
    sums = [np.histogram(chances.clip(0, 1), CHANCE_EDGES, weights=w)[0] for w in weights]
    return np.transpose(sums).round(2).tolist()


def errors(predicted: pd.Series, tiers: pd.DataFrame, measured: list[int]) -> common.Record:
    """Root mean square errors on the other candidates, in standard deviations of the assay."""
    known, rest = tiers.loc[measured], tiers.drop(measured)
    line = np.polyval(np.polyfit(known["cheap"], known["assay"], 1), rest["cheap"])
    return {
        key: round(float(((guess - rest["assay"]) ** 2).mean() ** 0.5 / tiers["assay"].std()), 4)
        for key, guess in (("error", predicted[rest.index]), ("line_error", line))
    }


def promoted(tiers: pd.DataFrame) -> list[int]:
    """The assays of a funnel by hand: each plate takes the best of the tier below."""
    middle, measured = [], []
    for _ in range(TIER_ROUNDS):
        middle += list(tiers["cheap"].drop(middle).nlargest(PLATES["middle"]).index)
        measured += list(tiers["middle"][middle].drop(measured).nlargest(PLATES["assay"]).index)
    return measured


def funnel(tiered: str, seed: int, *, data: str) -> common.Record:
    """Plates of two tiers in turn. Chances and errors are for the candidates left unassayed."""
    descriptors, tiers = load(tiered, data)
    top, measured = round(HIT_SHARE * len(tiers)), []
    is_hit = tiers["assay"].rank(ascending=False, method="first").to_numpy() <= top
    campaign = screen(descriptors, tiers["cheap"].to_numpy(), seed, top, tiered=True)
    for _ in range(TIER_ROUNDS):
        for tier, size in PLATES.items():
            rows = assayed(campaign, campaign.ask(size, source=tier), tiers[tier].to_numpy())
            measured += rows if tier == "assay" else []
    ranking = campaign.ranking(len(tiers))
    rest = ranking.set_axis(rows_of(ranking)).drop(measured)
    by_sorting = tiers["cheap"].nlargest(len(measured)).index
    return {
        "top": top,
        "hits": [int(is_hit[rows].sum()) for rows in (by_sorting, promoted(tiers), measured)],
        "bins": binned(rest["chance_top"].to_numpy(), is_hit[rest.index]),
        **errors(rest["value_mean"], tiers, measured),
    }


def forecast(sampled: str, seed: int, *, data: str) -> common.Record:
    """The errors after assays of candidates at random."""
    descriptors, tiers = load(sampled, data)
    campaign = screen(descriptors, tiers["cheap"].to_numpy(), seed)
    pool = pd.DataFrame({"molecule": [f"m{i}" for i in tiers.index]})
    told = pool.sample(RANDOM_ASSAYS, random_state=seed).assign(source="assay")
    measured = assayed(campaign, told, tiers["assay"].to_numpy())
    return errors(campaign.predict(pool)["value_mean"], tiers, measured)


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
    parts = ["tiers", "errors", "assays", "scale"]
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts)
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES, help="for the scale part")
    options = parser.parse_args()
    if options.data is None and set(options.parts) != {"scale"}:
        parser.error("all parts but scale need the public data: name its folder with --data")
    seeds = common.seeds_of(options)
    entries = [("sorting", 0), *(("mfbo_uq", seed) for seed in seeds)]
    on_data = {
        "tiers": (funnel, [{"tiered": name, "seed": s} for s in seeds for name in TIERED]),
        "errors": (forecast, [{"sampled": name, "seed": s} for s in seeds for name in LIBRARIES]),
        "assays": (
            find,
            [{"library": name, "engine": e, "seed": s} for e, s in entries for name in LIBRARIES],
        ),
    }
    for part, (run, jobs) in on_data.items():
        if part in options.parts:
            work = partial(run, data=options.data)
            common.run_missing(options.out, jobs, work, again=options.again)
    if "scale" in options.parts:
        jobs = ({"size": size} for size in options.sizes)
        common.run_missing(options.out, jobs, scale_afresh, again=options.again)


if __name__ == "__main__":
    main()
