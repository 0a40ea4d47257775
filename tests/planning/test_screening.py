"""Libraries whose cheap values are all known."""

import numpy as np
import pandas as pd

from mfbo_uq import Descriptors, Source
from tests.campaign.helpers import make

BITS = [f"bit{i}" for i in range(48)]


def screened(bits, cheap, truth, rounds):
    pool = pd.DataFrame(bits, columns=BITS).assign(name=[f"m{i}" for i in range(len(bits))])
    sources = [Source("HF", 1), Source("LF", 0, queryable=False)]
    options = {"candidates": pool, "id": "name", "direction": "maximize"}
    campaign, found = make([Descriptors("fp", BITS)], sources, **options), []
    campaign.tell(pool[["name"]].assign(source="LF", y=cheap))
    for _ in range(rounds):
        asked = campaign.ask(4)
        found += list(rows := asked["name"].str[1:].astype(int))
        campaign.tell(asked.assign(y=truth[rows]))
    return found


def test_twins_by_fingerprint_keep_their_own_cheap_values():
    rng = np.random.default_rng(0)
    truth = rng.standard_normal(300)
    bits = rng.integers(2, size=(5, 48))[np.arange(300) % 5]
    assert truth.argmax() in screened(bits, truth + 0.1 * rng.standard_normal(300), truth, 2)


def test_a_family_that_the_cheap_value_flatters_is_dropped():
    rng, family = np.random.default_rng(0), np.arange(300) % 4
    bits = rng.integers(2, size=(4, 48))[family] ^ (rng.random((300, 48)) < 0.05)
    truth = rng.standard_normal(300) - 2 * (family == 0)
    cheap = truth + 5 * (family == 0)
    assert (family[np.argsort(-cheap)[:30]] == 0).all()  # So sorting would stay in that family.
    assert (family[screened(bits, cheap, truth, 7)[-8:]] != 0).sum() >= 6
