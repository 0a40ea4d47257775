"""The batched BFGS against SciPy's."""

import numpy as np
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize, rosen, rosen_der

from mfbo_uq.models.optimizers import bfgs

STARTS = torch.tensor([[-1.2, 1, 0.5], [2, 2, 2], [0, 0, 0]], dtype=torch.float64)


def valley(theta):
    return torch.tensor(rosen(theta.numpy().T)), torch.tensor(rosen_der(theta.numpy().T).T)


def test_it_finds_scipys_minimum_in_not_many_more_evaluations():
    results = [minimize(rosen, start, jac=rosen_der, method="BFGS") for start in STARTS.numpy()]
    theta, loss = bfgs(valley, STARTS, 2 * max(result.nfev for result in results))
    assert_allclose(theta, [result.x for result in results], atol=1e-4)
    assert_allclose(loss, valley(theta)[0])


def test_it_learns_the_curvature_of_a_narrow_bowl():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    H = torch.tensor(axes * np.logspace(-1, 2, 6) @ axes.T)
    theta, _ = bfgs(lambda t: ((t @ H * t).sum(dim=1) / 2, t @ H), torch.ones(1, 6).double(), 40)
    assert_allclose(theta, 0, atol=1e-5)


def test_a_start_never_gets_worse_and_does_not_depend_on_the_others():
    losses = torch.stack([bfgs(valley, STARTS, steps)[1] for steps in range(15)])
    assert (losses.diff(dim=0) <= 0).all()
    assert_allclose(losses[-1], [bfgs(valley, start[None], 14)[1].item() for start in STARTS])


def test_it_backs_away_from_where_the_function_fails():
    def fragile(theta):
        sound = theta[:, :1] < 0.5
        loss, gradient = 5 * (theta - 0.4).square().sum(dim=1), 10 * (theta - 0.4)
        return loss.where(sound[:, 0], torch.nan), gradient.where(sound, torch.nan)

    theta, loss = bfgs(fragile, torch.tensor([[0.0, 0], [2, 2]]).double(), 20)
    assert_allclose(theta[0], 0.4, atol=1e-6)
    assert loss[1] == torch.inf
