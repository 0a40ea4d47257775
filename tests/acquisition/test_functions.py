import math

import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf_discrete, optimize_acqf_mixed
from numpy.testing import assert_allclose
from scipy.stats import norm
from torch.testing import assert_close

from mfbo_uq import LMGP, CompositeAcquisition, InputError, ValueOfInformation, fit_lmgp
from tests.oracle import Oracle, example

COSTS = np.array([10.0, 1.0, 2.0])
BOUNDS = torch.tensor([[-2.0, 10, 0, 0], [3, 20, 2, 2]]).double()
presets = pytest.mark.parametrize("preset", ["paper", "robust"])
kinds = pytest.mark.parametrize("kind", [CompositeAcquisition, ValueOfInformation])


@presets
def test_both_branches_of_the_composite_rule_match_the_oracle(preset):
    model, X, y = example(preset)
    oracle, source = Oracle(model, y), X[:, 3].long().numpy()
    mean, variance = oracle.posterior(X)[0], oracle.paper_variance(X)
    best = np.array([oracle.y[oracle.source == s].max() for s in range(3)])[source]
    explore = np.sqrt(variance) * norm.pdf((best - mean) / np.sqrt(variance))
    acquisition = CompositeAcquisition(model, COSTS)
    assert_allclose(acquisition.moments(X)[1].detach(), variance, atol=1e-8, rtol=0)
    expected = np.where(source == 0, mean - best, explore) / COSTS[source]
    assert_allclose(acquisition(X[:, None]).detach(), expected, atol=1e-8, rtol=0)
    assert_allclose(
        acquisition.climbable(X).detach()[source > 0], np.log(expected[source > 0]), rtol=1e-8
    )


def test_composite_slope_survives_far_from_the_incumbent():
    X = torch.cartesian_prod(torch.linspace(0, 1, 15), torch.tensor([0.0, 1.0])).double()
    model = LMGP(X, X[:, :1], preset="paper")
    fit_lmgp(model, seed=0)
    acquisition, far = (
        CompositeAcquisition(model, [10, 1]),
        torch.tensor([[0.1, 1.0]]).double().requires_grad_(),
    )
    assert acquisition.climbable(far) < -1000  # The plain value underflows.
    assert torch.autograd.grad(acquisition(far[None]), far)[0][0, 0] > 0
    assert torch.autograd.grad(acquisition.climbable(far), far)[0][0, 0] > 1


@presets
def test_value_of_information_matches_the_oracle(preset):
    model, X, y = example(preset)
    oracle = Oracle(model, y)
    designs = np.c_[oracle.X[:, :3], np.zeros(len(y))]
    means = oracle.posterior(designs)[0]
    leader, incumbent = means.argmax(), np.where(oracle.source == 0, means, -np.inf).argmax()
    expected = []
    for run in X.numpy():
        source = int(run[3])
        mean, covariance = oracle.posterior(
            [[*run[:3], 0], designs[leader if source else incumbent], run]
        )
        difference = np.array([1, -1, 0])
        variance = difference @ covariance @ difference
        share = (
            (difference @ covariance[:, 2]) ** 2
            / variance
            / (covariance[2, 2] + oracle.noise[source])
        )
        gap = mean[0] - means[leader] + (source == 0) * 0.1 * (means[leader] - means[incumbent])
        sd = 0.8 * np.sqrt(variance * share)
        worth = (gap * norm.cdf(gap / sd) + sd * norm.pdf(gap / sd)) * (
            np.sqrt(share) if source else 1
        )
        expected.append(worth / COSTS[source])
    found = ValueOfInformation(model, COSTS)(X[:, None]).detach()
    assert found.isfinite().all()
    assert_allclose(found.exp(), expected, rtol=1e-6, atol=1e-16)  # Hopeless runs are softened.


@kinds
def test_a_batch_is_worth_the_sum_of_its_runs_each_given_the_last(kind):
    model, X, _ = example("robust")
    batches = X.view(2, 3, 4)
    for batch, value in zip(batches, kind(model, COSTS)(batches), strict=True):
        parts = torch.cat(
            [kind(model, COSTS, X_pending=batch[:i])(batch[i, None]) for i in range(3)]
        )
        assert_close(value, parts.logsumexp(0) if kind is ValueOfInformation else parts.sum())


def test_a_pending_run_is_not_worth_repeating():
    model, X, _ = example("robust")
    acquisition = ValueOfInformation(model, COSTS)
    run = X[acquisition(X[:, None]).argmax(), None]
    before = acquisition(run)
    acquisition.set_X_pending(run)
    assert acquisition(run) < before - 2
    acquisition.set_X_pending(None)
    assert_close(acquisition(run), before)


@kinds
def test_gradients_are_right(kind):
    model, X, _ = example("robust")
    acquisition = kind(model, COSTS, X_pending=X[3:5])
    assert torch.autograd.gradcheck(
        lambda x: acquisition(torch.cat([x, X[:3, 2:]], dim=1)[:, None]),
        X[:3, :2].clone().requires_grad_(),
        atol=1e-4,
    )


@kinds
def test_botorchs_optimisers_accept_it(kind):
    model, X, _ = example("robust", categorical=False)
    acquisition = kind(model, dict(enumerate(COSTS)))
    chosen, _ = optimize_acqf_discrete(acquisition, q=2, choices=X)
    assert_close(chosen[0], X[acquisition(X[:, None]).argmax()])
    sources = [{3: float(s)} for s in range(3)]
    _, value = optimize_acqf_mixed(
        acquisition, BOUNDS, 1, 2, sources, raw_samples=32, options={"maxiter": 15, "seed": 0}
    )
    assert value >= acquisition(X[:, None]).max()
    batch, _ = optimize_acqf_mixed(
        acquisition, BOUNDS, 2, 2, sources, 16, {"maxiter": 3, "seed": 0}
    )
    assert not batch[0].equal(batch[1])


def test_a_constraint_scales_the_value_by_its_probability_at_the_target():
    (model, X, _), (other, _, _) = example("robust"), example("robust", seed=1)
    posterior = other.posterior(X * torch.tensor([1, 1, 1, 0]))
    mean, sd = posterior.mean.detach()[:, 0], posterior.variance.detach()[:, 0].sqrt()
    for lower, upper in [(-math.inf, 2.0), (1.5, math.inf), (1.0, 2.5)]:
        limited = ValueOfInformation(model, COSTS, constraints=[(other, lower, upper)])
        expected = norm.cdf(upper, mean, sd) - norm.cdf(lower, mean, sd)
        assert_allclose(limited._log_feasible(X).detach().exp(), expected, atol=1e-9)


@kinds
@pytest.mark.parametrize("costs", [[1, 2], [1, 0, 1], [1, math.nan, 1], {0: 1, 1: 1, 5: 1}])
def test_bad_costs_are_refused(kind, costs):
    with pytest.raises(InputError, match="cost"):
        kind(example("paper")[0], costs)
