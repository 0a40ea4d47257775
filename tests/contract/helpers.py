"""Data and checks for the tests of what a drop-in BoTorch model must do.

Two BoTorch conventions matter throughout:

* ``train_Yvar`` is in the units of ``train_Y``, but a noise tensor given to
  ``posterior``, ``fantasize`` or ``condition_on_observations`` is in the units left
  by the outcome transform.
* ``load_state_dict`` carries hyperparameters and transform statistics, never data.
  That is how "the same hyperparameters on other data" is built below.
"""

from functools import partial

import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.exceptions import BotorchError
from botorch.fit import fit_gpytorch_mll
from botorch.models import GenericDeterministicModel
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from mfbo_uq import LMGP

tensor = partial(torch.tensor, dtype=torch.float64)
close = partial(assert_close, rtol=1e-5, atol=1e-7)

# Deliberately not the unit cube: a skipped or repeated input transform must show.
BOUNDS = tensor([[-2.0, 10.0, 0.0], [3.0, 20.0, 2.0]])
NOISE_SD = tensor([0.2, 0.01, 0.06])
COST = tensor([10.0, 1.0, 2.0])
OPTIONS = {}  # The preset under test; conftest.py sets it.
SOURCES = (0, 1, 2)
INPUT_ERRORS = (ValueError, BotorchError)
SEARCH = {"num_restarts": 2, "raw_samples": 16, "options": {"maxiter": 15}}


def points(*shape, source=None, seed=1):
    """Random ``*shape x 3`` inputs; the sources cycle unless one is given."""
    generator = torch.Generator().manual_seed(seed)
    unit = torch.rand(*shape, 3, generator=generator, dtype=torch.float64)
    X = BOUNDS[0] + unit * (BOUNDS[1] - BOUNDS[0])
    cycle = torch.arange(X[..., 0].numel()).reshape(shape) % 3
    X[..., 2] = cycle if source is None else source
    return X


def at_source(X, source):
    return torch.cat([X[..., :2], torch.full_like(X[..., 2:], source)], dim=-1)


def truth(X):
    """Source 0 peaks at 2.0, near (0.6, 14); the others are biased versions of it."""
    u, v, _ = ((X - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0])).split(1, dim=-1)
    source = X[..., 2:]
    target = torch.sin(3 * u) + torch.cos(3 * (v - 0.4))
    return target + (source == 1) * 0.4 * u + (source == 2) * (0.3 - 0.6 * v)


def true_noise(X):
    return NOISE_SD[X[..., 2:].long()].square()


def dataset(n, seed=0):
    X = points(n, seed=seed)
    generator = torch.Generator().manual_seed(seed + 100)
    error = torch.randn(n, 1, generator=generator, dtype=torch.float64)
    return X, truth(X) + true_noise(X).sqrt() * error


def build(X, Y, source_feature=-1, **kwargs):
    torch.manual_seed(0)
    return LMGP(X, Y, source_feature=source_feature, **kwargs, **OPTIONS)


def fit(model, maxiter=40):
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": maxiter}})
    return model


def rebuild(model, X, Y, **kwargs):
    """A new model on ``X, Y`` with the hyperparameters of ``model``."""
    fresh = build(X, Y, **kwargs)
    fresh.load_state_dict(model.state_dict())
    return fresh


def moments(model, X, **kwargs):
    posterior = model.posterior(X, **kwargs)
    return posterior.mean.detach(), posterior.distribution.covariance_matrix.detach()


def noise_of(model, X, observation_noise=True):
    """Noisy minus noiseless predictive variance."""
    noisy = model.posterior(X, observation_noise=observation_noise)
    return (noisy.variance - model.posterior(X).variance).detach()


def rmse(model, X, expected=None):
    expected = truth(X) if expected is None else expected
    return (model.posterior(X).mean - expected).square().mean().sqrt().item()


def sampler(n, seed=0):
    return SobolQMCNormalSampler(torch.Size([n]), seed=seed)


def assert_same_model(actual, expected):
    for noisy in (False, True):
        close(
            moments(actual, TEST_X, observation_noise=noisy),
            moments(expected, TEST_X, observation_noise=noisy),
        )


def assert_healthy(model, X):
    X = X.clone().requires_grad_()
    posterior = model.posterior(X, observation_noise=True)
    samples = posterior.rsample(torch.Size([2]))
    assert samples.isfinite().all()
    assert (posterior.variance > 0).all()
    assert torch.autograd.grad(samples.sum(), X)[0].isfinite().all()


def assert_gradient(function, X, step=1e-4):
    """Autograd agrees with a central difference and is zero along the source."""
    leaf = X.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(function(leaf).sum(), leaf)
    direction = at_source(torch.randn_like(X), 0)
    ahead, behind = function(X + step * direction), function(X - step * direction)
    numeric = (ahead - behind).sum().detach() / (2 * step)
    assert numeric.abs() > 1e-8
    assert_close((gradient * direction).sum(), numeric, rtol=2e-3, atol=1e-9)
    assert (gradient[..., 2] == 0).all()


def assert_batch_equals_loop(acquisition, X):
    with torch.no_grad():
        values = acquisition(X)
        loop = torch.cat([acquisition(x.unsqueeze(0)) for x in X])
    assert values.shape == X.shape[:1]
    assert values.isfinite().all()
    assert_close(values, loop, rtol=1e-4, atol=1e-6)


def assert_valid_candidates(X, q):
    assert X.shape == (q, 3)
    assert X.clamp(*BOUNDS).equal(X)
    assert set(X[:, 2].tolist()) <= set(SOURCES)


def cost_utility():
    cost = GenericDeterministicModel(lambda X: COST[X[..., 2:].long()])
    return InverseCostWeightedUtility(cost)


TRAIN_X, TRAIN_Y = dataset(75)
SMALL_X, SMALL_Y = TRAIN_X[:18], TRAIN_Y[:18]
NEW_X, NEW_Y = dataset(4, seed=2)
TEST_X = points(6, seed=3)
TARGET_X = points(64, source=0, seed=4)
PEAK = tensor([[0.6, 14.0, 0.0]])
to_target = partial(at_source, source=0)
