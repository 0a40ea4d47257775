import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mfbo_uq.beliefs.fitting import Data, fit_source
from mfbo_uq.beliefs.terms import Kernel
from mfbo_uq.beliefs.warps import warps_for
from tests.beliefs import oracle


@given(st.integers(0, 10**6), st.floats(0.1, 4), st.sampled_from([-1e6, -1, 1e-6, 1]))
def test_every_warp_rises_and_has_its_inverse_and_its_slope(seed, skew, scale):
    y = torch.tensor(scale * np.exp(skew * np.random.default_rng(seed).standard_normal(9)))
    warps, log_prior = warps_for(y)
    span = y.max() - y.min()
    grid = y.min() + span * torch.linspace(-2.05, 3.05, 52).double()
    t, step = warps.forward(grid), 1e-6 * span
    assert (t.diff() > 0).all()
    assert_allclose(warps.inverse(t) / span, (grid / span).expand_as(t), atol=1e-7)
    slopes = (warps.forward(grid + step) - warps.forward(grid - step)) / (2 * step)
    assert_allclose(warps.log_slope(grid), slopes.log(), atol=1e-3)
    assert_allclose(log_prior.exp().sum(), 1)


def chosen(shape):
    space, X = oracle.space(), oracle.designs(40, 0)
    data = Data(space.rows(torch.tensor(X)), torch.tensor(shape(oracle.outcome(X))))
    return fit_source(Kernel(space, knobs=False), data, {}).process.warp


def test_the_evidence_bends_a_heavy_tail_on_either_side_and_nothing_else():
    assert chosen(lambda y: y).power == 1
    high, low = chosen(lambda y: np.exp(2 * y)), chosen(lambda y: -np.exp(2 * y))
    assert high.power == low.power < 0.1
    assert high.scale > 0 > low.scale
