"""One source's fit: its loss against Student's density, its warps, and results that are bounds."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, multivariate_t, norm

from mfbo_uq import constants
from mfbo_uq.kernels.source import SourceKernel
from mfbo_uq.models.multi_source.censoring import stand_ins
from mfbo_uq.models.multi_source.data import Results
from mfbo_uq.models.multi_source.mode import Mode, Parents
from mfbo_uq.models.warps import warps_for
from tests import cokriging
from tests.cokriging import Warp

N = 18


class Case:
    """A source's `Mode`, and minus its log posterior density by the formula."""

    def __init__(self, kind, parents=0, *, shared=False, known=False, shape=np.exp, n=N):
        self.kind, self.shared, rng = kind, shared, np.random.default_rng(0)
        self.X, y = cokriging.data(kind, [n])
        self.y = shape(y)
        self.known = np.resize([0.02 * known, 0.0], n)
        raw = np.array([self.y + 0.1 * rng.normal(size=n), rng.normal(size=n)])
        warps = [warps_for(torch.tensor(values))[0].take(slice(1)) for values in raw[:parents]]
        self.parent_warps = [Warp(warp) for warp in warps]
        self.means = np.array([w(v) for w, v in zip(self.parent_warps, raw, strict=False)]).reshape(
            -1, n
        )
        roots = 0.02 * rng.normal(size=(parents, n, n))
        self.covariances = roots @ roots.mT
        space = cokriging.space(kind)
        columns = self.y, self.known, 1.0 * (self.known == 0), np.zeros(n)
        results = Results(space.rows(torch.tensor(self.X)), *map(torch.tensor, columns))
        given = Parents(torch.tensor(self.means), torch.tensor(self.covariances), warps * shared)
        self.mode = Mode(SourceKernel(space), results, given)
        noise = constants.POOL_NOISE if kind == "pool" else constants.NOISE
        self.priors = np.array([*self.mode.kernel.priors, noise, *[constants.PARENT] * parents])

    def readings(self):
        """Each way to make the results Gaussian: their values, their slopes and its log prior."""
        warps, log_prior = warps_for(torch.tensor(self.y), bend=not self.known.any())
        for i, odds in enumerate(log_prior.tolist()):
            yield Warp(warps, i)(self.y), Warp(warps, i).slope(self.y), odds
        for warp, mean in zip(self.parent_warps * self.shared, self.means, strict=False):
            rest = warp(self.y) - mean
            odds = -np.log(len(self.means)) - rest.mean() ** 2 / 2
            yield (rest - rest.mean()) / rest.std(), warp.slope(self.y) / rest.std(), odds

    def loss(self, theta):
        *values, noise = np.exp(theta[: len(theta) - len(self.means)])
        K = cokriging.kernel(self.kind, self.X, self.X, np.array(values))
        for i, (mean, covariance) in enumerate(zip(self.means, self.covariances, strict=True)):
            line = covariance + np.outer(mean - mean.mean(), mean - mean.mean())
            K += np.exp(theta[i - len(self.means)]) * line / line.diagonal().mean()
        K += np.diag(np.where(self.known > 0, self.known / self.y.var(), noise))
        # A known noise fixes the overall size. An unknown size makes the density Student's.
        density = (
            multivariate_normal(cov=K)
            if self.known.any()
            else multivariate_t(shape=K, df=constants.SIZE_ROWS)
        )
        each = [
            density.logpdf(t) + np.log(slope).sum() + odds for t, slope, odds in self.readings()
        ]
        z = (theta - np.log(self.priors[:, 0])) / self.priors[:, 1]
        return z @ z / 2 - logsumexp(each)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("box", {}),
        ("box", {"known": True}),
        ("box", {"parents": 2}),
        ("box", {"parents": 2, "shared": True}),
        ("knob", {"parents": 1}),
        ("pool", {"parents": 1, "shared": True}),
    ],
    ids=str,
)
def test_the_evidence_and_its_gradient(kind, options):
    case = Case(kind, **options)
    thetas = case.mode.centre + torch.tensor(
        np.random.default_rng(1).normal(size=(2, len(case.priors)))
    )
    thetas[:, len(case.mode.kernel.priors)] = -3  # So much noise that its floor is of no account.
    losses, gradients = case.mode.loss(thetas)
    expected = [case.loss(theta) for theta in thetas.numpy()]
    assert losses.diff().item() == pytest.approx(expected[1] - expected[0], abs=2e-3)
    assert case.mode.descend(thetas, 0).evidence == pytest.approx(-expected[0], abs=2e-3)
    assert_allclose(gradients[1], cokriging.slopes(case.loss, thetas[1].numpy()), atol=2e-3)


def fitted(case):
    return case.mode.descend(case.mode.centre[None], constants.COLD_STEPS)


