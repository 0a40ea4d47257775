"""Fidelity as a knob."""

import numpy as np
import pytest

from mfbo_uq import Categorical, Fidelity, OutcomeConstraint, Source
from tests.planning.helpers import PLANE, bowl, make, play, table, told

STEP = Fidelity("step", 0.01, 1, target=0.01, log=True)


def solved(p):
    return bowl(p) + 0.3 * (p["step"] - 0.01) * (1 + p["a"])


@pytest.mark.parametrize("seed", range(3))
def test_the_search_turns_the_knob_down_and_confirms_at_its_target(seed):
    campaign = make([*PLANE, STEP], [Source("HF", 10)], budget=90, seed=seed)
    runs = play(campaign, solved, 90)
    assert (runs["step"] > 0.01).mean() > 0.5
    assert campaign.best()["step"] == 0.01
    assert bowl(campaign.best()) < 0.002


def test_the_bias_shrinks_towards_the_target():
    steps = np.resize([1, 0.5, 0.2], 24)
    runs = table("HF", 24, solved, step=steps), table("HF", 3, solved, step=0.01)
    campaign = told(*runs, parameters=[*PLANE, STEP], sources=[Source("HF", 10)])
    test = table("HF", 20, solved, seed=1, step=0.01).drop(columns="source")
    truth = campaign.predict(test[["a", "b"]])["y_mean"]
    gaps = [
        (campaign.predict(test.assign(step=s))["y_mean"] - truth).abs().mean()
        for s in (0.011, 0.2, 1)
    ]
    assert (truth - test["y"]).abs().mean() < 0.03
    assert gaps[0] < 0.01 < gaps[1] < gaps[2] == pytest.approx(0.45, rel=0.2)


def test_two_knobs_beside_a_category_a_limit_a_front_and_a_batch():
    epochs = Fidelity("epochs", 1, 30, target=30, integer=True, sources=["HF"])
    campaign = make(
        [*PLANE, STEP, epochs, Categorical("kind", ["p", "q"])],
        objective=["y", "z"],
        direction=["minimize", "maximize"],
        constraints=[OutcomeConstraint("g", upper=0.8)],
    )
    for _ in range(16):  # At a hundredth of the cost, cheap runs use all that they are allowed.
        asked = campaign.ask(4)
        z = asked["b"] + (asked["kind"] == "q") - 0.1 / asked["epochs"].fillna(30)
        campaign.tell(asked.assign(y=solved(asked), z=z, g=asked["a"]))
    runs, front = campaign.runs, campaign.pareto()
    assert runs.loc[runs["source"] == "HF", "epochs"].nunique() > 1
    assert len(front)
    assert ((front["step"] == 0.01) & (front["epochs"] == 30) & (front["g"] <= 0.8)).all()


def ridges(p):
    """Too uneven to be learned from the full runs alone."""
    return np.sin(6 * p["a"]) * np.cos(4 * p["b"])


def trained(at_target, at_low_setting, seed):
    """Many short runs and a few full ones. `at_low_setting` gives the loss after one epoch."""
    epochs = Fidelity("epochs", 1, 32, target=32, log=True, integer=True)

    def loss(p):
        short = 1 - np.log2(p["epochs"]) / 5
        return at_target(p) * (1 - short) + at_low_setting(p) * short

    runs = table("HF", 40, loss, seed, epochs=np.resize([1, 1, 1, 3], 40))
    runs = runs, table("HF", 8, loss, seed, epochs=32)
    campaign = told(*runs, parameters=[*PLANE, epochs], sources=[Source("HF", 32)], seed=seed)
    test = table("HF", 60, at_target, seed=9)
    return [campaign.predict(test[["a", "b"]].assign(epochs=e)) for e in (31, 32)], test["y"]


@pytest.mark.parametrize(
    ("at_target", "at_low_setting", "most_error"),
    [
        (ridges, lambda p: ridges(p) + 3, 0.15),
        (ridges, lambda p: 2 - ridges(p), 0.2),
        (bowl, lambda p: 2 + 0.5 * np.sin(3 * p["a"] + 8 * p["b"]), 0.5),
    ],
    ids=["offset", "reversed", "unrelated"],
)
def test_what_a_low_setting_tells_is_learned_and_the_target_is_reached_without_a_jump(
    at_target, at_low_setting, most_error
):
    errors, covered = [], []
    for seed in range(3):
        (near, at), truth = trained(at_target, at_low_setting, seed)
        assert (near["y_mean"] - at["y_mean"]).abs().max() < 0.15 * truth.std()
        errors.append((at["y_mean"] - truth).abs().mean() / truth.std())
        covered.append(truth.between(at["y_lower"], at["y_upper"]).mean())
    assert np.mean(errors) < most_error
    assert np.mean(covered) > 0.85
