"""Pathwise sampling and one-shot acquisition functions."""

import numpy as np
import pytest
import torch
from botorch.acquisition import qKnowledgeGradient, qMultiStepLookahead
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize, Standardize
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_kernel_feature_paths, draw_matheron_paths
from botorch.sampling.pathwise.features import gen_kernel_features
from numpy.testing import assert_allclose
from torch.testing import assert_close

from mfbo_uq import LMGP, InputError, fit_lmgp, optimize_over_sources
from tests.oracle import Oracle, example

both = pytest.mark.parametrize("preset", ["paper", "robust"])
BOUNDS = torch.tensor([[-2.0, 10, 0, 0], [3, 20, 2, 2]]).double()
CASES = {
    "plain": {},
    "known noise": {"train_Yvar": torch.linspace(0.01, 0.5, 21).double()[:, None]},
    "transforms": {"input_transform": Normalize(4), "outcome_transform": Standardize(1)},
}


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


@both
def test_features_reproduce_the_kernel(preset):
    model, X, y = example(preset)
    if preset == "robust":
        model.covar_module.log_detail.data.fill_(0.0)
    features = gen_kernel_features(model.covar_module, 4, 2**15)(X).detach()
    assert_allclose(features @ features.T, Oracle(model, y).kernel(X, X), atol=0.03)


@pytest.mark.parametrize("case", CASES)
@both
def test_paths_have_the_posteriors_moments(preset, case):
    model, X, _ = example(preset, **CASES[case])
    fit_lmgp(model, seed=0, num_starts=1, max_steps=5, finish_steps=0)
    X = torch.cat([X, model.train_inputs[0][:3]])
    samples, posterior = draw_matheron_paths(model, torch.Size([1024]))(X), model.posterior(X)
    z = (samples - posterior.mean[:, 0]) / posterior.variance[:, 0].sqrt()
    assert z.mean(dim=0).abs().max() < 0.2
    assert z.std(dim=0).log().abs().max() < 0.25


def test_prior_paths_are_in_each_sources_units():
    model, X, y = example("robust")
    oracle, source = Oracle(model, y), X[:, 3].long()
    samples = draw_kernel_feature_paths(model, torch.Size([512]))(X).detach()
    expected = oracle.scale[source] * np.sqrt(oracle.kernel(X, X).diagonal())
    assert_allclose(samples.std(dim=0), expected, rtol=0.15)


@both
def test_paths_of_lists_batches_and_fantasies(preset):
    model, X, y = example(preset)
    batched = LMGP(
        model.train_inputs[0].view(3, 7, 4), torch.tensor(y).view(3, 7, 1), preset=preset
    )
    told = model.condition_on_observations(X, model.posterior(X).mean.detach() + 5)
    size = torch.Size([64])
    first, second = draw_matheron_paths(ModelListGP(model, told), size)(X)
    assert (second - first).mean() > 3
    assert draw_matheron_paths(batched, size)(X).shape == (64, 3, 6)


@both
def test_thompson_sampling_finds_its_paths_peak(preset):
    model, X, _ = example(preset)
    acquisition = PathwiseThompsonSampling(model)
    run, value = optimize_over_sources(acquisition, BOUNDS, sources=[0], raw_samples=32, seed=0)
    assert run[0, 3] == 0
    assert value >= acquisition((X * torch.tensor([1, 1, 1, 0]))[:, None]).max()


def test_a_thompson_batch_draws_a_path_for_each_run():
    acquisition = PathwiseThompsonSampling(example("robust")[0])
    pool = example("robust")[1] * torch.tensor([1, 1, 1, 0])
    X, values = optimize_over_sources(acquisition, BOUNDS, q=2, candidates=pool)
    assert (acquisition(X[:, None]) - values).abs().gt(1e-6).tolist() == [True, False]


@both
def test_subset_output_is_a_copy(preset):
    model, X, _ = example(preset)
    for twin in (model.subset_output([0]), ModelListGP(model, model).subset_output([1])):
        assert_close(twin.posterior(X).mean, model.posterior(X).mean)
    assert model.subset_output([0]) is not model
    with pytest.raises(InputError, match="one output"):
        model.subset_output([1])


def knowledge_gradient():
    """The target is unknown on the right, and source 1, which is far larger, says nothing of it."""
    x = torch.tensor([0, 0.1, 0.2, 0.3, 0.4]).double()
    X = torch.cartesian_prod(x, torch.tensor([0.0, 1]).double())
    model = LMGP(X, X[:, :1].sin() + 100 * X[:, 1:], bounds=torch.tensor([[0.0, 0], [1, 1]]))
    model.covar_module.turn.data[1] = torch.pi / 2
    return qKnowledgeGradient(model, 4, sampler=SobolQMCNormalSampler(torch.Size([4]), seed=0))


ONE_SHOT = {"bounds": torch.tensor([[0.0, 0], [1, 1]]), "raw_samples": 32, "num_restarts": 2}


def test_the_knowledge_gradient_values_runs_for_the_target():
    acquisition, state = knowledge_gradient(), torch.get_rng_state()
    run, value = optimize_over_sources(acquisition, **ONE_SHOT, seed=0)
    assert torch.get_rng_state().equal(state)
    assert run[0, 0] > 0.5
    assert run[0, 1] == 0
    assert 0.3 < value < 2
    cheap, less = optimize_over_sources(acquisition, **ONE_SHOT, sources=[1], seed=0)
    assert cheap[0, 1] == 1
    assert less < value


def test_a_multi_step_lookahead_is_searched_too():
    acquisition = qMultiStepLookahead(knowledge_gradient().model, [1], [2])
    run, value = optimize_over_sources(acquisition, **ONE_SHOT, sources=[1], seed=0)
    assert run[0, 1] == 1
    assert value < 50  # The second step is at the target, not on the far larger source.


def test_one_shot_batches_keep_to_pools_and_constraints():
    acquisition = knowledge_gradient()
    pool = torch.tensor([[0.15, 0], [0.9, 0], [0.5, 1], [0, 0]]).double()  # The last was run.
    X, values = optimize_over_sources(acquisition, **ONE_SHOT, q=4, candidates=pool, seed=0)
    assert len(values) == 3
    assert X[0].equal(pool[1])
    assert X.unique(dim=0).equal(pool[:3].unique(dim=0))
    assert acquisition.X_pending is None
    at_most = [(torch.tensor([0]), torch.tensor([-1.0]), -0.6)]
    run, _ = optimize_over_sources(
        acquisition, **ONE_SHOT, sources=[0], inequality_constraints=at_most, seed=0
    )
    assert run[0, 0] <= 0.6 + 1e-9
