import numpy as np
import pandas as pd

from mfbo_uq import Real
from tests.campaign import helpers

PLANE = [Real("a", 0, 1), Real("b", 0, 1)]


def make(parameters=PLANE, sources=None, **options):
    return helpers.make(parameters, sources, **options)


def bowl(p):
    return (p["a"] - 0.7) ** 2 + 2 * (p["b"] - 0.2) ** 2


def table(source, n, function=bowl, seed=0, **columns):
    """`n` runs at random designs. `function` gives `y`, or a dict of outcomes."""
    a, b = np.random.default_rng([seed, n]).random((2, n))
    runs = pd.DataFrame({"source": source, "a": a, "b": b, **columns})
    found = function(runs)
    return runs.assign(**found) if isinstance(found, dict) else runs.assign(y=found)


def told(*tables, **options):
    campaign = make(**options)
    campaign.tell(pd.concat(tables, ignore_index=True))
    return campaign


def play(campaign, function, steps):
    """The runs that the campaign chooses, one at a time. Every source gives `function`."""
    before = len(campaign.runs)
    for _ in range(steps):
        asked = campaign.ask()
        if asked.empty:
            break
        found = function(asked)
        campaign.tell(asked.assign(**found) if isinstance(found, dict) else asked.assign(y=found))
    return campaign.runs.iloc[before:]
