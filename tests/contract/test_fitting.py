import pytest
import torch
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds, loo_cv
from botorch.optim.utils import sample_all_priors
from gpytorch.mlls import ExactMarginalLogLikelihood

from mfbo_uq import fit_lmgp
from tests.contract.helpers import (
    OPTIONS,
    SMALL_X,
    SMALL_Y,
    SOURCES,
    TARGET_X,
    TEST_X,
    TRAIN_X,
    TRAIN_Y,
    assert_healthy,
    assert_same_model,
    at_source,
    build,
    close,
    fit,
    moments,
    points,
    rebuild,
    rmse,
    tensor,
    true_noise,
    truth,
)


class TestFitting:
    @pytest.mark.parametrize("source", SOURCES)
    def test_every_source_is_recovered(self, model, source):
        X = at_source(TARGET_X, source)
        posterior = model.posterior(X)
        assert rmse(model, X) < 0.12
        z = (posterior.mean - truth(X)) / posterior.variance.sqrt()
        assert (z.abs() < 3).double().mean() > 0.8

    def test_fit_raises_the_marginal_likelihood(self, model):
        def score(gp):
            mll = ExactMarginalLogLikelihood(gp.likelihood, gp).train()
            X = gp.train_inputs[0]
            return mll(gp(X), gp.train_targets, gp.transform_inputs(X))

        assert not model.training
        assert score(model) > score(build(TRAIN_X, TRAIN_Y))

    def test_fit_can_restart_from_the_priors(self):
        """``fit_gpytorch_mll`` does this whenever a first attempt fails."""
        model = build(SMALL_X, SMALL_Y)
        sample_all_priors(model)
        assert_healthy(fit(model, maxiter=5), TEST_X)

    def test_refit_discards_cached_predictions(self):
        model = build(SMALL_X, SMALL_Y)
        model.posterior(TEST_X)
        fit(model, maxiter=5)
        assert_same_model(model, rebuild(model, SMALL_X, SMALL_Y))

    def test_fit_lmgp(self, preset):
        model = build(TRAIN_X[:30], TRAIN_Y[:30])
        fit_lmgp(model)
        assert not model.training
        # The paper fixes its own priors and loss, and their optimum here has an error of 0.255.
        assert rmse(model, TARGET_X) < (0.26 if preset == "paper" else 0.25)
        assert_same_model(model, rebuild(model, TRAIN_X[:30], TRAIN_Y[:30]))


class TestCrossValidation:
    def test_batched_data_equals_loop(self):
        X, Y = TRAIN_X[:24].view(2, 12, 3), TRAIN_Y[:24].view(2, 12, 1)
        Y = Y * tensor([1.0, 50.0]).view(2, 1, 1)
        batched = fit(build(X, Y), maxiter=5)
        assert batched.batch_shape == (2,)
        assert batched.posterior(points(5, 1, 4)).mean.shape == (5, 2, 4, 1)
        mean, covariance = moments(batched, TEST_X, observation_noise=True)
        state = batched.state_dict()
        for i in range(2):
            single = build(X[i], Y[i])
            single.load_state_dict(
                {
                    name: state[name][i] if state[name].ndim > own.ndim else state[name]
                    for name, own in single.state_dict().items()
                }
            )
            expected = moments(single, TEST_X, observation_noise=True)
            close((mean[i], covariance[i]), expected)

    def test_batches_share_no_hyperparameters(self):
        """Otherwise every fold would be fitted to the points it holds out."""
        X, Y = TRAIN_X[:48].view(4, 12, 3), TRAIN_Y[:48].view(4, 12, 1)
        for name, parameter in build(X, Y).named_parameters():
            assert parameter.shape[:1] == (4,) or not parameter.requires_grad, name

    @pytest.mark.parametrize("with_yvar", [False, True])
    def test_batch_cross_validation(self, fitted, with_yvar):
        X = points(24, seed=11)
        Y, Yvar = truth(X), true_noise(X) if with_yvar else None
        result = batch_cross_validation(
            type(fitted),
            ExactMarginalLogLikelihood,
            gen_loo_cv_folds(X, Y, Yvar),
            fit_args={"optimizer_kwargs": {"options": {"maxiter": 25}}},
            observation_noise=True,
            model_init_kwargs={"source_feature": -1, **OPTIONS},
        )
        assert result.posterior.mean.shape == result.posterior.variance.shape
        assert result.posterior.mean.shape == (24, 1, 1)
        error = result.posterior.mean - result.observed_Y
        assert error.square().mean() < 0.3 * Y.var()

    @pytest.mark.parametrize("noisy", [False, True])
    def test_loo_cv_equals_dropping_a_row(self, sparse, noisy):
        """``loo_cv`` calls the likelihood without the inputs."""
        result = loo_cv(sparse, observation_noise=noisy).posterior
        for i in range(3):
            keep = torch.arange(len(SMALL_X)) != i
            reduced = rebuild(sparse, SMALL_X[keep], SMALL_Y[keep])
            expected = reduced.posterior(SMALL_X[[i]], observation_noise=noisy)
            close(result.mean[i], expected.mean)
            close(result.variance[i], expected.variance)
