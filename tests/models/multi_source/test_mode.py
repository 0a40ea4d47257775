"""One source's fit: its mode, its warps, its heavy tails, and results that are bounds."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize

from mfbo_uq import constants
from mfbo_uq.models.multi_source.censoring import _sites
from mfbo_uq.models.multi_source.mode import _tails
from mfbo_uq.models.multi_source.outliers import student_density
from mfbo_uq.models.multi_source.training import Knowledge
from mfbo_uq.models.warps import warps_for
from tests import cokriging
from tests.cokriging import Warp, example


def fitted(kind, X, y, **options):
    return cokriging.build(kind, X, y, **options).fit(seed=0)


@pytest.mark.parametrize(("name", "source"), [("three sources", 1), ("knob", 0), ("pool", 2)])
def test_a_cold_fit_ends_near_the_mode(name, source):
    mode = example(name)[0].training_.fitted[source].mode

    def loss(theta):
        """The optimiser gets central differences, and so needs none of the model's gradients."""
        steps = 1e-4 * np.eye(len(theta))
        thetas = torch.tensor(np.vstack([theta, theta + steps, theta - steps]))
        found = -mode.log_posterior(thetas, mode.relation.expand(len(thetas))).numpy()
        return found[0], np.subtract(*np.split(found[1:], 2)) / 2e-4

    centre = np.zeros(len(mode.theta))
    best = minimize(loss, centre, jac=True, method="L-BFGS-B", tol=1e-6)
    assert loss(centre)[0] > best.fun + 1
    assert loss(mode.theta.numpy())[0] < best.fun + 0.3


@pytest.mark.parametrize(("scale", "relation"), [(1, 0), (300, 1), (-1, 2)])
def test_a_tier_has_its_parents_units_or_rises_with_it_or_falls(scale, relation):
    X, y = cokriging.data("pool", (0, 40, 12))
    own = np.random.default_rng(0).normal(size=40)[X[:, 4].astype(int)]
    y = (own + 0.02 * y) * np.where(X[:, -1] == 2, scale, 1)
    assert fitted("pool", X, y).training_.fitted[2].mode.relation == relation


def test_a_heavy_tail_on_either_side_is_bent_and_nothing_else():
    X, y = cokriging.data("box", [40])
    plain, high, low = (
        fitted("box", X, values).training_.fitted[0].mode.process.warps
        for values in (y, np.exp(2 * y), -np.exp(2 * y))
    )
    assert plain.reach == 0 < high.reach == low.reach
    assert high.scale > 0 > low.scale


@given(st.integers(0, 10**6), st.floats(0.1, 4), st.sampled_from([-1e6, -1, 1e-6, 1]))
def test_every_warp_is_a_logarithm_and_has_its_inverse_and_its_slope(seed, skew, scale):
    y = torch.tensor(scale * np.exp(skew * np.random.default_rng(seed).standard_normal(9)))
    (warps, log_prior), span = warps_for(y, bend=True), y.max() - y.min()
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
    assert len(warps_for(y, bend=True)[1]) > 1
    assert len(warps_for(y.clamp_min(y[5]), bend=True)[1]) == 1


def test_a_held_out_result_has_students_density():
    error, variance = torch.linspace(-9, 9, 7), torch.tensor(2.5)
    expected = stats.t.logpdf(error, 4, scale=2.5**0.5)
    assert_allclose(student_density(error, variance), expected, rtol=1e-5)


def test_a_screens_tails_are_a_step_of_em_for_students_deviations():
    X, y = cokriging.data("screen", (0, 40, 20))
    value = np.random.default_rng(0).normal(size=40)[X[:, 4].astype(int)]
    y = value + 0.1 * np.random.default_rng(1).normal(size=60) + 2.0 * (np.arange(60) == 45)
    model = fitted("screen", X, y)
    tier, mode = cokriging.CoKriging("screen", model).cheap[2], model.training_.fitted[2].mode
    source, told, freedom = tier.source, tier.told, constants.FREEDOM
    names = told.X[:, 4].astype(int)
    mean, K = source.prior(told.X)
    # The deviations are the part of the covariance that the tails multiply.
    flat, none = (replace(source, tails=np.full(41, sd)).prior(told.X)[1] for sd in (1, 0))
    D = K - none
    means, C = cokriging.conditioned(
        np.r_[mean, 0 * mean], np.block([[K, D], [D, D]]), tier.fitted(told.y), 0 * mean
    )
    squares = (means**2 + C.diagonal()) / (flat - none).diagonal()
    found = _tails(mode.process).numpy()
    assert_allclose(found[names] ** 2, (freedom + squares) / (freedom + 1), rtol=1e-3)
    assert found[-1] == pytest.approx(stats.t.std(freedom))
    assert source.tails[names[5]] > 3 * np.delete(source.tails[names], 5).max()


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
    weights = stats.multivariate_normal(cov=K[:3, :3]).pdf(grid)
    gain = np.linalg.solve(K[:3, :3], K[3, :3])
    mean = np.average(grid @ gain, weights=weights)
    variance = K[3, 3] - gain @ K[3, :3] + np.average((grid @ gain - mean) ** 2, weights=weights)

    values, extra = (p.numpy() for p in _sites(*map(torch.tensor, (K[:3, :3], t, side))))
    found = cokriging.conditioned(np.zeros(4), K, values, extra)
    assert (values[0], extra[0]) == (t[0], 0)
    assert found[0].item() == pytest.approx(mean, abs=tolerance * variance**0.5)
    assert found[1].item() == pytest.approx(variance, rel=3 * tolerance)


def test_a_bound_that_is_surely_met_says_next_to_nothing():
    one = torch.ones(1).double()
    values, extra = _sites(one[None], -8 * one, one)
    mean, K = cokriging.conditioned(np.zeros(2), np.ones((2, 2)), values.numpy(), extra.numpy())
    assert (mean.item(), K.item()) == pytest.approx((0, 1), abs=0.01)


@pytest.mark.parametrize("side", [1, -1])
def test_a_slope_is_followed_past_the_bound_that_cuts_its_results_off(side):
    X = cokriging.runs("box", [0] * 24)
    truth = 500 + 100 * side * cokriging.numbers(X).sum(axis=1)
    past = side * (truth - 500) - 15
    model = cokriging.build("box", X, truth - side * past.clip(0))
    model.knowledge = Knowledge(side=torch.tensor(side * (past > 0.0)))
    found = model.fit(seed=0).predictive().marginals(torch.tensor(X)).centre().numpy()
    assert past.max() > 30
    assert_allclose(found, truth, atol=0.25 * past.max())
