"""The default model against the dense oracle."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from mfbo_uq.beliefs.averaged import Averaged
from mfbo_uq.beliefs.belief import FREEDOM, Z95, Forecast
from mfbo_uq.beliefs.fitting import FLOOR, Data, Fit, fit_source
from mfbo_uq.beliefs.process import PENDING_NOISE
from mfbo_uq.beliefs.relations import Relations
from mfbo_uq.beliefs.space import Described, Pair
from mfbo_uq.beliefs.terms import Kernel
from mfbo_uq.beliefs.warps import Warps
from mfbo_uq.beliefs.weighing import Evidence
from tests.beliefs import oracle

kinds = pytest.mark.parametrize("kind", [{}, {"pool": True}, {"knob": True}])


def problem(kind, n=12):
    space = oracle.space(**kind)
    X = oracle.designs(n, 0, knob=space.knobs)
    kernel = Kernel(space, knobs=bool(space.knobs))
    return kernel, X, Data(space.rows(torch.tensor(X)), torch.tensor(np.exp(oracle.outcome(X))))


def somewhere(fit):
    return fit.centre + 0.4 * np.random.default_rng(1).standard_normal(len(fit.centre))


@kinds
def test_the_kernel_and_its_diagonal(kind):
    kernel, X, data = problem(kind)
    values = np.exp(somewhere(Fit(kernel, data))[:-1])
    expected, rows = oracle.kernel(X, X, values, **kind), data.rows
    K = kernel(Pair(kernel.space, rows, rows.take(slice(5))), torch.tensor(values))[0]
    diagonal = kernel(Pair(kernel.space, rows, rows, diagonal=True), torch.tensor(values))[0]
    assert_allclose(K, expected[:, :5], atol=1e-10)
    assert_allclose(diagonal[:, 0], expected.diagonal(), atol=1e-10)


@kinds
def test_the_evidence_is_a_mixture_of_student_processes_over_the_warps(kind):
    kernel, X, data = problem(kind)
    found, expected = [], []
    for theta in (Fit(kernel, data).centre, somewhere(Fit(kernel, data))):
        fit = Fit(kernel, data)
        found.append(-fit.loss(theta)[0])
        K = oracle.kernel(X, X, np.exp(theta[:-1]), **kind)
        K += (np.exp(theta[-1]) + FLOOR) * np.eye(len(X))
        each = stats.multivariate_t(shape=K, df=2).logpdf(fit.warps.forward(data.y))
        each += fit.warps.log_slope(data.y).sum(dim=1).numpy() + fit.log_prior.numpy()
        expected.append(
            special.logsumexp(each) + stats.norm(fit.centre, fit.width).logpdf(theta).sum()
        )
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=1e-6)


@kinds
@pytest.mark.parametrize("noise", [None, 0.1])
def test_the_gradient(kind, noise):
    kernel, _, data = problem(kind)
    fit = Fit(kernel, data._replace(noise=noise))
    expected = optimize.approx_fprime(somewhere(fit), lambda theta: fit.loss(theta)[0], 1e-6)
    assert_allclose(fit.loss(somewhere(fit))[1], expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("kind", [{}, {"knob": True}])
def test_a_sources_posterior_before_and_after_pending_runs(kind):
    kernel, X, data = problem(kind)
    process = fit_source(kernel, data._replace(plain=True), {}).process
    at = oracle.designs(6, 1, knob=kernel.space.knobs)
    mean, K = oracle.cheap_posterior(process, X, data.y.numpy(), at, **kind)
    rows = kernel.space.rows(torch.tensor(at))
    later = oracle.conditioned(
        mean, K, [0, 1], mean[:2], min(process.noise, PENDING_NOISE * process.size)
    )
    for ours, (m, V) in ((process, (mean, K)), (process.given(rows.take(slice(2))), later)):
        points = ours.at(rows)
        assert_allclose(points.mean, m, atol=1e-6)
        assert_allclose(points.variance, V.diagonal(), atol=1e-6)
        assert_allclose(ours.covariance(points, points), V, atol=1e-6)


@pytest.fixture(scope="module")
def case():
    """A belief, and for each member the oracle's joint prior of 7 target runs and 4 new designs."""
    space, cheap, dense = oracle.space(), {}, []
    kernel, at = Kernel(space, knobs=False), oracle.designs(11, 5)
    for source, sign in ((1, 1), (2, -3)):
        X = oracle.designs(10, source, source=source)
        y = sign * oracle.outcome(X) + 0.1 * source * X[:, 0]
        data = Data(space.rows(torch.tensor(X)), torch.tensor(y), plain=True)
        cheap[source] = fit_source(kernel, data, {}).process
        dense.append(oracle.cheap_posterior(cheap[source], X, y, at))
    data = Data(space.rows(torch.tensor(at[:7])), torch.tensor(oracle.outcome(at[:7])))
    belief = Averaged(space, cheap, fit_source(kernel, data, {}).process, data, 0, members=4)
    members = [Relations(*(part[m].numpy() for part in belief.relations)) for m in range(4)]
    t = belief.units.forward(data.y).numpy()
    priors = [oracle.joint_prior(member, dense, at) for member in members]
    return (
        belief,
        torch.tensor(at[7:]),
        [(*p, t[m], members[m].noise) for m, p in enumerate(priors)],
    )


