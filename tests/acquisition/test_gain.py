"""The expected gain against simulation, and `ExpectedGain` as a BoTorch acquisition function."""

import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf
from botorch.utils.sampling import manual_seed
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm

from mfbo_uq import LMGP, ExpectedGain, InputError, MultiSourceGP, fit_lmgp, optimize_over_sources
from mfbo_uq.acquisition.hits import Hits
from mfbo_uq.acquisition.outcomes import Goal
from mfbo_uq.acquisition.utility import Utility
from mfbo_uq.models.predictive import Marginals
from mfbo_uq.models.warps import LogWarps

PLAIN = LogWarps(*torch.tensor([0.0, 1, 0, 0, 1]).double().view(5, 1, 1))
BOUNDS = torch.tensor([[0.0, 0], [1, 1]]).double()


def added_volume(scores, new):
    """By inclusion and exclusion, with the reference point at -3."""
    total = np.zeros(len(new))
    for subset in np.ndindex(*[2] * len(scores)):
        corner = np.minimum(new, scores[np.array(subset) > 0].min(axis=0, initial=np.inf))
        total += (-1) ** sum(subset) * (corner + 3).clip(0).prod(axis=1)
    return total


@pytest.mark.parametrize(
    "matches", [[None], [0.4], [None] * 2, [-0.3, None], [None, None, 0.2], [None] * 4], ids=str
)
def test_the_expected_gain_is_the_mean_added_hypervolume(matches):
    rng, count = np.random.default_rng(0), len(matches)

    def scored(y):
        return np.c_[*(v if m is None else -abs(v - m) for m, v in zip(matches, y.T, strict=True))]

    scores, mean, sd = scored(rng.normal(size=(4, count))), rng.normal(size=count), 0.8
    expected = added_volume(scores, scored(mean + sd * rng.standard_normal((200_000, count))))
    reference = torch.full((count,), -3.0).double()
    utility = Utility(matches, [PLAIN] * count, torch.tensor(scores)[None], reference)
    found = utility(torch.tensor(mean).view(-1, 1, 1), [torch.tensor([[sd]]).double()] * count)
    assert float(found) == pytest.approx(expected.mean(), abs=4 * expected.std() / 200_000**0.5)


@pytest.mark.parametrize("match", [None, 0.5])
def test_hits_are_the_chances_of_beating_the_bar_that_the_top_few_are_expected_to_beat(match):
    rng, top = np.random.default_rng(0), 30
    mean, sd, feasible = rng.normal(size=(2, 300)), rng.uniform(0.2, 1, (2, 300)), rng.random(300)

    def chances(bar, m):
        if match is None:
            return norm.sf(bar, mean[m], sd[m])
        return norm.cdf(match - bar, mean[m], sd[m]) - norm.cdf(match + bar, mean[m], sd[m])

    pool = Marginals(torch.tensor(mean), torch.tensor(sd**2), PLAIN)
    hits = Hits(Goal(None, match), pool, torch.tensor(feasible), top)
    for m, found in enumerate(hits(pool)):
        bar = brentq(lambda bar, m=m: chances(bar, m) @ feasible - top, -9, 9)
        assert_allclose(found, chances(bar, m), atol=1e-4)
        y = rng.normal(mean[m], sd[m], (4000, 300))
        scores = y if match is None else -abs(y - match)
        rivals = np.where(rng.random(y.shape) < feasible, scores, -np.inf)
        is_top = scores >= np.sort(rivals, axis=1)[:, [-top]]
        assert_allclose(found, is_top.mean(axis=0), atol=0.05)


def test_a_huge_pools_bar_is_that_of_all_its_candidates():
    mean = torch.tensor(np.random.default_rng(0).normal(size=(1, 50_000)))
    pool = Marginals(mean, torch.full_like(mean, 0.09), PLAIN)
    hits = Hits(Goal(None), pool, torch.ones_like(mean), 50)
    assert hits(pool).sum().item() == pytest.approx(50, abs=0.01)


def fitted(kind, function):
    x = torch.tensor([0, 0.5, 1, 0, 0.15, 0.5, 0.85, 1]).double()
    X = torch.stack([x, (torch.arange(8) > 2).double()], dim=1)
    model = kind(X, (function(x) + 0.1 * X[:, 1])[:, None])
    if kind is MultiSourceGP:
        return model.fit(seed=0)
    fit_lmgp(model, seed=0, num_starts=2)
    return model


@pytest.fixture(scope="module", params=[LMGP, MultiSourceGP])
def models(request):
    functions = lambda x: torch.sin(5 * x), lambda x: 1 - (x - 0.8) ** 2
    return [fitted(request.param, function) for function in functions]


def test_it_works_in_botorchs_optimiser_and_in_batches(models):
    acquisition = ExpectedGain(models, [10, 1], ref_point=[-1, 0])
    with manual_seed(0):
        x, value = optimize_acqf(acquisition, BOUNDS, 1, 4, 32, fixed_features={1: 0.0})
    assert 0.2 < x[0, 0] < 0.85  # The front runs from 0.31 to 0.8.
    margin = (
        2 if isinstance(models[0], LMGP) else 1
    )  # On three target rows an ensemble is less sure.
    assert value > acquisition(torch.tensor([[[0.02, 0.0]]]).double()) + margin
    assert len(optimize_over_sources(acquisition, BOUNDS, q=3, seed=0)[0].unique(dim=0)) == 3


def test_cost_and_pending_runs_lower_the_value(models):
    run = torch.tensor([[[0.3, 1.0]]]).double()
    plain = ExpectedGain(models[0], [10, 1])(run).item()
    assert ExpectedGain(models[0], [10, 4])(run).item() == pytest.approx(plain - np.log(4))
    assert ExpectedGain(models[0], [10, 1], X_pending=run[0])(run) < plain - 1


@pytest.mark.parametrize("models", [LMGP], indirect=True)  # An ensemble's limits have an oracle.
def test_a_limit_lowers_the_value(models):
    run = torch.tensor([[[0.3, 1.0]]]).double()
    limited = ExpectedGain(models[0], [10, 1], constraints=[(models[1], 0.99, np.inf)])
    assert limited(run) < ExpectedGain(models[0], [10, 1], constraints=[(models[1], 0, 2)])(run)


def test_bad_arguments_are_named(models):
    with pytest.raises(InputError, match="1 to 4"):
        ExpectedGain(models * 3, [10, 1])
    with pytest.raises(InputError, match="1 values for 2 objectives"):
        ExpectedGain(models, [10, 1], ref_point=[0])


@pytest.mark.parametrize(
    ("run", "cause"), [([0.3], "batch x q x 2"), ([np.nan, 0], "nan"), ([0.3, 2], "source")]
)
def test_bad_runs_are_named(models, run, cause):
    run = torch.tensor([run]).double()
    with pytest.raises(InputError, match=cause):
        ExpectedGain(models[0], [10, 1])(run[None])
    with pytest.raises(InputError, match=cause):
        ExpectedGain(models[0], [10, 1], X_pending=run)
