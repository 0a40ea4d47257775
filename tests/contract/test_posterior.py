import pytest
import torch
from botorch.acquisition.objective import (
    ScalarizedPosteriorTransform,
)
from botorch.models.transforms import Standardize
from torch.testing import assert_close

from tests.contract.helpers import (
    BOUNDS,
    INPUT_ERRORS,
    NOISE_SD,
    PEAK,
    SMALL_X,
    SMALL_Y,
    SOURCES,
    TEST_X,
    assert_gradient,
    assert_healthy,
    at_source,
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


class TestPosterior:
    @pytest.mark.parametrize("shape", [(1,), (4,), (5, 1), (3, 3), (2, 3, 4), (18,)])
    @pytest.mark.parametrize("noisy", [False, True])
    def test_shapes(self, sparse, shape, noisy):
        assert sparse.num_outputs == 1
        assert sparse.batch_shape == ()
        posterior = sparse.posterior(points(*shape), observation_noise=noisy)
        assert posterior.mean.shape == posterior.variance.shape == (*shape, 1)
        assert posterior.rsample(torch.Size([7])).shape == (7, *shape, 1)
        assert posterior.mean.dtype == torch.float64

    @pytest.mark.parametrize("noisy", [False, True])
    def test_batch_equals_loop(self, either, noisy):
        X = points(3, 4)
        mean, covariance = moments(either, X, observation_noise=noisy)
        for i, x in enumerate(X):
            close((mean[i], covariance[i]), moments(either, x, observation_noise=noisy))

    def test_marginals_do_not_depend_on_the_other_points(self, model):
        joint = model.posterior(TEST_X, observation_noise=True)
        alone = model.posterior(TEST_X.unsqueeze(1), observation_noise=True)
        close(joint.mean, alone.mean.squeeze(1))
        close(joint.variance, alone.variance.squeeze(1))

    def test_sources_are_correlated_but_distinct(self, sparse):
        X = torch.cat([at_source(BOUNDS[1:], source) for source in SOURCES])
        _, covariance = moments(sparse, X)
        sd = covariance.diagonal().sqrt()
        assert 0.05 < covariance[0, 1] / (sd[0] * sd[1]) < 0.9999
        assert torch.linalg.eigvalsh(covariance).min() > 0

    @pytest.mark.parametrize("moment", ["mean", "variance"])
    def test_gradient(self, sparse, moment):
        assert_gradient(lambda X: getattr(sparse.posterior(X), moment), points(2, 3))

    def test_gradient_at_training_and_repeated_points(self, sparse):
        assert_healthy(sparse, SMALL_X[[0, 0, 1]])

    def test_posterior_transform(self, model):
        transform = ScalarizedPosteriorTransform(tensor([-2.0]), offset=1.0)
        mean, covariance = moments(model, TEST_X)
        actual = moments(model, TEST_X, posterior_transform=transform)
        close(actual, (1 - 2 * mean, 4 * covariance))

    def test_output_indices(self, model):
        close(moments(model, TEST_X, output_indices=[0]), moments(model, TEST_X))

    def test_arguments_are_not_modified(self):
        X, Y, query = SMALL_X.clone(), SMALL_Y.clone(), TEST_X.clone()
        fit(build(X, Y), maxiter=2).fantasize(query, sampler(2))
        assert_close((X, Y, query), (SMALL_X, SMALL_Y, TEST_X), rtol=0, atol=0)

    def test_round_off_does_not_change_the_source(self, model):
        nudged = TEST_X - tensor([0.0, 0.0, 1e-12])
        close(
            moments(model, nudged, observation_noise=True),
            moments(model, TEST_X, observation_noise=True),
        )

    @pytest.mark.parametrize("source", [-1, 3])
    def test_unknown_source_is_rejected(self, model, source):
        with pytest.raises(INPUT_ERRORS):
            moments(model, points(2, source=source))


class TestNoise:
    def test_noise_is_learned_per_source(self, model):
        noise = noise_of(model, TEST_X[:3]).squeeze(-1)
        assert noise[0] > 3 * noise[2] > 9 * noise[1]
        ratio = noise / NOISE_SD.square()
        assert 1 / 3 < ratio[0] < 3
        assert 1 / 3 < ratio[2] < 3
        assert ratio[1] < 10  # A prior or a floor may inflate so small a noise.

    def test_noise_is_diagonal_and_constant_within_a_source(self, model):
        _, noisy = moments(model, TEST_X, observation_noise=True)
        _, latent = moments(model, TEST_X)
        close(noisy - latent, noise_of(model, TEST_X[:3]).flatten().repeat(2).diag())

    def test_noise_follows_the_query_when_it_has_as_many_rows_as_the_data(self, either):
        X = points(len(SMALL_X), source=1)
        close(noise_of(either, X), noise_of(either, X[:1]).expand(len(X), 1))

    @pytest.mark.parametrize("shape", [(2, 3, 1), (3, 1), (1, 1)])
    def test_noise_tensor_replaces_the_source_noise(self, shape):
        model = build(SMALL_X, SMALL_Y, outcome_transform=None)
        noise = 0.1 + torch.rand(shape, dtype=torch.float64)
        close(noise_of(model, points(2, 3), noise), noise.expand(2, 3, 1))

    def test_noise_tensor_is_in_transformed_units(self):
        model = build(SMALL_X, 10 * SMALL_Y, outcome_transform=Standardize(m=1))
        noise = torch.full_like(TEST_X[:, :1], 0.5)
        close(noise_of(model, TEST_X, noise), noise * (10 * SMALL_Y).var())

    def test_train_yvar_is_reported_per_source(self, known_noise):
        close(noise_of(known_noise, TEST_X), true_noise(TEST_X))

    def test_train_yvar_is_honoured_per_row(self, known_noise):
        X = torch.cat([SMALL_X, PEAK])
        Y = torch.cat([SMALL_Y, tensor([[5.0]])])
        means = {}
        for variance in (1e-5, 1e4):
            Yvar = torch.cat([true_noise(SMALL_X), tensor([[variance]])])
            model = rebuild(known_noise, X, Y, train_Yvar=Yvar)
            means[variance] = model.posterior(PEAK).mean.item()
        ignored = known_noise.posterior(PEAK).mean.item()
        assert means[1e-5] == pytest.approx(5.0, abs=0.1)
        assert means[1e4] == pytest.approx(ignored, abs=0.01)

    def test_zero_train_yvar_interpolates(self):
        Y = truth(SMALL_X)
        model = fit(build(SMALL_X, Y, train_Yvar=torch.zeros_like(Y)), maxiter=10)
        assert rmse(model, SMALL_X) < 0.01
