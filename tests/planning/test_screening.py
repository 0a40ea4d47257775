"""Libraries whose cheap values are all known."""

import numpy as np
import pandas as pd
import pytest

from mfbo_uq import Descriptors, Source, constants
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
    assert (family[np.argsort(-cheap)[:36]] == 0).all()  # So sorting would stay in that family.
    assert truth[screened(bits, cheap, truth, 9)].max() > truth[family == 0].max()


def three_tiers(seed=0, sign=1, shape=lambda y: y):
    """The middle tier is close to the assay, and the free one is rough. Inputs tell nothing."""
    rng = np.random.default_rng(seed)
    pool = pd.DataFrame({"x": rng.random(500), "name": [f"m{i}" for i in range(500)]})
    values = pd.DataFrame({"HF": rng.standard_normal(500)}, index=pool["name"])
    values["MF"] = values["HF"] + 0.15 * rng.standard_normal(500)
    values["LF"] = sign * (values["MF"] + 0.6 * rng.standard_normal(500))
    values = shape(values)
    sources = [Source("HF", 50), Source("MF", 5), Source("LF", 0, queryable=False)]
    campaign = make(sources=sources, candidates=pool, id="name", direction="maximize", top=10)

    def run(source, names):
        campaign.tell({"name": names, "source": source, "y": values[source][names].to_numpy()})

    run("LF", values.index)
    return campaign, values, run


def chosen(campaign, count, source):
    """The next candidates, but for the few that check a tier across the library."""
    asked = campaign.ask(count + constants.CHECKS, source=source, explain=True)
    names = asked["name"][~asked["why"].str.startswith("It checks")][:count]
    assert len(names) == count
    return names


def test_the_first_middle_plate_comes_from_the_free_tiers_leaders():
    campaign, values, _ = three_tiers()
    assert values["LF"].rank(ascending=False)[chosen(campaign, 30, "MF")].max() < 60


def test_assays_go_to_the_middle_tiers_leaders():
    campaign, values, run = three_tiers()
    run("MF", promoted := values["LF"].nlargest(50).index)
    assert len({*chosen(campaign, 10, "HF")} & {*values["MF"][promoted].nlargest(10).index}) >= 7


@pytest.mark.parametrize("seed", range(3))
def test_a_tail_in_which_two_tiers_disagree_does_not_turn_the_library_over(seed):
    campaign, values, run = three_tiers(seed)
    tail = values["LF"].nlargest(20).index
    order = np.argsort(np.arange(20) + 6 * np.random.default_rng(seed).standard_normal(20))
    values.loc[tail, "MF"] = np.sort(values["MF"][tail])[order]
    assert values["MF"][tail].corr(values["LF"], method="spearman") < -0.5
    run("MF", tail)
    assert values["LF"][chosen(campaign, 20, "MF")].min() > 0


def test_a_score_that_falls_as_the_assay_rises_is_followed_down():
    campaign, values, run = three_tiers(sign=-1)
    run("MF", promoted := values["LF"].nsmallest(20).index)
    run("HF", promoted[:8])
    assert values["LF"][chosen(campaign, 20, "MF")].max() < 0


def test_left_to_choose_it_promotes_the_doubtful_and_finds_more_than_sorting():
    gains = []
    for seed in range(3):
        campaign, values, _ = three_tiers(seed)
        while (campaign.runs["source"] == "HF").sum() < 10:
            asked = campaign.ask(8)
            found = [values[s][name] for name, s in asked[["name", "source"]].to_numpy()]
            campaign.tell(asked.assign(y=found))
        assayed, promoted = (
            {*campaign.runs.query(f"source == '{s}'")["name"][:most]}
            for s, most in (("HF", 10), ("MF", None))
        )
        best, by_sorting = ({*values[source].nlargest(10).index} for source in ("HF", "LF"))
        assert assayed & promoted  # Sure hits skip the middle tier.
        gains.append(len(assayed & best) - len(by_sorting & best))
    assert sum(gains) > 0


def test_a_skewed_library_is_predicted_far_from_the_tail_that_was_promoted():
    campaign, values, run = three_tiers(shape=lambda y: np.exp(1.5 * y) * [100, 100, 1])
    run("MF", promoted := values["LF"].nlargest(40).index)
    run("HF", promoted[::3])
    low = values["LF"].nsmallest(250).index
    errors = campaign.predict({"name": low})["y_mean"].to_numpy() - values["HF"][low]
    assert errors.abs().mean() < 1.5 * values["HF"].std()
