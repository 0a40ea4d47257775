import itertools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from mfbo_uq import DataWarning, Discrete, Fidelity, InputError, Real, Source, optimize
from mfbo_uq.errors import RowError
from mfbo_uq.io.tables.headers import explain_columns
from tests.campaign.helpers import GRID, library, make, rows

KNOB = Fidelity("mesh", 1, 8, target=8, sources=["HF"])


def pending(parameters=None, **design):
    campaign = make(parameters)
    campaign.tell({"source": "HF", "x": 0.5, "status": "pending", **design})
    return campaign


@pytest.mark.parametrize("cell", ["N/A", "#N/A", "--", "\N{EN DASH}", "#DIV/0!", "no product"])
def test_a_failed_run_may_have_any_words_for_a_result(cell):
    campaign = pending()
    campaign.tell({"run_id": 1, "y": cell, "status": "failed"})
    assert (campaign._study.runs[0].status, campaign._study.runs[0].outcomes) == ("failed", {})


@pytest.mark.parametrize(
    "table",
    [
        itertools.repeat({"source": "HF", "x": 0.5, "y": 1}),
        {"source": "HF", "x": range(10**10), "y": 1},
        pd.DataFrame({"x": ["no number"] * 20_001}),
    ],
)
def test_an_endless_or_huge_table_is_refused_unbuilt(table):
    with pytest.raises(InputError, match=r"20,000 runs|1,000,000 rows"):
        make().tell(table)


def test_a_dash_alone_leaves_the_run_pending_and_says_so():
    campaign = pending()
    with pytest.warns(DataWarning, match="stays pending"):
        campaign.tell({"run_id": 1, "y": "-"})
    campaign.tell({"run_id": 1, "y": "Crashed"})
    assert campaign._study.runs[0].status == "failed"


@pytest.mark.parametrize(
    ("word", "y", "status"),
    [
        ("Done", 1, "completed"),
        ("OK", 1, "completed"),
        ("error", None, "failed"),
        ("skipped", None, "cancelled"),
        ("In progress", None, "pending"),
    ],
)
def test_a_status_may_be_put_in_everyday_words(word, y, status):
    campaign = pending()
    campaign.tell({"run_id": 1, "y": y, "status": word})
    assert campaign._study.runs[0].status == status


def test_an_excluded_run_is_charged_stays_out_and_can_return():
    campaign, table = make(), rows("HF", [0.1, 0.2])
    campaign.tell(table)
    before = campaign._study.runs
    campaign.tell({"run_id": 1, "status": "excluded"}, overwrite=True)
    campaign.tell(table.assign(run_id=[1, 2]), overwrite=True)
    with pytest.warns(DataWarning, match="skipped"):
        campaign.tell(table)
    assert campaign._study.runs == (replace(before[0], status="excluded"), before[1])
    campaign.tell({"run_id": 1, "status": "completed"}, overwrite=True)
    assert campaign._study.runs == before


def test_correcting_an_excluded_result_brings_it_back():
    campaign = make()
    campaign.tell({"source": "HF", "x": 0.1, "y": 730, "status": "excluded"})
    campaign.tell({"run_id": 1, "y": 73}, overwrite=True)
    assert campaign._study.runs[0].status == "completed"


def test_with_several_objectives_a_source_reports_some_and_the_rest_may_follow():
    campaign = make(objective=["y", "z"], direction=["minimize", "maximize"])
    campaign.tell([{"source": "LF", "x": 0.1, "z": 1}, {"source": "HF", "x": 0.2, "y": 2}])
    campaign.tell({"run_id": 2, "z": 3})
    assert [run.outcomes for run in campaign._study.runs] == [{"z": 1}, {"y": 2, "z": 3}]
    assert set(campaign.runs["status"]) == {"completed"}
    with pytest.warns(DataWarning, match="no column 'z'; 'zz' was kept as a label"):
        campaign.tell({"source": "HF", "x": 0.3, "y": 2, "zz": 3})


