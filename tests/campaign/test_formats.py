import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mfbo_uq import (
    Campaign,
    Descriptors,
    Discrete,
    Fidelity,
    InputError,
    Integer,
    Match,
    Real,
    Source,
    StaleFileError,
)
from mfbo_uq.io.store import schema
from mfbo_uq.io.store.schema import Specification, validated
from tests.campaign.helpers import GRID, library, make, reloaded, rows

FORMAT_2 = Path(__file__).with_name("format_2.json")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "campaign.json"


def saved(campaign, path):
    campaign.save(path, overwrite=True)
    return json.loads(path.read_bytes())


@pytest.mark.parametrize("number", range(1, schema.FORMAT + 1))
def test_every_format_is_saved_again_as_the_newest_and_nothing_is_lost(path, number):
    file = Path(__file__).with_name(f"format_{number}.json")
    campaign, before = Campaign.load(file), json.loads(file.read_bytes())
    after = saved(campaign, path)
    assert (before["format"], after["format"]) == (number, schema.FORMAT)
    assert Campaign.load(path)._study == campaign._study
    for key in ("runs", "budget", "seed", "method", "warm_starts"):
        assert after[key] == before[key]


def test_a_file_of_format_2_opens_whole():
    campaign = Campaign.load(FORMAT_2)
    definition, pool, runs = campaign._study.definition, campaign._study.pool, campaign.runs
    assert [(goal.direction, goal.threshold) for goal in definition.objectives] == [
        ("maximize", 10),
        (Match(520), None),
    ]
    assert (definition.retired, definition.priced_from) == ({"salt": ("I",)}, {"lab": 108})
    assert runs[["name", "hours", "status", "cost"]][:3].to_numpy().tolist() == [
        ["m2", 24, "completed", 22],
        ["m3", 6, "excluded", 20],
        ["m4", 24, "pending", 24],
    ]
    assert runs["colour"][3:].tolist() == list(range(470, 574))
    bits = pool.descriptors["fp"][[c.design[4] for c in pool.candidates]]
    assert (bits @ 2 ** np.arange(9)).tolist() == list(range(104))
    assert pool.descriptors["shape"].ravel().tolist() == [0, 0.1, 0.2, 0.3]


@pytest.mark.parametrize(
    "options",
    [
        {"parameters": [Real("x", 0, 1, step=0.1)]},
        {"parameters": [Integer("x", 0, 8, step=2)]},
        {"parameters": [Discrete("x", [1, 2])]},
        {"parameters": [Real("x", 0, 1), Fidelity("k", 1, 2, target=1, sources=["LF"])]},
        {"direction": Match(0)},
        {"thresholds": {"y": 0}},
        {"objective": ["y", "z"], "direction": ["minimize", "maximize"]},
        {"candidates": GRID.assign(cost=2)},
        {"candidates": GRID.assign(n=range(41), source="HF"), "id": "n"},
    ],
)
def test_every_kind_of_input_goal_and_pool_comes_back(path, options):
    campaign = make(**options)
    campaign.save(path)
    loaded = Campaign.load(path)
    assert (loaded._study.definition, loaded._study.pool) == (
        campaign._study.definition,
        campaign._study.pool,
    )


def test_a_library_and_its_known_values_are_kept_compactly(path):
    campaign, pool, _ = library(400, width=512)
    known = pool[["name"]].assign(source="LF", y=np.arange(400.0))
    campaign.tell(known.assign(note=["odd" if i == 150 else None for i in range(400)])[::-1])
    assert len(saved(campaign, path)["runs"]) == 3
    assert path.stat().st_size < 400 * 512 / 4
    loaded = Campaign.load(path)
    assert (loaded._study.runs, loaded._study.pool) == (campaign._study.runs, campaign._study.pool)


