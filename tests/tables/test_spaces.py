"""Blanks, bounds, standard errors and formulas, in tables and from functions and programs."""

import sys

import pandas as pd
import pytest

from mfbo_uq import (
    Campaign,
    Categorical,
    DataWarning,
    InputConstraint,
    InputError,
    Integer,
    Outcome,
    OutcomeConstraint,
    Real,
    Source,
)
from mfbo_uq.io.sheets.expected import Expected
from mfbo_uq.io.sheets.reading import Dialect, parse
from mfbo_uq.runners import results
from mfbo_uq.runners.commands import Command
from mfbo_uq.runners.folders import read_result
from mfbo_uq.runners.tasks import RunTask

INPUTS = [
    Categorical("drive", ["belt", "gear"]),
    Integer("teeth", 8, 40, when="drive == 'gear'"),
    Real("load", 0, 1),
]
SOURCES = [Source("rig", 5), Source("model", 1, ignores=["load"])]
BELT = {"source": "rig", "drive": "belt", "load": 0.5}


def make(**options):
    goal = {"target_source": "rig", "objective": "wear", "direction": "minimize"}
    return Campaign(INPUTS, SOURCES, **goal | options)


def designs(campaign):
    return [run.design for run in campaign._study.runs]


@pytest.mark.parametrize("blank", [{}, {"teeth": None}, {"teeth": ""}, {"teeth": "n/a"}])
def test_an_input_that_does_not_apply_may_be_blank_or_missing(blank):
    campaign = make()
    campaign.tell({**BELT, **blank, "wear": 1})
    campaign.tell({"source": "model", "drive": "gear", "teeth": 9, "load": 0.3, "wear": 2})
    assert designs(campaign) == [("belt", None, 0.5), ("gear", 9, None)]
    assert campaign.runs.to_csv(index=False).splitlines()[2].startswith("2,model,gear,9,,")
    assert results.arguments(campaign, campaign._study.runs[1]) == {"drive": "gear", "teeth": 9}


def test_an_input_that_applies_is_demanded_and_one_that_does_not_is_dropped():
    campaign = make()
    with pytest.raises(InputError, match="applies when drive == 'gear'"):
        campaign.tell({**BELT, "drive": "gear", "teeth": None, "wear": 1})
    with pytest.warns(DataWarning, match="teeth does not apply"):
        campaign.tell({**BELT, "teeth": 12, "status": "pending"})
    with pytest.raises(InputError, match="teeth"):
        campaign.tell({"run_id": 1, "drive": "gear", "wear": 1})
    campaign.tell({"run_id": 1, "drive": "gear", "teeth": 20, "wear": 1})
    assert designs(campaign) == [("gear", 20, 0.5)]


@pytest.mark.parametrize("id", ["part", None])
def test_a_source_sees_a_candidate_without_what_it_ignores(id):
    pool = {"part": ["p", "q"], "drive": ["belt", "gear"], "teeth": [None, 9], "load": [0.1, 0.2]}
    campaign = make(candidates=pool, id=id)
    campaign.tell(pd.DataFrame(pool).assign(source="model", wear=[1, 2]))
    assert designs(campaign) == [("belt", None, None), ("gear", 9, None)]
    assert campaign._study.pool.identities_of(campaign._study.runs).tolist() == [0, 1]


def test_a_broken_rule_is_not_called_linear():
    pool = {"drive": "belt", "load": [0.1, 0.9]}
    with pytest.warns(DataWarning, match="1 candidates break a constraint.*rule load < 0.5"):
        make(candidates=pool, constraints=[InputConstraint("load < 0.5")])


@pytest.mark.parametrize(
    ("text", "written"),
    [("<0.05", "<0.05"), (" ≤ 0,05", "<0.05"), (">= 700", ">700"), ("≥-1e-7", ">-1e-07")],
)
def test_a_bound_keeps_its_sign(text, written, tmp_path):
    campaign = make()
    campaign.tell({**BELT, "wear": text})
    campaign.save(tmp_path / "c.json")
    again = Campaign.load(tmp_path / "c.json")
    again.tell(again.runs)
    assert again._study.runs == campaign._study.runs
    assert again.runs["wear"].tolist() == [written]
    with pytest.raises(InputError, match="already has"):
        again.tell({"run_id": 1, "wear": float(written[1:])})
    again.tell({"run_id": 1, "wear": float(written[1:])}, overwrite=True)
    assert not again._study.runs[0].censored


