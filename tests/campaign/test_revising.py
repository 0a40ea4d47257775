from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mfbo_uq import (
    Campaign,
    Categorical,
    Descriptors,
    Discrete,
    Fidelity,
    InputError,
    Integer,
    LinearConstraint,
    Match,
    Method,
    OutcomeConstraint,
    Real,
    Source,
)
from mfbo_uq.study.runs import front, set_aside
from tests.campaign.helpers import GRID, library, make, reloaded

BASES = Categorical("base", ["KOH", "NaH", "DBU"])


@pytest.fixture
def campaign():
    made = make([Real("x", 0, 1), BASES], [Source("HF", 10, noise=0.1), Source("LF", 1)])
    made.tell(
        {
            "source": ["HF", "HF", "LF", "HF"],
            "x": [0.9, 0.2, 0.5, 0.7],
            "base": ["KOH", "NaH", "NaH", "NaH"],
            "y": [1.0, 2.0, 3.0, None],
            "status": ["completed", "completed", "completed", "pending"],
            "rpm": [300, None, 500, None],
        }
    )
    return made


def test_a_narrower_range_sets_runs_aside_and_a_wider_one_brings_them_back(campaign):
    before = campaign.runs
    said = campaign.revise([Real("x", 0, 0.6)])
    assert said == [
        "Changed the parameter x: real, 0 to 0.6 (was real, 0 to 1).",
        "Kept for the model, but no longer eligible as the best: run 1.",
        "Still pending, though outside the new space: run 4.",
    ]
    assert [run.run_id for run in front(campaign._study.definition, campaign._study.runs)] == [2]
    campaign.revise([Real("x", -1, 1)])
    assert [run.run_id for run in front(campaign._study.definition, campaign._study.runs)] == [1]
    assert_frame_equal(campaign.runs, before)


def test_a_retired_level_stays_on_record_and_can_return(campaign):
    campaign.revise([Categorical("base", ["TEA", "KOH"])])
    campaign.revise(sources=[Source("DFT", 2)])
    campaign = reloaded(campaign)
    definition = campaign._study.definition
    assert definition.parameters[1].levels == ("TEA", "KOH", "NaH")
    assert definition.offered(definition.parameters[1]) == ["TEA", "KOH"]
    assert "no longer offered" in set_aside(definition, campaign._study.runs[1])
    campaign.tell({"run_id": 4, "base": "NaH", "y": 0.5})
    campaign.revise([BASES])
    assert set_aside(campaign._study.definition, campaign._study.runs[3]) is None


def test_a_new_parameter_takes_its_label_or_else_the_fill(campaign):
    campaign.revise([Integer("RPM", 100, 900)], fill={"RPM": 600})
    assert campaign.runs["RPM"].tolist() == [300, 600, 500, 600]
    assert "rpm" not in campaign.runs


def test_a_retired_parameter_is_a_label_until_it_returns(campaign):
    before = campaign._study.runs
    assert "Removed the parameter base" in campaign.revise(retire=["base"])[0]
    assert campaign._study.definition.names == ["x"]
    assert campaign.runs["base"].tolist() == ["KOH", "NaH", "NaH", "NaH"]
    campaign.revise([BASES])
    assert campaign._study.runs == before


def test_a_new_price_leaves_past_costs_alone(campaign):
    campaign.revise(sources=[Source("HF", 25), Source("DFT", 2)], retire=["LF"])
    campaign = reloaded(campaign)
    campaign.tell([{"run_id": 4, "y": 1.5}, {"source": "HF", "x": 0.1, "base": "DBU", "y": 1}])
    campaign.tell(campaign.runs)
    assert campaign.runs["cost"].tolist() == [10, 10, 1, 10, 25]
    assert campaign._study.definition.priced_from == {"HF": 5}
    assert not campaign._study.definition.source("LF").queryable


def test_objectives_trade_places_with_labels(campaign):
    before = campaign._study.runs
    campaign.revise(objective="rpm", direction=Match(400))
    assert campaign._study.definition.source("HF").noise is None
    campaign = reloaded(campaign)
    assert campaign._study.runs[0].outcomes == {"rpm": 300}
    assert campaign._study.runs[0].labels == {"y": 1}
    campaign.revise(objective="y", direction="minimize")
    assert campaign._study.runs == before


def test_a_threshold_lasts_as_long_as_its_direction(campaign):
    campaign.revise(thresholds={"y": 2.5})
    campaign.revise(objective=["y", "z"], direction=["minimize", "maximize"])
    assert campaign._study.definition.objectives[0].threshold == 2.5
    campaign.revise(direction=["maximize", "maximize"])
    assert campaign._study.definition.objectives[0].threshold is None


