"""The density of the target's results under a member, with its scale summed out by quadrature."""

from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import gamma

from mfbo_uq import constants
from mfbo_uq.models.multi_source.data import shuffled
from tests import cokriging
from tests.cokriging import Warp, example

LOG_SCALES = np.linspace(-9, 5, 5001)


def by_warp(model, oracle, members, m, blocks):
    """`warps x scales` log densities of the results under member m, but for a constant."""
    likelihood, y, S = model.training_.likelihood, oracle.y, len(oracle.fits)
    units, is_fixed = members.units[m].item(), np.isfinite(oracle.known).any()
    if units < S:
        warps, log_prior, scales = [oracle.units[units]], np.zeros((1, 1)), np.ones(1)
    else:
        warps = [Warp(likelihood.warps, i) for i in range(len(likelihood.warps.scale) - S)]
        log_prior, scales = likelihood._log_prior.numpy()[:, None], members.scale[m].numpy()
    if units == S and not is_fixed:  # The squared scale has a gamma prior.
        scales, weight = np.exp(LOG_SCALES), constants.SCALE_ROWS
        log_prior = log_prior + gamma.logpdf(scales**2, weight / 2, scale=2 / weight)
        log_prior += np.log(2 * scales**2 * np.diff(LOG_SCALES)[0])
    # In other units, each block's unknown offset takes up one of its rows.
    total = log_prior + (len(y) - len(blocks)) * np.log(scales)
    for rows in blocks:
        mean, K = oracle.prior(m, oracle.X[rows], members)
        known = oracle.known[rows] * (scales[0] * warps[0].slope(y[rows])) ** 2
        noise = np.where(np.isnan(known), members.noise[m].item(), known)
        factor = np.linalg.cholesky(K + np.diag(noise + constants.NOISE_FLOOR * K[0, 0]))
        for i, warp in enumerate(warps):
            t, centre = np.linalg.solve(factor, np.c_[warp(y[rows]), mean]).T
            total[i] -= (scales**2 * (t @ t) - 2 * scales * (t @ centre) + centre @ centre) / 2
            total[i] += np.log(warp.slope(y[rows]) / factor.diagonal()).sum()
    return total


def assert_likelihood(model, oracle, blocks, normal):
    likelihood = model.training_.likelihood
    members, found = likelihood.prior(normal), likelihood(normal) + likelihood.log_unit
    expected = [logsumexp(by_warp(model, oracle, members, m, blocks)) for m in range(len(normal))]
    # Laplace's method is a little off where the scale is summed out.
    exact = (members.units.numpy() < len(oracle.fits)) | np.isfinite(oracle.known).any()
    assert_allclose(found[exact], np.array(expected)[exact], rtol=1e-4, atol=1e-3)
    assert_allclose(found, expected, rtol=1e-4, atol=0.06)


@pytest.mark.parametrize("name", [name for name in cokriging.EXAMPLES if name != "no target rows"])
def test_the_likelihood_of_members_from_the_posterior_and_the_prior(name):
    model, oracle = example(name)
    particles = model.training_.particles[:8]
    prior = torch.tensor(np.random.default_rng(0).normal(size=particles.shape))
    assert_likelihood(model, oracle, [np.arange(len(oracle.y))], torch.cat([particles, prior]))


@cache
def many_rows():
    """Three blocks, which cannot be of one size."""
    n = 2 * constants.BLOCK_ROWS + 1
    n += n % 3 == 0
    model = cokriging.build("box", *cokriging.data("box", (n, 20)), same_units=True).fit(seed=0)
    return model, cokriging.CoKriging("box", model)


def test_with_many_rows_each_counts_once():
    model, oracle = many_rows()
    n = len(oracle.y)
    order, size = shuffled(n, model.train_X).numpy(), -(-n // 3)
    assert n % 3
    assert sorted(order) == list(range(n))
    particles = model.training_.particles[:3]
    prior = torch.tensor(np.random.default_rng(0).normal(size=particles.shape))
    assert_likelihood(
        model, oracle, np.split(order, [size, 2 * size]), torch.cat([particles, prior])
    )


def test_with_many_rows_the_sampler_and_the_predictions_use_them_all():
    (model, oracle), X = many_rows(), cokriging.runs("box", [0] * 4, seed=5)
    training = model.training_
    assert_allclose(
        model.state["log_likelihood"], training.likelihood(training.particles), atol=0.1
    )
    found = model.predictive().marginals(torch.tensor(X))
    assert_allclose(found.mean[0], oracle.posterior(0, X)[0], atol=1e-5)
    assert_allclose(found.centre(), cokriging.outcome(X), atol=0.05)
    assert model.noise_std[0].item() == pytest.approx(0.02, rel=0.3)


def test_a_members_warp_and_scale_are_drawn_from_their_posterior():
    X, y = cokriging.data("box", (12,))
    model = cokriging.build("box", X, np.exp(y)).fit(seed=0)
    oracle, likelihood = cokriging.CoKriging("box", model), model.training_.likelihood
    members = likelihood.prior(model.training_.particles[:1].expand(2000, -1))
    luck = torch.tensor(np.random.default_rng(0).normal(size=(2000, 2)))
    drawn = likelihood.draw_warps(members._replace(luck=luck))
    density = by_warp(model, oracle, members, 0, [np.arange(12)])
    chances = np.exp(density - logsumexp(density))
    is_drawn = (drawn.scale == likelihood.warps.scale.T) & (drawn.power == likelihood.warps.power.T)
    assert chances.sum(axis=1).max() < 0.95
    assert_allclose(is_drawn.double().mean(dim=0), chances.sum(axis=1), atol=0.04)
    scales = (is_drawn.double() @ likelihood.warps.spread / drawn.spread).log()
    mean = chances.sum(axis=0) @ LOG_SCALES
    sd = np.sqrt(chances.sum(axis=0) @ (LOG_SCALES - mean) ** 2)
    assert (scales.mean(), scales.std()) == pytest.approx((mean, sd), abs=0.25 * sd)