def test_a_knob_is_at_its_target_where_it_is_left_out_and_blank_where_the_source_lacks_it():
    campaign = make([Real("x", 0, 1), KNOB])
    campaign.tell({"source": ["HF", "HF", "LF"], "x": 0.5, "mesh": [2, None, 2], "y": [1, 2, 3]})
    campaign.tell({"source": "HF", "x": 0.6, "y": 4})
    campaign.tell({"run_id": 1, "mesh": "n/a", "y": 1})
    assert campaign.runs["mesh"].fillna(0).tolist() == [2, 8, 0, 8]


def test_an_unlisted_number_is_kept_with_a_warning():
    campaign = make([Discrete("x", [0.1, 1 / 3])])
    campaign.tell({"source": "HF", "x": 0.333333, "y": 1})
    with pytest.warns(DataWarning, match="outside the range of x"):
        campaign.tell({"source": "HF", "x": 0.2, "y": 1})
    assert campaign.runs["x"].tolist() == [1 / 3, 0.2]


@pytest.mark.parametrize(
    ("row", "cost"),
    [
        ({"y": 1}, 2.5),
        ({"status": "failed"}, 2.5),
        ({"y": 1, "cost": 4}, 4),
        ({"status": "cancelled", "cost": 2.5}, 0),
        ({"y": 1, "source": "LF"}, 1),
        ({"y": 1, "mesh": 8}, 10),
    ],
)
def test_a_suggestion_keeps_its_expected_cost_unless_something_else_is_told(row, cost):
    campaign = pending([Real("x", 0, 1), KNOB], mesh=2, cost=2.5)
    asked = replace(campaign._study.runs[0], origin="search")
    campaign._study = replace(campaign._study, runs=(asked,))
    campaign.tell({"run_id": 1, **row})
    assert campaign.spent == cost


@pytest.mark.parametrize("cost", [-2, np.inf, "free"])
def test_a_bad_cost_is_an_error_that_knows_its_cell(cost):
    with pytest.raises(RowError) as caught:
        pending().tell({"run_id": 1, "y": 1, "cost": cost})
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.place, error.column) == ("Row 0", "cost")
    assert str(error) == f"Row 0, column 'cost': {error.problem}."


def test_explanations_are_ignored_but_a_users_own_columns_are_not():
    campaign = pending()
    campaign.tell(
        {"run_id": 1, "y": 1, **dict.fromkeys(explain_columns(campaign._study.definition), 0.5)}
    )
    assert campaign._study.runs[0].labels == {}
    campaign.tell({"run_id": 1, "y": 1, "y_std": 0.2})
    assert campaign._study.runs[0].labels == {"y_std": 0.2}


@pytest.mark.parametrize(
    "header", ["Heat [C]", "heat(K)", "heat / °C", "heat °F", "heat in K", "heat_C", "t", "t (h)"]
)
def test_an_inputs_name_with_another_unit_is_refused_unless_the_input_is_there_too(header):
    campaign = pending(
        [Real("x", 0, 1), Real("heat", 20, 90), Real("t (min)", 0, 9)], heat=50, **{"t (min)": 2}
    )
    for overwrite in (False, True):
        with pytest.raises(InputError, match=r"looks like the input '(heat|t .min.)'"):
            campaign.tell([{"run_id": 1, "y": 1, header: 60}], overwrite=overwrite)
    campaign.tell([{"run_id": 1, "y": 1, "heat": 50, "t (min)": 2, header: 60}])
    assert campaign.runs[header].tolist() == [60]


def test_a_knob_under_its_name_with_a_unit_is_not_put_at_its_target():
    campaign, row = (
        make([Real("x", 0, 1), KNOB]),
        {"source": "HF", "x": 0.1, "mesh (mm)": 2, "y": 1},
    )
    for call in (campaign.tell, campaign.predict):
        with pytest.raises(InputError, match="looks like the input 'mesh'"):
            call([row])


def test_a_function_may_report_an_extra_that_is_named_like_an_input():
    campaign = make(sources=[Source("HF", 1)], budget=1)
    optimize(campaign, {"HF": lambda p: {"y": 1, "x (max)": 7}}, progress=False)
    assert campaign.runs[["status", "x (max)"]].to_numpy().tolist() == [["completed", 7]]


