import itertools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from mfbo_uq import (
    Campaign,
    CardinalityConstraint,
    Categorical,
    DataWarning,
    Descriptors,
    Discrete,
    Fidelity,
    InputConstraint,
    InputError,
    LinearConstraint,
    Method,
    Outcome,
    OutcomeConstraint,
    Real,
    Source,
)
from mfbo_uq.study.pool import inputs
from mfbo_uq.study.runs import front, off_offer, set_aside, with_formulas
from tests.campaign.helpers import GRID, make
from tests.study.test_results import run

X, Z, GAS = Real("x", 0, 1), Real("z", 0, 1), Categorical("gas", ["air", "argon"])
NESTED = [
    Real("depth", 0, 1, when="coat == 'thick'"),
    Categorical("coat", ["thin", "thick"], when="gas == 'argon'"),
    GAS,
    X,
]
BLIND = [Source("HF", 10), Source("LF", 1, ignores=["gas"])]


def ruled(text, parameters=(X, GAS)):
    return make(parameters, constraints=[InputConstraint(text)])


def test_an_input_applies_by_nested_conditions_and_by_its_source():
    definition = make(NESTED, BLIND)._study.definition
    design = (0.5, "thick", "argon", 0.1)
    assert definition.blanked(design, "HF") == design
    assert definition.blanked((0.5, "thin", "argon", 0.1), "HF") == (None, "thin", "argon", 0.1)
    assert definition.blanked((0.5, "thick", "air", 0.1), "HF") == (None, None, "air", 0.1)
    assert definition.blanked(design, "LF") == (None, None, None, 0.1)
    assert inputs(definition, None, run(None, None, "air", 0.1)) == {"gas": "air", "x": 0.1}


def test_encoded_rows_get_the_same_answers_as_designs():
    limits = [
        InputConstraint("depth <= x"),
        OutcomeConstraint("price", upper=1.2),
        CardinalityConstraint(["depth", "x"], lower=1),
    ]
    price = Outcome("price", formula="depth + x + 0.5 * (coat == 'thin')")
    definition = make(NESTED, BLIND, constraints=limits, outcomes=[price])._study.definition
    definition = pickle.loads(pickle.dumps(definition))
    rows = np.array(list(itertools.product([0, 0.4, 0.9], [0, 1], [0, 1], [0, 0.5, 1], [0, 1])))
    answers = zip(
        rows,
        definition.applies_encoded(rows),
        pickle.loads(pickle.dumps(definition.violation))(rows),
        definition.formula_values("price", rows),
        strict=True,
    )
    for (depth, thick, argon, x, source), applies, violation, value in answers:
        whole = (depth, ["thin", "thick"][int(thick)], GAS.levels[int(argon)], x)
        seen = definition.blanked(whole, definition.source_names[int(source)])
        assert applies.tolist() == [part is not None for part in seen]
        depth *= thick * argon
        assert value == depth + x + 0.5 * argon * (1 - thick)
        passes = depth <= x and value <= 1.2 and (depth > 0 or x > 0)
        assert (violation == 0) == passes == (not off_offer(definition, definition.blanked(whole)))
        assert not (passes and off_offer(definition, seen))
    assert (definition.cardinalities, definition.limits) == ([([0, 3], 1, 2)], [])
    assert make()._study.definition.violation is None


def test_a_source_that_lacks_an_input_has_no_formula_of_it_and_breaks_no_sum():
    definition = make(
        [X, Z],
        [Source("HF", 10), Source("LF", 1, ignores=["z"])],
        outcomes=[Outcome("mass", formula="x + 2 * z")],
        constraints=[
            LinearConstraint({"x": 1, "z": 1}, lower=1),
            OutcomeConstraint("mass", lower=2),
        ],
    )._study.definition
    whole, part = with_formulas(definition, [run(0.5, 1, y=0), run(0.5, None, source="LF", y=0)])
    assert (whole.outcomes, part.outcomes) == ({"y": 0, "mass": 2.5}, {"y": 0})
    assert off_offer(definition, part.design) is None
    assert off_offer(definition, (1, 0.25)) == "mass is 1.5, below its limit of 2"


def test_a_result_that_breaks_a_rule_is_kept_but_never_the_best():
    limits = [InputConstraint("x < 0.9"), CardinalityConstraint(["x", "z"], upper=1)]
    campaign = make([X, Z], constraints=limits)
    campaign.tell({"source": "HF", "x": [1, 0.5, 0.5], "z": [0, 0.5, 0], "y": [1, 2, 3]})
    assert [set_aside(campaign._study.definition, told) for told in campaign._study.runs] == [
        "it breaks the rule x < 0.9",
        "the number in use of x, z is 2, above its limit of 1",
        None,
    ]
    assert front(campaign._study.definition, campaign._study.runs) == [campaign._study.runs[2]]


@pytest.mark.parametrize(
    ("sign", "bound", "limit", "meets"),
    [
        ("<", 3, {"upper": 5}, True),
        ("<", 7, {"upper": 5}, False),
        ("<", 3, {"lower": 1, "upper": 5}, False),
        ("<", 3, {"lower": 0, "upper": 5}, True),
        (">", 3, {"lower": 2}, True),
        (">", 3, {"upper": 5}, False),
    ],
)
def test_a_bound_meets_only_a_limit_that_it_implies(sign, bound, limit, meets):
    limits, known = [OutcomeConstraint("lead", **limit)], [Outcome("lead", low=0)]
    definition = make(constraints=limits, outcomes=known)._study.definition
    told = replace(run(0.5, y=1, lead=bound), censored={"lead": sign})
    assert (set_aside(definition, told) is None) == meets


