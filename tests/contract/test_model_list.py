import torch
from botorch.acquisition import (
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.multi_objective import logei
from botorch.acquisition.objective import (
    GenericMCObjective,
)
from botorch.optim import optimize_acqf
from torch.testing import assert_close

from tests.contract.helpers import (
    BOUNDS,
    NEW_X,
    NEW_Y,
    SEARCH,
    SMALL_X,
    TARGET_X,
    TEST_X,
    assert_gradient,
    assert_same_model,
    close,
    moments,
    points,
    sampler,
    tensor,
    to_target,
    truth,
)


class TestModelList:
    def test_posterior_stacks_the_members(self, pair):
        joint = pair.posterior(points(2, 3), observation_noise=True)
        for i, member in enumerate(pair.models):
            single = member.posterior(points(2, 3), observation_noise=True)
            close(joint.mean[..., [i]], single.mean)
            close(joint.variance[..., [i]], single.variance)
        assert_same_model(pair.subset_output([1]), pair.models[1])

    def test_conditioning_equals_conditioning_the_members(self, pair):
        """The list calls ``get_fantasy_model`` directly, with untransformed inputs."""
        pair.posterior(TEST_X)
        Y = torch.cat([NEW_Y, NEW_X[:, :1]], dim=-1)
        updated = pair.condition_on_observations([NEW_X, NEW_X], Y)
        for i, member in enumerate(pair.models):
            expected = member.condition_on_observations(NEW_X, Y[:, [i]])
            # ``Standardize`` makes the list add a batch dimension of size one.
            mean, covariance = moments(updated.models[i], TEST_X)
            close((mean.squeeze(0), covariance.squeeze(0)), moments(expected, TEST_X))

    def test_fantasize(self, pair):
        after = pair.fantasize(NEW_X, sampler(3)).posterior(NEW_X).variance
        assert after.shape == (3, 4, 2)
        assert (after < pair.posterior(NEW_X).variance).all()

    def test_qlognehvi(self, pair, monkeypatch):
        # Use the Python path: BoTorch would otherwise compile a C++ extension.
        monkeypatch.setattr(logei, "_load_attempted", True, raising=False)
        cached, plain = (
            logei.qLogNoisyExpectedHypervolumeImprovement(
                pair,
                ref_point=[0.0, -2.0],
                X_baseline=TARGET_X[:4],
                sampler=sampler(64),
                cache_root=cache_root,
            )
            for cache_root in (True, False)
        )
        X = tensor([[[1.5, 14.0, 0.0]], [[2.2, 14.5, 0.0]], [[-1.9, 19.9, 0.0]]])
        values = cached(X)
        assert values[:2].min() > values[2] + 3
        assert_close(values[:2], plain(X)[:2], rtol=0, atol=0.1)
        assert_gradient(cached, X[:2])

    def test_constraint_moves_the_candidate(self, pair):
        acquisition = qLogNoisyExpectedImprovement(
            pair,
            to_target(SMALL_X),
            sampler(32),
            objective=GenericMCObjective(lambda Y, X=None: Y[..., 0]),
            constraints=[lambda Y: Y[..., 1]],
        )
        candidate, _ = optimize_acqf(acquisition, BOUNDS, q=1, fixed_features={2: 0.0}, **SEARCH)
        assert candidate[0, 0] + 0.3 * truth(candidate) < 0.2  # 1.2 at the peak.
        assert truth(candidate) > 1.3
