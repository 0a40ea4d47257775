"""Telling curves, and keeping chains of runs sound."""

import json
import math

import pandas as pd
import pytest

from mfbo_uq import Campaign, Fidelity, InputError, Outcome, OutcomeConstraint, Real, Source
from mfbo_uq.io.tables.limits import MAX_READINGS
from tests.campaign.helpers import make, reloaded


def knob(high=20, **options):
    return Fidelity("steps", 1, high, target=high, **{"integer": True, "resumable": True} | options)


def solver(steps=None, **options):
    return make([Real("x", 0, 1), steps or knob()], [Source("HF", 40)], **options)


def suggested(**options):
    """Run 2 is pending, as if the search had asked for all 20 steps."""
    campaign = solver(**options)
    campaign.tell({"x": 0.123456, "y": 1.0, "status": "excluded", "cost": 0})
    campaign.ask(repeat=1)
    return campaign


def chain():
    """Run 2 stopped after 4 steps, and run 3 is to carry it on to 10."""
    campaign = suggested()
    campaign.tell({"run_id": 2, "y": {2: 0.8, 4: 0.6}})
    campaign.tell({"continues": 2, "steps": 10, "status": "pending", "y": None})
    return campaign


def last(campaign, *columns):
    return campaign.runs.iloc[-1][list(columns)].tolist()


def readings(campaign, run_id):
    return campaign.curves.query(f"run_id == {run_id}").iloc[:, 1:].to_numpy().tolist()


def test_a_curve_is_one_run_that_ends_and_is_charged_at_its_last_reading():
    campaign = suggested()
    campaign.tell({"run_id": 2, "steps": 20, "y": {"5": 0.5, 1: 0.9, 3: 0.7}})
    campaign = reloaded(campaign)
    assert last(campaign, "run_id", "steps", "y", "cost") == [2, 5, 0.5, 10]
    assert readings(campaign, 2) == [[1, 0.9], [3, 0.7], [5, 0.5]]


def test_rows_with_one_run_id_are_a_curve_in_any_order():
    campaign = suggested()
    rows = {"run_id": 2, "steps": [6, 2, 4], "y": [0.4, 0.8, 0.6], "cost": [9, 3, 6]}
    campaign.tell(pd.DataFrame(rows))
    assert last(campaign, "steps", "y", "cost", "status") == [6, 0.4, 9, "completed"]
    assert readings(campaign, 2) == [[2, 0.8], [4, 0.6], [6, 0.4]]


def test_a_curve_that_stops_just_short_is_not_taken_for_a_rounded_setting():
    campaign = suggested(steps=knob(integer=False))
    campaign.tell({"run_id": 2, "y": {1: 0.9}})
    campaign.tell({"continues": 2, "steps": 3.3, "status": "pending", "y": None})
    campaign.tell({"run_id": 3, "y": {2: 0.8, 3: 0.7}})
    assert last(campaign, "steps", "cost") == [3, 4]


def test_a_number_beside_a_curve_belongs_to_its_end():
    campaign = solver(constraints=[OutcomeConstraint("memory", upper=8)])
    campaign.tell({"x": 0.5, "y": {1: 0.9, 2: 0.8}, "memory": 7})
    assert last(campaign, "steps", "memory") == [2, 7]
    assert campaign.curves.memory.isna().tolist() == [True, False]


@pytest.mark.parametrize("blow_up", [math.nan, math.inf, "-inf", "NaN", 1e300])
@pytest.mark.parametrize("as_rows", [False, True])
def test_a_run_that_diverged_fails_and_keeps_its_finite_readings(blow_up, as_rows):
    campaign, curve = suggested(), {1: 0.9, 2: 30.0, 3: blow_up}
    rows = {"steps": list(curve), "y": list(curve.values())} if as_rows else {"y": curve}
    campaign.tell({"run_id": 2, **rows})
    campaign = reloaded(campaign)
    assert last(campaign, "status", "steps", "cost") == ["failed", 3, 6]
    assert readings(campaign, 2) == [[1, 0.9], [2, 30]]


@pytest.mark.parametrize(
    ("told", "cause"),
    [
        ({"y": {}}, "empty"),
        ({"y": {21: 1}}, "outside the range of steps"),
        ({"y": {1.5: 1}}, "whole number"),
        ({"y": {"first": 1}}, "not a finite number"),
        ({"y": {1: "low", 2: 1}}, "not a finite number"),
        ({"y": {1: -1, 2: 1}}, "outside the range of 'y'"),
        ({"y": dict.fromkeys(range(MAX_READINGS + 1), 1)}, "Thin it out"),
        ({"steps": [1, 1, 2], "y": [3, 2, 1]}, "two readings at steps = 1"),
        ({"steps": [1, None], "y": [3, 2]}, "blank"),
        ({"steps": [1, 2], "x": [0.1, 0.2], "y": [3, 2]}, "rows of one curve differ"),
    ],
)
def test_a_curve_that_cannot_be_right_is_refused(told, cause):
    campaign = suggested(outcomes=[Outcome("y", low=0)])
    with pytest.raises(InputError, match=cause):
        campaign.tell({"run_id": 2, **told})
    assert last(campaign, "status") == ["pending"]