def test_a_knob_arrives_at_its_target_on_the_sources_that_have_it(campaign):
    campaign.revise([Fidelity("mesh", 1, 8, target=8, sources=["HF"])])
    campaign.revise([Fidelity("mesh", 1, 16, target=16, sources=["HF"])])
    assert campaign.runs["mesh"].fillna(0).tolist() == [8, 8, 0, 8]
    assert front(campaign._study.definition, campaign._study.runs) == []
    with pytest.raises(InputError, match="HF would lack the knob"):
        campaign.revise([Fidelity("mesh", 1, 16, target=16, sources=["LF"])])


def test_the_target_and_the_budget_can_change(campaign):
    said = campaign.revise(target_source="LF", budget=90)
    assert said[:2] == ["Changed the target source: LF (was HF).", "Added the budget: 90."]
    assert campaign.revise() == []
    assert campaign.budget == 90
    campaign.revise(budget=None)
    assert campaign.budget is None


TWO = [Real("a", 0, 1, step=0.25), Real("b", 0, 1, step=0.5)]


@pytest.mark.parametrize(
    ("revision", "message"),
    [
        ({"parameters": [Real("stir", 0, 9)]}, "Run 1 .* no 'stir'.*fill"),
        ({"parameters": [Real("stir", 0, 9)], "fill": {"stir": "fast"}}, "fill of 'stir'"),
        ({"fill": {"x": 0.5}}, "not a parameter being added"),
        ({"parameters": [Integer("x", 0, 3)]}, "Run 1 .*whole number"),
        ({"parameters": [Discrete("base", [1, 2])]}, "Run 1 .*'KOH'"),
        ({"parameters": [Real("x", 0, 2), Real("x", 0, 3)]}, "twice"),
        ({"parameters": Real("x", 0, 2)}, "must be a list"),
        ({"parameters": [Real("y", 0, 2)]}, "Two columns"),
        ({"retire": ["HF"]}, "must be queryable"),
        ({"retire": ["x", "base"]}, "needs 1 to"),
        ({"retire": ["z"]}, "no parameter or"),
        ({"objective": "z"}, "needs a direction"),
        ({"target_source": "MF"}, "Unknown target_source"),
        ({"constraints": [LinearConstraint({"x": 1}, lower=2)]}, "No design meets"),
        (
            {
                "parameters": TWO,
                "fill": {"a": 0, "b": 0},
                "constraints": [LinearConstraint({"a": 1, "b": 1}, lower=0.3, upper=0.4)],
            },
            "No design meets",
        ),
        (
            {
                "parameters": [Discrete("a", [0, 2, 9]), Integer("b", 0, 3)],
                "fill": {"a": 0, "b": 0},
                "constraints": [LinearConstraint({"a": 1, "b": 1}, lower=6, upper=8)],
            },
            "No design meets",
        ),
        ({"sources": [Source("DFT", 1)], "budget": -1}, "negative"),
        ({"more_candidates": [{"x": 0.5, "base": "KOH"}]}, "no pool"),
        ({"id": "name"}, "describe a pool"),
    ],
)
def test_an_impossible_revision_changes_nothing(campaign, tmp_path, revision, message):
    campaign.save(tmp_path / "before.json")
    with pytest.raises(InputError, match=message):
        campaign.revise(**revision)
    campaign.save(tmp_path / "after.json")
    assert (tmp_path / "after.json").read_bytes() == (tmp_path / "before.json").read_bytes()


def test_a_pool_follows_its_parameters():
    pool = pd.DataFrame({"x": [0.1, 0.5, 0.9], "size": [1, 2, 3], "cost": [4, 5, None]})
    campaign = make(candidates=pool)
    campaign.tell({"source": "HF", "x": 0.5, "y": 1.0})
    campaign.revise([Real("x", 0, 0.6), Integer("size", 1, 3), Real("T", 0, 9)], fill={"T": 7})
    assert campaign._study.runs[0].design == (0.5, 2, 7)
    assert campaign._study.pool.allowed.tolist() == [True, True, False]
    assert campaign._study.pool.identities_of(campaign._study.runs).tolist() == [1]
    campaign.revise(more_candidates=[{"x": 0.3, "size": 1, "T": 2, "cost": 6}], target_source="LF")
    known = campaign._study.pool.costs_at("HF")
    assert known[~np.isnan(known)].tolist() == [4, 5]
    assert np.nansum(campaign._study.pool.costs_at("LF")) == 6


def descriptors_of(campaign):
    return [
        campaign._study.pool.descriptors["fp"][run.design[0]].tolist()
        for run in campaign._study.runs
    ]


