"""The cheap sources and the members against dense NumPy."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import norm

from mfbo_uq.models.multi_source.process import OPEN
from mfbo_uq.models.predictive import PENDING_NOISE
from tests import cokriging
from tests.cokriging import EXAMPLES, example

examples = pytest.mark.parametrize("name", EXAMPLES)


def queries(name, each=3):
    model, oracle = example(name)
    return cokriging.runs(oracle.kind, list(range(model.num_sources)) * each, seed=5)


def assert_same_moments(found, expected):
    """To a thousandth of an sd."""
    (mean, K), sd = expected, np.sqrt(expected[1].diagonal().clip(0)) + 1e-4
    assert_allclose((np.asarray(found[0]) - mean) / sd, 0, atol=1e-3)
    assert_allclose((np.asarray(found[1]) - K) / np.outer(sd, sd), 0, atol=1e-3)


def moments(model, X, **options):
    normal = model.posterior(torch.tensor(X), **options).normal
    return list(zip(normal.mean, normal.covariance_matrix, strict=True))


def test_the_examples_have_every_kind_of_member():
    shared, own = (example(name)[1] for name in ("shared units", "three sources"))
    relations = shared.own.members.relations
    assert (relations.units < 3).any()
    assert own.own.members.relations.gates.step.any()
    assert all(p.any() for p in (*relations.gates[:2], relations.gates.bias == -OPEN))
    assert own.cheap[2].fitted.reach > 0
    assert all(example(n)[1].cheap[2].source.parents for n in ("pool", "screen", "unseen source"))
    assert example("screen")[1].own.prior.tails is not None


@pytest.mark.parametrize("name", ["three sources", "pool"])
def test_a_cheap_source_is_standardised_over_the_space(name):
    _, oracle = example(name)
    X = cokriging.runs(oracle.kind, list(range(10)) * 40, seed=5)
    for mean, K in (cheap.moments(X) for cheap in oracle.cheap.values()):
        assert (mean.mean(), mean.var() + K.diagonal().mean()) == pytest.approx((0, 1), abs=0.25)


def test_in_a_pool_a_cheap_result_is_the_candidates_value():
    model, _ = example("pool")
    told = (model.train_X[:, -1] > 0) & ~model.outliers
    posterior = model.posterior(model.train_X[told])
    assert_allclose(posterior.mixture_mean, model.train_Y[told], atol=1e-8)
    assert posterior.mixture_variance.max() < 1e-10


@examples
def test_each_members_posterior_across_sources(name):
    (model, oracle), X = example(name), queries(name)
    for m, found in [*enumerate(moments(model, X))][::2]:
        assert_same_moments(found, oracle.posterior(m, X))


@examples
def test_the_search_sees_the_same_marginals(name):
    (model, oracle), X = example(name), queries(name)
    for source in range(model.num_sources):
        runs = X[X[:, -1] == source]
        found = model.predictive(4).marginals(torch.tensor(runs), source)
        for m in range(4):
            mean, K = oracle.posterior(m, runs)
            assert_allclose(found.mean[m], mean, atol=1e-6)
            assert_allclose(found.variance[m], K.diagonal(), rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("name", ["shared units", "target alone", "knob", "pool"])
def test_the_gradient_in_the_design(name):
    (model, oracle), X = example(name), queries(name, each=1)
    rng = np.random.default_rng(0)
    a, B = rng.normal(size=len(X)), rng.normal(size=(len(X), len(X)))
    if oracle.kind == "knob":  # One run at the target, and one with the knob turned down.
        X[1, 3] = 6.0
    free = np.zeros_like(X, dtype=bool)
    free[:, :2], free[1:, 3] = True, oracle.kind == "knob"
    for m in range(0, model.members, 32):

        def expected(values, m=m):
            moved = X.copy()
            moved[free] = values
            mean, K = oracle.posterior(m, moved)
            return a @ mean + (B * K).sum()

        leaf = torch.tensor(X, requires_grad=True)
        normal = model.posterior(leaf).normal
        total = (
            torch.tensor(a) @ normal.mean[m] + (torch.tensor(B) * normal.covariance_matrix[m]).sum()
        )
        (found,) = torch.autograd.grad(total, leaf)
        assert_allclose(
            found[free], cokriging.slopes(expected, X[free], 1e-4), rtol=1e-3, atol=1e-5
        )
        assert not found[:, [2, -1]].any()


@pytest.mark.parametrize("name", ["shared units", "known noise", "no target rows"])
def test_further_results_condition_each_member(name):
    (model, oracle), X = example(name), queries(name)
    new = cokriging.runs("box", [0, 1, 0], seed=6)
    y, known = cokriging.outcome(new) + 0.1, np.array([0.02, 0.01, 0.03])
    updated = model.condition_on_observations(
        torch.tensor(new), torch.tensor(y)[:, None], noise=torch.tensor(known)[:, None]
    )
    for m, found in enumerate(moments(updated, X)):
        warps = [oracle.warp(m, source) for source in new[:, -1]]
        t, slope = np.array([(w(v), w.slope(v)) for w, v in zip(warps, y, strict=True)]).T
        joint = oracle.posterior(m, np.vstack([new, X]))
        assert_same_moments(found, cokriging.conditioned(*joint, t, known * slope**2))


def test_pending_target_runs_come_out_as_drawn():
    (model, oracle), X = example("three sources"), cokriging.runs("box", [0] * 6, seed=5)
    z, ensemble = np.random.default_rng(0).normal(size=(4, 2)), model.predictive(4)
    found = ensemble.expecting(torch.tensor(X[:2]), torch.tensor(z)).marginals(torch.tensor(X[2:]))
    for m in range(4):
        mean, K = oracle.posterior(m, X)
        noise = np.full(2, np.clip(ensemble.noise(0)[m].item(), *PENDING_NOISE))
        t = mean[:2] + np.linalg.cholesky(K[:2, :2] + np.diag(noise)) @ z[m]
        mean, K = cokriging.conditioned(mean, K, t, noise)
        assert_allclose(found.mean[m], mean, atol=1e-6)
        assert_allclose(found.variance[m], K.diagonal(), rtol=1e-3)


def test_a_pending_cheap_run_comes_out_as_expected():
    (model, _), X = example("three sources"), cokriging.runs("box", [2], seed=5)
    ensemble, run = model.predictive(4), torch.tensor(X)
    before, after = (
        e.marginals(run, 2) for e in (ensemble, ensemble.expecting(run, 0 * run[:, :1]))
    )
    assert_allclose(after.mean, before.mean, atol=1e-6)
    assert (after.variance < 0.1 * before.variance).all()


@pytest.mark.parametrize("name", ["three sources", "knob"])
def test_a_runs_noise_is_its_sources(name):
    (model, oracle), X = example(name), queries(name)
    pairs = zip(moments(model, X), moments(model, X, observation_noise=True), strict=True)
    for m, ((_, latent), (_, noisy)) in enumerate(pairs):
        expected = oracle.target(m).noise(X, np.full(len(X), np.nan))
        for source, cheap in oracle.cheap.items():
            expected = np.where(X[:, -1] == source, cheap.noise(X), expected)
        assert_allclose(noisy - latent, np.diag(expected), rtol=1e-3, atol=1e-7)


def test_trust_is_the_share_of_members_whose_gate_is_open():
    (model, oracle), X = example("shared units"), cokriging.runs("box", [0] * 9, seed=5)
    c = np.array([oracle.cheap[source].moments(X)[0] for source in (1, 2, 3)])
    each = [oracle.target(m) for m in range(model.members)]
    gates = [s.gates(X, c) * (s.p.discrepancy < s.p.unexplained) for s in each]
    found = model.predictive().trust(torch.tensor(X), 3)
    assert_allclose(found, np.mean(gates, axis=0)[2], atol=1e-6)


def test_moments_and_draws_are_in_the_outcomes_units():
    (model, oracle), X = example("three sources"), queries("three sources", each=1)
    posterior, z = model.posterior(torch.tensor(X)), norm.ppf((np.arange(4000) + 0.5) / 4000)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        draws = posterior.rsample(torch.Size([2000]))[..., 0].numpy()
    for m in range(0, model.members, 8):
        mean, K = oracle.posterior(m, X)
        for i, source in enumerate(X[:, -1]):
            y = oracle.warp(m, source).inverse(mean[i] + np.sqrt(K[i, i]) * z)
            assert posterior.mean[m, i].item() == pytest.approx(y.mean(), abs=0.01 * y.std())
            assert posterior.variance[m, i].item() == pytest.approx(y.var(), rel=0.03)
            assert (draws[:, m, i] < y[3000]).mean() == pytest.approx(0.75, abs=0.04)


def test_a_quantile_is_that_of_the_mixture():
    (model, oracle), X = example("shared units"), cokriging.runs("box", [0] * 4, seed=5)
    marginals = model.predictive().marginals(torch.tensor(X))
    each = [(oracle.warp(m), *oracle.posterior(m, X)) for m in range(model.members)]
    for z in (-1.96, 0.0, 1.0):
        y = marginals.quantile(z).numpy()
        below = [norm.cdf(warp(y), mean, np.sqrt(K.diagonal())) for warp, mean, K in each]
        assert_allclose(np.mean(below, axis=0), norm.cdf(z), atol=1e-4)


def test_leaving_a_target_row_out():
    model, oracle = example("known noise")
    y, found = model.predictive(4).held_out()
    told = oracle.results
    assert_allclose(y, told.y)
    for m, i in np.ndindex(4, len(y)):
        order, source, warp = np.roll(np.arange(len(y)), -i - 1), oracle.target(m), oracle.warp(m)
        (mean, K), t = source.prior(told.X), warp(told.y)[order]
        noise = source.noise(told.X, told.known * warp.slope(told.y) ** 2)[order]
        mean, K = cokriging.conditioned(mean[order], K[np.ix_(order, order)], t[:-1], noise[:-1])
        assert_same_moments((found.mean[m, [i]], found.variance[m, [i]]), (mean, K + noise[-1]))


@examples
def test_no_covariance_has_a_negative_eigenvalue(name):
    model, _ = example(name)
    X = np.vstack([queries(name), queries(name)[:2], model.train_X[:3]])
    assert all(torch.linalg.eigvalsh(K)[0] > -1e-11 for _, K in moments(model, X))