def test_a_cold_fit_ends_near_the_mode():
    case = Case("box", parents=1)
    best = minimize(case.loss, case.mode.centre.numpy(), method="L-BFGS-B", tol=1e-5)
    assert case.loss(case.mode.centre.numpy()) > best.fun + 2
    assert case.loss(fitted(case).theta.numpy()) < best.fun + 0.2


@pytest.mark.parametrize("shared", [False, True])
def test_a_source_follows_the_parent_that_resembles_it(shared):
    case = Case("box", parents=2, shared=shared, shape=lambda y: y + np.sin(40 * y))
    fit = fitted(case).fit()
    line = Warp(fit.warp).inverse((fit.offset + fit.slopes @ torch.tensor(case.means)).numpy())
    assert abs(fit.slopes[1]) < 0.1 * fit.slopes[0]
    assert np.abs(line - case.y).mean() < 0.15 * case.y.std()


def test_a_heavy_tail_on_either_side_is_bent_and_nothing_else():
    shapes = lambda y: y, lambda y: np.exp(2 * y), lambda y: -np.exp(2 * y)
    plain, high, low = (fitted(Case("box", shape=shape, n=40)).fit().warp for shape in shapes)
    assert plain.power == 1
    assert high.power == low.power < 0.1
    assert high.scale > 0 > low.scale


@given(st.integers(0, 10**6), st.floats(0.1, 4), st.sampled_from([-1e6, -1, 1e-6, 1]))
def test_every_warp_is_box_and_coxs_and_has_its_inverse_and_its_slope(seed, skew, scale):
    y = torch.tensor(scale * np.exp(skew * np.random.default_rng(seed).standard_normal(9)))
    (warps, log_prior), span = warps_for(y), y.max() - y.min()
    grid, step = y.min() + span * torch.linspace(-2.05, 3.05, 52).double(), 1e-6 * span
    t = warps.forward(grid)
    assert (t.diff() > 0).all()
    assert_allclose(t, [Warp(warps, i)(grid.numpy()) for i in range(len(t))], rtol=1e-7, atol=1e-7)
    assert_allclose(warps.inverse(t) / span, (grid / span).expand_as(t), atol=1e-7)
    slopes = (warps.forward(grid + step) - warps.forward(grid - step)) / (2 * step)
    assert_allclose(warps.log_slope(grid), slopes.log(), atol=1e-3)
    assert_allclose(warps.forward(y).mean(dim=1), 0, atol=1e-9)
    assert_allclose(warps.forward(y).std(dim=1, correction=0), 1)
    assert log_prior.exp().sum() == pytest.approx(1)


def test_equal_results_at_a_floor_are_not_bent():
    y = torch.linspace(0, 3, 12).double().exp()
    assert len(warps_for(y)[1]) > 1
    assert len(warps_for(y.clamp_min(y[5]))[1]) == 1


@pytest.mark.parametrize(
    ("sides", "bounds", "tolerance"),
    [((1, 0), (0.8, 0.1), 2e-3), ((1, -1), (0.8, 0.2), 0.02), ((-1, -1), (-1.0, -0.5), 0.03)],
)
def test_stand_ins_for_bounds_give_the_moments_of_quadrature(sides, bounds, tolerance):
    """Of an exact result and two that may be bounds. With one bound, the method is exact."""
    x = np.array([0.0, 0.8, 1.7, 1.2])  # The last is the design to predict.
    K = np.exp(-((x[:, None] - x) ** 2) / 2) + np.diag([0.05, 0.05, 0.05, 0])
    t, side = np.array([0.3, *bounds]), np.array([0.0, *sides])
    steps = (np.arange(500) + 0.5) / 80
    axes = [[bound] if not s else bound + s * steps for bound, s in zip(t, side, strict=True)]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    weights, gain = (
        multivariate_normal(cov=K[:3, :3]).pdf(grid),
        np.linalg.solve(K[:3, :3], K[3, :3]),
    )
    mean = np.average(grid @ gain, weights=weights)
    variance = K[3, 3] - gain @ K[3, :3] + np.average((grid @ gain - mean) ** 2, weights=weights)

    values, extra = (p.numpy() for p in stand_ins(*map(torch.tensor, (K[:3, :3], t, side))))
    found = cokriging.conditioned(np.zeros(4), K, values, extra)
    assert (values[0], extra[0]) == (t[0], 0)
    assert found[0].item() == pytest.approx(mean, abs=tolerance * variance**0.5)
    assert found[1].item() == pytest.approx(variance, rel=3 * tolerance)


def test_a_bound_that_is_surely_met_says_next_to_nothing():
    one = torch.ones(1).double()
    values, extra = stand_ins(one[None], -8 * one, one)
    mean, K = cokriging.conditioned(np.zeros(2), np.ones((2, 2)), values.numpy(), extra.numpy())
    assert (mean.item(), K.item()) == pytest.approx((0, norm.cdf(8)), abs=0.01)
