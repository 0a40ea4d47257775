import re

import numpy as np
import pandas as pd
import pytest

from mfbo_uq import Fidelity, Integer, MultiSourceGP, Outcome, OutcomeConstraint, Real, Source
from mfbo_uq.analysis.standing import bounds_reached
from mfbo_uq.report import advice
from mfbo_uq.report.review import Prospect, Review
from mfbo_uq.report.summary import status
from mfbo_uq.report.text import brief, to_within
from tests.campaign.helpers import make, rows, started
from tests.report import campaigns
from tests.report.campaigns import ONE, PLANE, spread, told


def shown(campaign, **options):
    return status(Review(campaign, **options))


def bowl(count=12, **options):
    x = np.linspace(0, 1, count)
    return told(make(sources=ONE, **options), rows("HF", x, (x - 0.3) ** 2))


def test_the_front_is_listed_with_each_outcomes_sources():
    campaign = campaigns.front()
    text = shown(campaign)
    assert list(map(int, re.findall(r"(?m)^(\d+) ", text))) == list(campaign.pareto()["run_id"])
    mass, life = text.split("Sources, for mass:")[1].split("Sources, for life:")
    assert ("useful" in mass, "useful" in life) == (True, False)


def test_the_hypervolume_counts_from_the_thresholds():
    goals = {"objective": ["m", "n"], "direction": ["minimize", "maximize"]}
    campaign = make(sources=ONE, thresholds={"m": 4, "n": 0}, **goals)
    text = shown(told(campaign, {"x": [0.1, 0.9], "m": [1, 3], "n": [1, 2]}))
    assert "hypervolume is 4, counted from m 4 and n 0" in text


def test_while_nothing_is_feasible_the_binding_limit_and_the_nearest_run_are_named():
    text = shown(campaigns.infeasible())
    assert "The limit that binds is sag (at most 1), which is broken by 4 of 4" in text
    assert "Run 3 came nearest: sag is 1.2" in text  # Run 4 sags less, but is far too hot.


def test_a_limit_that_nothing_has_measured_is_not_called_broken():
    campaign = started()
    campaign.revise(constraints=[OutcomeConstraint("g", upper=1)])
    assert not re.search(r"\bnan\b|binds|set aside", shown(campaign))


def test_a_suspect_run_is_named():
    campaign = bowl()
    assert "suspect" not in shown(campaign)
    campaign.tell({"x": 0.31, "y": 100})
    assert "Run 13 (HF) is suspect: its y is 100" in shown(campaign)


@pytest.mark.parametrize(("paid", "is_said"), [(50, True), (11, False)])
def test_a_cost_that_is_far_wrong_is_said_once(paid, is_said):
    text = shown(told(make(sources=ONE), rows("HF", [0.2, 0.8]).assign(cost=paid)))
    assert text.count("not the 10 that was declared") == is_said


def test_a_knob_shows_its_cost_and_its_error():
    table = shown(campaigns.knob()).split("cells on HF, against the target:\n")[1].split("\n\n")[0]
    cells, cost, error = np.loadtxt(table.splitlines()[1:]).T
    assert cost == pytest.approx(cells, rel=0.2)
    assert error[0] == pytest.approx(1.5 * (1 - 4 / 64), rel=0.25)
    assert (np.diff(error) < 0).all()
    assert (cells[-1], error[-1]) == (64, 0)


def test_a_run_with_its_knob_turned_down_is_no_result():
    campaign = make([Real("x", 0, 1), Fidelity("cells", 4, 64, target=64)], ONE)
    text = shown(told(campaign, {"x": [0.2, 0.8], "cells": 4, "y": [1, 2]}))
    assert "No run of the target source 'HF' with cells = 64 is completed yet." in text
    assert re.search(r"(?m)^4 +\S+ +-$", text)  # Its error cannot be known yet.


def test_going_on_pays_only_while_the_optimum_is_in_doubt():
    assert "too early to say" in shown(bowl(2))
    assert "Going on is unlikely to pay" in (text := shown(bowl(21)))
    assert "Next: Stop and use the best design" in text
    assert "Going on is likely to pay" in shown(campaigns.match())


