"""Campaigns of every kind, from told data, so that no test hangs on what the search suggests."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import qmc

from mfbo_uq import (
    Categorical,
    Fidelity,
    InputConstraint,
    Match,
    Outcome,
    OutcomeConstraint,
    Real,
    Source,
)
from mfbo_uq.study.runs import Run, with_formulas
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


def recorded(campaign, data):
    """As `told`, for rows with blanks, bounds and a column `sem`."""
    definition, runs = campaign._study.definition, []
    for number, row in enumerate(pd.DataFrame(data).to_dict("records"), start=1):
        row = {name: value for name, value in row.items() if not pd.isna(value)}
        cells = {name: str(row[name]) for name in definition.measured if name in row}
        run = Run(
            run_id=number,
            source=row["source"],
            design=tuple(map(row.get, definition.names)),
            cost=definition.source(row["source"]).cost,
            origin="outside",
            status="completed",
            outcomes={name: float(cell.lstrip("<>")) for name, cell in cells.items()},
            censored={name: cell[0] for name, cell in cells.items() if cell[0] in "<>"},
            errors={"y": row["sem"]} if "sem" in row else {},
        )
        runs.append(run)
    campaign._study = replace(campaign._study, runs=tuple(with_formulas(definition, runs)))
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


def hills(t):
    return np.sin(8 * t["a"]) * np.cos(5 * t["b"]) + np.sin(6 * t["b"])


def regional(side=lambda t: t["a"] < 0.5, parameters=PLANE, **columns):
    """The cheap source is the target on one side, and something else on the other."""
    data = spread(LF=120, HF=30).assign(**columns)
    is_right = side(data) | (data["source"] == "HF")
    y = hills(data).where(is_right, 1.5 * np.cos(9 * data["b"] - 4 * data["a"]))
    return told(make(parameters), data.assign(y=y))


def tiers():
    """The truth of 200 candidates, and what a calculation and a free score make of it."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((200, 2)), columns=["a", "b"])
    table["name"] = [f"c{i}" for i in table.index]
    table["HF"] = table["a"] + rng.standard_normal(200)
    table["MF"] = table["HF"] + 0.1 * rng.standard_normal(200)
    table["LF"] = table["MF"] + 0.6 * rng.standard_normal(200)
    return table.sort_values("LF", ascending=False, ignore_index=True)


def screen(plates=(("HF", 0, 10), ("MF", 10, 40), ("HF", 10, 18)), **options):
    """Each plate is a stretch of the free score's order."""
    table = tiers()
    campaign = make(
        PLANE,
        [Source("HF", 50), Source("MF", 5), Source("LF", 0, queryable=False)],
        candidates=table[["name", "a", "b"]],
        **{"id": "name", "direction": "maximize", "top": 12} | options,
    )
    for source, start, stop in (("LF", 0, 200), *plates):
        part = table[start:stop]
        campaign.tell(part[["name"]].assign(source=source, y=part[source]))
    return campaign


def reactions(**options):
    """A solvent that is not always there, a rule, a price, standard errors and bounds."""
    campaign = make(
        [*PLANE, Categorical("how", ["dry", "wet"]), Real("water", 0, 1, when="how == 'wet'")],
        [Source("HF", 10), Source("LF", 1, ignores=["b"])],
        constraints=[
            InputConstraint("a ** 2 + b ** 2 <= 1"),
            OutcomeConstraint("price", upper=3.5),
            OutcomeConstraint("tar", upper=1),
        ],
        outcomes=[
            Outcome("y", low=0, high=100, error="sem"),
            Outcome("price", formula="1 + a + b"),
        ],
        **{"direction": "maximize"} | options,
    )
    data = spread(HF=12, LF=10).assign(how=["dry", "wet"] * 11, sem=0.5)
    data["water"] = pd.Series(np.linspace(0, 1, 22)).where(data["how"] == "wet")
    data["y"] = 60 * data["a"] + 35 * (data["how"] == "dry") + 4 * data["b"]
    data["tar"] = "<0.05"
    data["y"] = data["y"].astype(object).mask(data["y"] < 40, "<40")
    data.loc[12:, "b"] = np.nan
    last = {"source": "HF", "a": 0.95, "b": 0.2, "how": "dry", "y": ">98", "tar": 0.1}
    return recorded(campaign, [*data.to_dict("records"), last])


def cheapest():
    """The objective is a formula, and only a limit is measured."""
    campaign = make(
        PLANE,
        objective="price",
        constraints=[OutcomeConstraint("y", lower=0.5)],
        outcomes=[Outcome("price", formula="2 * a + b")],
    )
    return recorded(campaign, spread(HF=8, LF=8).eval("y = a + b"))


def only_bounds():
    return recorded(
        make(sources=ONE), {"source": "HF", "x": [0.2, 0.5, 0.8], "y": ["<1", "<1", ">5"]}
    )


KINDS = [
    make, one_run, cheap_only, all_failed, flat, paper, pool, molecules, knob, match, front,
    three_objectives, infeasible, hostile, screen, reactions, cheapest, only_bounds,
]  # fmt: skip
