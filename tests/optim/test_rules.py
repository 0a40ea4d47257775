import itertools
import pickle

import numpy as np
import pytest
import torch

from mfbo_uq import InputError
from mfbo_uq.optim.domain import Domain
from tests.optim.test_domain import box, from_every_method, mixture


def disc(X):
    return (X[:, 0] ** 2 + X[:, 1] ** 2 - 0.25).clip(min=0)


def cube(width, **options):
    return Domain(box(*[(0, 1)] * width), width, **options)


def least(loss, domain, seed):
    """The best design of a short search, in ever closer rounds."""
    rng = np.random.default_rng(seed)
    X = domain.sample(200, rng)
    for scale in (0.6, 0.5, 0.15, 0.05):
        X = torch.cat([X, domain.around(X[loss(X).argsort()[:3]], 200, scale, rng)])
    return X[loss(X).argmin()]


@pytest.mark.parametrize("seed", range(12))
def test_every_method_gives_only_rows_that_meet_a_random_mix_of_rules(seed):
    rng = np.random.default_rng(seed)
    is_blend, is_stepped = seed % 2, seed % 3 == 0
    lower, upper, prices = rng.integers(3), rng.integers(2, 4), rng.uniform(1, 5, 5)
    limit = np.sort(prices)[2]

    def rule(X):
        return (X[:, :5] @ prices - limit).clip(min=0) + (X[:, 5] == 1) * (X[:, 6] - 3).clip(min=0)

    domain = Domain(
        box(*[(0, 1)] * 5, (0, 2), (0.1, 100)),
        7,
        categorical=[5],
        log=[6],
        constraints=[([1] * 5 + [0] * 3, 1, 1)] * is_blend,
        steps=dict.fromkeys(range(5), 0.05) if is_stepped else None,
        rule=rule,
        at_most=[(range(5), lower, upper)],
    )
    held = {5: 1, int(prices.argmin()): 0.2}
    for space in (domain, domain.holding(held)):
        X = from_every_method(space, rng)
        used = (X[:, :5] != 0).sum(dim=1)
        assert len(X) > 340
        assert ((lower <= used) & (used <= upper)).all()
        assert not rule(X.numpy()).any()
        assert not is_blend or (X[:, :5].sum(dim=1) - 1).abs().max() < 1e-8
        assert space.contains(X).all()
    assert all((X[:, column] == value).all() for column, value in held.items())


def test_rows_that_break_a_rule_are_not_contained_and_snap_to_its_edge():
    domain, X = cube(2, rule=disc), torch.tensor([[0.1, 0.1, 1], [0.6, 0.6, 1]]).double()
    domain = pickle.loads(pickle.dumps(domain))
    assert domain.contains(X).tolist() == [True, False]
    assert domain.snap(X, repairs=0).equal(X[:1])
    assert domain.snap(X)[1, :2].norm() == pytest.approx(0.5, abs=1e-3)
    assert (domain.around(X, 100, 1, np.random.default_rng(0))[:, 2] == 1).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_best_design_on_a_curved_limit_is_reached(seed):
    x = least(lambda X: -(3 * X[:, 0] + 4 * X[:, 1]), cube(2, rule=disc), seed)
    assert 3 * x[0] + 4 * x[1] == pytest.approx(2.5, abs=2e-4)


@pytest.mark.parametrize(
    ("width", "distance", "spread"),
    [
        (3, lambda X: np.abs(X[:, 0] - X[:, 1] ** 2) - 1e-4, 0.5),
        (10, lambda X: np.linalg.norm(X[:, :10] - 0.7, axis=1) - 0.01, 0.005),
    ],
)
def test_a_thin_region_is_found_and_filled(width, distance, spread):
    domain = cube(width, rule=lambda X: distance(X).clip(min=0))
    X = domain.sample(200, np.random.default_rng(0)).numpy()
    assert (distance(X) <= 0).all()
    assert len(np.unique(X, axis=0)) > 150
    assert np.ptp(X[:, 0]) > spread


def test_a_search_moves_along_a_thin_band():
    domain = cube(4, rule=lambda X: (np.abs(X[:, 0] + X[:, 1] - X[:, 2]) - 1e-5).clip(min=0))
    goal = torch.tensor([0.2, 0.5, 0.7, 0.4])
    assert (least(lambda X: (X[:, :4] - goal).norm(dim=1), domain, 0)[:4] - goal).norm() < 0.02


def test_a_blend_of_few_parts_covers_every_choice_and_swaps_them():
    domain, rng = mixture(6, at_most=[(range(6), 0, 2)]), np.random.default_rng(0)

    def choices(X):
        return {tuple(np.flatnonzero(x[:6])) for x in X.numpy()}

    X = domain.sample(200, rng)
    assert choices(X) >= set(itertools.combinations(range(6), 2))
    assert ((X[:, :6] > 0) & (X[:, :6] < 0.1)).sum() > 10
    x = torch.tensor([0.3, 0.7, 0, 0, 0, 0, 0], dtype=torch.float64)
    swapped = set(itertools.product([0, 1], range(2, 6)))
    assert choices(domain.around(x[None], 400, 0.1, rng)) >= swapped
    assert choices(domain.neighbours(x)) == swapped | {(0, 1)}


def test_the_best_three_of_twelve_are_found():
    goal = torch.zeros(12, dtype=torch.float64)
    goal[[1, 4, 9]] = goal.new_tensor([0.6, 0.25, 0.15])
    domain = mixture(12, at_most=[(range(12), 0, 3)])
    found = torch.stack(
        [least(lambda X: (X[:, :12] - goal).norm(dim=1), domain, seed)[:12] for seed in range(5)]
    )
    assert ((found > 0) == (goal > 0)).all()
    assert (found - goal).norm(dim=1).median() < 0.02


def test_a_discrete_space_lists_just_the_designs_that_pass():
    domain = cube(
        20, integer=range(20), at_most=[(range(20), 1, 2)], rule=lambda X: X[:, 0] * X[:, 1]
    )
    assert len(domain.every_design(500).unique(dim=0)) == 20 + 190 - 1


def test_rules_that_nothing_meets_are_refused():
    with pytest.raises(InputError, match="meets all the rules"):
        cube(2, rule=lambda X: 2 - X[:, 0])
    with pytest.raises(InputError, match="meets all the rules"):
        cube(3, constraints=[([1, 1, 1, 0], 2.5, 3)], at_most=[(range(3), 0, 2)])
    with pytest.raises(InputError, match=r"rules with the inputs fixed at 0\.6"):
        cube(2, rule=disc).holding({0: 0.6})
