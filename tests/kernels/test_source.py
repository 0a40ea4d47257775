"""The default kernel, and its hand-written gradient, against the formula."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from mfbo_uq import constants
from mfbo_uq.kernels.source import SourceKernel
from mfbo_uq.kernels.space import Described, Pair, Roles, Space
from tests import cokriging

kinds = pytest.mark.parametrize("kind", ["box", "knob", "pool"])


def example(kind):
    """A kernel, two sets of log values for it, and a function that pairs runs."""
    space = cokriging.space(kind)
    kernel = SourceKernel(space)
    theta = 0.7 * np.random.default_rng(0).standard_normal((2, len(kernel.priors)))

    def pair(A, B, **options):
        a = space.rows(torch.tensor(A))
        return Pair(space, a, a if B is A else space.rows(torch.tensor(B)), **options)

    return kernel, theta, pair


@kinds
@pytest.mark.parametrize("copies", [1, 12])  # Many rows take another way to their distances.
def test_the_matrix_and_its_diagonal_are_the_formulas(kind, copies):
    kernel, theta, pair = example(kind)
    A, B = (cokriging.runs(kind, np.repeat(range(copies), n), seed=n) for n in (30, 25))
    values = torch.tensor(theta).exp()
    for i, each in enumerate(values.numpy()):
        found = kernel(pair(A, B), values)[0][i]
        assert_allclose(found, cokriging.kernel(kind, A, B, each), rtol=1e-6)
        found = kernel(pair(A, A, diagonal=True), values)[0][i, :, 0]
        assert_allclose(found, cokriging.kernel(kind, A, A, each).diagonal(), rtol=1e-6)


@kinds
def test_the_gradient_in_the_hyperparameters_is_the_formulas(kind):
    kernel, theta, pair = example(kind)
    X, G = cokriging.runs(kind, [0] * 9 + [1] * 9), np.random.default_rng(1).normal(size=(18, 18))
    G += G.T
    _, backward = kernel(pair(X, X), torch.tensor(theta).exp())
    expected = [
        cokriging.slopes(lambda t: (G * cokriging.kernel(kind, X, X, np.exp(t))).sum(), each)
        for each in theta
    ]
    assert_allclose(backward(torch.tensor(G).expand(2, -1, -1)), expected, rtol=1e-5, atol=1e-6)


@kinds
def test_no_matrix_has_a_negative_eigenvalue(kind):
    kernel, theta, pair = example(kind)
    X = cokriging.runs(kind, [0] * 30 + [1] * 30)
    values = (3 * np.random.default_rng(2).standard_normal((50, theta.shape[1]))).clip(-6, 6)
    eigenvalues = torch.linalg.eigvalsh(kernel(pair(X, X), torch.tensor(values).exp())[0])
    assert (eigenvalues[:, 0] > -1e-9 * eigenvalues[:, -1]).all()


def test_a_design_from_outside_the_pool_shares_nothing_with_another():
    _, _, pair = example("pool")
    X = cokriging.runs("pool", [0] * 3)
    X[:, 4] = [-1, -1, 5]
    assert_allclose(pair(X, X).same_candidate()[0], np.eye(3))
    assert_allclose(pair(X, X.copy()).same_candidate()[0], np.diag([0, 0, 1]))


def test_numeric_descriptors_are_standardised_and_one_apart_on_average():
    table = np.random.default_rng(0).normal(size=(20, 3)) * [1, 1e3, 1e-3] + 5
    unit, every = table / table.std(axis=0), torch.arange(20)
    expected = ((unit[:, None] - unit) ** 2).sum(axis=-1)
    found = Described(torch.tensor(table)).gaps(every, every)
    assert_allclose(found, expected / expected.mean(), atol=1e-9)


def test_an_input_that_does_not_apply_changes_nothing():
    """The second column applies where the first is 1."""

    def applies(X):
        return torch.stack([torch.ones_like(X[:, 0]), X[:, 0]], dim=1).bool()

    bounds = torch.tensor([[0.0, 0, 0], [1, 1, 0]]).double()
    space = Space(bounds, -1, {0: 2}, roles=Roles(conditional=[1], applies=applies))
    rows = space.rows(torch.tensor([[0, 0.1, 0], [0, 0.9, 0], [1, 0.1, 0], [1, 0.6, 0]]).double())
    distances = Pair(space, rows, rows).distances(torch.ones(1, 2).double())[0]
    assert distances[0, 1] == pytest.approx(0, abs=1e-12)
    assert distances[0, 2] == pytest.approx(distances[0, 3])
    assert distances[2, 3] > 0.1


def test_the_usual_weights_give_each_input_an_equal_share_of_the_distance():
    space = cokriging.space("box")
    rows = space.rows(torch.tensor(cokriging.runs("box", [0] * 400)))
    weights = torch.tensor(space.usual_weights()).double().diag()
    *numeric, category = Pair(space, rows, rows).distances(weights).mean(dim=(1, 2)).tolist()
    assert numeric == pytest.approx([1 / 3] * 2, rel=0.1)
    # Two designs at random differ in one of three levels two times in three.
    assert category == pytest.approx(2 / 3 / 3 / constants.LEVEL_GAP, rel=0.1)
