"""Whatever a campaign accepts, it can reopen and revise."""

import json
import random
import tomllib
import warnings
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import pytest

from mfbo_uq import (
    Campaign,
    CardinalityConstraint,
    Categorical,
    Discrete,
    Fidelity,
    InputConstraint,
    InputError,
    Integer,
    Outcome,
    OutcomeConstraint,
    Real,
    Source,
)
from mfbo_uq.io.store.schema import Specification, validated
from mfbo_uq.study.runs import Run, with_formulas
from tests.campaign.helpers import GRID, make, reloaded

FORMAT_3 = Path(__file__).parents[1] / "campaign" / "format_3.json"
TEXTS = ["plain", "\ud800", "a\udfffb", "nul\0", "line\r\nbreak", '"\\', " µ ", "😀", "NaN", "1e5"]
SIZES = [1e-300, 1e-7, 1, 3e15, 1e100, 1e101, 1e308]


def random_campaign(rng):
    def maybe(**options):
        return options if rng.random() < 0.5 else {}

    size, text = rng.choice(SIZES), rng.choice(TEXTS)
    levels = [*rng.sample(TEXTS, 2), *rng.sample([True, 2**70 + 1, 0.1, Fraction(1, 3)], 2)]
    when = f"`k{text}` != {levels[0]!a}"
    parameters = [
        Categorical(f"k{text}", levels, **maybe(descriptors={text: [size, 0, -1, 0.1]})),
        Real("x", -size, size, **maybe(when=when), **maybe(step=size / 4)),
        Integer("n", 0, rng.choice([9, 2**53 + 2, 10**30]), **maybe(when="x > 0")),
        Discrete("d", [0, rng.choice([size, 2**60 + 1])]),
        Fidelity("mesh", 1, 8, target=8, **maybe(when="d > 0")),
    ]
    constraints = [InputConstraint(when), CardinalityConstraint(["n", "d"], upper=1)]
    outcomes = [Outcome("y", low=-size, error=f"e{text}"), Outcome("price", formula="x * d + n")]
    campaign = make(
        parameters,
        [Source("HF", size), Source(f"s{text}", 1, **maybe(ignores=["x"]))],
        constraints=rng.sample(constraints, rng.randrange(3)),
        **maybe(outcomes=outcomes),
        **maybe(budget=rng.choice(SIZES), seed=10**40),
    )
    definition, runs = campaign._study.definition, []
    for run_id in range(1, 6):
        source = rng.choice(definition.source_names)
        design = [p.snap(p.low + rng.random() * (p.high - p.low)) for p in parameters[1:]]
        runs.append(
            Run(
                run_id=run_id,
                source=source,
                design=definition.blanked((rng.choice(parameters[0].levels), *design), source),
                cost=1.0,
                origin="outside",
                status="completed",
                outcomes={"y": float(size)},
                labels={f"l{text}": text},
                note=text,
                **maybe(censored={"y": rng.choice("<>")}),
                **(maybe(errors={"y": 0.5}) if definition.declared else {}),
            )
        )
    campaign._study = replace(campaign._study, runs=tuple(with_formulas(definition, runs)))
    return campaign


def test_a_random_mix_of_features_sizes_and_texts_comes_back():
    rng, accepted = random.Random(0), 0
    for _ in range(120):
        try:
            campaign = random_campaign(rng)
        except InputError as error:
            refusal = str(error)
        else:
            loaded, refusal = reloaded(campaign), "beyond 1e+100"
            assert (loaded._study.definition, loaded._study.runs) == (
                campaign._study.definition,
                campaign._study.runs,
            )
            loaded.revise(parameters=[Real("new", 0, 1)], fill={"new": 0})
            assert [replace(r, design=r.design[:-1]) for r in reloaded(loaded)._study.runs] == list(
                campaign._study.runs
            )
            accepted += 1
        assert "beyond 1e+100" in refusal
    assert accepted > 60


@pytest.mark.parametrize("text", TEXTS)
def test_odd_text_in_a_pool_and_its_results_comes_back(text):
    pool = GRID.assign(name=[f"{text}{i}" for i in range(41)]).astype({"name": object})
    campaign = make(candidates=pool, id="name", top=5)
    with warnings.catch_warnings(action="ignore"):
        campaign.tell({"source": "HF", "name": f"{text}3", "y": 1, "note": text, f"l{text}": text})
    loaded = reloaded(campaign)
    assert (loaded._study.pool, loaded._study.runs, loaded._study.definition.top) == (
        campaign._study.pool,
        campaign._study.runs,
        5,
    )


def test_a_huge_range_that_an_earlier_release_saved_opens(tmp_path):
    campaign, path = make(), tmp_path / "c.json"
    campaign.tell({"source": "HF", "x": 0.25, "y": 1})
    campaign.save(path)
    path.write_text(
        path.read_text().replace('"high": 1.0', '"high": 1e101').replace("0.25", "5e100")
    )
    assert Campaign.load(path)._study.runs[0].design == (5e100,)


SPECIFICATION = """
objective = "yield"
direction = "maximize"
target_source = "lab"
seed = 0
parameters = [
  {name = "ligand", levels = ["L1", "L2"], descriptors = {size = [1.5, 2.5]}},
  {name = "dose", low = 0, high = 4, when = "ligand == 'L2'"},
  {name = "salt", low = 0, high = 1},
]
sources = [{name = "lab", cost = 5}, {name = "model", cost = 1, ignores = ["salt"]}]
constraints = [
  {formula = "dose * salt < 2"},
  {names = ["dose", "salt"], upper = 1},
  {name = "price", upper = 9},
]
outcomes = [
  {name = "yield", low = 0, high = 100, error = "sem"},
  {name = "price", formula = "2 * dose + 1"},
]
"""


def test_a_file_of_format_3_opens_whole_and_matches_its_specification():
    campaign = Campaign.load(FORMAT_3)
    specified = validated(Specification, tomllib.loads(SPECIFICATION)).arguments()
    assert campaign._study.definition == Campaign(**specified)._study.definition
    assert campaign._study.definition.constraints == (
        InputConstraint("dose * salt < 2"),
        CardinalityConstraint(["dose", "salt"], upper=1),
        OutcomeConstraint("price", upper=9),
    )
    assert [(r.design, r.outcomes, r.censored, r.errors) for r in campaign._study.runs] == [
        (("L1", None, 0.5), {"yield": 3, "price": 1}, {"yield": "<"}, {}),
        (("L2", 2, None), {"yield": 61.5, "price": 5}, {}, {"yield": 1.5}),
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"design": {"ligand": "L2", "dose": None, "salt": 0}}, "no 'dose', though"),
        ({"censored": {"yield": "~"}}, "censored.yield"),
        ({"errors": {"other": 1}}, "without its result"),
    ],
)
def test_a_damaged_run_of_format_3_is_named(change, message, tmp_path):
    document = json.loads(FORMAT_3.read_bytes())
    document["runs"][0] |= change
    (tmp_path / "c.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=f"damaged.*{message}"):
        Campaign.load(tmp_path / "c.json")
