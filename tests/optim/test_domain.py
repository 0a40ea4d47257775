import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mfbo_uq import InputError
from mfbo_uq.optim.domain import Domain

SIZES = [5.0, 10, 40, 300]


def box(*ends):
    return torch.tensor([*ends, (0, 1)], dtype=torch.float64).T


def mixture(parts, **options):
    rows = [([1] * parts + [0], 1, 1)]
    return Domain(box(*[(0, 1)] * parts), parts, constraints=rows, **options)


def mixed():
    return Domain(
        box((6, 7.85), (5, 300), (0, 3), (1, 20), (0.01, 10)),
        5,
        categorical=[2],
        integer=[3],
        log=[1, 4],
        steps={0: 0.1, 3: 3},
        grids={1: SIZES},
        offered={2: [0, 3]},
    )


def from_every_method(domain, rng):
    X = domain.sample(200, rng)
    wild = domain.from_unit(torch.tensor(rng.uniform(-0.2, 1.2, (20, X.shape[1]))))
    parts = [
        domain.around(X[:3], 30, 0.05, rng),
        domain.around(wild, 100, 0.5, rng),
        domain.snap(wild),
    ]
    return torch.cat([X, *parts, domain.neighbours(X[0])])


def test_steps_lists_and_offered_levels_hold_exactly():
    X = from_every_method(mixed(), np.random.default_rng(0))
    seen = [set(column) for column in X.T.tolist()]
    assert seen[0] == {round(6 + k / 10, 1) for k in range(19)}
    assert seen[1:4] == [set(SIZES), {0, 3}, set(range(1, 20, 3))]
    assert mixed().contains(X).all()


@pytest.mark.parametrize(("column", "value"), [(0, 6.13), (1, 20), (2, 1), (3, 2), (4, 11)])
def test_contains_refuses_what_cannot_be_suggested(column, value):
    X = torch.tensor([[6.1, 10, 3, 4, 1, 0]] * 2, dtype=torch.float64)
    X[1, column] = value
    assert mixed().contains(X).tolist() == [True, False]
    assert mixed().contains(X, on_steps=False).tolist() == [True, column in (0, 1, 3)]


def test_held_columns_stay_and_the_scaling_is_that_of_the_whole():
    whole = mixed()
    held = whole.holding({0: 6.55, 2: 3, 4: 0.3})
    X = from_every_method(held, np.random.default_rng(0))
    assert X[:, [0, 2, 4]].unique(dim=0).tolist() == [[6.55, 3, 0.3]]
    assert held.to_unit(X).equal(whole.to_unit(X))
    assert held.contains(X).all()
    assert not held.contains(whole.sample(20, np.random.default_rng(0))).any()
    assert len(held.every_design(100)) == 4 * 7
    assert whole.every_design(10**6) is None


@given(st.integers(0, 10**6), st.integers(3, 6), st.booleans())
def test_a_mixture_keeps_its_sum_and_its_steps(seed, parts, hold):
    rng = np.random.default_rng(seed)
    kinds = rng.choice([0, 0.02, 0.05, 0.1, -1], parts)
    steps = {c: step for c, step in enumerate(kinds) if step > 0}
    grids = {c: [0, 0.1, 0.3, 0.7] for c, step in enumerate(kinds) if step < 0}
    domain = mixture(parts, steps=steps, grids=grids)
    X = from_every_method(domain.holding({0: 0.3}) if hold else domain, rng).numpy()[:, :parts]
    assert len(X) > 150
    assert np.abs(X.sum(axis=1) - 1).max() < 1e-9
    assert X.min() >= 0
    for column, values in enumerate(X.T):
        if hold and column == 0:
            assert set(values) == {0.3}
        elif column in steps:
            assert set(values) <= {round(k * steps[column], 2) for k in range(51)}
        elif column in grids:
            assert set(values) <= set(grids[column])


def test_a_stepped_mixture_is_enumerated_and_has_neighbours():
    domain = mixture(5, steps=dict.fromkeys(range(5), 0.1))
    tenths = [k for k in itertools.product(range(11), repeat=4) if sum(k) <= 10]
    expected = [[*(part / 10 for part in k), (10 - sum(k)) / 10, 0] for k in tenths]
    assert domain.every_design(2000).tolist() == expected
    assert domain.every_design(1000) is None
    centre = torch.tensor([0.2] * 5 + [0], dtype=torch.float64)
    assert len(domain.neighbours(centre).unique(dim=0)) == 1 + 5 * 4


@pytest.mark.parametrize("values", [{0: 0.7, 1: 0.6}, {0: 0.1, 1: 0.1, 2: 0.1}, {0: 0.33}])
def test_holding_what_the_constraints_forbid_is_refused(values):
    with pytest.raises(InputError, match=r"linear constraints with the inputs fixed at 0\."):
        mixture(3, steps={1: 0.1, 2: 0.1}).holding(values)


def test_a_solvers_crumbs_are_swept_up():
    domain = Domain(
        box((0, 60), (0, 100), (0, 100), (0, 100)), 4, constraints=[([1, 1, 1, 1, 0], 100, 100)]
    )
    X = torch.tensor([[60 - 5e-10, 25 + 1e-10, 1.3e-10, 15 + 3e-10, 0]], dtype=torch.float64)
    assert domain.snap(X).tolist() == [[60, 25, 0, 15, 0]]


def test_steps_that_cannot_add_up_are_refused():
    with pytest.raises(InputError, match="finer step"):
        mixture(3, steps=dict.fromkeys(range(3), 0.3))


def test_around_moves_some_columns_by_log_uniform_distances():
    domain = Domain(box(*[(0, 10)] * 5, (1e-3, 1e3), (0, 4)), 7, log=[5], categorical=[6])
    centre = torch.tensor([[5.0] * 5 + [1, 2, 1]], dtype=torch.float64)
    X = domain.around(centre, 4000, 0.2, np.random.default_rng(0))
    shift = (domain.to_unit(X) - domain.to_unit(centre)).abs()[:, :6].numpy()
    expected = 0.2 / 50 ** np.array([1, 0.75, 0.5, 0.25, 0])
    assert np.quantile(shift.max(axis=1), [0, 0.25, 0.5, 0.75, 1]) == pytest.approx(expected, 0.15)
    assert set((shift > 0).sum(axis=1)) == set(range(1, 7))
    assert 0.05 < (X[:, 6] != 2).double().mean() < 0.4
    assert (X[:, 7] == 1).all()


@pytest.mark.parametrize("step", [None, 0.01])
def test_around_a_mixture_needs_no_solver(step, monkeypatch):
    domain = mixture(5, steps=dict.fromkeys(range(5), step))
    monkeypatch.setattr("mfbo_uq.optim.polytope.feasible_point", None)
    centre = torch.tensor([[0.5, 0.3, 0.2, 0, 0, 0]], dtype=torch.float64)
    X = domain.around(centre, 300, 0.3, np.random.default_rng(0))
    assert len(X) == 300
    assert domain.contains(X).all()
    assert len(X.unique(dim=0)) > 120
    assert (X - centre).abs().max() < 0.6
