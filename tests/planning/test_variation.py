"""Blocks, controls, replicates and scatter, in the model and in the search."""

import numpy as np
import pandas as pd
import pytest

from mfbo_uq import Categorical, OutcomeConstraint, Real, Source
from tests.planning.helpers import bowl, make, play, table

LAB = [Source("HF", 1)]
LEVELS = [Categorical("salt", ["Na", "K", "Cs"]), Categorical("acid", ["weak", "strong"])]
CHECKED = pd.DataFrame({"a": [0.2, 0.5, 0.7], "b": [0.4, 0.6, 0.2]})


def on_days(offsets, noise=0.02, source="HF"):
    runs = table(source, 10 * len(offsets), day=np.repeat(list(offsets), 10))
    errors = np.random.default_rng(1).normal(0, noise, len(runs))
    return runs.assign(y=runs.y + runs.day.map(offsets) + errors)


def blocked(*tables, sources=LAB):
    campaign = make(sources=sources, blocks=["day"])
    campaign.tell(pd.concat(tables, ignore_index=True))
    return campaign


def test_predictions_are_for_an_average_block():
    campaign = blocked(on_days({"Mon": -0.6, "Tue": 0.0, "Wed": 0.6}))
    errors = campaign.predict(CHECKED).y_mean - bowl(CHECKED)
    assert np.ptp(errors) < 0.06
    assert abs(errors.mean()) < 0.15


def test_blocks_with_no_offsets_cost_little_certainty():
    found = blocked(on_days({"Mon": 0, "Tue": 0, "Wed": 0})).predict(CHECKED)
    assert found.y_mean.tolist() == pytest.approx(bowl(CHECKED).tolist(), abs=0.04)
    assert found.y_std.max() < 0.05


def test_a_cheap_sources_offsets_do_not_move_the_target():
    cheap = on_days({"Mon": -0.6, "Tue": 0.0, "Wed": 0.6}, source="LF")
    campaign = blocked(cheap, table("HF", 8, day="Wed"), sources=None)
    errors = campaign.predict(CHECKED).y_mean - bowl(CHECKED)
    assert errors.abs().max() < 0.15


def controls(campaign, **how):
    before = campaign.runs
    return campaign.ask(4, **how).merge(before, on=["a", "b"])


def test_a_new_block_repeats_a_leader_as_a_control():
    campaign = blocked(on_days({"Mon": -0.6, "Tue": 0.0, "Wed": 0.6}))
    leaders = bowl(campaign.runs).nsmallest(3)
    (found,) = bowl(controls(campaign))
    assert found <= leaders.max()


def test_there_is_no_control_once_the_offsets_are_known_to_be_small():
    days = dict.fromkeys(["Mon", "Tue", "Wed", "Thu", "Fri"], 0)
    assert controls(blocked(on_days(days, noise=0.1))).empty


def test_a_control_keeps_a_fixed_value():
    campaign = blocked(on_days({"Mon": -0.6, "Tue": 0.6}))
    assert campaign.ask(4, fixed={"a": 0.3}).a.tolist() == [0.3] * 4


def crop(runs):
    return runs.salt.map({"Na": 9, "K": 5, "Cs": 1}) + 2 * (runs.acid == "weak")


def whole_grid(pool=False, **source):
    grid = pd.merge(*(pd.Series(p.levels, name=p.name) for p in LEVELS), how="cross")
    campaign = make(LEVELS, [Source("HF", 1, **source)], candidates=grid if pool else None)
    campaign.tell(grid.assign(y=crop(grid)))
    return campaign


@pytest.mark.parametrize("pool", [False, True])
def test_with_stated_noise_the_leaders_of_a_used_grid_are_repeated(pool):
    assert whole_grid(pool, noise=1).ask(2).salt.tolist() == ["Cs", "Cs"]


@pytest.mark.parametrize("pool", [False, True])
def test_nothing_is_repeated_until_replicates_have_differed(pool):
    campaign = whole_grid(pool)
    assert campaign.ask().empty
    campaign.tell(campaign.ask(repeat=1).assign(y=11))
    assert campaign.ask().empty
    campaign.tell(campaign.ask(repeat=1).assign(y=11.8))
    assert len(campaign.ask()) == 1


@pytest.mark.parametrize(("scatter", "best"), [(None, 0.8), (0.08, 0.3)])
def test_with_scatter_the_search_prefers_a_wide_valley(scatter, best):
    x = np.linspace(0.01, 0.99, 40)
    y = -1.5 / (1 + ((x - 0.8) / 0.04) ** 2) - 1 / (1 + ((x - 0.3) / 0.25) ** 2)
    campaign = make([Real("x", 0, 1, scatter=scatter)], LAB)
    campaign.tell(pd.DataFrame({"x": x, "y": y}))
    assert campaign.ask().x.iloc[0] == pytest.approx(best, abs=0.05)


@pytest.mark.parametrize(("chance", "margin"), [(0.5, 0), (0.977, 0.1)])
def test_the_search_keeps_a_margin_for_the_share_of_parts_that_must_pass(chance, margin):
    def beam(runs):
        return {"y": runs.x, "sag": 3 - 2 * runs.x}

    limit = OutcomeConstraint("sag", upper=2, chance=chance)
    campaign = make([Real("x", 0, 1, scatter=0.05)], LAB, constraints=[limit])
    runs = pd.DataFrame({"x": [0, 0.15, 0.3, 0.45, 0.7, 0.85, 1]})
    campaign.tell(runs.assign(**beam(runs)))
    assert play(campaign, beam, 1).x.iloc[0] == pytest.approx(0.5 + margin, abs=0.02)
