"""Among many descriptors, the one that matters is found."""

import numpy as np
import pandas as pd
import pytest

from mfbo_uq import Categorical, Descriptors, Source
from tests.campaign.helpers import make

ALONE = [Source("HF", 1)]


def solvents(seed, count, idle):
    """Solubility peaks at a middling dipole. Half of the idle columns are copies of one size."""
    rng = np.random.default_rng(seed)
    size, columns = rng.normal(size=(count, 1)), rng.normal(size=(count, idle))
    columns[:, ::2] = 80 + 20 * size + columns[:, ::2]
    table = pd.DataFrame(columns, [f"s{i}" for i in range(count)]).add_prefix("idle")
    table.insert(idle // 2, "dipole", rng.uniform(0, 4, count))
    y = 10 * np.exp(-((table["dipole"] - 2.4) ** 2) / 2) + 0.1 * rng.standard_normal(count)
    return table, y


def explained(predicted, y):
    return 1 - np.mean((predicted["y_mean"].to_numpy() - y) ** 2) / y.var()


@pytest.mark.parametrize("idle", [2, 24])
def test_for_the_levels_of_a_category(idle):
    def score(seed):
        table, y = solvents(seed, 40, idle)
        solvent = Categorical("solvent", list(table.index), descriptors=table)
        campaign = make([solvent], ALONE, seed=seed)
        campaign.tell({"solvent": y.index[:18], "y": y[:18].to_numpy()})
        return explained(campaign.predict({"solvent": y.index[18:]}), y[18:])

    assert np.median([score(seed) for seed in range(3)]) > 0.8


@pytest.mark.parametrize("idle", [2, 24])
def test_for_the_candidates_of_a_pool(idle):
    def score(seed):
        table, y = solvents(seed, 120, idle)
        pool = table.assign(name=table.index)
        parameters = [Descriptors("properties", list(table))]
        campaign = make(parameters, ALONE, candidates=pool, id="name", seed=seed)
        campaign.tell({"name": y.index[:24], "y": y[:24].to_numpy()})
        return explained(campaign.predict({"name": y.index[24:]}), y[24:])

    assert np.median([score(seed) for seed in range(3)]) > 0.8