def test_the_next_step_follows_what_stands_in_the_way():
    def step(campaign):
        review = Review(campaign)
        review.prospect = Prospect(0.3, {"y": 1})
        return advice.next_step(review)

    assert step(bowl(3, budget=40)) == "Ask for more runs."
    assert "Raise it" in step(bowl(3, budget=39))
    assert "1 pending run" in step(told(bowl(3), {"x": 0.2, "status": "pending"}))
    assert "Every candidate has been run" in step(campaigns.pool())
    assert "why every run has failed" in step(campaigns.all_failed())


def test_a_source_that_often_fails_is_named_with_its_note():
    failures = {"x": [0.2, 0.7], "status": "failed", "note": "no licence"}
    text = shown(told(bowl(3), failures))
    assert "HF has failed in 2 of 5 runs. The note on run 5: no licence" in text


def test_the_inputs_are_ranked_and_only_one_that_matters_is_worth_widening():
    data = spread(HF=10)
    data.loc[0, ["a", "b"]] = 1.0
    text = shown(told(make(PLANE, ONE), data.eval("y = -b")))
    assert re.search(r"What matters most for y: b \(.*\)\.\nSo far a hardly matters\.", text)
    assert "upper bound of a (1) and the upper bound of b (1). A wider range of b might" in text


def test_a_range_that_starts_at_zero_is_not_to_be_widened_below_it():
    text = shown(told(make(sources=ONE), rows("HF", [0, 0.5, 1], [1, 2, 3])))
    assert "The best design lies on the lower bound of x (0).\n" in text


def test_a_bound_is_an_end_of_a_range_that_has_an_inside():
    parameters = [Real("x", 1, 1000, log=True), Integer("on", 0, 1), Integer("n", 1, 5)]
    definition = make(parameters)._study.definition
    assert bounds_reached(definition, [(1.01, 1, 5)]) == [("x", "low"), ("n", "high")]
    assert bounds_reached(definition, [(5.0, 0, 4)]) == []
    assert bounds_reached(definition, [(None, 0, 4)]) == []


def test_a_better_run_that_is_set_aside_is_named_with_the_reason():
    campaign = make([Real("T", 40, 140)], ONE, direction="maximize")
    campaign.tell({"T": [40, 60, 100, 125, 140], "y": [30, 50, 73.5, 79, 60]})
    campaign.tell({"T": 110, "y": 95, "status": "excluded"})
    campaign.revise([Real("T", 40, 120)])
    text = shown(campaign)
    assert "Run 4 (y 79) reads better, but is set aside: T is 125, outside its range" in text
    assert "Run 6 (y 95) reads better, but is set aside: it is excluded." in text
    assert "Run 5" not in text


def test_a_lucky_reading_is_explained():
    campaign = make(sources=[Source("HF", 1, noise=1)])
    x = [0.1] * 6 + [0.9] * 6
    text = shown(told(campaign, rows("HF", x, [0] * 6 + [2, 2, 2, 2, 2, -0.5])))
    assert "Run 12 has the best reading, -0.5, but" in text


def test_each_sources_noise_comes_with_its_interval_once_it_has_a_few_results():
    runs = rows("HF", [0.2, 0.8] * 15)
    runs["y"] += 0.3 * np.random.default_rng(0).standard_normal(30)
    text = shown(told(told(make(), runs), rows("LF", [0.5])))
    header, *lines = (re.split(r"  +", line) for line in text.split("y:\n")[-1].splitlines()[:3])
    target, cheap = (dict(zip(header, line, strict=True)) for line in lines)
    low, high = map(float, target["noise, 95% interval"].split(" to "))
    assert low < float(target["noise sd"]) < high < 3 * low
    assert low < runs.groupby("x")["y"].var().mean() ** 0.5 < high
    assert cheap["noise sd"] == cheap["noise, 95% interval"] == "-"