def test_runs_keep_their_descriptors_when_the_library_changes():
    campaign, pool, bits = library(12)
    campaign.tell({"name": ["m2", "m9"], "source": "HF", "y": [1, 2]})
    before = descriptors_of(campaign)
    campaign.revise(candidates=pool[5:][::-1])
    assert descriptors_of(reloaded(campaign)) == before
    assert campaign._study.pool.identities_of(campaign._study.runs).tolist() == [-1, 2]
    with pytest.raises(InputError, match=r"Run 1 .*no candidate has its id"):
        campaign.revise([Descriptors("fp", bits[:4])])
    campaign.revise(more_candidates=pool[:6])
    campaign.revise([Descriptors("fp", bits[:4])])
    assert len(campaign._study.pool.candidates) == 12
    assert descriptors_of(campaign) == [row[:4] for row in before]


@pytest.mark.parametrize("seed", range(5))
def test_no_series_of_revisions_loses_a_value(campaign, seed):
    rng, before = np.random.default_rng(seed), campaign.runs
    revisions = [
        {"parameters": [Real("x", 0.3, 0.4, step=0.05)]},
        {"parameters": [Discrete("x", [0.2, 0.8])]},
        {"parameters": [Categorical("x", [0.5, 4])]},
        {"parameters": [Categorical("base", ["DBU"])]},
        {"parameters": [Real("rpm", 0, 999)], "fill": {"rpm": 1}},
        {"retire": ["base"]},
        {"sources": [Source("LF", 7)]},
        {"objective": ["z", "y"], "direction": ["maximize", Match(2)]},
        {"objective": "z", "direction": "minimize"},
        {"constraints": [OutcomeConstraint("y", upper=2)]},
        {"target_source": "LF"},
    ]
    for i in rng.permutation(len(revisions)):
        campaign.revise(**revisions[i])
        campaign = reloaded(campaign)
        kept = campaign.runs[before.columns].where(before.notna())
        assert_frame_equal(kept, before, check_dtype=False)


@pytest.mark.parametrize(
    "goals", [{"direction": Match(1)}, {"objective": ["y", "z"], "direction": ["minimize"] * 2}]
)
def test_goals_that_the_method_cannot_pursue_are_refused_at_once(goals):
    for method in ("paper", Method.named("paper")):
        with pytest.raises(InputError, match="takes one objective"):
            make(method=method, **goals)
        campaign = make(method=method)
        with pytest.raises(InputError, match="takes one objective"):
            campaign.revise(**goals)
        assert campaign._study.definition == make()._study.definition
    make(method=Method(bounded=False), **goals)


@pytest.fixture
def described():
    return Campaign.load(Path(__file__).with_name("format_3.json"))


def test_a_value_that_stops_applying_is_kept_and_comes_back(described):
    before, dose = described._study.runs, described._study.definition.parameters[1]
    narrower = replace(dose, when="ligand == 'L2' and salt < 1")
    assert described.revise([narrower]) == [
        f"Changed the condition on dose: {narrower.when} (was {dose.when}).",
    ]
    assert described._study.runs[1].design == ("L2", None, None)
    assert described._study.runs[1].labels == {"dose (as told)": 2}
    described.revise([dose])
    assert described._study.runs == before


def test_an_input_that_starts_to_apply_needs_a_fill(described):
    with pytest.raises(InputError, match=r"Run 2 .* no 'salt'"):
        described.revise(sources=[Source("model", 1)])
    described.revise(sources=[Source("model", 1)], fill={"salt": 0})
    assert [run.design[2] for run in described._study.runs] == [0.5, 0]


def test_bounds_and_errors_outlive_a_change_of_objective(described):
    before, known = described._study.runs, described._study.definition.declared
    said = described.revise(objective="purity", direction="maximize")
    assert any(line.startswith("Removed the outcome yield (from 0") for line in said)
    assert [run.labels for run in described._study.runs] == [
        {"yield": "<3"},
        {"yield": 61.5, "sem": 1.5},
    ]
    described.revise(objective="yield", direction="maximize", outcomes=known)
    assert described._study.runs == before


def test_a_new_formula_is_computed_for_past_runs_and_a_range_must_hold_them(described):
    measured, price = described._study.definition.declared
    with pytest.raises(InputError, match=r"Run 2 .* 61\.5 is outside the range"):
        described.revise(outcomes=[replace(measured, high=50), price])
    said = described.revise(outcomes=[measured, replace(price, formula="dose")])
    assert said == ["Changed the outcome price: dose (was 2 * dose + 1)."]
    assert [run.outcomes["price"] for run in described._study.runs] == [0, 2]


def test_top_is_set_kept_and_removed():
    campaign = make(candidates=GRID)
    assert campaign.revise(top=5) == ["Added the aim: the best 5 candidates."]
    campaign.revise(budget=9)
    assert campaign.revise(top=None) == ["Removed the aim (the best 5 candidates)."]