def test_a_source_without_the_knob_gives_no_curve_and_pays_its_full_price():
    campaign = make([Real("x", 0, 1), knob(sources=["HF"])])
    with pytest.raises(InputError, match="LF has no resumable knob"):
        campaign.tell({"source": "LF", "x": 0.5, "y": {1: 2.0}})
    campaign.tell({"source": "LF", "x": 0.5, "y": 2.0})
    assert campaign.spent == 1
    assert campaign.curves.empty


def test_a_continuation_pays_for_what_it_adds_and_repeats_no_reading():
    campaign = chain()
    assert last(campaign, "x", "continues", "cost") == [0.123456, 2, 12]
    campaign.tell({"run_id": 3, "x": 0.12, "y": {2: 0.8, 4: 0.6, 6: 0.5, 8: 0.45}})
    assert last(reloaded(campaign), "x", "continues", "steps", "cost") == [0.123456, 2, 8, 8]
    assert readings(campaign, 3) == [[6, 0.5], [8, 0.45]]


def test_the_campaigns_own_tables_can_be_told_back():
    campaign = chain()
    campaign.tell({"run_id": 3, "y": {6: 0.5, 10: 0.4}})
    before = campaign._study
    for table in (campaign.runs, campaign.curves.query("run_id > 1")):
        campaign.tell(table)
        campaign.tell(table, overwrite=True)
    assert campaign._study == before


def test_a_reading_is_corrected_only_with_overwrite():
    campaign, told = chain(), {"run_id": 2, "y": {2: 0.7, 4: 0.6}}
    with pytest.raises(InputError, match=r"already has 0\.8"):
        campaign.tell(told)
    campaign.tell(told, overwrite=True)
    assert readings(campaign, 2) == [[2, 0.7], [4, 0.6]]


@pytest.mark.parametrize(
    ("told", "cause"),
    [
        ({"run_id": 3, "y": {3: 0.7}}, "must then be above"),
        ({"run_id": 3, "x": 0.9, "y": 0.5}, "x would differ"),
        ({"run_id": 2, "x": 0.9, "y": 0.6}, "x would differ"),
        ({"run_id": 2, "status": "cancelled"}, "Cancel the later run too"),
        ({"run_id": 3, "continues": 1, "y": 0.5}, "does not carry on run 1"),
        ({"continues": 2, "steps": 12, "y": 0.5}, "only once"),
        ({"continues": 1, "steps": 12, "y": 0.5}, "no completed run that this campaign suggested"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_no_correction_breaks_a_chain(told, cause):
    campaign = chain()
    before = campaign._study
    with pytest.raises(InputError, match=cause):
        campaign.tell(told, overwrite=True)
    assert campaign._study == before


def test_a_whole_chain_can_be_corrected_and_a_cancelled_run_frees_its_start():
    campaign = chain()
    campaign.tell({"run_id": [2, 3], "x": 0.2, "y": [0.6, 0.4]}, overwrite=True)
    campaign.tell({"run_id": 3, "status": "cancelled"}, overwrite=True)
    campaign.tell({"continues": 2, "y": 0.3})
    assert last(campaign, "x", "steps", "continues", "cost") == [0.2, 20, 2, 32]


def test_a_revision_keeps_chains_and_their_knob():
    campaign = chain()
    with pytest.raises(InputError, match="must stay the resumable knob"):
        campaign.revise([knob(resumable=False)])
    with pytest.raises(InputError, match="outside the range of 'y'"):
        campaign.revise(outcomes=[Outcome("y", low=0.7)])
    campaign.revise([knob(50), Real("z", 0, 1)], fill={"z": 0.5})
    assert last(campaign, "continues", "cost") == [2, 12]
    assert len(readings(campaign, 2)) == 2


def test_a_file_with_a_broken_chain_is_refused(tmp_path):
    chain().save(path := tmp_path / "c.json")
    document = json.loads(path.read_text())
    document["runs"][2]["continues"] = 3
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match="damaged"):
        Campaign.load(path)


def test_other_campaigns_keep_their_columns():
    campaign = solver(knob(resumable=False))
    assert "continues" not in campaign.runs
    campaign.tell({"x": 0.5, "y": 1, "continues": "yes"})
    assert last(campaign, "continues") == ["yes"]
    assert campaign.curves.empty


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Fidelity("mesh", 1, 8, target=1, resumable=True), "its high end"),
        (
            lambda: make([Real("x", 0, 1), knob(), Fidelity("n", 1, 2, target=2, resumable=True)]),
            "Only one",
        ),
        (lambda: make([Real("continues", 0, 1), knob()]), "reserved"),
        (lambda: solver(method="paper"), "cannot take a resumable knob"),
    ],
)
def test_a_knob_that_cannot_be_resumed_is_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
