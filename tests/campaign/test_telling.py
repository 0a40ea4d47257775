import math

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mfbo_uq import (
    Categorical,
    DataWarning,
    InputError,
    Integer,
    LinearConstraint,
    OutcomeConstraint,
    Real,
    Source,
)
from tests.campaign.helpers import GRID, forrester, make, rows, started


@pytest.fixture
def asked():
    campaign = make()
    return campaign, campaign.ask(3)


def test_results_come_as_a_frame_a_dict_a_list_or_a_row(asked):
    campaign, table = asked
    campaign.tell(table.assign(y=[1.0, None, None]))
    assert campaign.runs["status"].tolist() == ["completed", "pending", "pending"]
    campaign.tell({"run_id": 3, "y": 3})
    campaign.tell([{"run_id": "2", " Y ": "2"}])
    campaign.tell({"source": ["hf", "LF "], "x": [0.1, 0.2], "y": [4, 5]})
    campaign.tell(pd.Series({"source": "HF", "x": 0.3, "y": 6}))
    assert campaign.runs["y"].tolist() == [1, 2, 3, 4, 5, 6]


def test_a_repeat_does_nothing_and_a_conflict_needs_overwrite(asked):
    campaign, table = asked
    campaign.tell(table.assign(y=1 / 3))
    before = campaign.runs
    for repeat in (table.assign(y=1 / 3), before, before.round(7), table.assign(y=np.nan)):
        campaign.tell(repeat)
    for conflict in (
        {"y": 2.0},
        {"status": "failed"},
        {"y": 1 / 3, "source": "HF"},
        {"y": 1 / 3, "x": 0.98765},
    ):
        with pytest.raises(InputError, match="overwrite"):
            campaign.tell({"run_id": 1, **conflict})
    assert_frame_equal(campaign.runs, before)
    campaign.tell({"run_id": 1, "y": 2.0}, overwrite=True)
    assert campaign.runs["y"][0] == 2


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (
            {"source": "MF", "x": 0.5, "y": 1},
            "Row 1, column 'source': unknown source 'MF'. This campaign has HF, LF",
        ),
        ({"source": "HF", "x": "half", "y": 1}, "Row 1, column 'x': 'half' is not a finite number"),
        ({"source": "HF", "x": 0.5, "y": math.inf}, "Row 1, column 'y': inf is infinite"),
        ({"source": "HF", "x": 0.5, "y": True}, "Row 1, column 'y'"),
        ({"source": "HF", "y": 1}, "Row 1, column 'x': the column is missing"),
        ({"source": "HF", "x": 0.5}, "Row 1, column 'y': the column is missing"),
        ({"run_id": 9, "y": 1}, "Row 1, column 'run_id': this campaign has no run 9"),
        ({"run_id": 1, "y": 2}, "run 1 is here twice"),
        ({"run_id": 2, "y": 1, "cost": -1}, "column 'cost'"),
        ({"run_id": 2, "y": 1, "x": 123456}, "column 'x'.*far outside"),
        ({"run_id": 2, "status": "soon"}, "unknown status"),
        ({"run_id": 2, "status": "completed", "y": None}, "column 'y': it is blank"),
    ],
)
def test_one_bad_row_is_named_and_changes_nothing(asked, bad, message):
    campaign, _ = asked
    before = campaign.runs
    with pytest.raises(InputError, match=message):
        campaign.tell([{"run_id": 1, "y": 1.0}, bad])
    assert_frame_equal(campaign.runs, before)


def test_costs_by_status(asked):
    campaign, _ = asked
    assert campaign.spent == 3
    campaign.tell(
        campaign.runs.assign(
            status=["failed", "cancelled", "pending"], y=[None, None, 1.0], cost=[1, 1, 7.5]
        )
    )
    assert campaign.runs["cost"].tolist() == [1, 0, 7.5]
    assert campaign.runs["status"].tolist() == ["failed", "cancelled", "completed"]
    assert campaign.spent == 8.5


def test_the_design_that_was_run_is_the_one_kept(asked):
    campaign, table = asked
    campaign.tell(
        table.assign(x=[0.25, round(table["x"][1], 8), None], y=1.0, note="ok", operator="R2")
    )
    assert campaign.runs["x"].tolist() == [0.25, *table["x"][1:]]
    assert campaign.runs.loc[0, ["note", "operator"]].tolist() == ["ok", "R2"]


