import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorMean
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from mfbo_uq import (
    LMGP,
    CompositeAcquisition,
    InputError,
    ValueOfInformation,
    fit_lmgp,
    optimize_over_sources,
)
from mfbo_uq.optim.domain import Domain
from tests.oracle import example

BOUNDS = torch.tensor([[-2.0, 10, 0, 0], [3, 20, 2, 2]]).double()


@pytest.fixture(scope="module", params=[CompositeAcquisition, ValueOfInformation])
def acquisition(request):
    model, _, _ = example("robust")
    fit_lmgp(model, seed=0)
    return request.param(model, [3, 1, 1])


def grid():
    axes = [
        torch.linspace(low, high, n).double()
        for (low, high), n in zip(BOUNDS.T, [30, 30, 3, 3], strict=True)
    ]
    return torch.cartesian_prod(*axes)


def test_the_box_search_is_as_good_as_a_fine_grid(acquisition):
    X, value = optimize_over_sources(acquisition, BOUNDS, seed=0)
    assert_close(value, acquisition(X[:, None]).detach())
    assert value >= acquisition(grid()[:, None]).max() - 1e-3
    assert X.clamp(*BOUNDS).equal(X)
    assert X[:, 2:].round().equal(X[:, 2:])


def test_a_pool_gives_its_argmax_and_then_runs_out(acquisition):
    pool = grid()[::2000]
    X, values = optimize_over_sources(acquisition, BOUNDS, q=9, candidates=pool)
    assert_close(X[0], pool[acquisition(pool[:, None]).argmax()])
    assert len(X) == len(values) == len(X.unique(dim=0)) == len(pool)
    assert acquisition.X_pending is None


def test_sources_integers_and_constraints_are_honoured(acquisition):
    at_most = (torch.tensor([0, 1]), torch.tensor([-1.0, -1.0]), -14.5)
    X, _ = optimize_over_sources(
        acquisition,
        BOUNDS,
        q=2,
        sources=[2],
        integer_features=[1],
        inequality_constraints=[at_most],
        seed=0,
    )
    assert (X[:, 3] == 2).all()
    assert (X[:, 1] % 1 == 0).all()
    assert (X[:, :2].sum(dim=1) <= 14.5 + 1e-8).all()


def test_a_categorical_space_too_large_to_enumerate():
    generator = torch.Generator().manual_seed(0)
    X = torch.cat(
        [torch.randint(4, (150, 10), generator=generator), torch.zeros(150, 1)], dim=1
    ).double()
    model = LMGP(
        X, (X[:, :10] == 2).sum(dim=1, keepdim=True).double(), categorical_features=range(10)
    )
    fit_lmgp(model, seed=0, num_starts=2)
    bounds = torch.tensor([[0.0] * 11, [3.0] * 10 + [0.0]])
    _, value = optimize_over_sources(PosteriorMean(model), bounds, seed=0)
    guesses = torch.randint(4, (5000, 1, 11), generator=generator).double()
    guesses[..., 10] = 0
    assert value > PosteriorMean(model)(guesses).max() + 0.2


def test_bounds_beyond_the_models_sources_are_refused(acquisition):
    with pytest.raises(InputError, match="source"):
        optimize_over_sources(acquisition, BOUNDS + 1)


@given(st.integers(0, 10**6), st.integers(2, 7), st.booleans(), st.booleans())
def test_samples_meet_any_constraints_that_can_be_met(seed, d, equality, integers):
    rng = np.random.default_rng(seed)
    high = np.ceil(10 ** rng.uniform(0.5, 3, d))
    inside = np.floor(rng.random(d) * high)
    A = rng.standard_normal((2, d))
    sums = A @ inside
    rows = [
        ([*A[0], 0], sums[0], sums[0] if equality else np.inf),
        ([*A[1], 0], -np.inf, sums[1] + 1),
    ]
    domain = Domain(
        torch.tensor(np.array([[0] * (d + 1), [*high, 0]])),
        d,
        integer=[0] * integers,
        constraints=rows,
    )
    X = domain.sample(8, rng).numpy()[:, :d]
    assert len(X)
    assert ((X >= 0) & (high >= X)).all()
    for coefficients, lower, upper in rows:
        assert (
            (X @ coefficients[:d] >= lower - 1e-8) & (X @ coefficients[:d] <= upper + 1e-8)
        ).all()
    assert not integers or (X[:, 0] % 1 == 0).all()


def test_two_inequalities_may_imply_an_equality():
    rows = [([1, 1, 1, 0], 1, np.inf), ([1, 1, 1, 0], -np.inf, 1)]
    X = Domain(torch.tensor([[0.0] * 4, [1, 1, 1, 0]]).double(), 3, constraints=rows).sample(
        400, np.random.default_rng(0)
    )
    assert len(X) == 400
    assert_close(
        X[:, :3].std(dim=0), torch.full((3,), 18**-0.5).double(), atol=0.03, rtol=0
    )  # Uniform on a simplex.
