"""What a user is free to choose changes no prediction."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from mfbo_uq import MultiSourceGP
from tests import cokriging

COUNTS = (5, 16, 9)
QUERY = cokriging.runs("box", [0] * 6, seed=5)


def predicted(X, y, query=QUERY, **options):
    X, Y = torch.tensor(X), torch.tensor(y)[:, None]
    model = MultiSourceGP(X, Y, categorical_features=[2], log_features=[1], **options).fit(seed=0)
    posterior = model.posterior(torch.tensor(query))
    return posterior.mixture_mean.numpy(), posterior.mixture_variance.sqrt().numpy()


def assert_same(found, expected):
    assert_allclose(np.subtract(found, expected) / expected[1], 0, atol=1e-3)


def recoded(X, column, codes):
    X = X.copy()
    X[:, column] = np.array(codes)[X[:, column].astype(int)]
    return X


@pytest.fixture(scope="module", params=[(0, False), (1, True)], ids=["own units", "same units"])
def case(request):
    seed, bet = request.param
    X, y = cokriging.data("box", COUNTS, seed)
    return X, y, bet, predicted(X, y, same_units=bet)


def test_the_numbers_of_the_sources(case):
    X, y, bet, expected = case
    X, query = (recoded(rows, -1, [2, 1, 0]) for rows in (X, QUERY))
    assert_same(predicted(X, y, query, target_source=2, same_units=bet), expected)


def test_the_codes_of_a_category(case):
    X, y, bet, expected = case
    X, query = (recoded(rows, 2, [1, 2, 0]) for rows in (X, QUERY))
    assert_same(predicted(X, y, query, same_units=bet), expected)


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e4)])
def test_the_units_of_the_outcome(case, scale, shift):
    X, y, bet, expected = case
    mean, sd = predicted(X, scale * y + shift, same_units=bet)
    assert_same(((mean - shift) / scale, sd / scale), expected)


def test_the_units_of_the_inputs(case):
    X, y, bet, expected = case
    X, query = (rows * [1e6, 1e-8, 1, 1] + [1e7, 0, 0, 0] for rows in (X, QUERY))
    assert_same(predicted(X, y, query, same_units=bet), expected)


@pytest.mark.parametrize("scale", [1e3, -0.01])
def test_the_units_of_one_source_without_a_bet_on_them(scale):
    X, y = cokriging.data("box", COUNTS)
    changed = np.where(X[:, -1] == 1, scale * y + 7, y)
    assert_same(predicted(X, changed, same_units=False), predicted(X, y, same_units=False))