def test_a_bound_on_an_objective_is_not_the_best():
    bound, exact = replace(run(0.1, y=1), censored={"y": "<"}), run(0.2, y=5)
    assert front(make()._study.definition, [bound, exact]) == [exact]
    assert set_aside(make()._study.definition, bound) == "y is only known to be below 1"


def test_a_pool_offers_only_candidates_that_meet_the_rules():
    pool = pd.DataFrame(itertools.product([0, 0.5, 1], GAS.levels), columns=["x", "gas"])
    with pytest.warns(DataWarning, match="breaks the rule"):
        campaign = make(
            [X, GAS], constraints=[InputConstraint("gas != 'air' or x < 0.5")], candidates=pool
        )
    assert campaign._study.pool.allowed.tolist() == [True, True, False, True, False, True]


def test_a_candidate_is_found_without_the_input_that_a_source_ignores():
    table = pd.DataFrame(itertools.product([0, 1], GAS.levels), columns=["x", "gas"])
    pool = make([X, GAS], BLIND, candidates=table)._study.pool
    assert pool.find("LF", (1.0, None), {}) == 2


def test_descriptors_follow_the_order_of_the_levels():
    table = pd.DataFrame(
        {"mass": [40, 4, 29], "inert": [True, True, False]}, ["argon", "He", "air"]
    )
    gas = replace(GAS, descriptors=table)
    assert gas.descriptors == {"mass": (29, 40), "inert": (0, 1)}
    assert {gas} == {replace(GAS, descriptors=gas.descriptors)}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ruled("w < 1"), "'w', which is no input"),
        (lambda: ruled("gas in ['air', 'Argon']"), "unknown level 'Argon'"),
        (lambda: ruled("gas + 1 < 2"), "takes the category 'gas' for a number"),
        (lambda: ruled("x == 'air'"), "compares the number"),
        (lambda: ruled("x + 1"), "true or false"),
        (lambda: ruled("pi < 1", [Real("pi", 0, 2)]), "could mean"),
        (lambda: ruled("k < 2", [X, Fidelity("k", 1, 4, target=4)]), "a knob"),
        (lambda: make([replace(X, when="z > 0"), replace(Z, when="x > 0")]), "circle"),
        (lambda: make([replace(X, when="x > 0")]), "circle"),
        (lambda: make(NESTED, constraints=[LinearConstraint({"depth": 1}, upper=1)]), "sometimes"),
        (lambda: make([X, GAS], BLIND, target_source="LF"), "cannot ignore"),
        (lambda: make([X], BLIND), "ignores 'gas', which is not"),
        (lambda: make([GAS], BLIND), "every input"),
        (lambda: make([GAS], constraints=[CardinalityConstraint(["gas"], upper=1)]), "no numeric"),
        (
            lambda: make([Real("x", 1, 2)], constraints=[CardinalityConstraint(["x"], upper=1)]),
            "zero",
        ),
        (lambda: CardinalityConstraint(["x", "z"], upper=1.5), "must be a count"),
        (lambda: CardinalityConstraint(["x", "z"], lower=3), "cannot reach"),
        (lambda: replace(GAS, descriptors={"m": {"air": 1}}), "miss the level 'argon'"),
        (lambda: replace(GAS, descriptors={"m": [1, np.nan]}), "at 'argon', must be a finite"),
        (lambda: replace(GAS, descriptors={"m": [1]}), "1 values for 2 levels"),
        (lambda: Outcome("y", low=1, high=1), "must be below"),
        (lambda: Outcome("y", low=0).check(-1, "<"), "outside the range"),
        (lambda: make(outcomes=[Outcome("yy", low=0)]), "neither an objective nor limited"),
        (lambda: make(outcomes=[Outcome("y", error="x")]), "Two columns"),
        (lambda: make(outcomes=[Outcome("y", formula="x")]), "nothing to measure"),
        (lambda: make(top=3), "as candidates"),
        (lambda: make(top=2.5, candidates=GRID), "whole number"),
        (lambda: make(top=42, candidates=GRID), "the pool has 41"),
        (lambda: make(top=3, objective=["y", "w"], direction=["minimize"] * 2), "one objective"),
        (lambda: make([Real("x", 0, 1e101)]), "beyond 1e"),
        (lambda: Real("x", 0, 10**5000), "too large"),
        (lambda: Discrete("n", range(10**9)), "more than 1,000"),
        (lambda: Categorical("n", itertools.count()), "more than 1,000"),
        (lambda: Descriptors("n", itertools.count()), "more than 4,096"),
        (lambda: make(itertools.repeat(X)), "more than 500"),
        (lambda: make(constraints=itertools.repeat(None)), "more than"),
        (lambda: make(objective=itertools.repeat("y")), "more than"),
    ],
)
def test_a_mistake_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": NESTED}, "only sometimes"),
        ({"parameters": [X, GAS], "sources": BLIND}, "ignores an input"),
        ({"parameters": [replace(GAS, descriptors={"m": [1, 2]})]}, "descriptors of levels"),
        ({"outcomes": [Outcome("y", low=0)]}, "range"),
        ({"outcomes": [Outcome("y", error="sem")]}, "standard errors"),
        ({"candidates": GRID, "top": 5}, "top"),
    ],
)
def test_the_papers_method_says_what_it_cannot_take(options, message, tmp_path):
    with pytest.raises(InputError, match=f"'paper' cannot take .*{message}"):
        make(**options, method="paper")
    make(**options).save(tmp_path / "c.json")
    with pytest.raises(InputError, match=message):
        Campaign.load(tmp_path / "c.json", method=Method.named("paper"))
