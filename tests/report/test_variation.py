"""What is said of blocks, replicates, scatter and curves."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from mfbo_uq import Categorical, Fidelity, InputError, Outcome, OutcomeConstraint, Real
from mfbo_uq.report.page import render
from mfbo_uq.report.review import Review
from mfbo_uq.report.summary import status
from tests.campaign.helpers import make
from tests.report.campaigns import ONE, PLANE, paper, spread, told
from tests.report.test_page import pictures

SHIFTS = {"north": 0.0, "south": 2.0, "west": -1.0}


def shifts(**options):
    """A bowl with its floor at 0.3, on three rigs that read apart."""
    rng, x = np.random.default_rng(1), np.tile(np.linspace(0, 0.9, 10), 3)
    table = pd.DataFrame({"x": x, "rig": np.repeat(list(SHIFTS), 10), "day": np.arange(30) % 4})
    y = 9 * (x - 0.3) ** 2 + table["rig"].map(SHIFTS) + rng.normal(0, 0.05, 30)
    return told(make(sources=ONE, **options), table.assign(y=y))


def wells():
    levels = {
        "salt": ["Li", "Na", "K", "Cs"],
        "cap": ["on", "off"],
        "oil": ["olive", "palm", "soy"],
    }
    campaign = make([Categorical(*pair) for pair in levels.items()], sources=ONE)
    table = pd.DataFrame(product(*levels.values()), columns=list(levels))
    y = table["salt"].map({"Li": 0, "Na": 8, "K": 12, "Cs": 20}) + 5 * (table["oil"] != "soy")
    table["y"] = (y + np.random.default_rng(0).normal(0, 0.5, 24)).round(1)
    again = table.query("salt == 'Li' and oil == 'soy'").assign(y=[0.4, -0.3])
    campaign.tell(pd.concat([table, again]), replicates=True)
    return campaign


def training():
    knob = Fidelity("epochs", 1, 16, target=16, integer=True, log=True, resumable=True)
    campaign = make([Real("x", 0, 1), knob], sources=ONE)
    for x, last in zip(np.linspace(0, 1, 9), [16, 2, 4, 4, 16, 2, 16, 1, 3], strict=True):
        campaign.tell({"x": x, "y": {e: (x - 0.3) ** 2 + 1 / e for e in range(1, last + 1)}})
    return campaign


def parts(limit, **options):
    """The lower x the better, but below 0.5 the load is too high."""
    x = np.linspace(0, 1, 21)
    campaign = make([Real("x", 0, 1, scatter=0.05)], sources=ONE, constraints=[limit], **options)
    return told(campaign, {"x": x, "y": x} | ({} if options else {"load": 1 - x}))


def test_offsets_are_in_the_users_units_and_their_intervals_hold_the_truth():
    campaign = shifts(blocks=["rig"])
    table = campaign.block_offsets().set_index("block")
    truth = pd.Series(SHIFTS) - np.mean(list(SHIFTS.values()))
    assert dict(table["offset"]) == pytest.approx(dict(truth), abs=0.1)
    assert (table["offset_upper"] - table["offset_lower"]).max() < 0.3
    assert truth.between(table["offset_lower"], table["offset_upper"]).all()
    text = status(Review(campaign))
    assert "rig south" in text
    assert "--block" not in text
    assert shifts().block_offsets().empty


def test_a_label_that_explains_the_scatter_is_named_without_its_values():
    page = render(Review(shifts(), notes=False))
    assert "--block rig" in page
    assert "--block day" not in page
    assert "south" not in page


def test_a_drift_over_dates_is_named():
    table, days = spread(HF=30), pd.date_range("2025-03-20", periods=30)
    table = table.assign(y=table["a"] + np.arange(30) / 60, when=days.strftime("%d/%m/%Y"))
    assert "y drifts with when" in status(Review(told(make(PLANE, sources=ONE), table)))


def test_a_front_is_not_won_by_a_block_and_holds_a_design_once():
    goals = {"objective": ["m", "n"], "direction": ["minimize"] * 2}
    campaign, x = make(sources=ONE, blocks=["rig"], **goals), np.array([0, 0.2, 0.4, 0.6, 0.8])
    for rig, at, shift in (("one", x, 0), ("two", x[2:], -3)):
        campaign.tell({"x": at, "rig": rig, "m": at + shift, "n": abs(at - 0.4) + shift})
    assert campaign.pareto()["x"].tolist() == [0, 0.2, 0.4]


def test_replicates_meet_a_limit_together():
    campaign = make(sources=ONE, constraints=[OutcomeConstraint("g", upper=1)])
    x = [0.1, 0.1, 0.1, 0.5, 0.9]
    campaign.tell({"x": x, "y": x, "g": [1.3, 0.95, 1.2, 0.7, 0.3]}, replicates=True)
    assert campaign.best()["x"] == 0.5


def test_the_page_lists_replicates_and_ties_and_maps_the_categories_that_matter():
    page = render(Review(wells()))
    assert "cannot yet be told apart from run " in page
    assert " and 0.4<" in page.split("The leading designs")[1].split("</table>")[0]
    texts = set(pictures(page)["Estimated y, through the leader"])
    assert {"salt", "oil", "Cs", "soy"} <= texts
    assert "cap" not in texts


@pytest.mark.parametrize("options", [{}, {"outcomes": [Outcome("load", formula="1 - x")]}])
def test_a_limit_is_judged_for_its_share_of_the_parts(options):
    campaign = parts(OutcomeConstraint("load", upper=0.5, chance=0.99), **options)
    assert campaign.best()["x"] == pytest.approx(0.65)
    assert campaign.ranking(1)["x"][0] == pytest.approx(0.65)
    made = campaign.predict({"x": [0.5, 0.55]}, scatter=True)
    assert made["chance_feasible"].tolist() == pytest.approx([0.5, 0.84], abs=0.03)
    assert made["load_std"].tolist() == pytest.approx([0.05, 0.05], rel=0.1)
    assert campaign.predict({"x": 0.5})["load_std"][0] < 0.01
    assert "% of the parts should meet" in status(Review(campaign))


def test_a_band_that_is_narrower_than_the_scatter_is_named_as_the_cause():
    campaign = parts(OutcomeConstraint("load", lower=0.45, upper=0.55))
    with pytest.raises(InputError):
        campaign.best()
    assert "Run 11 came nearest: 6" in status(Review(campaign))


def test_the_page_draws_curves_with_forecasts():
    drawn = pictures(render(Review(training())))
    assert {"epochs", "run 3"} <= set(drawn["Curves, and the leaders' forecasts (dashed)"])


def test_the_papers_method_shows_its_map_and_its_interval_score():
    page = render(Review(paper()))
    assert "Map of sources" in pictures(page)
    assert "Its interval score" in page
