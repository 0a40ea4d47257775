"""The steps of BoTorch's multi-fidelity tutorials with `MultiSourceGP`, and the view they use."""

import pickle
from functools import partial

import pytest
import torch
from botorch.acquisition import (
    FixedFeatureAcquisitionFunction,
    IdentityMCObjective,
    InverseCostWeightedUtility,
    PosteriorMean,
    qKnowledgeGradient,
    qLowerBoundMaxValueEntropy,
    qMaxValueEntropy,
    qMultiFidelityKnowledgeGradient,
    qMultiFidelityLowerBoundMaxValueEntropy,
    qMultiFidelityMaxValueEntropy,
)
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.models.transforms import Log, Standardize
from botorch.optim import optimize_acqf
from botorch.optim.initializers import gen_one_shot_kg_initial_conditions
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from mfbo_uq import InputError, MultiSourceGP, optimize_over_sources
from tests.contract.helpers import (
    BOUNDS,
    NEW_X,
    NEW_Y,
    SEARCH,
    SMALL_X,
    SMALL_Y,
    TARGET_X,
    TEST_X,
    assert_batch_equals_loop,
    assert_gradient,
    assert_healthy,
    assert_valid_candidates,
    at_source,
    close,
    moments,
    noise_of,
    points,
    sampler,
    tensor,
    true_noise,
    truth,
)

TARGET = 2  # As in the tutorials, the highest fidelity is the truth.
project = partial(at_source, source=TARGET)
COST = InverseCostWeightedUtility(AffineFidelityCostModel({2: 2.0}, fixed_cost=1.0))
FEW = {"num_fantasies": 2, "num_mv_samples": 3, "num_y_samples": 16}
DESIGNS = project(TARGET_X[:12])


@pytest.fixture(scope="module")
def preset():
    """An ensemble has none, so each test here runs once."""


@pytest.fixture(scope="module")
def model():
    model = MultiSourceGP(SMALL_X, SMALL_Y, target_source=TARGET, outcome_transform=Standardize(1))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        assert not fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).training
    return model


@pytest.fixture(scope="module")
def unwarped():
    return MultiSourceGP(SMALL_X, SMALL_Y, train_Yvar=true_noise(SMALL_X)).fit(seed=0)


def test_the_knowledge_gradient_with_a_cost_model(model):
    mean = FixedFeatureAcquisitionFunction(PosteriorMean(model), 3, [2], [TARGET])
    _, best = optimize_acqf(mean, BOUNDS[:, :2], q=1, **SEARCH)
    view = model.gaussian()
    build = partial(
        qMultiFidelityKnowledgeGradient, view, 4, sampler(4), current_value=best, project=project
    )
    acquisition, X = build(cost_aware_utility=COST), points(3, 5)
    assert_batch_equals_loop(acquisition, X)
    assert_gradient(build(), X)
    free = partial(build, current_value=best - 10)
    close(free(cost_aware_utility=COST)(X), free()(X) / (1 + 2 * X[:, 0, 2]))
    inner = {"num_inner_restarts": 2, "raw_inner_samples": 8, "maxiter": 3}
    starts = gen_one_shot_kg_initial_conditions(acquisition, BOUNDS, 2, 2, 8, {2: 1.0}, inner)
    found, _ = optimize_acqf(
        acquisition, BOUNDS, 2, fixed_features={2: 1.0}, batch_initial_conditions=starts, **SEARCH
    )
    assert_valid_candidates(found, q=2)


@pytest.mark.parametrize(
    "kind", [qMultiFidelityMaxValueEntropy, qMultiFidelityLowerBoundMaxValueEntropy]
)
def test_entropy_search_over_the_sources(model, kind):
    build = partial(kind, candidate_set=DESIGNS, cost_aware_utility=COST, project=project, **FEW)
    with pytest.raises(InputError, match=r"model.gaussian\(\)"):
        build(model)
    acquisition = build(model.gaussian())
    assert_batch_equals_loop(acquisition, points(3, 1))
    found, values = optimize_over_sources(acquisition, BOUNDS, q=2, candidates=points(30), seed=0)
    assert_valid_candidates(found, q=2)
    assert values[0] > 0