def test_the_targets_posterior_and_what_a_cheap_run_would_reveal(case):
    belief, new, priors = case
    forecast, reveals = belief.at(new)
    here = np.arange(7, 11)
    for m, (mean, K, t, noise) in enumerate(priors):
        mean, K = oracle.conditioned(mean, K, np.arange(7), t, noise)
        assert_allclose(forecast.mean[m], mean[here], atol=1e-5)
        assert_allclose(forecast.variance[m], K[here, here], atol=1e-5)
        for source in (1, 2):
            run = here + 11 * source
            expected = K[here, run] ** 2 / (K[run, run] + belief.cheap[source].noise)
            assert_allclose(reveals(new, source)[m], expected, atol=1e-5)


def test_a_pending_target_run_narrows_the_forecast_and_keeps_its_mean(case):
    belief, new, priors = case
    forecast = belief.given(new[:1]).at(new)[0]
    assert_allclose(forecast.mean, belief.at(new)[0].mean, atol=1e-6)
    for m, (mean, K, t, noise) in enumerate(priors):
        K = oracle.conditioned(mean, K, np.arange(8), np.r_[t, 0], np.r_[noise.repeat(7), 0])[1]
        assert_allclose(forecast.variance[m], K.diagonal()[7:11], atol=1e-4)


def test_leaving_one_out(case):
    belief, _, priors = case
    forecast = belief.held_out()[1]
    for m, (mean, K, t, noise) in enumerate(priors):
        mean, K = oracle.conditioned(mean, K, np.arange(1, 7), t[1:], noise)
        found = forecast.mean[m, 0], forecast.variance[m, 0]
        assert_allclose(found, [mean[0], K[0, 0] + noise[0]], atol=1e-5)


def test_a_hypothesis_is_weighed_by_the_density_of_the_targets_results(case):
    belief, _, priors = case
    evidence = Evidence(belief.kernel, [*belief.cheap.values()], belief.data)
    same_units = torch.tensor([[1.0, 0]]).double().repeat(4, 1)
    density = evidence(belief.relations._replace(same_units=same_units))[0].logsumexp(dim=1)
    warp, y = belief.cheap[1].warp, belief.data.y
    for m, (mean, K, _, noise) in enumerate(priors):
        normal = stats.multivariate_normal(mean[:7], K[:7, :7] + noise * np.eye(7))
        expected = normal.logpdf(warp.forward(y)[0]) + warp.log_slope(y).sum()
        expected += 3.5 * np.log(2 * np.pi)  # The package leaves out this constant.
        assert float(density[m]) == pytest.approx(float(expected), rel=1e-5)


def test_the_interval_is_the_mixtures_and_the_draws_have_students_tails(case):
    belief, new, _ = case
    forecast, drawn = belief.at(new)[0], belief.sample(new, 40_000, np.random.default_rng(0))
    for z, share in ((-Z95, 0.025), (Z95, 0.975)):
        end = forecast.quantile(z)
        each = (forecast.units.forward(end) - forecast.mean) / forecast.variance.sqrt()
        assert_allclose(stats.t(2 + len(belief.data.y)).cdf(each).mean(axis=0), share, atol=3e-4)
        expected = stats.t(FREEDOM).cdf(each).mean(axis=0)
        assert_allclose((drawn < end).double().mean(dim=0), expected, atol=0.005)


def test_bits_are_compared_by_tanimotos_distance():
    bits = np.random.default_rng(0).random((9, 40)) < 0.3
    expected = 1 - (bits[:, None] & bits).sum(axis=-1) / (bits[:, None] | bits).sum(axis=-1)
    every = torch.arange(9)
    gaps = Described(torch.tensor(bits.astype(np.uint8))).gaps(every, every)
    assert_allclose(gaps, expected / expected.mean(), atol=1e-12)


@pytest.mark.parametrize("freedom", [4, 10, 1e12])
def test_a_forecasts_quantiles_are_students(freedom):
    plain = Warps(*torch.tensor([0.0, 1, 1, 1, 0, 1]).double().view(6, 1, 1))
    means, sds = np.array([0.0, 1.0]), np.array([1.0, 2.0])
    moments = (torch.tensor(part)[:, None] for part in (means, sds**2))
    forecast = Forecast(*moments, plain, freedom)
    for z in (-1.96, 1.0):
        below = stats.t.cdf(float(forecast.quantile(z)), freedom, means, sds).mean()
        assert below == pytest.approx(stats.norm.cdf(z), abs=0.002)
