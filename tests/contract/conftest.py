import copy

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from gpytorch.mlls import SumMarginalLogLikelihood

from tests.contract.helpers import (
    OPTIONS,
    SMALL_X,
    SMALL_Y,
    TRAIN_X,
    TRAIN_Y,
    build,
    fit,
    rebuild,
    true_noise,
)


@pytest.fixture(scope="package", params=["robust", "paper"])
def preset(request):
    OPTIONS["preset"] = request.param
    return request.param


@pytest.fixture(autouse=True)
def _seed(preset):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


@pytest.fixture(scope="package")
def fitted(preset):
    return fit(build(TRAIN_X, TRAIN_Y), maxiter=150)


@pytest.fixture
def model(fitted):
    """A well-determined model, private to the test."""
    return copy.deepcopy(fitted)


@pytest.fixture
def sparse(fitted):
    """Good hyperparameters but little data, so there is something left to learn."""
    return rebuild(fitted, SMALL_X, SMALL_Y).eval()


@pytest.fixture(scope="package")
def fitted_with_yvar(preset):
    return fit(build(SMALL_X, SMALL_Y, train_Yvar=true_noise(SMALL_X)))


@pytest.fixture
def known_noise(fitted_with_yvar):
    return copy.deepcopy(fitted_with_yvar)


@pytest.fixture(params=["sparse", "known_noise"])
def either(request):
    """A model with learned noise, then one with ``train_Yvar``."""
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="package")
def fitted_pair(preset):
    X, Y = TRAIN_X[:30], TRAIN_Y[:30]
    pair = ModelListGP(build(X, Y), build(X[3:], X[3:, :1] + 0.3 * Y[3:]))
    mll = SumMarginalLogLikelihood(pair.likelihood, pair)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 40}})
    return pair


@pytest.fixture
def pair(fitted_pair):
    """Two outputs with different rows; the second grows with the first input."""
    return copy.deepcopy(fitted_pair)
