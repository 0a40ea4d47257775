import gpytorch
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from torch.testing import assert_close

from mfbo_uq import LMGP, interval_score, lmgp_loss
from mfbo_uq.models.lmgp.closed_form import ClosedForm, has_closed_form
from mfbo_uq.models.lmgp.objective import Objective
from tests.oracle import Oracle, example

READINGS = ["loo", "posterior", "prior"]


def test_interval_score_is_width_plus_forty_times_the_miss():
    lower, upper, y = torch.tensor([[0.0, 0, 0], [2, 2, 2], [1, -0.5, 3]])
    assert interval_score(lower, upper, y) == pytest.approx(2 + 40 * 1.5 / 3)


@pytest.mark.parametrize("preset", ["paper", "robust"])
@pytest.mark.parametrize("reading", READINGS)
def test_loss_and_its_parts_match_the_oracle(preset, reading):
    model, _, y = example(preset)
    loss = torch.stack(lmgp_loss(model, interval_reading=reading)).detach()
    assert_allclose(loss, Oracle(model, y).loss(reading), rtol=0, atol=1e-8)


def assert_paths_agree(model, weight, reading, rows=None):
    assert has_closed_form(model)
    plain, fast = (kind(model, weight, reading, rows) for kind in (Objective, ClosedForm))
    theta = plain.layout.read()
    starts = torch.stack([theta, 0.9 * theta + 0.05])
    assert_close(fast(starts), plain(starts), rtol=1e-8, atol=1e-8, equal_nan=True)


@given(
    st.sampled_from(["paper", "robust"]), st.sampled_from(READINGS), st.sampled_from([0, 0.08]),
    st.booleans(), st.booleans(), st.booleans(), st.integers(0, 10**6),
)  # fmt: skip
def test_closed_form_equals_autograd(preset, reading, weight, categorical, shared, known, seed):
    Yvar = torch.tensor([[0.01], [torch.nan], [0.0]]).double().repeat(7, 1) if known else None
    model, _, _ = example(
        preset, categorical=categorical, shared_noise=shared, train_Yvar=Yvar, seed=seed
    )
    assert_paths_agree(model, weight, reading, torch.arange(3, 20) if seed % 2 else None)


@pytest.mark.parametrize("preset", ["paper", "robust"])
@pytest.mark.parametrize("columns", [[2, 3], [3]], ids=["only categories", "only the source"])
def test_closed_form_without_numeric_inputs(preset, columns):
    full, _, y = example(preset)
    X = full.train_inputs[0][:, columns]
    model = LMGP(
        X, torch.tensor(y)[:, None], categorical_features=[0] * (len(columns) - 1), preset=preset
    )
    model.likelihood.log_noise.data += 3
    assert_paths_agree(model, 0.08, "loo")


def test_a_changed_model_takes_the_plain_path():
    frozen, other_prior, other_kernel = (example("robust")[0] for _ in range(3))
    frozen.covar_module.omega.requires_grad_(False)
    other_prior.covar_module.register_prior(
        "omega_prior", gpytorch.priors.UniformPrior(-9, 9), "omega"
    )
    other_kernel.covar_module = gpytorch.kernels.RBFKernel()
    assert not any(map(has_closed_form, [frozen, other_prior, other_kernel]))
