import copy
import io
import pickle

import pytest
import torch
from botorch.optim.utils import sample_all_priors
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from tests.contract.helpers import (
    NEW_X,
    NEW_Y,
    SMALL_X,
    SMALL_Y,
    TEST_X,
    TRAIN_X,
    TRAIN_Y,
    assert_healthy,
    assert_same_model,
    build,
    close,
    fit,
    moments,
    noise_of,
    rebuild,
    true_noise,
)


class TestPersistence:
    def test_state_dict_round_trip(self, model):
        buffer = io.BytesIO()
        torch.save(model.state_dict(), buffer)
        buffer.seek(0)
        fresh = build(TRAIN_X, TRAIN_Y)
        fresh.posterior(TEST_X)  # Fills caches that loading has to discard.
        fresh.load_state_dict(torch.load(buffer, weights_only=True))
        assert_same_model(fresh, model)

    def test_state_dict_into_a_used_model_with_other_data(self, model):
        used = build(SMALL_X, SMALL_Y)
        used.posterior(TEST_X)
        used.load_state_dict(model.state_dict())
        assert_same_model(used, rebuild(model, SMALL_X, SMALL_Y))

    def test_state_dict_keeps_train_yvar_in_outcome_units(self, known_noise):
        X, Y = TRAIN_X[:9], 5 * TRAIN_Y[:9]
        other = rebuild(known_noise, X, Y, train_Yvar=2 * true_noise(X))
        close(noise_of(other, TEST_X), 2 * true_noise(TEST_X))

    @pytest.mark.parametrize(
        "clone",
        [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))],
        ids=["deepcopy", "pickle"],
    )
    def test_copy_after_use(self, either, clone):
        either.posterior(TEST_X.clone().requires_grad_()).mean.sum().backward()
        updated = either.condition_on_observations(NEW_X, NEW_Y)
        assert_same_model(clone(updated), updated)
        twin = clone(either)
        assert_same_model(twin, either)
        before = moments(either, TEST_X)
        sample_all_priors(twin.train())
        close(moments(either.train(), TEST_X), before)

    def test_to_dtype_after_use(self, either):
        expected = either.posterior(TEST_X, observation_noise=True)
        for dtype in (torch.float32, torch.float64):
            either.to(dtype)
            actual = either.posterior(TEST_X.to(dtype), observation_noise=True)
            assert actual.mean.dtype == actual.variance.dtype == dtype
            assert_close(actual.mean.double(), expected.mean, rtol=0, atol=0.02)
            assert either.train().train_inputs[0].dtype == dtype
            either.posterior(TEST_X.to(dtype))

    def test_single_precision_data(self):
        model = fit(build(SMALL_X.float(), SMALL_Y.float()), maxiter=5)
        assert model.posterior(TEST_X.float()).mean.dtype == torch.float32
        assert_healthy(model, TEST_X.float())


class TestDevices:
    """Device mistakes that can be found without a GPU."""

    def test_new_tensors_follow_the_data(self, either):
        """With ``meta`` as the default, a tensor made without ``device=`` fails."""

        def exercise(gp):
            mll = ExactMarginalLogLikelihood(gp.likelihood, gp).train()
            X = gp.train_inputs[0]
            score = mll(gp(X), gp.train_targets, gp.transform_inputs(X))
            gp.posterior(TEST_X)
            updated = gp.condition_on_observations(NEW_X, NEW_Y)
            return score, moments(updated, TEST_X, observation_noise=True)

        expected = exercise(copy.deepcopy(either))
        with torch.device("meta"):
            actual = exercise(either)
        close(actual, expected)

    def test_stored_tensors_follow_the_model(self, either):
        """A tensor kept as a plain attribute would be left behind by ``to``."""
        either.posterior(TEST_X)
        left_behind = [
            f"{prefix}.{name}"
            for prefix, module in either.to("meta").named_modules()
            for name, value in vars(module).items()
            if torch.is_tensor(value) and value.ndim > 0 and not value.is_meta
        ]
        assert not left_behind
