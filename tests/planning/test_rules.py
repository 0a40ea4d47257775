"""The start, the bounds on spending, and batches."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

from mfbo_uq import InputConstraint, Method, OutcomeConstraint, Real, Source, constants
from tests.planning.helpers import bowl, make, play, table, told

WIDE = [Real(name, 0, 1) for name in "abcdefgh"]


def ripples(p):
    return sum(np.sin(9 * p[name] + i) for i, name in enumerate("abcdefgh"))


def before_the_target(runs):
    return runs[(runs["source"] == "HF").cumsum() == 0]


def test_cheap_runs_choose_the_first_target_run():
    searches = [play(make(seed=seed), bowl, 30) for seed in range(3)]
    assert min(len(before_the_target(runs)) for runs in searches) > 5
    assert np.mean([runs.query("source == 'HF'")["y"].iloc[0] for runs in searches]) < 0.01


def test_a_source_in_huge_units_does_not_outvote_another_before_the_first_target_run():
    def huge(p):
        return 1e3 * np.sin(9 * p["a"] * p["b"]) - 1e5

    sources = [Source("HF", 10), Source("LF", 5), Source("junk", 0.05)]
    runs = table("LF", 20), table("junk", 21, huge)
    asked = pd.concat([told(*runs, sources=sources, seed=s).ask(source="HF") for s in range(10)])
    assert bowl(asked).mean() < table("HF", 999)["y"].median()


def test_the_bet_on_the_cheap_source_is_sized_by_the_budget():
    small, large = (before_the_target(play(make(WIDE, budget=b), ripples, 45)) for b in (30, 900))
    assert small["cost"].sum() <= 10 < large["cost"].sum() <= 10 * constants.FIRST_SPEND


def test_alone_the_start_is_short():
    campaign = make(WIDE, [Source("HF", 1)])
    play(campaign, ripples, 8)
    assert [run.origin for run in campaign._study.runs][5:] == ["search"] * 3


def test_each_source_starts_near_the_middle_and_then_spreads_out():
    parameters = [*WIDE[:7], Real("h", 1e-4, 1, log=True)]
    sources = [Source("HF", 100), Source("LF", 2), Source("rough", 1)]
    firsts = []
    for seed in range(2):
        asked = make(parameters, sources, seed=seed).ask(36)
        unit = asked.assign(h=1 + np.log10(asked["h"]) / 4)[list("abcdefgh")]
        is_first, away = ~asked["source"].duplicated(), (unit - 0.5).abs().max(axis=1)
        assert is_first.sum() == 2
        assert away[is_first].max() <= 0.05 < 0.15 < away[~is_first].min()
        firsts += unit[is_first]["a"].tolist()
    assert len(set(firsts)) == 4


def test_a_middle_that_breaks_a_rule_is_not_run():
    ring = InputConstraint("(a - 0.5) ** 2 + (b - 0.5) ** 2 >= 0.04")
    asked = make(constraints=[ring]).ask(3)
    assert len(asked) == 3
    assert (np.hypot(asked["a"] - 0.5, asked["b"] - 0.5) >= 0.2 - 1e-9).all()


def test_a_source_of_pure_noise_gets_few_more_runs():
    def cheap_share(seed):
        rng = np.random.default_rng(seed)

        def results(p):
            hills = np.sin(7 * p["a"]) * np.cos(6 * p["b"]) + p["a"]
            return hills.where(p["source"] == "HF", rng.standard_normal(len(p)))

        campaign = told(table("LF", 60, results, seed), table("HF", 2, results, seed), seed=seed)
        return (play(campaign, results, 20)["source"] == "LF").mean()

    assert np.mean([cheap_share(seed) for seed in range(3)]) < 1 / 3


def test_cheap_runs_rule_out_a_region_that_is_far_past_a_limit():
    def results(p):
        return {"y": p["a"] + p["b"], "stress": 1 / (0.1 + p["a"]) + 1 / (0.1 + p["b"])}

    def wasted(seed):
        runs = table("LF", 40, results, seed), table("HF", 3, results, a=0.42, b=[0.4, 0.42, 0.5])
        campaign = told(*runs, constraints=[OutcomeConstraint("stress", upper=4)], seed=seed)
        return len(play(campaign, results, 6).query("source == 'HF' and stress > 8"))

    assert sum(wasted(seed) > 0 for seed in range(6)) <= 1


def test_without_the_bound_on_waste_the_target_starves():
    def target_runs(bounded):
        sources, method = [Source("HF", 1e6), Source("LF", 1)], replace(Method(), bounded=bounded)
        start = [table("LF", 9), table("HF", 2)]
        extra = {name: np.linspace(0, 1, 11) ** (i + 1) for i, name in enumerate("cdefgh")}
        campaign = make(WIDE, sources, method=method)
        runs = start[0].merge(start[1], how="outer").assign(**extra)
        campaign.tell(runs.assign(y=ripples))
        return (play(campaign, ripples, 40)["source"] == "HF").sum()

    assert target_runs(True) > target_runs(False) == 0


def test_the_last_run_is_at_the_target_and_the_budget_is_used():
    campaign = make(WIDE, budget=47)
    runs = play(campaign, ripples, 60)
    assert runs["source"].iloc[-1] == "HF"
    assert 45 <= campaign.spent <= 47
    assert campaign._last_decision.over_budget


@pytest.mark.parametrize("source", ["HF", "LF"])
def test_a_batch_on_a_noisy_source_is_spread(source):
    def noisy(p):
        return bowl(p) + 0.2 * np.random.default_rng(len(p)).standard_normal(len(p))

    asked = told(table("HF", 40, noisy), table("LF", 41, noisy)).ask(3, source=source)
    assert pdist(asked[["a", "b"]]).min() > 0.02


def test_a_decision_keeps_the_offers_that_lost():
    campaign = told(table("HF", 3), table("LF", 9))
    asked, offers = campaign.ask(), campaign._last_decision.offers
    assert {offer.tier.source for offer in offers} == {0, 1}
    assert offers[0].value >= offers[1].value
    assert offers[0].x[0] == pytest.approx(asked["a"].iloc[0])