@pytest.mark.parametrize("scale", [1, 200, 0.5, 0.1])
def test_descriptors_of_every_type_come_back_exactly(scale):
    pool = pd.DataFrame(scale * np.eye(11)).assign(n=range(11))
    campaign = make([Descriptors("fp", range(11))], candidates=pool, id="n")
    np.testing.assert_array_equal(
        reloaded(campaign)._study.pool.descriptors["fp"], scale * np.eye(11)
    )


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (("candidates", "descriptors", "fp", "data"), "AAAA", "cannot be unpacked"),
        (("candidates", "descriptors", "fp", "rows"), 10**30, "cannot be unpacked"),
        (("candidates", "design", "fp", 0), 999, "has no row 999"),
        (("candidates", "cost"), [1], "candidates do not fit"),
        (("candidates", "labels", "name", 0), None, "candidates do not fit"),
        (("candidates",), None, "do not fit|has no row"),
        (("runs", 3, "candidates", 0), -1, "do not fit the candidates"),
        (("runs", 3, "outcomes", "colour"), [1.0], "do not fit the candidates"),
        (("runs", 3, "run_id"), 5, "run 4 is missing"),
        (("retired", "dose"), [1], "'dose' has no level"),
        (("direction", 1), {"near": 3}, "value to match"),
    ],
)
def test_a_damaged_file_of_format_2_is_named(path, keys, value, message):
    part = document = json.loads(FORMAT_2.read_bytes())
    for key in keys[:-1]:
        part = part[key]
    part[keys[-1]] = value
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match=f"damaged.*({message})"):
        Campaign.load(path)


def arguments(*parameters):
    settings = {"sources": [], "target_source": "", "objective": "y", "direction": {"match": 5}}
    return validated(Specification, settings | {"parameters": list(parameters)}).arguments()


def test_a_specification_implies_types_and_names_bad_fields():
    built = arguments(
        {"name": "a", "values": [1, 2]},
        {"name": "b", "low": 1, "high": 2, "target": 2},
        {"name": "c", "columns": ["u"]},
    )
    assert [type(p) for p in built["parameters"]] == [Discrete, Fidelity, Descriptors]
    assert built["direction"] == Match(5)
    with pytest.raises(InputError, match="'a' is missing the field 'high'"):
        arguments({"name": "a", "low": 1})
    with pytest.raises(
        InputError, match=r"unknown field 'stride'. It takes name, low, high, log, step"
    ):
        arguments({"name": "a", "low": 1, "high": 2, "stride": 1})


def test_a_shared_campaign_takes_in_what_others_saved(path):
    campaign = make(candidates=GRID)
    with campaign._sharing(path):
        campaign.ask()
    planner = campaign._planner
    with Campaign.edit(path) as other:
        other.tell(rows("HF", [0.5]))
        other.budget = 70
    with campaign._sharing(path):
        campaign.tell({"run_id": 1, "y": 3})
    assert Campaign.load(path).runs["status"].tolist() == ["completed"] * 2
    assert (campaign.budget, campaign._planner) == (70, planner)
    with Campaign.edit(path) as other:
        other.revise(sources=[Source("MF", 2)])
    with campaign._sharing(path):
        assert len(campaign.ask(source="MF")) == 1


def test_sharing_loses_neither_unsaved_results_nor_another_campaign(path):
    campaign = make()
    campaign.save(path)
    campaign.tell(rows("HF", [0.1]))
    with Campaign.edit(path) as other:
        other.tell(rows("LF", [0.5]))
    content = path.read_bytes()
    for writer in (campaign, make()):
        with pytest.raises(StaleFileError), writer._sharing(path):
            pytest.fail("The block must not start.")
    assert (path.read_bytes(), len(campaign.runs)) == (content, 1)


def test_a_file_of_format_4_keeps_its_units_and_an_older_one_has_none():
    campaign = Campaign.load(FORMAT_2.with_name("format_4.json"))
    campaign.revise(budget=9, sources=[Source("model", 1)])
    assert reloaded(campaign)._study.definition.units == {"time": ("min", 1), "yield": ("%", 1)}
    assert campaign.runs["yield"].tolist() == [12, 48, 71]
    assert Campaign.load(FORMAT_2)._study.definition.units == {}


def test_a_file_of_format_4_keeps_its_curves_blocks_and_scatter():
    campaign = reloaded(Campaign.load(FORMAT_2.with_name("format_4.json")))
    definition = campaign._study.definition
    assert (definition.blocks, definition.scatter) == (("plate",), {2: 0.05})
    assert definition.limits[0].share == 0.99
    assert campaign.runs["continues"].dropna().to_dict() == {2: 2}
    assert campaign.curves["yield"].tolist() == [12, 30, 48, 71]