@pytest.mark.parametrize("pending", [None, DESIGNS[:1]])
@pytest.mark.parametrize(
    "kind",
    [
        partial(qMaxValueEntropy, candidate_set=DESIGNS, **FEW),
        partial(qLowerBoundMaxValueEntropy, candidate_set=DESIGNS),
        partial(qKnowledgeGradient, num_fantasies=2),
    ],
)
def test_their_single_fidelity_forms(model, kind, pending):
    rows = 3 if kind.func is qKnowledgeGradient else 1
    assert_batch_equals_loop(kind(model.gaussian(), X_pending=pending), project(points(3, rows)))
    with pytest.raises(InputError, match=r"model.gaussian\(\)"):
        kind(model, X_pending=pending)


@pytest.mark.parametrize("kind", [qKnowledgeGradient, qMultiFidelityKnowledgeGradient])
def test_the_knowledge_gradient_of_an_objective_refuses_the_ensemble_too(model, kind):
    acquisition = kind(model, num_fantasies=2, objective=IdentityMCObjective())
    with pytest.raises(InputError, match=r"model.gaussian\(\)"):
        acquisition(project(points(3, 3)))


def test_thompson_sampling(model):
    choices = project(TARGET_X)
    chosen = MaxPosteriorSampling(model.gaussian(), replacement=False)(choices, num_samples=3)
    assert chosen.shape == (3, 3)
    assert truth(chosen).min() > truth(choices).median()
    for each in (model, model.gaussian()):
        with pytest.raises(InputError, match="MaxPosteriorSampling"):
            PathwiseThompsonSampling(each)(choices[:, None])


def test_what_needs_a_gaussian_names_the_view(model):
    assert not hasattr(model.posterior(TEST_X), "distribution")
    with pytest.raises(InputError, match=r"model.gaussian\(\)"):
        ModelListGP(model, model).posterior(TEST_X)
    assert ModelListGP(model.gaussian(), model.gaussian()).posterior(TEST_X).mean.shape == (6, 2)


class TestView:
    def test_it_has_the_mixtures_moments_under_a_warp(self):
        model = MultiSourceGP(SMALL_X, SMALL_Y.exp(), outcome_transform=Log()).fit(seed=0)
        mixture, view = model.posterior(TEST_X), model.gaussian().posterior(TEST_X)
        close((view.mean, view.variance), (mixture.mixture_mean, mixture.mixture_variance))

    def test_it_has_the_covariance_of_the_draws(self, unwarped):
        X = torch.cat([at_source(BOUNDS, source) for source in range(3)])
        draws = sampler(1024)(unwarped.posterior(X)).reshape(-1, len(X))
        sd = draws.std(dim=0)
        error = (moments(unwarped.gaussian(), X)[1] - draws.T.cov()) / sd.outer(sd)
        assert error.abs().max() < 0.03

    def test_noise_is_in_the_outcomes_units(self, unwarped):
        view = unwarped.gaussian()
        assert_close(noise_of(view, TEST_X), true_noise(TEST_X), rtol=1e-3, atol=0)
        close(noise_of(view, TEST_X, tensor([[0.3]])), torch.full_like(TEST_X[:, :1], 0.3))

    def test_conditioning_is_that_of_a_gaussian(self, model):
        view, noise = model.gaussian(), torch.full_like(NEW_Y, 0.01)
        mean, K = moments(view, torch.cat([NEW_X, TEST_X]))
        gain = torch.linalg.solve(K[:4, :4] + noise[:, 0].diag(), K[:4, 4:]).T
        expected = mean[4:] + gain @ (NEW_Y - mean[:4]), K[4:, 4:] - gain @ K[:4, 4:]
        given = view.condition_on_observations(NEW_X, NEW_Y, noise=noise)
        close(moments(given, TEST_X), expected)
        close(moments(pickle.loads(pickle.dumps(given)), TEST_X), expected)
        close(moments(view, TEST_X)[0], mean[4:])

    def test_nested_fantasies_at_repeated_rows(self, model):
        fantasy = model.gaussian().fantasize(SMALL_X[[0, 0]].expand(3, 2, 3), sampler(4))
        nested = fantasy.fantasize(points(4, 3, 1), sampler(2))
        assert nested.batch_shape == nested.posterior(TEST_X).mean.shape[:-2] == (2, 4, 3)
        assert_healthy(nested, SMALL_X[[0, 0, 1]])

    def test_single_precision(self):
        view = MultiSourceGP(SMALL_X.float(), SMALL_Y.float()).fit(seed=0).gaussian()
        fantasy = view.fantasize(NEW_X.float(), sampler(2))
        assert fantasy.posterior(TEST_X.float()).rsample().dtype == torch.float32
