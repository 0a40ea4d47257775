"""Campaigns of every kind, from told data, so that no test hangs on what the search suggests."""

import numpy as np
import pandas as pd
from scipy.stats import qmc

from mfbo_uq import Categorical, Fidelity, Match, OutcomeConstraint, Real, Source
from tests.campaign.helpers import library, make, rows, started

ONE = [Source("HF", 10)]
PLANE = [Real("a", 0, 1), Real("b", 0, 1)]
SCRIPT = "<script>alert(1)</script>"


def spread(**counts):
    """Rows that fill the unit square on each source."""
    sources = [name for name, count in counts.items() for _ in range(count)]
    points = qmc.Halton(2, seed=0).random(len(sources))
    return pd.DataFrame(points, columns=["a", "b"]).assign(source=sources)


def told(campaign, data):
    campaign.tell(data)
    return campaign


def one_run():
    return told(make(), rows("HF", [0.3]))


def cheap_only():
    return told(make(), rows("LF", [0.1, 0.5, 0.9]))


def all_failed():
    return told(make(budget=35), {"source": "HF", "x": [0.1, 0.5, 0.9], "status": "failed"})


def flat():
    return told(make(PLANE, ONE), spread(HF=5).assign(y=2.0))


def paper():
    return started(method="paper")


def pool():
    campaign = make(sources=ONE, candidates={"x": [0.1, 0.4, 0.7, 0.9]})
    return told(campaign, rows("HF", [0.1, 0.4, 0.7, 0.9]))


def molecules():
    campaign, table, bits = library(30)
    data = table[["name"]].assign(source="LF", y=table[bits[:5]].sum(axis=1))
    return told(campaign, pd.concat([data, data[:6].assign(source="HF", y=2 * data["y"] + 1)]))


def knob():
    """The error falls as 1 / cells, and the cost grows with the cells."""
    campaign = make(
        [Real("a", 0, 1), Fidelity("cells", 4, 64, target=64, log=True, integer=True)],
        [Source("HF", 64)],
    )
    data = spread(HF=25).drop(columns="b").assign(cells=[4, 8, 16, 32, 64] * 5)
    y = np.sin(5 * data["a"]) + (4 / data["cells"] - 4 / 64) * (1 + data["a"])
    return told(campaign, data.assign(y=y, cost=data["cells"]))


def match():
    x = np.linspace(0, 1, 7)
    return told(make(sources=ONE, direction=Match(520)), rows("HF", x, 400 + 200 * x))


def front():
    """The cheap source follows the mass, and says nothing of the life."""
    campaign = make(PLANE, objective=["mass", "life"], direction=["minimize", "maximize"])
    data = spread(LF=20, HF=10).eval("mass = 1 + a + b ** 2").eval("life = 10 * a - 3 * b")
    data.loc[:19, "life"] = np.random.default_rng(0).standard_normal(20)
    return told(campaign, data)


def three_objectives():
    campaign = make(
        PLANE,
        ONE,
        objective=["p", "q", "r"],
        direction=["minimize", "maximize", Match(0.5)],
        thresholds={"p": 2},
    )
    data = spread(HF=7).eval("p = a + b").eval("q = a - b").eval("r = b")
    data.loc[0, "r"] = np.nan
    return told(campaign, data)


def infeasible():
    """Every run sags too much, and one is too hot as well."""
    limits = [OutcomeConstraint("heat", upper=80), OutcomeConstraint("sag", upper=1)]
    data = {"x": [0.1, 0.4, 0.6, 0.9], "y": [1, 2, 3, 4], "sag": [5, 3, 1.2, 1.1]}
    return told(make(sources=ONE, constraints=limits), data | {"heat": [50, 60, 70, 140]})


def hostile():
    """Names that would be markup in a page, or broken mathematics in a plot."""
    real, cheap = r"$\nope$ (K)", "_" + SCRIPT
    campaign = make(
        [Real(real, 1, 100, log=True), Categorical("t", [SCRIPT, "$^$", "c"])],
        [Source("HF", 3), Source(cheap, 1)],
        objective="<b>y",
    )
    rng = np.random.default_rng(0)
    data = {"source": ["HF", cheap] * 6, real: rng.uniform(1, 100, 12), "<b>y": rng.random(12)}
    return told(campaign, data | {"t": [SCRIPT, "$^$", "$^$"] * 4, "note": SCRIPT})


KINDS = [
    make, one_run, cheap_only, all_failed, flat, paper, pool, molecules, knob, match, front,
    three_objectives, infeasible, hostile,
]  # fmt: skip
