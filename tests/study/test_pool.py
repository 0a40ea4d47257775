from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from mfbo_uq import DataWarning, Descriptors, Fidelity, InputError, LinearConstraint, Real
from mfbo_uq.io.tables import limits
from mfbo_uq.io.tables.parser import read_designs
from mfbo_uq.study.runs import STATUSES, Run
from tests.campaign.helpers import GRID, library, make

KNOB = Fidelity("mesh", 1, 8, target=8)


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        ([[True, False], [True, True]], np.uint8),
        ([[0.0, 255.0], [-0.0, 3.0]], np.uint8),
        ([["0", "1"], ["2", " 1"]], np.uint8),
        ([[0, 256], [-1, 0.5]], np.float32),
        ([[0, 1], [0.1, 2]], np.float64),
    ],
)
def test_descriptors_are_kept_exactly_in_the_smallest_type(values, kind):
    pool = pd.DataFrame(values).assign(name=["a", "b"])
    matrix = make([Descriptors("fp", [0, 1])], candidates=pool, id="name")._study.pool.descriptors[
        "fp"
    ]
    assert matrix.dtype == kind
    assert matrix.tolist() == np.array(values, dtype=float).tolist()


@pytest.mark.parametrize("bad", [None, "high", np.inf])
def test_a_bad_descriptor_is_named(bad):
    pool = [{"name": "a", "u": 1, "v": 0}, {}, {"name": "b", "u": 1, "v": bad}]
    with pytest.raises(InputError, match="Row 2, column 'v'"):
        make([Descriptors("fp", ["u", "v"])], candidates=pool, id="name")


def test_equal_descriptors_are_still_two_candidates():
    pool = {"smiles": ["C1CC1", "c1cc1", "O"], "u": [1, 1, 0]}
    campaign = make([Descriptors("fp", ["u"])], candidates=pool, id="smiles")
    campaign.tell({"smiles": "c1cc1", "source": "HF", "y": 1})
    assert [c.design for c in campaign._study.pool.candidates] == [(0,), (0,), (1,)]
    assert campaign._study.pool.identities_of(campaign._study.runs).tolist() == [1]
    assert list(campaign.runs) == ["run_id", "source", "smiles", "y", "status", "cost", "note"]
    assert read_designs({"smiles": ["O"]}, campaign._study, "HF") == [((1,), {"smiles": "O"})]
    with pytest.raises(InputError, match="no candidate is named 'o'"):
        campaign.tell({"smiles": "o", "source": "HF", "y": 1})


def test_without_an_id_descriptors_are_shown_and_told_in_full():
    campaign, pool, bits = library(5, id=None)
    campaign.tell(pool.loc[[3], bits].assign(source="HF", y=1.0))
    assert campaign.runs.loc[0, [*bits, "name"]].tolist() == pool.loc[3].tolist()
    with pytest.raises(InputError, match="no candidate has these descriptors"):
        campaign.tell((pool.loc[[3], bits] + 0.5).assign(source="HF", y=1.0))


def test_an_id_names_one_design_and_survives_a_spreadsheet():
    with pytest.raises(InputError, match=r"Row 1, column 'n'.*another design, in row 0"):
        make(candidates={"n": [7, "7"], "x": [0.1, 0.2]}, id="n")
    campaign = make(candidates={"n": ["007", 12, "=A"], "x": [0.1, 0.2, 0.3]}, id="n")
    campaign.tell({"n": [7, 12.0, "'=A"], "source": "HF", "y": 1})
    assert campaign.runs[["n", "x"]].to_numpy().tolist() == [["007", 0.1], [12, 0.2], ["=A", 0.3]]


def test_a_candidate_has_one_identity_on_every_source():
    pool = make(
        candidates={
            "source": ["HF", "LF", "HF", "HF", "LF"],
            "x": [0.1, 0.1, 0.5, 0.5, 0.5],
            "tag": ["fine", "coarse", "a", "b", "b"],
        }
    )._study.pool
    assert pool.identities.tolist() == [0, 0, 2, 3, 3]
    run = Run(run_id=1, source="LF", design=(0.5,), labels={"tag": "a"}, cost=1, origin="start")
    assert [pool.identity(run), pool.identity(replace(run, design=(0.7,)))] == [2, -1]


def test_a_known_cost_is_charged_on_its_own_source():
    pool = {"source": [None, "LF", None], "x": [0.1, 0.2, 0.3], "cost": [4, 0.5, "n/a"]}
    campaign = make(candidates=pool)
    campaign.tell({"source": ["HF", "LF", "LF", "HF"], "x": [0.1, 0.1, 0.2, 0.3], "y": 1})
    assert campaign.runs["cost"].tolist() == [4, 1, 0.5, 10]
    np.testing.assert_array_equal(campaign._study.pool.costs_at("HF"), [4, np.nan, np.nan])
    for cost in (-1, np.inf, "inf"):
        with pytest.raises(InputError, match="column 'cost'"):
            make(candidates=GRID.assign(cost=cost))


def test_identities_follow_any_series_of_runs():
    pool, rng = (
        make([Real("x", 0, 1), KNOB], candidates=GRID[:6])._study.pool,
        np.random.default_rng(0),
    )

    def draw():
        design = (float(rng.choice(GRID["x"][:7])), float(rng.choice([2, 8])))
        source, status = str(rng.choice(["HF", "LF"])), str(rng.choice(STATUSES))
        return Run(run_id=0, source=source, design=design, cost=1, origin="start", status=status)

    runs = []
    for _ in range(100):
        runs = [draw() if rng.random() < 0.2 else run for run in runs if rng.random() < 0.9]
        runs += [draw() for _ in range(rng.integers(3))]
        expected = [round(40 * run.design[0]) for run in runs]
        assert pool.identities_of(runs).tolist() == [i if i < 6 else -1 for i in expected]


def test_rounded_blends_stay_and_the_rest_are_counted():
    pool = pd.DataFrame(
        [(0.67, 0.17, 0.17), (0.111, 0.444, 0.444), (0.5, 0.4, 0)], columns=[*"abc"]
    )
    total = LinearConstraint(dict.fromkeys("abc", 1), lower=1, upper=1)
    with pytest.warns(DataWarning, match=r"Of 3, 1 candidates break .* a \+ b \+ c is 0.9, not 1"):
        campaign = make([Real(n, 0, 1) for n in "abc"], constraints=[total], candidates=pool)
    assert campaign._study.pool.allowed.tolist() == [True, True, False]


def test_candidates_between_steps_are_not_offered():
    with pytest.warns(DataWarning, match="x is 0.025, which is between two steps"):
        assert make([Real("x", 0, 1, step=0.1)], candidates=GRID)._study.pool.allowed.sum() == 11


def test_known_cheap_values_do_not_count_against_the_limit_on_runs(monkeypatch):
    monkeypatch.setattr(limits, "MAX_RUNS", 10)
    campaign, pool, _ = library(30)
    campaign.tell(pool.assign(source="LF", y=1.0))
    assert limits.room(campaign._study) == 10
    with pytest.raises(InputError, match="11 runs are more than"):
        campaign.tell(pool[:11].assign(source="HF", y=1.0))
