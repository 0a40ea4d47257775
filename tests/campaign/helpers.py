import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from mfbo_uq import Campaign, Descriptors, Real, Source


def forrester(x):
    return (6 * x - 2) ** 2 * np.sin(12 * x - 4)


FUNCTIONS = {
    "HF": lambda p: forrester(p["x"]),
    "LF": lambda p: 0.5 * forrester(p["x"]) + 10 * (p["x"] - 0.5) - 5,
}


def make(parameters=None, sources=None, **options):
    defaults = {"target_source": "HF", "objective": "y", "direction": "minimize", "seed": 0}
    return Campaign(
        parameters or [Real("x", 0, 1)],
        sources or [Source("HF", 10), Source("LF", 1)],
        **defaults | options,
    )


def rows(source, x, y=None):
    x = np.asarray(x, dtype=float)
    return pd.DataFrame(
        {"source": source, "x": x, "y": FUNCTIONS[source]({"x": x}) if y is None else y}
    )


def started(**options):
    campaign = make(**options)
    campaign.tell(pd.concat([rows("HF", [0.05, 0.4, 0.6, 0.95]), rows("LF", np.linspace(0, 1, 9))]))
    return campaign


def answer(campaign, asked, functions=FUNCTIONS):
    campaign.tell([{**run, "y": functions[run["source"]](run)} for run in asked.to_dict("records")])


GRID = pd.DataFrame({"x": np.linspace(0, 1, 41)})


def reloaded(campaign):
    with tempfile.TemporaryDirectory() as folder:
        campaign.save(Path(folder) / "campaign.json")
        return Campaign.load(Path(folder) / "campaign.json")


def library(count, width=21, **options):
    """A campaign over molecules m0, m1, ..., with its table and the names of its bits."""
    bits = [f"bit{i}" for i in range(width)]
    pool = pd.DataFrame(np.random.default_rng(0).integers(2, size=(count, width)), columns=bits)
    pool["name"] = [f"m{i}" for i in range(count)]
    return make([Descriptors("fp", bits)], candidates=pool, **{"id": "name"} | options), pool, bits
