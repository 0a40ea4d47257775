import copy

import gpytorch
import pytest
import torch
from torch.testing import assert_close

from tests.contract.helpers import (
    SMALL_X,
    SMALL_Y,
    SOURCES,
    TARGET_X,
    TEST_X,
    assert_healthy,
    at_source,
    build,
    close,
    fit,
    moments,
    noise_of,
    points,
    rmse,
    sampler,
    tensor,
    true_noise,
    truth,
)


class TestStress:
    def test_exact_duplicates(self):
        X = SMALL_X.repeat(3, 1)
        model = fit(build(X, truth(X)), maxiter=25)
        assert rmse(model, SMALL_X) < 0.05
        assert_healthy(model.fantasize(X[[0, 0]], sampler(2)), X[:3])

    def test_conflicting_duplicates_become_noise(self):
        X = SMALL_X.repeat(2, 1)
        offset = 0.3 * (SMALL_X[:, 2:] == 2)
        model = fit(build(X, truth(X) + torch.cat([offset, -offset])))
        noise = noise_of(model, TEST_X[:3]).flatten()
        assert 0.04 < noise[2] < 0.4
        assert noise[:2].max() < noise[2] / 5

    @pytest.mark.parametrize("value", [0.0, 0.1, -1e6])
    def test_constant_outcome(self, value):
        model = fit(build(SMALL_X, torch.full_like(SMALL_Y, value)), maxiter=15)
        assert rmse(model, TEST_X, value) < 0.02
        assert_healthy(model, TEST_X)

    def test_constant_input_column(self):
        X = SMALL_X.index_fill(1, torch.tensor(1), 14.0)
        model = fit(build(X, truth(X)), maxiter=15)
        assert rmse(model, X) < 0.1
        assert_healthy(model, TEST_X)

    @pytest.mark.parametrize("rows", [0, 1])
    @pytest.mark.parametrize("source", SOURCES)
    def test_source_with_hardly_any_rows(self, source, rows):
        keep = SMALL_X[:, 2] != source
        keep[source] = rows == 1
        model = fit(build(SMALL_X[keep], SMALL_Y[keep], num_sources=3), maxiter=10)
        X = at_source(TEST_X, source)
        assert_healthy(model, X)
        after = model.fantasize(X, sampler(2)).posterior(X).variance
        assert (after < model.posterior(X).variance).all()

    def test_train_yvar_with_an_empty_source(self):
        keep = SMALL_X[:, 2] != 1
        X, Y = SMALL_X[keep], SMALL_Y[keep]
        model = build(X, Y, train_Yvar=true_noise(X), num_sources=3)
        assert_healthy(model.fantasize(TEST_X, sampler(2)), TEST_X)

    @pytest.mark.parametrize("rows", [[0], [0, 3, 6, 9]], ids=["one row", "four rows"])
    def test_single_source(self, rows):
        model = fit(build(SMALL_X[rows], SMALL_Y[rows]), maxiter=10)
        assert_healthy(model, TARGET_X[:3])

    @pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
    def test_outcome_units_do_not_matter(self, scale, shift):
        """Compares covariances: GPyTorch floors ``variance`` at 1e-10."""
        reference = fit(build(SMALL_X, SMALL_Y), maxiter=5)
        model = fit(build(SMALL_X, scale * SMALL_Y + shift), maxiter=5)
        mean, covariance = moments(model, TEST_X, observation_noise=True)
        actual = (mean - shift) / scale, covariance / scale**2
        expected = moments(reference, TEST_X, observation_noise=True)
        assert_close(actual, expected, rtol=1e-3, atol=1e-4)

    @pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-10, 0), (1, 1e7)])
    def test_input_units_do_not_matter(self, scale, shift):
        def convert(X):
            return torch.cat([scale * X[:, :2] + shift, X[:, 2:]], dim=-1)

        reference = fit(build(SMALL_X, SMALL_Y), maxiter=5)
        model = fit(build(convert(SMALL_X), SMALL_Y), maxiter=5)
        actual, expected = moments(model, convert(TEST_X)), moments(reference, TEST_X)
        assert_close(actual, expected, rtol=1e-3, atol=1e-4)

    def test_far_extrapolation_is_uncertain(self, model):
        far = TEST_X * tensor([1e6, 1e6, 1.0])
        assert_healthy(model, far)
        assert (model.posterior(far).variance > model.posterior(TEST_X).variance).all()

    def test_kernel_can_be_evaluated_lazily(self, either):
        """GPyTorch slices the kernel and asks for its diagonal beyond 512 rows."""
        expected = copy.deepcopy(either).posterior(points(2, 4))
        with gpytorch.settings.max_eager_kernel_size(1):
            actual = either.posterior(points(2, 4))
            close((actual.mean, actual.variance), (expected.mean, expected.variance))
