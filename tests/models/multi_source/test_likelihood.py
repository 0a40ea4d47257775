"""The density of a source's results under a member, with its scale summed out by quadrature."""

from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import gamma

from mfbo_uq import constants
from mfbo_uq.models.multi_source.likelihood import _SCALE_ROWS
from mfbo_uq.models.multi_source.results import shuffled
from mfbo_uq.models.warps import warps_for
from tests import cokriging
from tests.cokriging import Warp, example

LOG_SCALES = np.linspace(-12, 6, 4001)


def by_warp(source, told, blocks=None):
    """`warps x scales` log densities of the results, but for powers of 2π."""
    y, parents, is_fixed = told.y, [*source.parents.values()], np.isfinite(told.known).any()
    blocks, scales = blocks or [np.arange(len(y))], source.p.scale
    if parents and source.p.units < len(parents):
        warps, log_prior, scales = [parents[source.p.units].warp], np.zeros((1, 1)), np.ones(1)
    else:
        table, _ = warps_for(torch.tensor(y), bend=not is_fixed)
        warps = [Warp(table, i) for i in range(len(table.scale))]
        odds = np.where(np.arange(len(warps)), constants.BEND_ODDS, 1)[:, None]
        log_prior = np.log(odds / odds.sum())
        if not is_fixed:  # The squared scale has a gamma prior.
            scales = np.exp(LOG_SCALES)
            log_prior = log_prior + gamma.logpdf(scales**2, _SCALE_ROWS / 2, scale=2 / _SCALE_ROWS)
            log_prior += np.log(2 * scales**2 * np.diff(LOG_SCALES)[0])
    # In units of its own, each block's unknown offset takes up one of its rows.
    total = log_prior + (len(y) - len(blocks)) * np.log(scales)
    for rows in blocks:
        mean, K = source.prior(told.X[rows])
        known = told.known[rows] * (scales[0] * warps[0].slope(y[rows])) ** 2
        noise = source.noise(told.X[rows], known) + constants.NOISE_FLOOR * K.diagonal()
        factor = np.linalg.cholesky(K + np.diag(noise))
        for i, warp in enumerate(warps):
            t, centre = np.linalg.solve(factor, np.c_[warp(y[rows]), mean]).T
            total[i] -= (scales**2 * (t @ t) - 2 * scales * (t @ centre) + centre @ centre) / 2
            total[i] += np.log(warp.slope(y[rows]) / factor.diagonal()).sum()
    return total


def assert_likelihood(model, oracle, count, blocks=None):
    """Of members from the posterior and from the prior."""
    training, particles = model.training_, model.training_.particles[:count]
    prior = torch.tensor(np.random.default_rng(0).normal(size=particles.shape))
    members = training.member_prior(torch.cat([particles, prior]))
    for m, found in enumerate(training.likelihood(members) + training.likelihood.log_unit):
        density = by_warp(oracle.target(m, members), oracle.results, blocks)
        # Laplace's method is a little off where the scale is summed out.
        slack = 1e-3 if density.size == 1 else 0.07
        assert found.item() == pytest.approx(logsumexp(density), rel=1e-4, abs=slack)


@pytest.mark.parametrize("name", [name for name in cokriging.EXAMPLES if name != "no target rows"])
def test_the_likelihood_of_the_targets_results(name):
    assert_likelihood(*example(name), 8)


@pytest.mark.parametrize("name", ["three sources", "known noise", "knob", "pool", "screen"])
def test_the_evidence_for_a_cheap_sources_mode(name):
    model, oracle = example(name)
    for number, cheap in oracle.cheap.items():
        mode, told = model.training_.fitted[number].mode, cheap.told
        expected = logsumexp(by_warp(cheap.source, told)) - len(told.y) / 2 * np.log(2 * np.pi)
        log_prior = mode._log_odds[mode.relation] - mode.theta @ mode.theta / 2
        assert mode.evidence == pytest.approx(expected + log_prior.item(), abs=0.05)


@cache
def many_rows():
    """Three blocks, which cannot be of one size."""
    n = 2 * constants.BLOCK_ROWS + 1
    n += n % 3 == 0
    model = cokriging.build("box", *cokriging.data("box", (n, 20)), same_units=True).fit(seed=0)
    return model, cokriging.CoKriging("box", model)


def test_with_many_rows_each_counts_once():
    model, oracle = many_rows()
    n = len(oracle.results.y)
    order, size = shuffled(n, model.train_X).numpy(), -(-n // 3)
    assert n % 3
    assert sorted(order) == list(range(n))
    assert_likelihood(model, oracle, 3, np.split(order, [size, 2 * size]))


def test_with_many_rows_the_predictions_use_them_all():
    (model, oracle), X = many_rows(), cokriging.runs("box", [0] * 4, seed=5)
    found = model.predictive().marginals(torch.tensor(X))
    assert_allclose(found.mean[0], oracle.posterior(0, X)[0], atol=1e-5)
    assert_allclose(found.centre(), cokriging.outcome(X), atol=0.05)
    assert model.noise_std[0].item() == pytest.approx(0.02, rel=0.3)


def test_a_members_warp_and_scale_are_drawn_from_their_posterior():
    X, y = cokriging.data("box", (12,))
    model = cokriging.build("box", X, np.exp(y)).fit(seed=0)
    oracle, training = cokriging.CoKriging("box", model), model.training_
    members, warps = (
        training.member_prior(training.particles[[0] * 2000]),
        training.likelihood.warps,
    )
    draws = torch.tensor(np.random.default_rng(0).normal(size=(2000, 2)))
    drawn = training.likelihood.warps_of(members, draws)
    density = by_warp(oracle.target(0), oracle.results)
    chances, is_drawn = (
        np.exp(density - logsumexp(density)),
        (drawn.scale == warps.scale.T).double(),
    )
    assert chances.sum(axis=1).max() < 0.98
    assert_allclose(is_drawn.mean(dim=0), chances.sum(axis=1), atol=0.04)
    scales = (is_drawn @ warps.spread / drawn.spread).log()
    mean = chances.sum(axis=0) @ LOG_SCALES
    sd = np.sqrt(chances.sum(axis=0) @ (LOG_SCALES - mean) ** 2)
    assert (scales.mean(), scales.std()) == pytest.approx((mean, sd), abs=0.25 * sd)