@pytest.mark.parametrize("ids", [[1, 2], ["A-1", "A-2"]])
def test_a_users_own_run_ids_are_labels(ids):
    campaign = pending()
    with pytest.warns(DataWarning, match="'Run ID' does not name"):
        campaign.tell(rows("HF", [0.1, 0.2]).assign(**{"Run ID": ids}))
    campaign.tell(campaign.runs)
    assert campaign.runs["x"].tolist() == [0.5, 0.1, 0.2]
    assert campaign.runs["Run ID"][1:].tolist() == ids


def test_own_run_ids_may_be_those_of_finished_runs():
    campaign = make()
    campaign.tell(rows("HF", [0.7, 0.8]))
    with pytest.warns(DataWarning, match="'Run ID' does not name"):
        campaign.tell(rows("HF", [0.1, 0.2]).assign(**{"Run ID": [1, 2]}))
    assert campaign.runs["x"].tolist() == [0.7, 0.8, 0.1, 0.2]


def test_our_run_ids_may_be_spelt_so_too():
    campaign = pending()
    with pytest.raises(InputError, match="has no run 2"):
        campaign.tell(rows("HF", [0.5, 0.2]).assign(**{"Run ID": [1, 2]}))
    with pytest.warns(DataWarning, match="'Run ID' was taken for run_id"):
        campaign.tell(rows("HF", [0.6]).assign(**{"Run ID": 1}))
    assert campaign.runs[["x", "status"]].to_numpy().tolist() == [[0.6, "completed"]]


@pytest.mark.parametrize("open_cell", [None, "PENDING"])
def test_one_sheet_serves_as_the_pool_and_its_results(open_cell):
    sheet = GRID[:6].assign(source="HF", y=pd.Series([1, 2, *[open_cell] * 4], dtype=object))
    campaign = make(candidates=sheet)
    campaign.tell(sheet)
    assert campaign.runs["status"].tolist() == ["completed"] * 2
    sheet.loc[sheet["x"] == campaign.ask(2)["x"][1], "y"] = 7
    with pytest.warns(DataWarning, match="Row 0 and 1 more: already in the campaign"):
        campaign.tell(sheet)
    assert campaign.runs["status"].tolist() == ["completed", "completed", "pending", "completed"]


def test_an_id_alone_completes_its_pending_run_whatever_its_knob():
    campaign = make([Real("x", 0, 1), KNOB], candidates=GRID.assign(n=range(41)), id="n")
    campaign.tell({"n": 4, "source": "HF", "mesh": 2, "status": "pending"})
    campaign.tell({"n": 4, "y": 1.5})
    assert [(run.design, run.status) for run in campaign._study.runs] == [((0.1, 2), "completed")]


def test_another_id_moves_a_pending_run_but_not_a_finished_one():
    campaign, *_ = library(9)
    campaign.tell({"name": "m1", "source": "HF", "status": "pending"})
    campaign.tell({"run_id": 1, "name": "m5", "y": 1})
    assert campaign._study.runs[0].design == campaign._study.pool.candidates[5].design
    with pytest.raises(InputError, match="already has 'm5', not 'm6'"):
        campaign.tell({"run_id": 1, "name": "m6", "y": 1})


def test_inputs_that_contradict_an_id_are_kept_with_a_warning():
    campaign = make(candidates={"n": ["a", "b"], "x": [0.123456, 0.5]}, id="n")
    campaign.tell(
        [{"n": "a", "x": 0.123, "source": "HF", "y": 1}, {"x": 0.5, "source": "LF", "y": 1}]
    )
    with pytest.warns(DataWarning, match="differ from the candidate's"):
        campaign.tell({"n": "b", "x": 0.7, "source": "HF", "y": 1})
    assert campaign.runs[["n", "x"]].to_numpy().tolist() == [
        ["a", 0.123456],
        ["b", 0.5],
        ["b", 0.7],
    ]