@pytest.mark.parametrize("text", ["<LOD", "<", ">1,250", "<<3", "<inf"])
def test_a_bound_without_a_clear_number_is_refused(text):
    with pytest.raises(InputError, match="wear"):
        make().tell({**BELT, "wear": text})


def test_a_bound_in_a_file_is_read_like_its_column_but_is_no_input():
    campaign = make()
    text = "source;drive;load;wear\nrig;belt;0,5;1.300,5\nrig;belt;0,25;> 1.250\nrig;belt;<0,5;2\n"
    table = parse(text.encode(), Expected.by(campaign._study.definition), Dialect()).table
    with pytest.raises(InputError, match="Row 4, column 'load'"):
        campaign.tell(table)
    campaign.tell(table[:2])
    assert campaign.runs["wear"].tolist() == [1300.5, ">1250"]


@pytest.mark.parametrize("bound", ["<1", "<1%"])
def test_a_bound_does_not_turn_percentages_into_fractions(bound):
    campaign = make()
    text = f"source,drive,load,wear\nrig,belt,0.5,90%\nrig,belt,0.2,{bound}\nrig,belt,0.1,40%\n"
    campaign.tell(parse(text.encode(), Expected.by(campaign._study.definition), Dialect()).table)
    assert campaign.runs["wear"].tolist() == [90, "<1", 40]


def test_ranges_and_standard_errors():
    campaign = make(outcomes=[Outcome("wear", low=0, high=10, error="sem")])
    for wrong, cause in [({"wear": 11}, "outside the range"), ({"wear": 1, "sem": -1}, "negative")]:
        with pytest.raises(InputError, match=cause):
            campaign.tell(BELT | wrong)
    campaign.tell([{**BELT, "wear": 1, "sem": 0.2}, {**BELT, "wear": 2}])
    campaign.tell({"run_id": 2, "wear": 2, "sem": 0.4})
    campaign.tell({**BELT, "wear": -999, "status": "failed"})
    assert [run.errors for run in campaign._study.runs] == [{"wear": 0.2}, {"wear": 0.4}, {}]
    with pytest.raises(InputError, match=r"'sem'.*already has"):
        campaign.tell(campaign.runs.assign(sem=0.3))


@pytest.mark.parametrize(
    "goal",
    [
        {"constraints": [OutcomeConstraint("price", upper=9)]},
        {"objective": ["price", "wear"], "direction": ["minimize"] * 2},
        {"objective": "price", "constraints": [OutcomeConstraint("wear", upper=9)]},
    ],
)
@pytest.mark.parametrize("value", [0.5, "<0.5", {"wear": 0.5, "price": "unknown"}])
def test_a_function_need_not_give_a_formula(goal, value):
    campaign = make(outcomes=[Outcome("price", formula="4 * load")], **goal)
    campaign.tell({**BELT, "status": "pending"})
    task = RunTask(1, "rig", results.arguments(campaign, campaign._study.runs[0]), None)
    run = results.record(campaign, task, task.returned(value, 0), by_time=False)
    assert (run.status, run.outcomes) == ("completed", {"wear": 0.5, "price": 2})
    assert bool(run.censored) == (value == "<0.5")


def test_a_program_may_print_a_bound_and_gets_no_absent_input():
    assert read_result("< 0,05") == "< 0,05"
    assert read_result("<html>") is None
    line = f"'{sys.executable}' --teeth={{teeth}} {{teeth}} --load={{load}}"
    command = Command(line, ["teeth", "load"], {}, ["teeth"])
    assert command.filled({"load": 1})[1:] == ["", "--load=1"]
    assert command.filled({"load": 1, "teeth": 9})[1:] == ["--teeth=9", "9", "--load=1"]
