"""The sampler against quadrature, and a model's particles against weighted draws of its prior."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from mfbo_uq import constants
from mfbo_uq.models.multi_source.prior import MemberPrior
from mfbo_uq.models.multi_source.process import OPEN
from mfbo_uq.models.multi_source.sampler import _EFFECTIVE_SHARE, Particles, Sampler, effective_size
from tests import cokriging

GROUPS = torch.tensor([0, 1, 1, 2])  # The likelihoods below depend on the first two numbers.
AXIS = torch.linspace(-5, 5, 401).double()
GRID = torch.cartesian_prod(AXIS, AXIS)
COUNT = 4000


def bent(z):
    return -((z[:, 1] - z[:, 0] ** 2 + 1) ** 2) / 0.18 - (z[:, 0] - 0.7) ** 2


def two_peaks(z):
    peaks = [-((z[:, 0] - a) ** 2 + (z[:, 1] - b) ** 2) / 0.08 for a, b in ((-1, 0), (1.5, 1))]
    return torch.stack(peaks).logsumexp(dim=0)


def statistics(z, log_likelihood):
    x, y = z[:, 0], z[:, 1]
    return torch.stack([x, y, x * x, y * y, x * y, (x > 0).double(), log_likelihood(z)], dim=1)


def assert_drawn_from(log_likelihood, particles, power=1.0):
    """Each mean is within a tenth of an sd of that of quadrature."""
    weights = (power * log_likelihood(GRID) - GRID.square().sum(dim=1) / 2).softmax(dim=0)
    values = statistics(GRID, log_likelihood)
    mean = weights @ values
    sd = (weights @ (values - mean).square()).sqrt().clamp_min(0.01)
    found = statistics(particles.normal, log_likelihood).mean(dim=0)
    assert_allclose((found - mean) / sd, 0, atol=0.1)
    assert_allclose(particles.normal[:, 2:].std(dim=0), 1, atol=0.07)
    assert_allclose(particles.log_likelihood, log_likelihood(particles.normal))


def tempered(log_likelihood, count=COUNT):
    sampler = Sampler(log_likelihood, GROUPS, 0)
    return sampler.temper(sampler.prior(count))


@pytest.mark.parametrize("log_likelihood", [bent, two_peaks])
def test_tempering_reaches_the_posterior(log_likelihood):
    assert_drawn_from(log_likelihood, tempered(log_likelihood))


@pytest.mark.parametrize("power", [0.2, 1.0])
def test_moves_alone_reach_the_tempered_posterior(power):
    sampler = Sampler(bent, GROUPS, 0)
    start = sampler.prior(2000)
    assert_drawn_from(bent, sampler.move(Particles(start, bent(start)), 250, power), power)


@pytest.mark.parametrize("moves", [1, 20])
def test_an_update_reaches_the_posterior_with_one_more_result(moves):
    def more(z):
        return bent(z) - (z[:, 1] - 0.2) ** 2 / 2

    assert_drawn_from(more, Sampler(more, GROUPS, 1).update(tempered(bent), COUNT, moves))


def test_after_a_surprise_an_update_keeps_many_ancestors_and_the_moves_catch_up():
    def more(z):
        return bent(z) - (z[:, 0] - 1.2) ** 2 / 0.02

    old, sampler = tempered(bent, 2000), Sampler(more, GROUPS, 1)
    assert effective_size(more(old.normal) - old.log_likelihood) < 400
    assert len(sampler.update(old, 2000, 0).normal.unique(dim=0)) > 800
    assert_drawn_from(more, sampler.update(old, 2000, 400))


def test_each_stage_keeps_a_healthy_effective_sample(monkeypatch):
    sizes, resample = [], Sampler._resample

    def spy(sampler, log_weights, count):
        weights = np.exp((log_weights - log_weights.max()).numpy())
        sizes.append(weights.sum() ** 2 / (weights**2).sum() / len(weights))
        return resample(sampler, log_weights, count)

    monkeypatch.setattr(Sampler, "_resample", spy)
    start = Sampler(two_peaks, GROUPS, 0).prior(COUNT)
    assert effective_size(two_peaks(start)) < 0.1 * COUNT
    tempered(two_peaks)
    assert min(sizes) >= _EFFECTIVE_SHARE - 1e-9


def test_a_very_sharp_likelihood_ends_at_its_full_power():
    particles = tempered(lambda z: -1e4 * (z[:, 0] - 1) ** 2 / 2, 1000)
    assert particles.normal[:, 0].std().item() == pytest.approx(0.01, rel=0.2)


X, Y = cokriging.data("box", (5, 20))
NEW = cokriging.runs("box", [0], seed=3)
MORE_X, MORE_Y = np.vstack([X, NEW]), np.r_[Y, cokriging.outcome(NEW)]


def fit(X=X, y=Y, seed=0, **options):
    return cokriging.build("box", X, y, same_units=True).fit(seed, **options)


def test_members_are_drawn_with_the_chances_that_are_expected_of_a_source():
    prior = fit().training_.member_prior
    normal = torch.tensor(np.random.default_rng(0).normal(size=(20_000, len(prior.groups))))
    relations = prior(normal).relations
    gates, is_rising = relations.gates, relations.sign.flatten() > 0
    is_on, axes = gates.bias.flatten() != -OPEN, gates.normal[:, 0].count_nonzero(dim=1)
    kinds = torch.stack(
        [gates.bias.flatten() == OPEN, axes == 1, axes > 1, gates.lean[:, 0, 0] != 0]
    )
    found = is_on, is_rising, relations.units[is_on & is_rising] == 0, *kinds[:, is_on]
    expected = constants.RELATED, constants.RISING, constants.SAME_UNITS, *constants.GATES
    assert_allclose([part.double().mean() for part in found], expected, atol=0.02)
    assert (relations.units[~is_on | ~is_rising] == 1).all()


@pytest.mark.parametrize("is_warm", [False, True])
def test_a_models_particles_are_draws_of_its_posterior(is_warm):
    models = [
        fit(MORE_X, MORE_Y, seed, warm_start=fit(seed=seed) if is_warm else None)
        for seed in range(4)
    ]
    training = models[0].training_

    def described(normal):
        members = training.member_prior(normal)
        values, relations = members.values, members.relations
        parts = values.discrepancy.log(), values.noise.log(), relations.units
        parts += relations.gates.bias == OPEN, training.likelihood(members)
        return torch.stack([part.flatten().double() for part in parts], dim=1)

    normal = torch.tensor(
        np.random.default_rng(0).normal(size=(40_000, training.particles.shape[1]))
    )
    prior = torch.cat([described(part) for part in normal.split(5000)])
    weights = prior[:, -1].softmax(dim=0)
    mean = weights @ prior
    sd = (weights @ (prior - mean).square()).sqrt()
    assert effective_size(prior[:, -1]) > 500
    assert ((prior.median(dim=0).values - mean) / sd).abs().max() > 1
    found = described(torch.cat([model.training_.particles for model in models]))
    assert_allclose((found.mean(dim=0) - mean) / sd, 0, atol=0.3)


def test_over_many_steps_the_members_stay_distinct():
    X, y = cokriging.data("box", (14, 20))
    model = None
    for first in reversed(range(12)):
        model = fit(X[first:], y[first:], warm_start=model)
        particles = model.training_.particles
        assert len(particles.unique(dim=0)) > 0.9 * len(particles)


def test_a_warm_start_goes_on_from_the_last_members(monkeypatch):
    last, calls, evaluate = fit(), [], MemberPrior.__call__

    def spy(prior, normal):
        calls.append(normal)
        return evaluate(prior, normal)

    monkeypatch.setattr(MemberPrior, "__call__", spy)
    warm = fit(MORE_X, MORE_Y, warm_start=last)
    count = len(calls)
    assert calls[0].equal(last.training_.particles)
    assert fit(MORE_X, MORE_Y, warm_start=last.state).state == warm.state
    calls.clear()
    fit(MORE_X, MORE_Y)
    assert len(calls) > 1.5 * count


def test_the_same_data_move_nothing():
    last = fit()
    assert fit(warm_start=last).state == last.state


def test_the_seed_decides_the_fit_and_leaves_the_global_generator_alone():
    before = torch.get_rng_state()
    first, again, other = (fit(seed=seed).state for seed in (1, 1, 2))
    assert first == again
    assert first["members"] != other["members"]
    assert torch.get_rng_state().equal(before)


def test_without_a_seed_the_fit_follows_the_global_generator():
    def state(seed):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            return fit(seed=None).state

    assert state(0) == state(0) != state(1)