def test_a_table_told_twice_is_noticed():
    campaign, table = make(), rows("HF", [0.1, 0.1, 0.7])
    campaign.tell(table)
    with pytest.warns(DataWarning, match="Row 0 and 2 more: already in the campaign, and skipped"):
        campaign.tell(pd.concat([table, rows("LF", [0.2])]).round(9))
    assert len(campaign.runs) == 4
    with pytest.warns(DataWarning, match="replicate"):
        campaign.tell(table, replicates=True)
    assert len(campaign.runs) == 7


def test_a_blank_outside_row_waits_for_its_result():
    campaign = make()
    with pytest.warns(DataWarning, match="recorded as pending"):
        campaign.tell(rows("HF", [0.1], np.nan))
    campaign.tell(rows("HF", [0.1], 2.0))
    assert campaign.runs[["status", "y"]].to_numpy().tolist() == [["completed", 2.0]]


def test_a_full_stop_after_a_name_is_forgiven():
    campaign = make()
    campaign.tell({"source": "LF.", "x": 0.5, "y": 1})
    assert campaign.runs["source"].tolist() == ["LF"]


def test_levels_that_differ_only_by_case_need_their_exact_spelling():
    campaign = make([Categorical("x", ["Co", "CO", "001"])])
    campaign.tell({"source": "HF", "x": ["CO", "Co", 1], "y": [1, 2, 3]})
    assert campaign.runs["x"].tolist() == ["CO", "Co", "001"]
    with pytest.raises(InputError, match="could be any of Co, CO"):
        campaign.tell({"source": "HF", "x": "co", "y": 1})


def test_one_lucky_reading_is_not_the_best():
    campaign, x = make(), np.repeat([0.15, 0.45, 0.75], 6)
    y = forrester(x) + np.tile([-2, -1, 0, 0, 1, 2], 3)
    y[0] = -8.5
    campaign.tell(rows("HF", x, y))
    assert campaign.best()["x"] == 0.75
    assert {"x", "y", "y_mean", "y_std"} <= set(campaign.best().index)


def test_maximising_mirrors_minimising():
    low, high = started(), make(direction="maximize")
    high.tell(low.runs[["source", "x", "y"]].assign(y=lambda t: -t["y"]))
    up, down = high.predict(GRID), low.predict(GRID)
    assert ((up["y_mean"] + down["y_mean"]).abs() < down["y_std"] / 100).all()
    assert high.best()["run_id"] == low.best()["run_id"]


def test_the_budget_counts_everything_and_can_be_raised():
    campaign = started(budget=58)
    assert campaign.ask().empty
    campaign.budget = 75
    assert campaign.ask(50)["source"].iloc[-1] == "HF"
    assert 65 < campaign.spent <= 75


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Real("x", 1, 1), "below high"),
        (lambda: Real("x", 0, 1, log=True), "log scale"),
        (lambda: Real("x", 0, math.inf), "finite"),
        (lambda: Integer("x", 0, 1.5), "whole"),
        (lambda: Categorical("x", "abc"), "list"),
        (lambda: Categorical("x", [1, "1"]), "twice"),
        (lambda: Source("s", 0), "above zero"),
        (lambda: Source("s", 1, noise=-1), "negative"),
        (lambda: LinearConstraint({"x": 1}), "lower or an upper"),
        (lambda: OutcomeConstraint("g", lower=2, upper=1), "above its upper"),
        (lambda: make([Real("Cost", 0, 1)]), "reserved"),
        (lambda: make([Real("y", 0, 1)]), "Two columns"),
        (lambda: make(sources=[Source("HF", 1), Source("hf", 1)]), "the same"),
        (lambda: make(target_source="XF"), "Unknown target_source"),
        (lambda: make(direction="min"), "direction"),
        (lambda: make(method="best"), "Unknown method"),
        (lambda: make(budget=-1), "negative"),
        (lambda: make(constraints=[LinearConstraint({"z": 1}, upper=1)]), "'z'"),
        (lambda: make().ask(-1), "whole number"),
        (lambda: make().ask(source="MF"), "unknown source"),
        (lambda: make().best(), "No run of the target"),
        (lambda: make().predict(GRID), "Tell a result first"),
        (lambda: make().tell("results.csv"), "DataFrame"),
        (lambda: make().tell(rows("LF", np.zeros(20_001))), "20,000"),
    ],
)
def test_misuse_gets_a_clear_error(build, message):
    with pytest.raises(InputError, match=message):
        build()
