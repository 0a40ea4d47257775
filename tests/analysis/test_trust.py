"""Where a cheap source is right, in numbers and in words."""

import re

import numpy as np
import pandas as pd
import pytest

from mfbo_uq import Categorical, InputError, problems
from mfbo_uq.analysis.trust import _by_number
from tests.campaign.helpers import make
from tests.report import campaigns
from tests.report.campaigns import PLANE, hills, regional, spread, told

SIDES = pd.DataFrame({"a": [0.15, 0.85], "b": 0.5}, index=["left", "right"])


def test_trust_is_high_where_the_source_is_right_and_low_elsewhere():
    trust = regional().trust(SIDES)
    assert list(trust.columns) == ["LF"]
    assert trust["LF"]["right"] < 0.3 < 0.7 < trust["LF"]["left"]


def test_a_source_that_is_right_everywhere_has_no_region():
    campaign = told(make(PLANE), spread(LF=80, HF=15).assign(y=hills))
    assert campaign.trust(SIDES)["LF"].min() > 0.7
    assert campaign.source_report()["verdict"]["LF"] == "useful"


def test_the_region_names_the_input_its_side_and_its_edge():
    report = regional(lambda t: t["b"] > 0.4).source_report().loc["LF"]
    assert report["verdict"] == "useful in part"
    assert 0.3 <= float(re.search(r"where b is above about (\S+),", report["reason"])[1]) <= 0.5


def test_a_region_can_be_a_level():
    kinds = np.random.default_rng(0).choice(["p", "q"], 150)
    parameters = [*PLANE, Categorical("kind", ["p", "q"])]
    campaign = regional(lambda t: t["kind"] == "q", parameters, kind=kinds)
    assert "where kind is q," in campaign.source_report()["reason"]["LF"]


@pytest.mark.parametrize(
    ("values", "edge", "words"),
    [
        (np.linspace(0, 20, 500), 11.2, "x is below about 11"),
        (np.geomspace(1e-6, 1, 500), 2.04e-5, "x is below about 2e-05"),
        (np.repeat([1.0, 2, 3, 4], 100), 2.5, "x is below about 2.5"),
        (np.r_[np.linspace(0, 20, 400), [np.nan] * 100], 11.2, "x is below about 11"),
    ],
)
def test_an_edge_has_the_digits_that_its_neighbourhood_needs(values, edge, words):
    (split,) = _by_number("x", values, (values < edge).astype(float))
    assert (split.words, split.explained) == (words, pytest.approx(1))


def test_trust_is_unknown_without_results_and_refused_for_a_formula():
    assert told(make(PLANE), spread(LF=5).assign(y=hills)).trust(SIDES)["LF"].isna().all()
    with pytest.raises(InputError, match="is a formula"):
        campaigns.cheapest().trust(SIDES, "price")


def test_where_the_objective_is_a_formula_the_sources_are_judged_by_what_they_measure():
    campaign = campaigns.cheapest()
    assert campaign.source_report().equals(campaign.source_report("y"))


def test_noise_is_not_useful_in_the_part_where_the_target_is_smooth():
    data = spread(LF=20, HF=30)
    rough = np.where(data["a"] > 0.55, np.sin(25 * data["b"]) - 6 * (data["a"] - 0.55), 0)
    for seed in range(3):
        noise = np.random.default_rng(seed).standard_normal(len(data))
        y = np.where(data["source"] == "HF", 2 * data["a"] + data["b"] + rough, noise)
        report = told(make(PLANE), data.assign(y=y)).source_report()
        assert not report["verdict"]["LF"].startswith("useful")


def test_a_region_is_found_after_many_target_runs_too():
    problem, found = problems.load("wave"), []
    for seed in range(5):
        campaign = problem.campaign(seed=seed, budget=None)
        campaign.tell(problem.start(seed, [40, 30, 30]))
        found.append(campaign.trust([{"x": 2.0}])["left model"][0])
    assert np.mean(found) > 0.45
