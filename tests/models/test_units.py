"""Whatever the transforms, what goes into a model and comes out is in the outcome's units."""

import copy
import math
from functools import cache

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.models import ModelList
from botorch.models.transforms import (
    Bilog,
    ChainedOutcomeTransform,
    Log,
    Normalize,
    Power,
    Standardize,
)
from botorch.models.transforms.input import InputStandardize
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

from mfbo_uq import LMGP, ExpectedGain, MultiSourceGP, ValueOfInformation, fit_lmgp
from mfbo_uq.models.multi_source import model as ensembles

GENERATOR = torch.Generator().manual_seed(0)
X = torch.stack([torch.linspace(10, 20, 24), torch.arange(24) % 2], dim=1).double()
RISING = 300 + 20 * (X[:, :1] - 10) + 4 * torch.randn(24, 1, generator=GENERATOR).double()
QUERY = X.new_tensor([[12.1, 0], [17.9, 0]])  # About 342 and 458.
TRANSFORMS = {
    "standardize": lambda: {"outcome_transform": Standardize(1), "input_transform": Normalize(2)},
    "log": lambda: {"outcome_transform": ChainedOutcomeTransform(a=Log(), b=Standardize(1))},
    "bilog": lambda: {"outcome_transform": ChainedOutcomeTransform(a=Bilog(), b=Standardize(1))},
    "root": lambda: {
        "outcome_transform": ChainedOutcomeTransform(a=Power(0.5), b=Standardize(1)),
        "input_transform": InputStandardize(2),
    },
}
kinds = pytest.mark.parametrize("kind", [LMGP, MultiSourceGP])
transforms = pytest.mark.parametrize("transform", TRANSFORMS)


def fit(model):
    fit_lmgp(model, seed=0) if isinstance(model, LMGP) else model.fit(seed=0)
    return model


@cache
def fitted(kind, transform=None):
    return fit(kind(X, RISING, **TRANSFORMS[transform]() if transform else {}))


def centre(model, rows=QUERY):
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        return model.posterior(rows).rsample(torch.Size([64])).view(-1, len(rows)).mean(dim=0)


@kinds
@transforms
def test_predictions_and_noise(kind, transform):
    model = fitted(kind, transform)
    assert_close(centre(model), X.new_tensor([342, 458]), rtol=0, atol=8)
    assert ((model.noise_std > 1) & (model.noise_std < 10)).all()


@kinds
@transforms
@pytest.mark.parametrize(("ends", "kept"), [((-math.inf, 402), 0), ((420, 900), 1), ((-5, 402), 0)])
def test_a_limit(kind, transform, ends, kept):
    objective, limits = fitted(kind), [(fitted(kind, transform), *ends)]
    for acquisition in [ExpectedGain, ValueOfInformation][: 1 + (kind is LMGP)]:
        # Either design is the best that is allowed, or is forbidden.
        rows = X.new_tensor([[14.9, 0], [20, 0]])[:, None]
        values = acquisition(objective, [10, 1], constraints=limits)(rows)
        assert values[kept] > values[1 - kept] + 5


@kinds
@transforms
def test_a_reference_point(kind, transform):
    models = [fitted(kind, transform), falling(kind)]
    for ref_point, kept in (([400, -900], 1), ([-50, -400], 0)):
        values = ExpectedGain(models, [10, 1], ref_point=ref_point)(QUERY[:, None])
        assert values[kept] > values[1 - kept] + 5


@cache
def falling(kind):
    return fit(kind(X[3:], -RISING[3:], outcome_transform=Standardize(1)))


@kinds
@transforms
def test_train_mode_changes_nothing(kind, transform):
    model = copy.deepcopy(fitted(kind, transform))
    before = centre(model)
    ExpectedGain(model.train(), [10, 1])(QUERY[:, None])
    model.train().condition_on_observations(QUERY, RISING[:2])
    assert model.train().noise_std.isfinite().all()
    assert_close(centre(model.train()), before)
    assert_close(centre(model.eval()), before)


@kinds
@transforms
def test_a_state_dict_leaves_the_rows_as_they_are(kind, transform):
    old = fitted(kind, transform)
    same = kind(X, RISING, **TRANSFORMS[transform]())
    same.load_state_dict(old.state_dict())
    assert_close(centre(same), centre(old))
    more = X.new_tensor([[22, 0], [24, 0], [24, 1]])
    rows = torch.cat([X, more]), torch.cat([RISING, 100 + 20 * more[:, :1]])
    grown = kind(*rows, **TRANSFORMS[transform]())
    grown.load_state_dict(old.state_dict())
    assert_close(centre(grown, more), rows[1][24:, 0], rtol=0.03, atol=0)


@transforms
def test_quantiles_are_those_of_the_draws(transform):
    posterior = fitted(MultiSourceGP, transform).posterior(QUERY.expand(3, 2, 2))
    chances = X.new_tensor([0.05, 0.5, 0.9])
    quantiles, draws = posterior.quantile(chances), posterior.rsample(torch.Size([200]))
    assert quantiles.shape == (3, 3, 2, 1)
    for chance, quantile in zip(chances, quantiles, strict=True):
        assert abs((draws < quantile[:, None]).double().mean() - chance) < 0.02


def test_a_list_of_ensembles_with_few_and_many_rows(monkeypatch):
    monkeypatch.setattr(ensembles, "_ENTRIES", 2000)  # So that twelve target rows are many.
    models = [MultiSourceGP(X[:n], RISING[:n]).fit(seed=0) for n in (5, 24)]
    assert models[0].distinct_members > models[1].distinct_members
    fantasy = models[1].fantasize(QUERY, SobolQMCNormalSampler(torch.Size([3])), RISING[:1] / 30)
    assert fantasy.posterior(QUERY, observation_noise=True).mean.shape[:-2] == fantasy.batch_shape
    assert_close(centre(fantasy), centre(models[1]), rtol=0.02, atol=0)
    total = GenericMCObjective(lambda Y, X=None: Y.sum(dim=-1))
    for acquisition in (
        qLogNoisyExpectedImprovement(ModelList(*models), X[:4:2], objective=total),
        ExpectedGain(ModelList(*models), [10, 1]),
    ):
        assert acquisition(QUERY[:, None]).isfinite().tolist() == [True, True]


def test_a_state_of_another_layout_or_other_inputs_starts_afresh():
    model = fitted(MultiSourceGP)
    older = {"0.theta0": [0.1] * 5, "0.key": [1.0] * 6, "particles": [0.0] * 99, "key": [1.0] * 5}
    wider = MultiSourceGP(X[:, [0, 0, 1]], RISING).fit(seed=0).state
    for state in (older, wider):
        (loaded := MultiSourceGP(X, RISING)).load_state_dict({"_extra_state": (0, state)})
        assert_close(centre(loaded), centre(model))
        assert_close(centre(MultiSourceGP(X, RISING).fit(seed=0, warm_start=state)), centre(model))
