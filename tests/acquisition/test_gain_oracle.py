"""`ExpectedGain` of a `MultiSourceGP` against dense NumPy."""

from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm

from mfbo_uq import ExpectedGain, constants
from mfbo_uq.acquisition.outcomes import Goal
from mfbo_uq.acquisition.value import _PENDING_MARGIN, Task
from tests import cokriging

COSTS = [10, 2]
X, Y = cokriging.data("box", (6, 9))
RESULTS, U = X[:6], cokriging.numbers(X)[:, 0]
OUTCOMES = {
    "skewed": (np.exp(2 * Y), None),
    "plain": (Y, 0 * Y + 1e-6),
    "slope": (Y / 4 - U, 0 * Y + 1e-6),
}


@cache
def example(name):
    model = cokriging.build("box", X, *OUTCOMES[name]).fit(seed=0)
    return model, cokriging.CoKriging("box", model)


def hinge(mean, sd, bar):
    """E[max(0, y - bar)] for a normal y."""
    z = (mean - bar) / sd
    return sd * (z * norm.cdf(z) + norm.pdf(z))


def at_target(X):
    return np.c_[X[:, :-1], np.zeros(len(X))]


class Member:
    """One member's view of an outcome at the target."""

    def __init__(self, oracle, m):
        self.oracle, self.m, self.warp, told = oracle, m, oracle.warp(m), oracle.results
        noise = oracle.target(m).noise(told.X, told.known * self.warp.slope(told.y) ** 2)
        self.noise = np.quantile(noise, 0.5, method="lower")

    def moments(self, X):
        mean, K = self.oracle.posterior(self.m, at_target(X))
        return mean, K.diagonal()

    def median(self, X):
        return self.warp.inverse(self.moments(X)[0])

    def chance(self, X, lower, upper=1e9):
        mean, variance = self.moments(X)
        return np.subtract(*norm.cdf(self.warp(np.array([[upper], [lower]])), mean, variance**0.5))

    def excess(self, mean, sd, bar):
        """Over a bar in the outcome's units, by the warp's tangent there."""
        return hinge(mean, sd, self.warp(bar)) / self.warp.slope(bar)

    def improvement(self, mean, variance, bar):
        sd = constants.EXPLORATION * np.sqrt(variance)
        sd = sd * (variance / (variance + self.noise)) ** constants.NOISE_POWER
        return self.excess(mean, sd, bar)

    def settled(self, X):
        """By how much each cheap run lowers the variance of the target at its own design."""
        found, cheap = [], self.oracle.cheap[1]
        stated = cheap.told.known[0] * cheap.warp.slope(0.0) ** 2
        for run in X[:, None]:
            mean, K = self.oracle.posterior(self.m, np.vstack([run, at_target(run)]))
            noise = cheap.noise(run) if np.isnan(stated) else [stated]
            found.append(K[1, 1] - cokriging.conditioned(mean, K, mean[:1], noise)[1].item())
        return np.array(found)


@cache
def members(name, count=constants.SEARCH_MEMBERS):
    return [Member(example(name)[1], m) for m in range(count)]


def mean_of(each):
    return np.mean(list(each), axis=0)


def centre(name, count=constants.SEARCH_MEMBERS):
    """The members' common estimate at every design that was run."""
    return mean_of(m.median(X) for m in members(name, count))


def less_the_lead(gain, leads):
    """What cheap runs have shown already counts only in part."""
    return gain - (1 - constants.LEAD_SHARE) * np.minimum(gain, leads.max())


def leading(acquisition, source, count=4):
    """Runs at random that are worth the most, as far in the tail the values only keep an order."""
    runs = torch.tensor(cokriging.runs("box", [source] * 60, seed=5))
    return runs[acquisition(runs[:, None]).topk(count).indices].numpy()


def assert_matches(acquisition, expected, source=0, rtol=1e-3):
    """`expected` gives the gains of runs."""
    runs = leading(acquisition, source)
    leaf = torch.tensor(runs, requires_grad=True)
    found = acquisition(leaf[:, None])
    assert_allclose(found.detach().exp() * COSTS[source], expected(runs), rtol=rtol)
    slopes = cokriging.slopes(
        lambda x: np.log(expected(np.r_[x, runs[0, 2:]][None])[0]), runs[0, :2], 1e-4
    )
    gradient = torch.autograd.grad(found[0], leaf)[0][0]
    assert_allclose(gradient, [*slopes, 0, 0], rtol=5 * rtol, atol=1e-5)


