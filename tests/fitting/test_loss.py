import gpytorch
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from torch.testing import assert_close

from mfbo_uq import LMGP, interval_score, lmgp_loss
from mfbo_uq.models.lmgp.objective import MapObjective, takes_batches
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


def assert_slopes_are_right(model, weight, reading, rows=None):
    """A batch of starts gets each one's own loss, and the slope that differences give."""
    assert takes_batches(model)
    options = {"interval_weight": weight, "interval_reading": reading, "rows": rows}
    objective = MapObjective(model, **options)
    starts = torch.stack([theta := objective.read(), 0.9 * theta + 0.05])
    step = 1e-5 * torch.arange(len(theta)).double().cos()

    def loss(theta):
        objective.write(theta)
        return torch.stack(lmgp_loss(model, **options)).detach().view(3, -1).sum(dim=1)

    for start, parts, gradient in zip(starts, *objective(starts), strict=True):
        assert_close(parts, loss(start), rtol=1e-8, atol=1e-8, equal_nan=True)
        rise = loss(start + step)[0] - loss(start - step)[0]
        assert_close(2 * gradient @ step, rise, rtol=1e-4, atol=1e-8)


@given(
    st.sampled_from(["paper", "robust"]), st.sampled_from(READINGS), st.sampled_from([0, 0.08]),
    st.booleans(), st.booleans(), st.booleans(), st.integers(0, 10**6),
)  # fmt: skip
def test_the_slopes_of_a_batch_of_starts(preset, reading, weight, categorical, shared, known, seed):
    Yvar = torch.tensor([[0.01], [torch.nan], [0.0]]).double().repeat(7, 1) if known else None
    model, _, _ = example(
        preset, categorical=categorical, shared_noise=shared, train_Yvar=Yvar, seed=seed
    )
    assert_slopes_are_right(model, weight, reading, torch.arange(3, 20) if seed % 2 else None)


@pytest.mark.parametrize("preset", ["paper", "robust"])
@pytest.mark.parametrize("columns", [[2, 3], [3]], ids=["only categories", "only the source"])
def test_slopes_without_numeric_inputs(preset, columns):
    full, _, y = example(preset)
    X = full.train_inputs[0][:, columns]
    model = LMGP(
        X, torch.tensor(y)[:, None], categorical_features=[0] * (len(columns) - 1), preset=preset
    )
    model.likelihood.log_noise.data += 3
    assert_slopes_are_right(model, 0.08, "loo")


def test_slopes_with_a_frozen_parameter_or_batches_of_data():
    frozen, _, y = example("robust")
    frozen.covar_module.omega.requires_grad_(False)
    batched = LMGP(frozen.train_inputs[0].view(3, 7, 4), torch.tensor(y).view(3, 7, 1))
    for model in (frozen, batched):
        assert_slopes_are_right(model, 0.08, "loo")


def test_a_model_with_unknown_parts_is_fitted_one_start_at_a_time():
    other_prior, other_kernel = (example("robust")[0] for _ in range(2))
    prior = gpytorch.priors.NormalPrior(0, 1)
    other_prior.covar_module.register_prior("total", prior, lambda kernel: kernel.omega.sum())
    other_kernel.covar_module = gpytorch.kernels.RBFKernel().double()
    for model in (other_prior, other_kernel):
        objective = MapObjective(model)
        parts, _ = objective(torch.stack([objective.read(), objective.read() + 1]))
        assert_close(parts[0, 0], lmgp_loss(model).total.detach())
