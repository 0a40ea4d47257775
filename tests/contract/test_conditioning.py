import copy

import pytest
import torch
from botorch import settings
from torch.testing import assert_close

from tests.contract.helpers import (
    NEW_X,
    NEW_Y,
    SMALL_X,
    SMALL_Y,
    SOURCES,
    TEST_X,
    assert_gradient,
    assert_same_model,
    build,
    close,
    fit,
    moments,
    noise_of,
    points,
    rebuild,
    rmse,
    sampler,
    tensor,
    true_noise,
    truth,
)


class TestConditioning:
    def test_equals_rebuilding(self, sparse):
        sparse.posterior(TEST_X)
        X, Y = torch.cat([SMALL_X, NEW_X]), torch.cat([SMALL_Y, NEW_Y])
        updated = sparse.condition_on_observations(NEW_X, NEW_Y)
        assert type(updated) is type(sparse)
        assert_same_model(updated, rebuild(sparse, X, Y))

    def test_equals_gaussian_conditioning(self, either):
        k = len(NEW_X)
        mean, covariance = moments(either, torch.cat([NEW_X, TEST_X]))
        observed = covariance[:k, :k] + noise_of(either, NEW_X).flatten().diag()
        gain = torch.linalg.solve(observed, covariance[:k, k:]).mT
        expected = (
            mean[k:] + gain @ (NEW_Y - mean[:k]),
            covariance[k:, k:] - gain @ covariance[:k, k:],
        )
        close(moments(either.condition_on_observations(NEW_X, NEW_Y), TEST_X), expected)

    def test_known_noise_equals_rebuilding(self):
        X, Y = torch.cat([SMALL_X, NEW_X]), torch.cat([SMALL_Y, NEW_Y])
        Yvar = torch.cat([true_noise(SMALL_X), 3 * true_noise(NEW_X)])
        model = build(SMALL_X, SMALL_Y, train_Yvar=Yvar[:18], outcome_transform=None)
        model.posterior(TEST_X)
        updated = model.condition_on_observations(NEW_X, NEW_Y, noise=Yvar[18:])
        expected = rebuild(model, X, Y, train_Yvar=Yvar, outcome_transform=None)
        close(moments(updated, TEST_X), moments(expected, TEST_X))

    def test_overwhelming_noise_changes_nothing(self, either):
        before = moments(either, TEST_X)
        noise = torch.full_like(NEW_Y, 1e9)
        updated = either.condition_on_observations(NEW_X, NEW_Y + 1, noise=noise)
        close(moments(updated, TEST_X), before)

    def test_works_before_any_prediction(self, sparse):
        cold = copy.deepcopy(sparse).train().condition_on_observations(NEW_X, NEW_Y)
        sparse.posterior(TEST_X)
        assert_same_model(cold, sparse.condition_on_observations(NEW_X, NEW_Y))

    def test_leaves_the_original_alone(self, either):
        reference = copy.deepcopy(either)
        either.posterior(TEST_X)
        either.condition_on_observations(NEW_X, NEW_Y + 10)
        assert_same_model(either.train(), reference)

    def test_one_at_a_time_equals_all_at_once(self, either):
        either.posterior(TEST_X)
        stepwise = either
        for x, y in zip(NEW_X.split(1), NEW_Y.split(1), strict=True):
            stepwise = stepwise.condition_on_observations(x, y)
        assert_same_model(stepwise, either.condition_on_observations(NEW_X, NEW_Y))

    def test_batch_equals_loop(self, either):
        either.posterior(TEST_X)
        X = points(3, 2, seed=5)
        Y = truth(X) + torch.randn(2, 3, 2, 1, dtype=torch.float64)
        batched = either.condition_on_observations(X, Y)
        assert batched.batch_shape == (2, 3)
        mean, covariance = moments(batched, TEST_X, observation_noise=True)
        for i, j in [(0, 0), (1, 1), (0, 2)]:
            single = either.condition_on_observations(X[j], Y[i, j])
            expected = moments(single, TEST_X, observation_noise=True)
            close((mean[i, j], covariance[i, j]), expected)

    def test_result_can_be_refitted(self, either):
        either.posterior(TEST_X)
        X = points(12, seed=6)
        updated = fit(either.condition_on_observations(X, truth(X)), maxiter=5)
        assert updated.train_targets.shape == (30,)
        assert rmse(updated, X) < 0.25


class TestFantasize:
    @pytest.mark.parametrize("batch", [(), (1,), (3,), (2, 3)])
    def test_shapes(self, either, batch):
        fantasy = either.fantasize(points(*batch, 2), sampler(4))
        assert fantasy.batch_shape == (4, *batch)
        posterior = fantasy.posterior(TEST_X, observation_noise=True)
        assert posterior.mean.shape == posterior.variance.shape == (4, *batch, 6, 1)

    @pytest.mark.parametrize("source", SOURCES)
    def test_variance_shrinks_as_the_source_noise_dictates(self, either, source):
        x = points(1, source=source, seed=7)
        before, noise = either.posterior(x).variance, noise_of(either, x)
        after = either.fantasize(x, sampler(2)).posterior(x).variance
        close(after, (before * noise / (before + noise)).expand(2, 1, 1))

    def test_law_of_total_variance(self, either):
        before = either.posterior(NEW_X)
        after = either.fantasize(NEW_X, sampler(512)).posterior(NEW_X)
        assert (after.variance < before.variance).all()
        assert_close(after.mean.mean(0), before.mean, rtol=0, atol=0.01)
        total = after.variance.mean(0) + after.mean.var(0)
        assert_close(total, before.variance, rtol=0.05, atol=0)

    def test_explicit_noise(self, either):
        fantasy = either.fantasize(NEW_X, sampler(2), observation_noise=tensor([[1e9]]))
        expected = either.posterior(TEST_X).mean.expand(2, -1, -1)
        assert_close(fantasy.posterior(TEST_X).mean, expected, rtol=0, atol=1e-3)

    @pytest.mark.parametrize("batch", [(), (1,), (3,)])
    @pytest.mark.parametrize("first_size", [1, 2])
    def test_nested_equals_conditioning(self, either, batch, first_size):
        X1, X2 = points(*batch, 2, seed=8), points(first_size, *batch, 1, seed=9)
        first = either.fantasize(X1, sampler(first_size))
        second = first.fantasize(X2, sampler(4))
        assert second.batch_shape == (4, first_size, *batch)
        Y1 = sampler(first_size)(either.posterior(X1, observation_noise=True))
        Y2 = sampler(4)(first.posterior(X2, observation_noise=True))
        last = (-1,) * len(batch)
        X = torch.cat([X1[last], X2[-1][last]])
        Y = torch.cat([Y1[-1][last], Y2[-1, -1][last]]).detach()
        mean, covariance = moments(second, TEST_X)
        assert mean.shape == (*second.batch_shape, 6, 1)
        expected = moments(either.condition_on_observations(X, Y), TEST_X)
        close((mean[-1, -1][last], covariance[-1, -1][last]), expected)

    @pytest.mark.parametrize("moment", ["mean", "variance"])
    def test_gradient_with_respect_to_the_fantasy_points(self, either, moment):
        def value(X):
            fantasy = either.fantasize(X, sampler(2), propagate_grads=True)
            with settings.propagate_grads(True):
                return getattr(fantasy.posterior(TEST_X), moment)[0]

        assert_gradient(value, points(2, 2, seed=10))
