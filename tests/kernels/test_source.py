"""The default kernel and its priors against the formulas."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from mfbo_uq import constants
from mfbo_uq.kernels.descriptors import DescriptorTable
from mfbo_uq.kernels.source import Pair
from mfbo_uq.kernels.space import Roles, Space
from mfbo_uq.models.multi_source.members import Hyperprior, Members
from mfbo_uq.models.multi_source.process import SourcePrior
from tests import cokriging

kinds = pytest.mark.parametrize("kind", cokriging.KINDS)


def drawn(kind, count, spread=1.0):
    """Members from the prior, and their covariance between runs."""
    space = cokriging.space(kind)
    rows = space.rows(torch.tensor(cokriging.runs(kind, [0] * 6)))
    hyperprior, prior = Hyperprior(space, rows), SourcePrior(space)
    theta = spread * np.random.default_rng(0).standard_normal((count, len(hyperprior.means)))
    members = Members(hyperprior(torch.tensor(theta)), None)

    def covariance(A, B, diagonal=False):
        a, b = (prior.terms(members, prior.sites(space.rows(torch.tensor(X))))[0] for X in (A, B))
        return prior.covariance(members, a, b, prior.shared(a.sites, b.sites, diagonal)).numpy()

    return members, covariance


@kinds
def test_the_matrix_and_its_diagonal_are_the_formulas(kind):
    (members, covariance), X = drawn(kind, 4), cokriging.runs(kind, [0] * 14 + [1] * 12)
    for m in range(4):
        _, K = cokriging.Source(kind, cokriging.member(members, m), {}).prior(X)
        assert_allclose(covariance(X[:14], X[14:])[m], K[:14, 14:], rtol=0, atol=1e-6)
        assert_allclose(covariance(X, X, diagonal=True)[m, :, 0], K.diagonal(), rtol=0, atol=1e-6)


@kinds
def test_no_matrix_has_a_negative_eigenvalue(kind):
    X = cokriging.runs(kind, [0] * 30 + [1] * 30)
    eigenvalues = np.linalg.eigvalsh(drawn(kind, 40, spread=2)[1](X, X))
    assert (eigenvalues[:, 0] > -1e-9 * eigenvalues[:, -1]).all()


@pytest.mark.parametrize("kind", ["box", "levels", "pool", "screen"])
def test_whatever_the_hyperparameters_a_draw_varies_by_about_one_over_the_space(kind):
    X = cokriging.runs(kind, [0] * 40)
    K = drawn(kind, 40)[1](X, X)
    variances = np.einsum("mii->m", K) / len(X) - K.mean(axis=(1, 2))
    assert 0.5 < variances.min() < variances.max() < 1.5


def test_the_priors_are_the_constants():
    space = cokriging.space("screen")
    hyperprior = Hyperprior(space, space.rows(torch.tensor(cokriging.runs("screen", [0]))))
    centre, above = (hyperprior(torch.full_like(hyperprior.means, z)[None]) for z in (0, 1))
    priors = {"candidate": constants.SCREENED}
    for name in ("main_effects", "knob_bias", "knob_power", "discrepancy", "unexplained", "noise"):
        priors[name] = getattr(constants, name.upper())
    for name, (median, sd) in priors.items():
        found = getattr(centre, name).item(), getattr(above, name).item()
        assert found == pytest.approx((median, median * np.exp(sd)))
        assert hyperprior.sds[hyperprior.index(name)] == sd


def test_the_usual_weights_give_each_input_an_equal_share_of_the_distance():
    space = cokriging.space("box")
    rows = space.rows(torch.tensor(cokriging.runs("box", [0] * 400)))
    weights = torch.tensor([prior.median for prior in space.weight_priors()]).double().diag()
    shares = Pair(space, rows, rows).distances(weights).mean(dim=(1, 2))
    assert_allclose(shares, constants.DISTANCE.median / 3, rtol=0.2)


def test_a_design_from_outside_the_pool_shares_nothing_with_another():
    space, X = cokriging.space("pool"), torch.tensor(cokriging.runs("pool", [0] * 3))
    X[:, 4] = torch.tensor([-1, -1, 5])
    rows = space.rows(X)
    assert_allclose(Pair(space, rows, rows).same_candidate[0], np.eye(3))
    assert_allclose(Pair(space, rows, space.rows(X)).same_candidate[0], np.diag([0, 0, 1]))


def test_numeric_descriptors_are_standardised_and_one_apart_on_average():
    table = np.random.default_rng(0).normal(size=(20, 4)) * [1, 1e3, 1e-3, 0] + 5
    unit, every = table[:, :3] / table[:, :3].std(axis=0), torch.arange(20)
    expected = ((unit[:, None] - unit) ** 2).sum(axis=-1)
    found = DescriptorTable(torch.tensor(table)).distances(every, every)
    assert_allclose(found, expected / expected.mean(), atol=1e-9)


def test_an_input_that_does_not_apply_changes_nothing():
    """The second column applies where the first is 1."""

    def applies(X):
        return torch.stack([torch.ones_like(X[:, 0]), X[:, 0]], dim=1).bool()

    bounds = torch.tensor([[0.0, 0, 0], [1, 1, 0]]).double()
    space = Space(bounds, -1, {0: 2}, roles=Roles(conditional=[1], applies=applies))
    rows = space.rows(torch.tensor([[0, 0.1, 0], [0, 0.9, 0], [1, 0.1, 0], [1, 0.6, 0]]).double())
    distances = Pair(space, rows, rows).distances(torch.ones(1, 2).double())[0]
    assert rows.effects[0].equal(rows.effects[1])
    assert distances[0, 1] == pytest.approx(0, abs=1e-12)
    assert distances[0, 2] == pytest.approx(distances[0, 3])
    assert distances[2, 3] > 0.1
