"""The 95% intervals hold about 95% of held-out values."""

import numpy as np
import pandas as pd

from mfbo_uq import Real, Source
from tests.campaign.helpers import make

NAMES = list("abc")


def hills(rng):
    slopes = rng.standard_normal((3, 60)) / rng.uniform(0.25, 0.8) / rng.chisquare(5, 60) ** 0.5 * 2
    phases = rng.uniform(0, 2 * np.pi, 60)
    return lambda X: np.cos(X @ slopes + phases).sum(axis=1) / 30**0.5


def held_out(seed):
    """The share of unseen values inside the interval, and its width over their range."""
    rng = np.random.default_rng(seed)
    f, g = hills(rng), hills(rng)
    slope, bias = [(1, 0.1), (-3, 1), (0, 1), (1, 0.6)][seed % 4]
    shape = np.exp if seed % 3 == 0 else np.positive
    few, many, unseen = rng.random((6 + seed % 5 * 3, 3)), rng.random((40, 3)), rng.random((100, 3))
    campaign = make([Real(name, 0, 1) for name in NAMES], [Source("HF", 10), Source("LF", 1)])
    for source, X, y in (("HF", few, f(few)), ("LF", many, slope * f(many) + bias * g(many))):
        campaign.tell(pd.DataFrame(X, columns=NAMES).assign(source=source, y=shape(y)))
    found, truth = campaign.predict(pd.DataFrame(unseen, columns=NAMES)), shape(f(unseen))
    inside = (found["y_lower"] <= truth) & (truth <= found["y_upper"])
    return inside.mean(), (found["y_upper"] - found["y_lower"]).median() / np.ptp(truth)


def test_held_out_coverage():
    covered, width = np.mean([held_out(seed) for seed in range(36)], axis=0)
    assert 0.9 <= covered <= 0.985
    assert width < 0.6
