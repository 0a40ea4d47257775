"""The expected gain against simulation, and `ExpectedGain` as a BoTorch acquisition function."""

import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf
from mfbo_uq.acquisition.worth import Aim, Worth
from mfbo_uq.beliefs.single import Single
from mfbo_uq.beliefs.warps import Warps
from torch.testing import assert_close

from mfbo_uq import LMGP, ExpectedGain, InputError, fit_lmgp, optimize_over_sources
from mfbo_uq.acquisition.utility import Goal, Utility

PLAIN = Warps(*torch.tensor([0.0, 1, 1, 1, 0, 1]).double().view(6, 1, 1))
BOUNDS = torch.tensor([[0.0, 0], [1, 1]]).double()


def added_volume(scores, new):
    """By inclusion and exclusion, with the reference point at -3."""
    total = np.zeros(len(new))
    for subset in np.ndindex(*[2] * len(scores)):
        corner = np.minimum(new, scores[np.array(subset) > 0].min(axis=0, initial=np.inf))
        total += (-1) ** sum(subset) * (corner + 3).clip(0).prod(axis=1)
    return total


@pytest.mark.parametrize(
    "goals",
    [
        [Goal(-1)],
        [Goal(match=0.4)],
        [Goal(1), Goal(-1)],
        [Goal(match=-0.3), Goal(1)],
        [Goal(1), Goal(-1), Goal(match=0.2)],
        [Goal(1), Goal(1), Goal(-1), Goal(-1)],
    ],
)
def test_the_expected_gain_is_the_mean_added_hypervolume(goals):
    rng, count = np.random.default_rng(0), len(goals)

    def scored(y):
        return np.c_[
            *(
                g.sign * v if g.match is None else -abs(v - g.match)
                for g, v in zip(goals, y.T, strict=True)
            )
        ]

    scores, mean, sd = scored(rng.normal(size=(4, count))), rng.normal(size=count), 0.8
    expected = added_volume(scores, scored(mean + sd * rng.standard_normal((200_000, count))))
    reference = torch.full((count,), -3.0).double()
    utility = Utility(goals, [PLAIN] * count, torch.tensor(scores)[None], reference)
    found = utility(torch.tensor(mean).view(-1, 1, 1), [torch.tensor([[sd]]).double()] * count)
    assert float(found) == pytest.approx(expected.mean(), abs=4 * expected.std() / 200_000**0.5)


def fitted(function):
    x = torch.tensor([0, 0.5, 1, 0, 0.15, 0.5, 0.85, 1]).double()
    X = torch.stack([x, (torch.arange(8) > 2).double()], dim=1)
    model = LMGP(X, (function(x) + 0.1 * X[:, 1])[:, None])
    fit_lmgp(model, seed=0, num_starts=2)
    return model


@pytest.fixture(scope="module")
def models():
    return [fitted(lambda x: torch.sin(5 * x)), fitted(lambda x: 1 - (x - 0.8) ** 2)]


def test_it_works_in_botorchs_optimiser_and_in_batches(models):
    acquisition = ExpectedGain(models, [10, 1], ref_point=[-1, 0])
    x, value = optimize_acqf(acquisition, BOUNDS, 1, 4, 32, fixed_features={1: 0.0})
    assert 0.2 < x[0, 0] < 0.85  # The front runs from 0.31 to 0.8.
    assert value > acquisition(torch.tensor([[[0.02, 0.0]]]).double()) + 2
    assert len(optimize_over_sources(acquisition, BOUNDS, q=3, seed=0)[0].unique(dim=0)) == 3


def test_cost_pending_runs_and_limits_lower_the_value(models):
    run = torch.tensor([[[0.3, 1.0]]]).double()
    plain = ExpectedGain(models[0], [10, 1])(run).item()
    assert ExpectedGain(models[0], [10, 4])(run).item() == pytest.approx(plain - np.log(4))
    assert ExpectedGain(models[0], [10, 1], X_pending=run[0])(run) < plain - 1
    limited = ExpectedGain(models[0], [10, 1], constraints=[(models[1], 0.99, np.inf)])
    assert limited(run) < ExpectedGain(models[0], [10, 1], constraints=[(models[1], 0, 2)])(run)


def test_bad_arguments_are_named(models):
    with pytest.raises(InputError, match="1 to 4"):
        ExpectedGain(models * 3, [10, 1])
    with pytest.raises(InputError, match="1 values for 2 objectives"):
        ExpectedGain(models, [10, 1], ref_point=[0])


def test_a_target_run_gets_no_credit_for_what_a_cheap_run_could_tell(models):
    belief, seen = Single(models[0]), models[0].train_inputs[0]
    worth = Worth([Aim(belief, Goal())], [], seen, seen[:, 1] == 0)
    design = torch.tensor([[0.7, 0.0]]).double()
    runs = [(design, None), (design + design.new_tensor([0, 1]), 1)]
    plain = worth(design, runs)
    assert_close(worth(design, runs, torch.zeros(2, 1)), plain)
    saving = worth(design, runs, torch.tensor([[0.0], [0.9]]))
    assert saving[0] < plain[0] - 0.5
    assert saving[1] == plain[1]
