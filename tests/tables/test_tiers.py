"""A sheet with a column for each source."""

import pandas as pd
import pytest

from mfbo_uq import Campaign, DataWarning, InputError, OutcomeConstraint, Real, Source

INPUTS = [Real("x", 0, 1)]
SOURCES = [Source("assay", 20), Source("FEP", 3), Source("score", 0, queryable=False)]
POOL = pd.DataFrame({"name": list("pqr"), "x": [0.1, 0.5, 0.9]})
WIDE = POOL.assign(score=[1, 2, 3], FEP=[None, "failed", 6], Assay=["n/a", None, ">9"])
KNOWN = [
    ("score", "p", 1),
    ("score", "q", 2),
    ("score", "r", 3),
    ("FEP", "q", None),
    ("FEP", "r", 6),
    ("assay", "r", ">9"),
]
TWO = {"objective": ["y", "z"], "direction": ["maximize"] * 2}


def make(parameters=INPUTS, sources=SOURCES, **options):
    goal = {"target_source": "assay", "objective": "y", "direction": "maximize"}
    return Campaign(parameters, sources, **goal | options)


def known(campaign):
    return [(run.source, run.labels["name"], run.written("y")) for run in campaign._study.runs]


@pytest.mark.parametrize("id", ["name", None])
def test_every_way_in_records_the_same(id):
    told, grown, box = make(candidates=POOL, id=id), make(candidates=WIDE[:1], id=id), make()
    told.tell(WIDE)
    box.tell(WIDE.to_dict("records"))
    assert "Recorded 5 results" in grown.revise(more_candidates=WIDE[1:])[-1]
    for campaign in (make(candidates=WIDE, id=id), told, grown, box):
        assert known(campaign) == KNOWN
        assert campaign.spent == 26
        assert "score" not in campaign.runs


def test_the_sheet_told_again_adds_only_what_is_new_and_settles_a_pending_run():
    campaign = make(candidates=WIDE, id="name")
    campaign.tell({"name": "p", "source": "FEP", "status": "pending"})
    with pytest.warns(DataWarning, match="already in the campaign"):
        campaign.tell(WIDE.assign(FEP=[4, "failed", 6]))
    assert known(campaign) == [*KNOWN, ("FEP", "p", 4)]


def test_several_outcomes_are_named_after_a_colon():
    campaign = make(candidates=POOL.assign(**{"FEP:y": 1, "assay : Z": [2, None, None]}), **TWO)
    assert [run.outcomes for run in campaign._study.runs] == [{"y": 1}] * 3 + [{"z": 2}]
    limited = make(constraints=[OutcomeConstraint("z", upper=1)])
    limited.tell({"x": 0.5, "assay": 1, "assay:z": 2, "assay:cost": 7, "FEP": 3})
    assert [(run.outcomes, run.cost) for run in limited._study.runs] == [
        ({"y": 1, "z": 2}, 7),
        ({"y": 3}, 3),
    ]


@pytest.mark.parametrize(
    ("options", "table", "cause"),
    [
        (TWO, WIDE, "'score' could hold any of y, z"),
        ({}, WIDE.assign(y=1), "whose 'y'"),
        ({}, WIDE.assign(cost=1), "whose 'cost'"),
        ({}, WIDE.assign(**{"FEP:y": 1}), "Both 'FEP' and 'FEP:y'"),
        ({}, WIDE.assign(score=[1, "high", 3]), "Row 1, column 'score'"),
        ({"parameters": [Real("x", 0, 1), Real("score", 0, 9)]}, WIDE, "input or the source"),
    ],
)
def test_a_column_with_two_readings_is_refused(options, table, cause):
    campaign = make(**options)
    with pytest.raises(InputError, match=cause):
        campaign.tell(table)
    assert not campaign._study.runs


def test_a_revision_with_a_faulty_result_changes_nothing():
    campaign = make(candidates=POOL[:1], id="name")
    with pytest.raises(InputError, match="column 'FEP'"):
        campaign.revise(more_candidates=POOL[1:].assign(FEP=[1, "ca. 2"]))
    assert (len(campaign._study.pool.candidates), campaign._study.runs) == (1, ())


def test_columns_that_meant_something_else_before_still_do():
    assert make(candidates=POOL.assign(assay="kit A"))._study.pool.labels == ["name", "assay"]
    assert not make([Real("score", 0, 9)], candidates=POOL.assign(score=[1, 2, 3]))._study.runs
    campaign = make()
    with pytest.warns(DataWarning, match="'score' was kept as a label"):
        campaign.tell(POOL.assign(source="FEP", y=1, score=2))
    assert campaign.runs["score"].tolist() == [2] * 3
