"""Whether a row is a new run, a repeat or a correction."""

import copy

import pandas as pd
import pytest

from mfbo_uq import Categorical, DataWarning, InputError, Real, Source
from tests.campaign.helpers import GRID, make

SHEET = pd.DataFrame({"vial": list("pqr"), "x": [0.2, 0.4, 0.6], "y": [5, 700, 9]})


def lab(*tables, **options):
    campaign = make(sources=[Source("HF", 1)], **options)
    for table in tables:
        campaign.tell(table)
    return campaign


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("2025-02-03", "2025-03-02"),
        ("2/3/25", "3/2/25"),
        ("day 1", "day 2"),
        (20250203, 20250204),
        (1.5, 1.6),
    ],
)
def test_an_equal_reading_under_another_label_is_another_run(first, second):
    campaign = lab(SHEET.assign(day=first), SHEET.assign(day=second))
    with pytest.warns(DataWarning, match="Row 0 and 5 more: already in the campaign"):
        campaign.tell(pd.concat([SHEET.assign(day=second), SHEET.assign(day=first)]))
    assert len(campaign.runs) == 6


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("2025-02-03", "2/3/25"),
        ("03.02.2025", "2025-02-03"),
        ("2025-02-03", "3 Feb 2025"),
        ("2025-02-03", 45691),
        ("007", 7),
        (1 / 3, 0.333333),
        (None, 1),
    ],
)
def test_a_label_that_is_respelt_or_filled_in_later_makes_no_new_run(first, second):
    with pytest.warns(DataWarning, match="already in the campaign"):
        assert len(lab(SHEET.assign(day=first), SHEET.assign(day=second)).runs) == 3


@pytest.mark.parametrize(
    ("sheet", "mended"),
    [
        (SHEET, SHEET.replace(700, 7)),
        (SHEET, SHEET.replace(700, 7)[1:2]),
        (SHEET, SHEET.replace(0.4, 0.45)),
        (SHEET[["x", "y"]], SHEET[["x", "y"]].replace(700, 7)),
    ],
)
def test_a_mended_sheet_is_refused_until_it_is_called_a_correction_or_replicates(sheet, mended):
    campaign, expected = lab(sheet), mended.combine_first(sheet)
    with pytest.raises(InputError, match=r"Row 1 is run 2 with another.*--overwrite.*--replicates"):
        campaign.tell(mended)
    campaign.tell(mended, overwrite=True)
    assert campaign.runs[["x", "y"]].to_numpy().tolist() == expected[["x", "y"]].to_numpy().tolist()
    campaign.tell(sheet[1:2], replicates=True)
    assert len(campaign.runs) == 4


def test_a_mended_label_is_corrected_in_a_sheet_that_is_told_again():
    campaign = lab(SHEET)
    campaign.tell(SHEET.replace("q", "s"), overwrite=True)
    assert campaign.runs["vial"].tolist() == list("psr")


def test_a_new_reading_of_an_old_design_is_added():
    sheet = SHEET[["x", "y"]].assign(operator="R2")
    campaign = lab(sheet, sheet.assign(y=[1, 2, 3]))
    with pytest.raises(InputError, match="could correct run 1 or run 4"):
        campaign.tell(sheet[:1].assign(y=8), overwrite=True)
    with pytest.warns(DataWarning, match="corrects no run"):
        campaign.tell(sheet[:1].assign(x=0.9), overwrite=True)
    assert campaign.runs["y"].tolist() == [5, 700, 9, 1, 2, 3, 5]


@pytest.mark.parametrize("pool", [{}, {"candidates": GRID.assign(n=range(41)), "id": "n"}])
def test_a_copied_row_is_a_replicate_if_it_is_called_one(pool):
    campaign = lab(**pool)
    campaign.ask()
    copied = {"run_id": 1, "y": [4, 6]}
    with pytest.raises(InputError, match=r"here twice.*--replicates"):
        campaign.tell(copied)
    campaign.tell(copied, replicates=True)
    with pytest.raises(InputError, match=r"already has.*--replicates"):
        campaign.tell({"run_id": 1, "y": 8})
    campaign.tell([{"run_id": 2, "y": 6}, {"run_id": 1, "y": "failed"}], replicates=True)
    assert campaign.runs["y"].fillna(0).tolist() == [4, 6, 0]
    assert len(campaign.runs.filter(["x", "n"]).drop_duplicates()) == 1


def test_pending_twins_are_told_apart_by_their_labels():
    twins = SHEET.assign(x=0.5)
    campaign = lab(twins.assign(y=None, status="pending"), twins[::-1])
    assert campaign.runs[["vial", "y"]].to_numpy().tolist() == [["p", 5], ["q", 700], ["r", 9]]


def test_another_campaigns_sheet_is_refused_but_adjusted_settings_are_not():
    inputs = [Real("x", 0, 100), Real("rate", 1e-4, 1, log=True), Categorical("gas", list("abcd"))]
    ours, theirs = (lab(parameters=inputs, seed=seed) for seed in (1, 2))
    asked, foreign = ours.ask(5).assign(y=1), theirs.ask(5).assign(y=1)
    with pytest.raises(InputError, match="another campaign's sheet"):
        ours.tell(foreign)
    assert set(ours.runs["status"]) == {"pending"}
    adjusted = asked.assign(x=asked["x"].round(), rate=(asked["rate"] * 1.1).clip(upper=1), gas="a")
    for table, overwrite in [
        (adjusted, False),
        (pd.concat([asked[:3], foreign[3:]]), False),
        (foreign, True),
    ]:
        campaign = copy.copy(ours)
        campaign.tell(table, overwrite=overwrite)
        assert campaign.runs["x"].tolist() == table["x"].tolist()
