import itertools

import numpy as np
import pytest

from mfbo_uq.feasibility import feasible_point

BOUNDS = np.array([[0, 1, 2], [1, 7.5, 20]], dtype=float)
GRIDS = [0.25, 3, [1, 2, 5, 20]]
DESIGNS = np.array(list(itertools.product([0, 0.25, 0.5, 0.75, 1], [1, 4, 7], [2, 5, 20])))


@pytest.mark.parametrize("lower", np.arange(2.11, 30, 1.3))
def test_it_agrees_with_trying_every_design(lower):
    limits, wanted = np.array([[lower], [lower + 0.6]]), np.array([0.3, 6, 9])
    meeting = DESIGNS[(DESIGNS.sum(axis=1) >= lower) & (DESIGNS.sum(axis=1) <= lower + 0.6)]
    found = feasible_point(BOUNDS, GRIDS, np.ones((1, 3)), limits, near=wanted)
    assert (found is None) == (not len(meeting))
    if found is not None:
        distances = (abs(np.vstack([found, meeting]) - wanted) / np.ptp(BOUNDS, axis=0)).sum(axis=1)
        assert distances[0] == pytest.approx(distances[1:].min())


def test_a_relaxed_corner_lies_between_the_values():
    problem = BOUNDS, GRIDS, np.array([[0.0, 0, 1]]), np.array([[-np.inf], [11]])
    tops = [feasible_point(*problem, minimize=-np.ones(3), relaxed=r)[2] for r in (False, True)]
    assert tops == pytest.approx([5, 11])