@pytest.mark.parametrize(
    ("count", "noise", "is_given"), [(6, None, False), (7, None, True), (6, 0.1, True)]
)
def test_a_noise_is_not_estimated_from_results_that_a_plane_could_fit(count, noise, is_given):
    campaign = make([Real(name, 0, 1) for name in "abcde"], [Source("HF", 1, noise=noise)])
    runs = pd.DataFrame(np.random.default_rng(0).random((count, 6)), columns=list("abcdey"))
    text = shown(told(campaign, runs.assign(source="HF")))
    header, target = (re.split(r"  +", line) for line in text.split("y:\n")[-1].splitlines()[:2])
    assert (target[header.index("noise sd")] != "-") == is_given


def test_a_source_that_is_useful_in_part_is_given_with_its_region():
    text = shown(campaigns.regional())
    assert re.search(r"(?m)^LF .* useful in part$", text)
    assert re.search(r"LF: It follows the target where a is below about 0\.[45]", text)


def test_a_screen_names_candidates_and_counts_only_its_own_runs():
    campaign = campaigns.screen()
    text, ranking = shown(campaign), campaign.ranking(200)
    assert f"Best candidate: {campaign.best()['name']}\n" in text
    assert "Runs: 48 completed. The pool came with 200 known values." in text
    assert not re.search(r"run_id|[Rr]un \d", text)
    listed = text.split("The best that were measured:")[1].split("\n\n")[0]
    assert re.findall(r"c\d+", listed) == list(ranking.query("measured")["name"][:12])
    more = re.search(r"plate of 8 on HF, at a cost of about 400, .* find (\S+) more hits", text)[1]
    left = ranking.query("not measured")["chance_top"][:8].sum()
    assert float(more) == pytest.approx(left, abs=0.051)
    assert re.search(r"(?m)^2 +30 runs of MF and 8 runs of HF +550 ", text)


def test_a_screen_stops_when_a_plate_would_find_next_to_nothing():
    early, late = (campaigns.screen([("HF", 0, n)]) for n in (8, 190))
    assert advice.next_step(Review(early)) == "Ask for more runs."
    assert advice.next_step(Review(late)).startswith("Stop and use the hits")


def test_a_library_with_no_assay_yet_lists_the_likeliest_candidates():
    text = shown(campaigns.screen([]))
    assert "Runs: none yet. The pool came with 200 known values." in text
    assert re.search(rf"candidate +chance of a hit\n{campaigns.tiers()['name'][0]} ", text)


def test_bounds_keep_their_sign_and_are_never_the_best():
    campaign = campaigns.reactions()
    text = shown(campaign)
    assert "Run 23 (y >98) reads better, but is set aside: y is only known to be above 98." in text
    assert "tar: measured <0.05," in text
    assert campaign.best()[["tar", "sem"]].tolist() == ["<0.05", 0.5]
    assert re.search(r"y: measured \S+ ± 0.5,", text)
    assert "water =" not in text
    assert "Every result of 'HF' so far is only a bound." in shown(campaigns.only_bounds())


def test_a_bound_on_the_worse_side_does_not_read_better():
    data = {"source": "HF", "x": [0.1, 0.5, 0.9], "y": [1, 2, "<9"]}
    text = shown(campaigns.recorded(make(sources=ONE, direction="maximize"), data))
    assert "set aside" not in text


def test_a_formula_is_neither_measured_nor_estimated():
    text = shown(campaign := campaigns.cheapest())
    assert f"price: {campaign.best()['price']:.6g}, by its formula" in text
    assert "Sources, for price" not in text


def test_what_no_data_show_is_said_to_be_unknown():
    campaign = told(make(PLANE, ONE), spread(HF=3).eval("y = a"))
    campaign.revise(constraints=[OutcomeConstraint("g", upper=1)])
    text = shown(campaign)
    assert "g: unknown, as no run has measured it" in text
    assert "Which inputs matter to y and g is unknown until the target has 5 results" in text
    assert "matters most" not in text


