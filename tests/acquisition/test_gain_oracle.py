"""`ExpectedGain` of a `MultiSourceGP` against dense NumPy."""

from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.special import softmax
from scipy.stats import norm

from mfbo_uq import ExpectedGain, constants
from mfbo_uq.acquisition.lookahead import nodes
from tests import cokriging

COSTS = [10, 2]
X, Y = cokriging.data("box", (6, 9))
U = cokriging.numbers(X)[:, 0]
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


class Member:
    def __init__(self, name, m):
        self.oracle, self.m = example(name)[1], m
        self.warp, self.noise = self.oracle.warp(m), np.median(self.oracle.target_noise(m))
        self.results = self.warp.inverse(self.moments(self.oracle.X)[0])

    def moments(self, X):
        mean, K = self.oracle.posterior(self.m, X)
        return mean, K.diagonal()

    def excess(self, mean, variance, bar):
        """Over a bar in the outcome's units. A noisy run settles only a part of the variance."""
        sd = np.sqrt(variance) * (variance / (variance + self.noise)) ** constants.MOVE_POWER
        return hinge(mean, constants.EXPLORATION * sd, self.warp(bar)) / self.warp.slope(bar)

    def improvement(self, mean, variance):
        return self.excess(mean, variance, self.results.max())


@cache
def members(name, count=constants.SEARCH_MEMBERS):
    return [Member(name, m) for m in range(count)]


def leading(acquisition, source, count=4):
    """Runs at random that are worth the most, as far in the tail the values only keep an order."""
    runs = torch.tensor(cokriging.runs("box", [source] * 60, seed=5))
    return runs[acquisition(runs[:, None]).topk(count).indices].numpy()


def assert_matches(acquisition, expected, source=0):
    """`expected` gives the gains of runs, which for a cheap source may be off by one factor."""
    runs = leading(acquisition, source)
    leaf = torch.tensor(runs, requires_grad=True)
    found = acquisition(leaf[:, None])
    factors = found.detach().exp().numpy() * COSTS[source] / expected(runs)
    assert_allclose(factors, factors[0] if source else 1, rtol=1e-3)
    slopes = cokriging.slopes(
        lambda x: np.log(expected(np.r_[x, runs[0, 2:]][None])[0]), runs[0, :2], 1e-5
    )
    assert_allclose(
        torch.autograd.grad(found[0], leaf)[0][0], [*slopes, 0, 0], rtol=5e-3, atol=1e-6
    )


@pytest.mark.parametrize("name", ["skewed", "plain"])
def test_a_target_run_is_worth_its_expected_improvement(name):
    assert_matches(
        ExpectedGain(example(name)[0], COSTS),
        lambda X: np.mean([m.improvement(*m.moments(X)) for m in members(name)], axis=0),
    )


def test_a_limit_weighs_the_improvement_on_the_best_feasible_result():
    values = np.sort(OUTCOMES["slope"][0][:6])
    lower, upper = values[3:5].mean(), values[-1] + 0.1

    def expected(X):
        each = []
        for m, limit in zip(members("plain"), members("slope"), strict=True):
            best, (mean, variance) = m.results[limit.results > lower].max(), limit.moments(X)
            ends = norm.cdf(limit.warp(np.array([[lower], [upper]])), mean, np.sqrt(variance))
            assert best < m.results.max()
            each.append(m.excess(*m.moments(X), best) * (ends[1] - ends[0]))
        return np.mean(each, axis=0)

    limits = [(example("slope")[0], lower, upper)]
    assert_matches(ExpectedGain(example("plain")[0], COSTS, constraints=limits), expected)


def test_with_two_objectives_it_is_worth_the_hypervolume_that_it_adds():
    names, reference = ("plain", "slope"), np.array([-1.5, -1.0])

    def expected(X):
        """By inclusion and exclusion of the results' boxes."""
        total = 0
        for pair in zip(*(members(name, constants.FRONT_MEMBERS) for name in names), strict=True):
            results, moments = np.array([m.results for m in pair]), [m.moments(X) for m in pair]
            for subset in np.ndindex(*[2] * results.shape[1]):
                corner = results[:, np.array(subset) > 0].min(axis=1, initial=1e3)
                sides = zip(pair, moments, reference, np.maximum(corner, reference), strict=True)
                lengths = [
                    m.excess(*two, low) - m.excess(*two, high) for m, two, low, high in sides
                ]
                total += (-1) ** sum(subset) * lengths[0] * lengths[1]
        return total / constants.FRONT_MEMBERS

    models = [example(name)[0] for name in names]
    assert_matches(ExpectedGain(models, COSTS, ref_point=reference), expected)


def knowledge_gradient(name, run, others, z, *, exact):
    """How much more the best next target run gains, once this cheap run's result is known.

    `z` places the results that are tried. Unless `exact`, the gain at all `others` but the best
    is taken as a line.
    """
    oracle, each = example(name)[1], members(name)
    rows = np.vstack([run, run * [1, 1, 1, 0], others])
    means, K = map(np.array, zip(*(oracle.posterior(m.m, rows) for m in each), strict=True))
    mean, variance = means[:, [0]], K[:, 0, [0]] + np.median([noise for *_, noise in oracle.told])
    results = mean.mean() + np.sqrt(variance.mean() + mean.var()) * z
    surprises = (results - mean) / np.sqrt(variance)
    worth = sum(m.improvement(means[i, 2:], K[i].diagonal()[2:]) for i, m in enumerate(each))
    lines = 1 + np.delete(np.arange(len(others)), worth.argmax())
    gains = 0  # results x designs
    for i, m in enumerate(each):
        chances = softmax(-(surprises[i] ** 2) / 2)
        move, now, spread = K[i, 0, 1:] / np.sqrt(variance[i]), means[i, 1:], K[i].diagonal()[1:]
        shifts = np.outer(surprises[i] - chances @ surprises[i], move)
        after = m.improvement(now + shifts, spread - move**2)
        if not exact:
            sd = np.sqrt(spread)
            slope = (m.improvement(now + sd / 2, spread) - m.improvement(now - sd / 2, spread)) / sd
            after[:, lines] = (m.improvement(now, spread) + slope * shifts)[:, lines]
        gains = gains + chances[:, None] * after / len(each)
    return gains.max(axis=1).sum() - gains.sum(axis=0).max()


@pytest.mark.parametrize("name", ["skewed", "plain"])
def test_a_cheap_run_is_worth_its_knowledge_gradient(name):
    acquisition = ExpectedGain(example(name)[0], COSTS)
    others = acquisition.value.alternative_designs().numpy() * [1, 1, 1, 0]

    def values(runs, z, exact):
        return np.array([knowledge_gradient(name, run, others, z, exact=exact) for run in runs])

    assert_matches(acquisition, lambda runs: values(runs, nodes(1)[0][0].numpy(), False), source=1)
    # Few results and lines misjudge some lesser runs, but must find a run that is nearly the best.
    runs = leading(acquisition, 1, count=16)
    quick = values(runs, nodes(1)[0][0].numpy(), False)
    brute = values(runs, np.linspace(-8, 8, 201), True)
    assert brute[0] > 0.7 * brute.max()
    assert quick[0] == pytest.approx(brute[0], rel=0.4)
    assert brute[:4].mean() > 1.5 * brute[4:].mean()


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
