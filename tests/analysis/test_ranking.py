"""Which candidates are among the best, and what each round found."""

import pytest

from mfbo_uq import InputError, OutcomeConstraint
from mfbo_uq.analysis import ranking
from tests.campaign.helpers import make, reloaded
from tests.report.campaigns import ONE, screen, tiers, told

BEST = set(tiers().nlargest(12, "HF")["name"])


def test_the_chances_add_up_to_the_number_sought_and_find_the_best():
    campaign = screen()
    table = campaign.ranking(1000)
    assert len(table) == 200
    assert table["chance_top"].round(6).is_monotonic_decreasing
    assert table["chance_top"].sum() == pytest.approx(12, abs=0.1)
    assert len(BEST & set(table["name"][:12])) >= 9
    assert set(table["name"][table["measured"]]) == set(tiers()["name"][:18])
    predicted = campaign.predict(table[["name"]][:5])
    assert campaign.ranking(5)[predicted.columns].to_numpy() == pytest.approx(predicted.to_numpy())
    assert list(campaign.ranking(0).columns) == list(table.columns)


def test_a_candidate_that_breaks_a_limit_is_no_hit():
    x = [i / 19 for i in range(20)]
    limits = [OutcomeConstraint("g", lower=0.5)]
    campaign = make(sources=ONE, candidates={"x": x}, constraints=limits, top=3)
    table = told(campaign, {"x": x, "y": x, "g": x}).ranking(3)
    assert sorted(table["x"]) == x[10:13]


def test_a_round_ends_with_the_targets_runs_and_counts_each_hit_once():
    campaign = screen()
    first, second = ranking.rounds(campaign._insight)
    assert (first.runs, first.cost) == ({"HF": 10}, 500)
    assert (second.runs, second.cost) == ({"MF": 30, "HF": 8}, 550)
    names = tiers()["name"]
    assert first.hits == pytest.approx(len(BEST & set(names[:10])), abs=1.5)
    assert second.hits == pytest.approx(len(BEST & set(names[10:18])), abs=1.5)
    again = tiers()[:10]
    campaign.tell(again[["name"]].assign(source="HF", y=again["HF"] + 0.01))
    total = campaign.ranking(200).query("measured")["chance_top"].sum()
    assert sum(found.hits for found in ranking.rounds(campaign._insight)) == pytest.approx(total)


def test_plates_of_assays_alone_are_rounds_and_the_next_is_as_large_as_the_last():
    campaign, truth = screen(), tiers().set_index("name")["HF"]
    for size in (12, 9):
        asked = campaign.ask(size, source="HF")
        campaign.tell(asked.assign(y=truth[asked["name"]].to_numpy()))
    insight = reloaded(campaign)._insight
    assert [found.runs["HF"] for found in ranking.rounds(insight)] == [10, 8, 12, 9]
    assert len(ranking.next_plate(insight)) == 9


def test_the_next_plate_leaves_out_what_is_measured_or_under_way():
    campaign = screen()
    first, *others = campaign.ranking(200).query("not measured")["name"][:9]
    campaign.tell({"name": first, "source": "HF", "status": "pending"})
    assert list(campaign.ranking(200)["name"][ranking.next_plate(campaign._insight)]) == others


def test_a_ranking_needs_a_result():
    with pytest.raises(InputError, match="Tell a result first"):
        make().ranking()


def test_with_no_pool_each_design_that_was_run_is_ranked_once():
    campaign = make()
    campaign.tell({"source": "LF", "x": [0.1, 0.3, 0.5, 0.9], "y": [4, 1, 2, 9]})
    assert campaign.ranking(1)[["x", "measured"]].to_numpy().tolist() == [[0.3, False]]
    campaign.tell({"source": "HF", "x": [0.3, 0.3, 0.9], "y": [1.1, 0.9, 9]})
    table = campaign.ranking().set_index("x")
    assert table["results"].to_dict() == {0.3: 3, 0.5: 1, 0.1: 1, 0.9: 2}
    assert list(table.index[table["measured"]]) == [campaign.best()["x"], 0.9]
    assert table["y_mean"].is_monotonic_increasing


def test_several_objectives_are_ranked_front_by_front_and_the_infeasible_last():
    goals = {"objective": ["m", "n"], "direction": ["minimize"] * 2}
    campaign = make(sources=ONE, constraints=[OutcomeConstraint("g", lower=0.05)], **goals)
    x = [0, 0.1, 0.3, 0.5, 0.7, 0.9]
    campaign.tell({"x": x, "g": x, "m": [abs(v - 0.1) for v in x], "n": [abs(v - 0.5) for v in x]})
    assert campaign.ranking()["x"].tolist() == [0.1, 0.3, 0.5, 0.7, 0.9, 0]