@pytest.mark.parametrize("name", ["skewed", "plain"])
def test_a_target_run_is_worth_its_expected_improvement(name):
    bars = [(m, m.median(RESULTS).max()) for m in members(name)]
    leads = mean_of(m.excess(m.warp(centre(name)), 1e-9, bar) for m, bar in bars)
    assert leads.max() > 0

    def expected(runs):
        return less_the_lead(mean_of(m.improvement(*m.moments(runs), b) for m, b in bars), leads)

    assert_matches(ExpectedGain(example(name)[0], COSTS), expected)


def test_the_gain_that_is_promised_is_in_the_outcomes_units():
    acquisition, z = ExpectedGain(example("skewed")[0], COSTS), norm.ppf(np.arange(0.5, 4e3) / 4e3)
    runs = leading(acquisition, 0)

    def gain(m):
        mean, variance = m.moments(runs)
        y = m.warp.inverse(mean + np.sqrt(variance) * z[:, None])
        return (y - m.median(RESULTS).max()).clip(0).mean(axis=0)

    found = acquisition.value.gain(torch.tensor(runs))
    assert_allclose(found, mean_of(map(gain, members("skewed"))), rtol=0.05)


@pytest.mark.parametrize("name", ["skewed", "plain"])
def test_a_cheap_run_is_worth_the_improvement_on_the_lead_that_it_reveals(name):
    def revealed(m, runs):
        mean, lead = m.moments(runs)[0], m.median(X).max()
        return m.excess(mean, np.sqrt(m.settled(runs)), lead) - m.excess(mean, 1e-12, lead)

    acquisition = ExpectedGain(example(name)[0], COSTS)
    assert_matches(acquisition, lambda runs: mean_of(revealed(m, runs) for m in members(name)), 1)


@pytest.mark.parametrize("source", [0, 1])
def test_a_limit_weighs_the_improvement_on_the_best_feasible_design(source):
    values = np.sort(OUTCOMES["slope"][0][:6])
    ends = values[3:5].mean(), values[-1] + 0.1
    pairs = list(zip(members("plain"), members("slope"), strict=True))

    def best(m, limit, designs):
        return m.median(designs)[limit.chance(designs, *ends) >= 0.5].max()

    bars = [(m, limit, best(m, limit, X if source else RESULTS)) for m, limit in pairs]
    assert all(bar < m.median(RESULTS).max() for m, _, bar in bars) or source
    lead = centre("plain")
    leads = mean_of(m.excess(m.warp(lead), 1e-9, bar) * g.chance(X, *ends) for m, g, bar in bars)

    def of_target(runs):
        each = (m.improvement(*m.moments(runs), b) * g.chance(runs, *ends) for m, g, b in bars)
        return less_the_lead(mean_of(each), leads)

    def of_cheap(m, limit, bar, runs):
        mean, p = m.moments(runs)[0], limit.chance(runs, *ends)
        gain, sure = (m.excess(mean, sd, bar) for sd in (np.sqrt(m.settled(runs)), 1e-12))
        return p * (gain - sure + gain * (1 - p) * limit.settled(runs) / limit.moments(runs)[1])

    acquisition = ExpectedGain(
        example("plain")[0], COSTS, constraints=[(example("slope")[0], *ends)]
    )
    expected = of_target, lambda runs: mean_of(of_cheap(*three, runs) for three in bars)
    assert_matches(acquisition, expected[source], source)


def test_with_two_objectives_a_run_is_worth_the_hypervolume_that_it_adds():
    names, reference, count = ("plain", "slope"), [-1.5, -1.0], constants.SEARCH_MEMBERS // 2
    pairs = list(zip(*(members(name, count) for name in names), strict=True))

    def added(pair, moments):
        """By inclusion and exclusion of the results' boxes."""
        results, total = np.array([m.median(RESULTS) for m in pair]), 0
        for subset in np.ndindex(*[2] * len(RESULTS)):
            corner = results[:, np.array(subset) > 0].min(axis=1, initial=1e3)
            sides = zip(pair, moments, reference, np.maximum(corner, reference), strict=True)
            lengths = [m.improvement(*two, a) - m.improvement(*two, b) for m, two, a, b in sides]
            total += (-1) ** sum(subset) * lengths[0] * lengths[1]
        return total

    centres = [centre(name, count) for name in names]
    leads = mean_of(
        added(pair, [(m.warp(y), 1e-12) for m, y in zip(pair, centres, strict=True)])
        for pair in pairs
    )

    def expected(runs):
        each = (added(pair, [m.moments(runs) for m in pair]) for pair in pairs)
        return less_the_lead(mean_of(each), leads)

    models = [example(name)[0] for name in names]
    assert_matches(ExpectedGain(models, COSTS, ref_point=reference), expected)