def test_status_fits_at_most_one_model_for_each_source(monkeypatch):
    fits, fit = [], MultiSourceGP.fit

    def counting(model, *arguments, **options):
        fits.append(tuple(model.train_X[:, -1].unique().tolist()))
        return fit(model, *arguments, **options)

    monkeypatch.setattr(MultiSourceGP, "fit", counting)
    campaign = make(PLANE, [Source("HF", 9), *(Source(name, 1) for name in "pqr")])
    data = spread(HF=10, p=12, q=12, r=12).eval("y = a + b")
    data.loc[data["source"] == "r", "y"] = np.random.default_rng(0).standard_normal(12)
    text = shown(told(campaign, data))
    assert len(fits) == len(set(fits))
    assert set(fits) - {(0,)} == {(0, 1, 2, 3), (0, 1), (0, 2), (0, 3)}
    for name, verdict in campaign.source_report()["verdict"].items():
        assert re.search(rf"(?m)^{name} .*  {verdict}$", text)


def test_an_input_hardly_matters_only_if_no_limit_depends_on_it():
    campaign = make([*PLANE, Real("c", 0, 1)], ONE, constraints=[OutcomeConstraint("g", lower=1)])
    data = spread(HF=16).assign(c=np.random.default_rng(0).random(16)).eval("y = a")
    text = shown(told(campaign, data.eval("g = 3 * b")))
    assert "What decides the limit on g (at least 1): b (" in text
    assert "So far c hardly matters." in text
    only = shown(campaign, outcome="g")
    assert ("Sources, for g" in only, "for y" in only) == (True, False)


def test_no_input_is_dismissed_while_a_limit_is_unknown():
    campaign = told(make(PLANE, ONE), spread(HF=10).eval("y = a"))
    assert "b hardly matters" in shown(campaign)
    campaign.revise(constraints=[OutcomeConstraint("g", upper=1)])
    assert "hardly" not in shown(campaign)


@pytest.mark.parametrize(("slope", "is_said"), [(-1, True), (1, False)])
def test_a_best_design_beside_failed_runs_is_pointed_out(slope, is_said):
    data = spread(HF=30).assign(y=lambda t: slope * t["a"])
    data.loc[data["a"] > 0.6, ["y", "status"]] = np.nan, "failed"
    assert ("beside failed runs" in shown(told(make(PLANE, ONE), data))) == is_said


def test_one_failure_next_to_the_best_design_is_pointed_out():
    assert "beside failed runs" in shown(told(bowl(21), {"x": 0.32, "status": "failed"}))
    assert "beside failed runs" not in shown(told(bowl(21), {"x": 0.92, "status": "failed"}))


def test_divergences_that_recur_are_named_as_failures():
    text = shown(told(bowl(), {"x": [0.93, 0.97], "y": [1e6, 1e9]}))
    assert "Runs 13 and 14 gave results far from all the others" in text
    assert "suspect" not in text


def test_the_tolerance_decides_whether_going_on_pays():
    campaign = campaigns.match()
    assert "Next: Ask" in shown(campaign, tolerance=1)
    assert "by more than 50 in y is under 1%.\nNext: Stop" in shown(campaign, tolerance=50)


def test_equal_results_are_no_reason_to_stop_or_to_rank_the_inputs():
    text = shown(campaigns.flat(), tolerance=1)
    assert "that takes results that differ" in text
    assert not re.search("Stop|hardly|matters most", text)


@pytest.mark.parametrize(("high", "is_said"), [(100, False), (200, True)])
def test_a_wider_range_is_not_advised_at_the_end_of_the_outcomes_range(high, is_said):
    campaign = make(sources=ONE, direction="maximize", outcomes=[Outcome("y", low=0, high=high)])
    text = shown(told(campaign, rows("HF", [0, 0.3, 0.7, 1], [20, 44, 76, 100])))
    assert ("might do better" in text) == is_said


def test_control_codes_do_not_reach_the_terminal():
    failures = {"x": [0.2, 0.7], "status": "failed", "note": "a\x1b[2Jb"}
    assert "a [2Jb" in shown(told(make(sources=ONE), failures))


def test_numbers_keep_the_digits_that_mean_something():
    numbers = [100.25, 0.123456789, 101325.4321, 0.1 + 0.2]
    assert list(map(brief, numbers)) == ["100.25", "0.1235", "101325", "0.3"]
    assert [to_within(1000.12345, width) for width in (0.02, 20)] == ["1000.123", "1000"]
    assert [to_within(value, 50) for value in (3.14159, -0.2)] == ["3", "0"]
