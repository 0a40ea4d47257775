import gpytorch
import numpy as np
import pytest
import torch
from botorch.models.transforms.input import InputPerturbation
from scipy import integrate
from torch.testing import assert_close

from mfbo_uq import (
    LMGP,
    InputError,
    LatentMapKernel,
    LogHalfHorseshoePrior,
    RobustKernel,
    SourceLikelihood,
    fit_lmgp,
)
from mfbo_uq.models import conditional
from tests.oracle import example


def two_sources(n=60):
    generator = torch.Generator().manual_seed(0)
    X = torch.rand(n, 2, generator=generator, dtype=torch.float64)
    X[:, 1] = torch.arange(n) % 2
    noise = 0.3 * (X[:, 1] == 0) * torch.randn(n, generator=generator, dtype=torch.float64)
    return X, torch.sin(6 * X[:, 0]) + noise


class OwnGP(gpytorch.models.ExactGP):
    def __init__(self, X, y, kernel, likelihood):
        super().__init__(X, y, likelihood)
        self.covar_module = kernel

    def forward(self, X):
        return gpytorch.distributions.MultivariateNormal(0 * X[:, 0], self.covar_module(X))


@pytest.mark.parametrize("kernel", [LatentMapKernel, RobustKernel, None])
def test_parts_work_in_someone_elses_gp(kernel):
    X, y = two_sources()
    kernel = kernel(2, 2) if kernel else gpytorch.kernels.MaternKernel(active_dims=[0])
    gp = OwnGP(X, y, kernel, SourceLikelihood(2, noise_prior=LogHalfHorseshoePrior())).double()
    fit_lmgp(gp, seed=0, num_starts=2, max_steps=20)
    sd = gp.likelihood.noise.sqrt()
    assert 0.15 < sd[0] < 0.6
    assert sd[1] < 0.02
    query = torch.tensor([[0.25, 0.0], [0.25, 1.0]]).double()
    assert_close(gp(query).mean, torch.sin(6 * query[:, 0]), atol=0.2, rtol=0)
    assert_close(gp.likelihood(gp(query), query).variance - gp(query).variance, sd**2)


def test_lmgp_takes_another_kernel():
    X, y = two_sources()
    model = LMGP(X, y[:, None])
    model.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel()).double()
    fit_lmgp(model, seed=0, num_starts=1, max_steps=20)
    assert (model.posterior(X[1::2]).mean[:, 0] - y[1::2]).abs().max() < 0.05


def test_horseshoe_has_the_mass_of_its_formula():
    prior = LogHalfHorseshoePrior(0.01)
    mass, _ = integrate.quad(
        lambda u: prior.log_prob(torch.tensor(u).double()).exp().item(), -40, 25, points=[-5]
    )
    assert mass == pytest.approx(np.pi * np.sqrt(3) * 0.01, rel=1e-4)


def test_noise_may_be_known_for_only_some_sources():
    X, y = two_sources()
    Yvar = torch.where(X[:, 1:] == 1, 0.05**2, torch.nan).double()
    model = LMGP(X, y[:, None], train_Yvar=Yvar)
    fit_lmgp(model, seed=0)
    assert model.noise_std[1] == pytest.approx(0.05)
    assert 0.15 < model.noise_std[0] < 0.6


def test_log_features_equal_taking_the_logarithm():
    X, y = two_sources()
    raw = torch.stack([10 ** (4 * X[:, 0]), X[:, 1]], dim=1)
    logged, plain = LMGP(raw, y[:, None], log_features=[0]), LMGP(X, y[:, None])
    assert_close(logged.posterior(raw[:5]).mean, plain.posterior(X[:5]).mean)


def test_a_one_to_many_transform_keeps_the_source():
    X, y = two_sources()
    shifts = torch.tensor([[0.0, 0.4], [0.1, 0.7]]).double()
    model = LMGP(X, y[:, None], input_transform=InputPerturbation(shifts))
    plain = LMGP(X, y[:, None], input_transform=None)
    expected = plain.posterior(X[:1] + shifts * torch.tensor([1, 0])).mean
    assert_close(model.posterior(X[:1]).mean, expected)


def test_building_in_blocks_changes_nothing(monkeypatch):
    whole, X, _ = example("robust")
    expected = whole.conditional().marginals(X)
    monkeypatch.setattr(conditional, "BLOCK_ENTRIES", 50)
    assert_close(example("robust")[0].conditional().marginals(X), expected)


def test_set_train_data_replaces_the_rows():
    X, y = two_sources()
    model = LMGP(X[:9], y[:9, None], outcome_transform=None, input_transform=None, preset="paper")
    model.posterior(X)
    model.set_train_data(X, y, strict=False)
    fresh = LMGP(X, y[:, None], outcome_transform=None, input_transform=None, preset="paper")
    assert_close(model.posterior(X).mean, fresh.posterior(X).mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "best"}, "Unknown preset"),
        ({"source_feature": 5}, "only 2 columns"),
        ({"target_source": 2, "num_sources": 2}, "target_source"),
        ({"categorical_features": [0]}, "Categorical column 0"),
        ({"categorical_features": [1]}, "cannot also be"),
        ({"train_Yvar": -torch.ones(60, 1).double()}, "Row 0 of train_Yvar"),
        ({"log_features": [1]}, "above zero"),
    ],
)
def test_bad_arguments_are_named(options, message):
    X, y = two_sources()
    with pytest.raises(InputError, match=message):
        LMGP(X, y[:, None], **options)


def test_too_many_rows_are_refused_before_any_work():
    with pytest.raises(InputError, match="20,000"):
        LMGP(torch.zeros(1, 2).expand(10**7, 2), torch.zeros(1, 1).expand(10**7, 1))
