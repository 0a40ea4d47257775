"""Blocks, replicates and scatter, as they are described, asked for and told."""

import pandas as pd
import pytest

from mfbo_uq import InputError, OutcomeConstraint, Real, Source, optimize
from tests.campaign.helpers import GRID, library, make, reloaded, rows

LAB = [Source("HF", 10)]


def plates(*labels, **options):
    campaign = make(sources=LAB, **{"blocks": ["plate"]} | options)
    campaign.tell([{"x": i / 10, "y": i, "Plate": label} for i, label in enumerate(labels)])
    return campaign


def test_each_batch_is_a_new_block_whose_label_can_be_changed():
    campaign = reloaded(plates("A", "Plate-3"))
    first, second = campaign.ask(2), campaign.ask(repeat=1)
    assert [*first.plate, *second.plate] == ["plate-4", "plate-4", "plate-5"]
    campaign.tell(first.assign(y=[1, 2], plate=["a", "n/a"]))
    assert campaign.runs.plate.fillna("").tolist() == ["A", "Plate-3", "A", "", "plate-5"]


def test_a_blocks_spellings_are_one_block_also_when_it_was_a_label_before():
    campaign = plates(2, "2", "2.0", "b", "B", None, blocks=[])
    assert "Added the block Plate" in campaign.revise(blocks=["plate"])[0]
    assert campaign.runs.Plate.fillna("").tolist() == [2, 2, 2, "b", "b", ""]


def test_one_loop_is_one_block_unless_the_function_names_its_own():
    campaign = make(sources=LAB, blocks=["day", "lot"], budget=20)
    for campaign.budget in (20, 40):
        optimize(campaign, {"HF": lambda p: {"y": p["x"], "lot": "L"}}, progress=False)
    assert campaign.runs.day.tolist() == ["day-1", "day-1", "day-2", "day-2"]
    assert set(campaign.runs.lot) == {"L"}


def test_a_block_that_is_a_column_of_the_pool_comes_with_the_candidate():
    campaign = make(candidates=GRID.assign(lot="L7"), blocks=["lot"])
    assert campaign.ask().lot.tolist() == ["L7"]


def test_replicates_stay_within_the_budget_and_equal_ones_all_count():
    campaign = plates("A", "A", budget=55)
    asked = campaign.ask(5, repeat=2)
    assert asked.x.tolist() == [0.1] * 3
    assert campaign.spent == 50
    campaign.tell(asked.assign(y=1))
    assert campaign.runs.y.tolist() == [0, 1, 1, 1, 1]
    assert campaign.ask(repeat=2).empty


def test_the_best_candidate_is_repeated_by_its_id():
    campaign, *_ = library(12, sources=LAB)
    campaign.tell(pd.DataFrame({"name": ["m1", "m2", "m3"], "y": [9, 1, 8], "vial": [1, 2, 3]}))
    asked = campaign.ask(2, repeat="best", explain=True)
    assert asked.name.tolist() == ["m2", "m2"]
    assert set(asked.why) == {"It repeats run 2."}
    campaign.tell(asked.assign(y=1))
    assert campaign.runs.vial.notna().sum() == 3
    assert (campaign.runs.status == "completed").all()


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        *(({"repeat": run}, "no run .* to repeat") for run in (0, 3, 1.5, "worst", True)),
        ({"repeat": 1, "fixed": {"x": 0.5}}, "only their number"),
        ({"repeat": 1}, "not queryable"),
        ({"repeat": 2, "n": 10**6}, "more than the"),
    ],
)
def test_a_repeat_that_cannot_be_done_is_refused(request_, cause):
    campaign = make(sources=[*LAB, Source("LF", 1, queryable=False)])
    campaign.tell(pd.concat([rows("LF", [0.5]), rows("HF", [0.5])]))
    with pytest.raises(InputError, match=cause):
        campaign.ask(**request_)
    assert len(campaign.runs) == 2


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Real("x", 0, 1, scatter=-0.1), "cannot be negative"),
        (lambda: OutcomeConstraint("stress", upper=1, chance=99), "between 0 and 1"),
        (lambda: OutcomeConstraint("stress", upper=1, chance=0), "between 0 and 1"),
        (lambda: make(blocks=["X"]), "cannot be a block"),
        (lambda: make(blocks=["y"]), "cannot be a block"),
        (lambda: make(blocks="plate"), "must be a list"),
        (lambda: plates("A").revise([Real("plate", 0, 1)]), "cannot be a block"),
        (lambda: make(blocks=["plate"], method="paper"), "cannot take blocks"),
        (lambda: make([Real("x", 0, 1, scatter=0.1)], method="paper"), "with scatter"),
    ],
)
def test_variation_that_makes_no_sense_is_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
