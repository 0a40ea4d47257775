"""Costs that are learned from what runs turned out to cost."""

import re

import numpy as np
import pytest

from mfbo_uq import Fidelity, InputError, Source
from tests.planning.helpers import PLANE, bowl, make, table, told

KNOB = {
    "parameters": [*PLANE, Fidelity("cells", 4, 64, target=64, log=True, integer=True)],
    "sources": [Source("HF", 64)],
}


def expected(campaign, *design, source="HF"):
    insight = campaign._insight
    return float(insight.costs(insight.encoder.encode([design], [source])))


def test_a_source_that_turns_out_dear_is_named_and_no_longer_chosen():
    def campaign(cost):
        return told(table("HF", 2, cost=10), table("LF", 6, cost=cost))

    assert "LF" in set(campaign(1).ask(3)["source"])
    assert not campaign(1)._insight.cost_notes
    assert set(campaign(80).ask(3)["source"]) == {"HF"}
    assert re.search(r"about (80|79\.\d),", campaign(80)._insight.cost_notes["LF"])


@pytest.mark.parametrize("freak", [1e-4, 1e5])
def test_one_freak_cost_changes_little(freak):
    campaign = told(table("LF", 8, cost=[2, 2.1, freak, 1.9, 2, 2.2, 1.8, 2]))
    assert campaign._insight.expected_costs["LF"] == pytest.approx(2, rel=0.2)


def test_costs_are_learned_by_design():
    runs = table("HF", 12)
    campaign = told(runs.assign(cost=np.exp(4 * runs["a"])))
    for a in runs["a"].quantile([0.1, 0.9]):
        assert expected(campaign, a, 0.5) == pytest.approx(np.exp(4 * a), rel=0.2)


def test_costs_are_learned_by_knob():
    cells = np.array([4, 4, 8, 8, 16, 32, 64])
    campaign = told(table("HF", 7, cells=cells, cost=cells**2 / 64), **KNOB)
    assert expected(campaign, 0.5, 0.5, 11) == pytest.approx(121 / 64, rel=0.2)


def test_a_coarse_run_that_was_told_without_a_cost_teaches_none():
    campaign = told(table("HF", 4, cells=4), **KNOB)
    assert expected(campaign, 0.5, 0.5, 4) < 10
    assert not campaign._insight.cost_notes


def test_the_reserve_is_what_a_target_run_really_costs():
    def chosen(cost):
        runs = table("HF", 3, cost=cost), table("LF", 4, cost=1)
        return list(told(*runs, budget=3 * cost + 4 + 30.9).ask(4)["source"])

    assert "LF" in chosen(10)
    assert chosen(30) == ["HF"]


def test_a_pools_known_costs_steer_the_choice_and_are_charged():
    pool = table("HF", 40)
    campaign = make(sources=[Source("HF", 1)], candidates=pool[["a", "b"]])
    campaign.tell(pool[:6])
    favourite = campaign.ask().iloc[0]
    costs = np.where(np.hypot(pool["a"] - favourite["a"], pool["b"] - favourite["b"]) == 0, 1e6, 2)
    campaign = make(sources=[Source("HF", 1)], candidates=pool[["a", "b"]].assign(cost=costs))
    campaign.tell(pool[:6])
    assert campaign.ask().iloc[0]["a"] != favourite["a"]
    assert campaign.runs["cost"].iloc[-1] == 2


@pytest.mark.parametrize("cost", [-1, np.inf])
def test_an_impossible_cost_records_nothing(cost):
    campaign = make()
    with pytest.raises(InputError, match="cost"):
        campaign.tell(table("HF", 2, bowl, cost=[1, cost]))
    assert campaign.runs.empty
