import re

import numpy as np
import pytest

from mfbo_uq import Fidelity, Integer, OutcomeConstraint, Real, Source
from mfbo_uq.analysis.standing import bounds_reached
from mfbo_uq.report import advice
from mfbo_uq.report.review import Prospect, Review
from mfbo_uq.report.summary import status
from mfbo_uq.report.text import brief, to_within
from tests.campaign.helpers import make, rows, started
from tests.report import campaigns
from tests.report.campaigns import ONE, PLANE, spread, told


def shown(campaign):
    return status(Review(campaign))


def bowl(count=12, **options):
    x = np.linspace(0, 1, count)
    return told(make(sources=ONE, **options), rows("HF", x, (x - 0.3) ** 2))


def test_the_front_is_listed_with_its_growth_and_each_outcomes_sources():
    campaign = campaigns.front()
    text = shown(campaign)
    assert list(map(int, re.findall(r"(?m)^  (\d+) ", text))) == list(campaign.pareto()["run_id"])
    assert "The front last changed with run 28, 2 target runs ago." in text
    mass, life = text.split("Sources, for mass:")[1].split("Sources, for life:")
    assert ("useful" in mass, "useful" in life) == (True, False)


def test_the_hypervolume_counts_from_the_thresholds():
    goals = {"objective": ["m", "n"], "direction": ["minimize", "maximize"]}
    campaign = make(sources=ONE, thresholds={"m": 4, "n": 0}, **goals)
    text = shown(told(campaign, {"x": [0.1, 0.9], "m": [1, 3], "n": [1, 2]}))
    assert "hypervolume is 4, counted from m 4 and n 0" in text
    assert "The last quarter of the spend brought 25% of it." in text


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
    assert re.search(r"What matters most for y: b \(.*\)\. So far a hardly matters\.", text)
    assert "upper bound of a (1) and the upper bound of b (1). A wider range of b might" in text


def test_a_range_that_starts_at_zero_is_not_to_be_widened_below_it():
    text = shown(told(make(sources=ONE), rows("HF", [0, 0.5, 1], [1, 2, 3])))
    assert "The best design lies on the lower bound of x (0).\n" in text


def test_a_bound_is_an_end_of_a_range_that_has_an_inside():
    parameters = [Real("x", 1, 1000, log=True), Integer("on", 0, 1), Integer("n", 1, 5)]
    definition = make(parameters).definition
    assert bounds_reached(definition, [(1.01, 1, 5)]) == [("x", "low"), ("n", "high")]
    assert bounds_reached(definition, [(5.0, 0, 4)]) == []


def test_a_better_run_that_is_set_aside_is_named_with_the_reason():
    campaign = make([Real("T", 40, 140)], ONE, direction="maximize")
    campaign.tell({"T": [40, 60, 100, 125, 140], "y": [30, 50, 73.5, 79, 60]})
    campaign.tell({"T": 110, "y": 95, "status": "excluded"})
    campaign.revise([Real("T", 40, 120)])
    text = shown(campaign)
    assert "Run 4 (y 79) reads better, but is set aside: T is 125, outside its range" in text
    assert "Run 6 (y 95) reads better, but is set aside: it is excluded." in text
    assert "Run 5" not in text
    assert "Runs 4 and 6 read better" in " ".join(advice.certainty(Review(campaign)))


def test_a_lucky_reading_is_explained():
    campaign = make(sources=[Source("HF", 1, noise=1)])
    x = [0.1] * 6 + [0.9] * 6
    text = shown(told(campaign, rows("HF", x, [0] * 6 + [2, 2, 2, 2, 2, -0.5])))
    assert "Run 12 has the best reading, -0.5, but" in text


def test_control_codes_do_not_reach_the_terminal():
    failures = {"x": [0.2, 0.7], "status": "failed", "note": "a\x1b[2Jb"}
    assert "a [2Jb" in shown(told(make(sources=ONE), failures))


def test_numbers_keep_the_digits_that_mean_something():
    numbers = [100.25, 0.123456789, 101325.4321, 0.1 + 0.2]
    assert list(map(brief, numbers)) == ["100.25", "0.1235", "101325", "0.3"]
    assert [to_within(1000.12345, width) for width in (0.02, 20)] == ["1000.123", "1000"]
