import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.oracle import Oracle, example

both = pytest.mark.parametrize("preset", ["paper", "robust"])


@both
@pytest.mark.parametrize("categorical", [False, True])
def test_kernel(preset, categorical):
    model, X, y = example(preset, categorical=categorical)
    expected, kernel = Oracle(model, y).kernel(X, X), model.covar_module
    assert_allclose(kernel(X).to_dense().detach(), expected, rtol=0, atol=1e-10)
    assert_allclose(kernel(X, diag=True).detach(), np.diag(expected), rtol=0, atol=1e-10)


@both
@pytest.mark.parametrize("shared_noise", [False, True])
def test_posterior_and_noise_in_the_outcomes_units(preset, shared_noise):
    model, X, y = example(preset, shared_noise=shared_noise)
    oracle, source = Oracle(model, y), X[:, 3].long()
    mean, covariance = oracle.posterior(X)
    posterior, scale = model.posterior(X), oracle.scale[source]
    assert_allclose(
        posterior.mean[:, 0].detach(), oracle.centre[source] + scale * mean, atol=1e-8, rtol=0
    )
    assert_allclose(
        posterior.covariance_matrix.detach(), covariance * np.outer(scale, scale), atol=1e-8, rtol=0
    )
    assert_allclose(model.noise_std, oracle.scale * np.sqrt(oracle.noise), atol=1e-8, rtol=0)


@both
def test_gpytorchs_own_prediction_agrees(preset):
    model, X, y = example(preset)
    mean, covariance = Oracle(model, y).posterior(X)
    output = model.eval()(X)
    assert_allclose(output.mean.detach(), mean, atol=1e-8)
    assert_allclose(output.covariance_matrix.detach(), covariance, atol=1e-8)


@both
def test_leave_one_out(preset):
    model, _, y = example(preset)
    oracle = Oracle(model, y)
    mean, sd = oracle.predictions("loo")
    error, variance = model.conditional().leave_one_out(torch.arange(len(y)))
    assert_allclose(error, oracle.y - mean, atol=1e-8)
    assert_allclose(variance.sqrt(), sd, atol=1e-8)


@given(st.sampled_from(["paper", "robust"]), st.integers(0, 10**6))
def test_any_hyperparameters_give_a_covariance(preset, seed):
    model, _, _ = example(preset, seed=seed)
    for parameter in model.parameters():
        parameter.data *= 2
    K = model.covar_module(model.train_inputs[0]).to_dense().detach()
    assert_allclose(K, K.T, atol=1e-9 * K.max())
    assert torch.linalg.eigvalsh(K).min() > -1e-9 * K.max()
