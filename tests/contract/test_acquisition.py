from functools import partial

import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorMean,
    qKnowledgeGradient,
    qLogNoisyExpectedImprovement,
    qMultiFidelityKnowledgeGradient,
)
from botorch.acquisition.cached_cholesky import supports_cache_root
from botorch.acquisition.max_value_entropy_search import (
    qMultiFidelityLowerBoundMaxValueEntropy,
)
from botorch.generation import MaxPosteriorSampling
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from torch.testing import assert_close

from tests.contract.helpers import (
    BOUNDS,
    COST,
    PEAK,
    SEARCH,
    SMALL_X,
    SOURCES,
    TARGET_X,
    assert_batch_equals_loop,
    assert_gradient,
    assert_valid_candidates,
    at_source,
    close,
    cost_utility,
    points,
    sampler,
    tensor,
    to_target,
    truth,
)


class TestAcquisition:
    def test_log_ei_matches_the_closed_form(self, sparse):
        X = TARGET_X[:8].unsqueeze(1)
        posterior = sparse.posterior(X)
        best = posterior.mean.min().item()
        sd = posterior.variance.sqrt().flatten()
        z = (posterior.mean.flatten() - best) / sd
        normal = torch.distributions.Normal(0.0, 1.0)
        acquisition = LogExpectedImprovement(sparse, best_f=tensor(best))
        close(acquisition(X).exp(), sd * (z * normal.cdf(z) + normal.log_prob(z).exp()))
        assert_gradient(acquisition, X)

    def test_cached_root_does_not_change_qlognei(self, either):
        assert supports_cache_root(either)
        X = PEAK + 0.2 * at_source(torch.randn(4, 2, 3, dtype=torch.float64), 0)
        cached, plain = (
            qLogNoisyExpectedImprovement(
                either,
                to_target(SMALL_X[:6]),
                sampler(1024),
                X_pending=TARGET_X[:1],
                prune_baseline=False,
                cache_root=cache_root,
            )
            for cache_root in (True, False)
        )
        assert_close(cached(X), plain(X), rtol=0, atol=0.1)
        assert_batch_equals_loop(cached, X)
        assert_gradient(cached, X)

    def test_pending_point_is_not_worth_repeating(self, sparse):
        nei = partial(qLogNoisyExpectedImprovement, sparse, to_target(SMALL_X[:6]), sampler(1024))
        assert nei(X_pending=PEAK)(PEAK[None]) < nei()(PEAK[None]) - 3

    def test_knowledge_gradient(self, either):
        acquisition = qKnowledgeGradient(either, num_fantasies=4, sampler=sampler(4))
        X = torch.cat([points(3, 2), points(3, 4, source=0, seed=2)], dim=1)
        assert_batch_equals_loop(acquisition, X)
        assert_gradient(acquisition, X)

    def test_multi_fidelity_knowledge_gradient(self, sparse):
        kg = partial(
            qMultiFidelityKnowledgeGradient,
            sparse,
            num_fantasies=4,
            sampler=sampler(4),
            project=to_target,
            current_value=tensor(-5.0),
        )
        weighted = kg(cost_aware_utility=cost_utility())
        X = points(3, 5)
        close(weighted(X), kg()(X) / COST[X[:, 0, 2].long()])
        assert_gradient(weighted, X)
        choices = [{2: float(source)} for source in SOURCES]
        candidate, _ = optimize_acqf_mixed(
            weighted,
            BOUNDS,
            q=1,
            fixed_features_list=choices,
            num_restarts=2,
            raw_samples=8,
            options={"maxiter": 3, "num_inner_restarts": 2, "raw_inner_samples": 8},
        )
        assert_valid_candidates(candidate, q=1)
        assert candidate[0, 2] == COST.argmin()

    def test_multi_fidelity_max_value_entropy(self, sparse):
        acquisition = qMultiFidelityLowerBoundMaxValueEntropy(
            sparse, TARGET_X, project=to_target, cost_aware_utility=cost_utility()
        )
        X = torch.stack([at_source(PEAK, source) for source in SOURCES])
        assert (acquisition(X) > 0).all()
        assert_batch_equals_loop(acquisition, X)
        assert_gradient(acquisition, X)

    def test_max_value_entropy_candidates_stay_in_the_domain(self, sparse):
        """BoTorch adds ``model.train_inputs`` to them without untransforming."""
        candidates = qMultiFidelityLowerBoundMaxValueEntropy(
            sparse, TARGET_X, project=to_target, cost_aware_utility=cost_utility()
        ).candidate_set
        assert_valid_candidates(candidates, q=len(candidates))

    def test_max_posterior_sampling(self, model):
        chosen = MaxPosteriorSampling(model, replacement=False)(TARGET_X, num_samples=3)
        assert len(chosen.unique(dim=0)) == 3
        assert truth(chosen).min() > truth(TARGET_X).quantile(0.75)


class TestOptimizers:
    def test_optimize_acqf_finds_the_peak(self, model):
        candidate, _ = optimize_acqf(
            PosteriorMean(model), BOUNDS, q=1, fixed_features={2: 0.0}, **SEARCH
        )
        assert_valid_candidates(candidate, q=1)
        assert truth(candidate) > 1.95

    def test_optimize_acqf_mixed_picks_the_best_source(self, model):
        choices = [{2: float(source)} for source in SOURCES]
        candidate, _ = optimize_acqf_mixed(
            PosteriorMean(model), BOUNDS, q=1, fixed_features_list=choices, **SEARCH
        )
        assert candidate[0, 2] == 1
        assert truth(candidate) > 2.15

    def test_sequential_batch(self, sparse):
        acquisition = qLogNoisyExpectedImprovement(sparse, to_target(SMALL_X), sampler(32))
        candidates, _ = optimize_acqf(
            acquisition, BOUNDS, q=2, fixed_features={2: 0.0}, sequential=True, **SEARCH
        )
        assert_valid_candidates(candidates, q=2)
        assert (candidates[0] - candidates[1]).norm() > 1e-3

    def test_optimize_acqf_discrete_equals_enumeration(self, sparse):
        acquisition = LogExpectedImprovement(sparse, best_f=1.8)
        choices = points(40)
        values = acquisition(choices.unsqueeze(1))
        candidate, value = optimize_acqf_discrete(
            acquisition, q=1, choices=choices, max_batch_size=16
        )
        close(candidate[0], choices[values.argmax()])
        close(value, values.max())
