"""Awkward sources: in other units, upside down, retired, constant, duplicated or overpriced."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mfbo_uq import Categorical, Real, Source, optimize, problems
from tests.campaign.helpers import FUNCTIONS, GRID, answer, forrester, make, rows, started

methods = pytest.mark.parametrize("method", ["robust", "paper"])


def test_a_nearly_free_source_does_not_starve_the_target():
    campaign = make(sources=[Source("HF", 1000), Source("LF", 1)], budget=10_000)
    runs = optimize(campaign, FUNCTIONS, progress=False).runs
    assert (runs["source"][runs["cost"].cumsum() <= 5000] == "HF").sum() >= 3
    assert runs["source"].iloc[-1] == "HF"
    assert 9000 <= campaign.spent <= 10_000
    best = campaign.best()
    assert best["y"] == forrester(best["x"]) < -6


@pytest.mark.parametrize(("factor", "shift"), [(1, -100), (1000, 0), (-1, 0), (-1e-6, 3)])
def test_a_cheap_sources_units_offset_and_sign_do_not_matter(factor, shift):
    plain, changed = started(), make()
    data = plain.runs[["source", "x", "y"]]
    changed.tell(data.assign(y=data["y"].where(data["source"] == "HF", factor * data["y"] + shift)))
    assert_allclose(changed.predict(GRID), plain.predict(GRID), atol=0.01)


def test_a_mirrored_source_is_used():
    campaign, x = make(), np.linspace(0, 1, 15)
    campaign.tell(pd.concat([rows("HF", [0, 0.3, 0.6, 0.9, 1]), rows("LF", x, -forrester(x))]))
    assert np.abs(campaign.predict(GRID)["y_mean"] - forrester(GRID["x"])).max() < 1
    assert campaign.source_report()["correlation"]["LF"] < -0.9


def test_a_retired_source_informs_and_is_never_suggested():
    x, errors = np.linspace(0, 1, 15), []
    for old in (rows("LF", []), rows("LF", x, 2 * forrester(x))):
        campaign = make(sources=[Source("HF", 10), Source("LF", 0, queryable=False)])
        campaign.tell(pd.concat([rows("HF", [0, 0.3, 0.6, 0.9, 1]), old]))
        errors.append(np.abs(campaign.predict(GRID)["y_mean"] - forrester(GRID["x"])).mean())
        assert set(campaign.ask(3)["source"]) == {"HF"}
    assert errors[1] < errors[0] / 4


@methods
def test_the_order_of_sources_and_the_names_of_levels_do_not_matter(method):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "source": np.repeat(["HF", "a", "b", "c"], 10),
            "x": rng.random(40),
            "t": rng.choice(list("pqr"), 40),
        }
    )
    table["y"] = (
        np.sin(5 * table["x"])
        + (table["t"] == "q")
        + table["source"].map({"HF": 0, "a": 0.3, "b": -1, "c": 2}) * table["x"]
    )
    table["y"] += 0.03 * rng.standard_normal(40)  # On exact data, the paper's fit has many optima.
    predictions = []
    for order, levels in list(
        zip(permutations(["HF", "a", "b", "c"]), ["pqr", "rpq", "qrp"] * 8, strict=True)
    )[::11]:
        campaign = make(
            [Real("x", 0, 1), Categorical("t", [level * 2 for level in levels])],
            [Source(s, 1) for s in order],
            method=method,
        )
        campaign.tell(table.assign(t=table["t"] * 2))
        predictions.append(campaign.predict(GRID.assign(t="qq")))
    assert_allclose(predictions[1], predictions[0], atol=0.02)
    assert_allclose(predictions[2], predictions[0], atol=0.02)


@methods
def test_each_sources_noise_is_learned_in_the_users_units(method):
    rng, campaign = np.random.default_rng(1), make(method=method)
    x, cheap = rng.random(40), rows("LF", rng.random(40))
    campaign.tell(pd.concat([rows("HF", x, forrester(x) + 0.5 * rng.standard_normal(40)), cheap]))
    assert 0.25 < campaign.source_report()["noise_std"]["HF"] < 1
    assert_allclose(campaign.predict(cheap, source="LF")["y_mean"], cheap["y"], atol=0.02)


def test_known_noise_is_used_as_given():
    campaign = started(sources=[Source("HF", 10, noise=0.7), Source("LF", 1)])
    assert campaign.source_report()["noise_std"]["HF"] == pytest.approx(0.7)


@methods
def test_duplicates_at_any_scale(method):
    x, predictions = np.tile([0, 0.25, 0.5, 0.75, 1], 2), []
    for scale in (1, 1e-8, 1e8):
        campaign, data = make(method=method), pd.concat([rows("HF", x), rows("LF", x)])
        campaign.tell(data.assign(y=scale * data["y"]))
        predictions.append(campaign.predict(GRID) / scale)
    assert np.isfinite(predictions).all()
    assert_allclose(predictions[1], predictions[0], atol=0.02)
    assert_allclose(predictions[2], predictions[0], atol=0.02)


@methods
def test_constant_single_and_empty_sources_with_no_target_run(method):
    campaign = make(
        sources=[Source("HF", 10), *(Source(name, 1) for name in ("flat", "one", "none"))],
        method=method,
    )
    campaign.tell(pd.concat([rows("flat", [0.1, 0.5, 0.9], 3.0), rows("one", [0.2], 1.0)]))
    for source in ("HF", "flat", "one", "none"):
        predicted = campaign.predict(GRID, source=source)
        assert np.isfinite(predicted).all(axis=None)
        assert (predicted["y_std"] >= 0).all()
    assert len(campaign.ask(18).drop_duplicates(["source", "x"])) == 18
    assert set(campaign.source_report()["verdict"]) == {"target", "too little data"}


def cheap_choices(costs, steps=8, **options):
    problem = problems.load("hartmann_good")
    campaign = make(
        problem.parameters, [Source(name, cost) for name, cost in costs.items()], **options
    )
    functions = {
        name: lambda p, name=name: problem.truth(p, "target" if name == "HF" else "cheap")
        for name in costs
    }
    designs = problem.designs(20, "target", np.random.default_rng(0))
    for name in costs:
        answer(
            campaign,
            pd.DataFrame(designs[: 6 if name == "HF" else 20]).assign(source=name),
            functions,
        )
    told = len(campaign.runs)
    for _ in range(steps):
        answer(campaign, campaign.ask(), functions)
    return campaign.runs.iloc[told:].drop(columns="cost")


@methods
def test_the_cheaper_of_two_identical_sources_is_chosen(method):
    counts = cheap_choices({"HF": 50, "dear": 5, "cheap": 1}, method=method)[
        "source"
    ].value_counts()
    assert counts["cheap"] > 3 * counts.get("dear", 0)


def test_only_relative_costs_matter():
    usual = cheap_choices({"HF": 10, "LF": 1}, budget=500)
    pd.testing.assert_frame_equal(cheap_choices({"HF": 1e4, "LF": 1e3}, budget=5e5), usual)
    dear = cheap_choices({"HF": 10, "LF": 100})
    assert (dear["source"] == "LF").sum() < (usual["source"] == "LF").sum()


def test_cheap_runs_between_two_target_runs_cost_no_more_than_two():
    problem = problems.load("hartmann_junk")
    campaign = problem.campaign(seed=0, budget=170)
    campaign.tell(start := problem.start(0))
    runs = optimize(campaign, problem.functions(), progress=False).runs.iloc[len(start) :]
    on_target = runs["source"] == "target"
    assert runs["cost"][~on_target].groupby(on_target.cumsum()).sum().le(20).all()
    assert on_target.iloc[-1]