@pytest.mark.parametrize("source", [0, 1])
def test_in_a_screen_a_run_is_worth_its_chance_of_a_hit_or_the_doubt_that_it_settles(source):
    model, pool, top = example("plain")[0], cokriging.runs("box", [0] * 50, seed=8), 6
    objective = Goal(model.predictive(constants.SEARCH_MEMBERS))
    task = Task([objective], [], *map(torch.tensor, (X, RESULTS)), pool=torch.tensor(pool), top=top)
    bars = []
    for m in members("plain"):
        mean, variance = m.moments(pool)
        t = brentq(lambda t, *two: norm.sf(t, *two).sum() - top, -99, 99, (mean, variance**0.5))
        bars.append((m, m.warp.inverse(t)))

    def worth(m, bar, runs):
        p = m.chance(runs, bar)
        return p * (1 - p) * m.settled(runs) / m.moments(runs)[1] if source else p

    def expected(runs):
        return mean_of(worth(*two, runs) for two in bars)

    assert_matches(ExpectedGain(model, COSTS, task=task), expected, source, rtol=5e-3)


def test_beside_a_pending_target_run_each_member_improves_on_its_own_draw_of_it():
    plain = ExpectedGain(example("plain")[0], COSTS)
    pending = leading(plain, 0, count=1)
    acquisition = ExpectedGain(example("plain")[0], COSTS, X_pending=torch.tensor(pending))
    draws = acquisition.value.models[0].marginals(torch.tensor(pending)).mean.numpy()
    count, margin = len(draws), _PENDING_MARGIN * np.ptp(centre("plain"))

    def after(m, X):
        mean, K = m.oracle.posterior(m.m, np.vstack([pending, at_target(X)]))
        mean, K = cokriging.conditioned(mean, K, draws[m.m], [0])
        return mean, K.diagonal()

    bars, surprises = [], []
    for m, draw in zip(members("plain"), draws, strict=True):
        mean, variance = m.moments(pending)
        surprises += [*((draw - mean) / np.sqrt(variance))]
        bars.append((m, max(m.median(RESULTS).max(), *(m.warp.inverse(draw) + margin))))
    assert_allclose(norm.cdf(sorted(surprises)), np.arange(0.5, count) / count, atol=0.01)
    lead = mean_of(m.warp.inverse(after(m, X)[0]) for m, _ in bars)
    leads = mean_of(m.excess(m.warp(lead), 1e-9, bar) for m, bar in bars)

    def expected(runs):
        return less_the_lead(mean_of(m.improvement(*after(m, runs), b) for m, b in bars), leads)

    assert_matches(acquisition, expected, rtol=0.01)


@pytest.mark.parametrize("sources", [(0, 0), (0, 1), (1, 0), (1, 1, 0)], ids=str)
def test_a_batch_is_worth_each_run_given_those_before_it(sources):
    model = example("plain")[0]
    acquisition = ExpectedGain(model, COSTS)
    runs = np.array([leading(acquisition, source)[i] for i, source in enumerate(sources)])
    leaf = torch.tensor(runs, requires_grad=True)
    found = acquisition(leaf[None])
    each = [
        ExpectedGain(model, COSTS, X_pending=leaf[:i])(leaf[None, [i]]) for i in range(len(runs))
    ]
    assert found.item() == pytest.approx(torch.cat(each).logsumexp(dim=0).item())

    def value(numbers):
        return acquisition(torch.tensor(np.c_[numbers.reshape(-1, 2), runs[:, 2:]])[None]).item()

    (gradient,) = torch.autograd.grad(found, leaf)
    expected = cokriging.slopes(value, runs[:, :2].ravel(), 1e-5)
    assert_allclose(gradient[:, :2].flatten(), expected, rtol=5e-3, atol=1e-5)


@pytest.mark.parametrize("source", [0, 1])
def test_a_second_copy_of_a_run_adds_little_to_a_batch(source):
    acquisition = ExpectedGain(example("plain")[0], COSTS)
    run = torch.tensor(leading(acquisition, source, count=1))
    assert 0 <= acquisition(run.expand(1, 2, -1)) - acquisition(run[None]) < 0.05
