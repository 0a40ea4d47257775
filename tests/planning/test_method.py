"""A `Method` gets the parts that it is given, or is refused."""

from functools import partial

import numpy as np
import pytest
from botorch.acquisition import UpperConfidenceBound
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log

from mfbo_uq import (
    LMGP,
    CompositeAcquisition,
    ExpectedGain,
    InputError,
    Method,
    MultiSourceGP,
    OutcomeConstraint,
    fit_lmgp,
)
from tests.planning.helpers import table, told

RUNS = table("HF", 4), table("LF", 7)


def test_a_partial_of_the_default_model_has_its_own_transform_for_each_outcome():
    def outcomes(p):
        return {"y": np.exp(6 * p["a"]), "g": np.exp(-5 * p["b"])}

    campaign = told(
        table("HF", 9, outcomes),
        method=Method(model=partial(MultiSourceGP, outcome_transform=Log())),
        constraints=[OutcomeConstraint("g", upper=0.5)],
    )
    test = table("HF", 30, outcomes, seed=1)
    predicted = campaign.predict(test[["a", "b"]])
    assert isinstance(campaign.surrogate(), MultiSourceGP)
    assert predicted[["y_lower", "g_lower"]].min(axis=None) > 0
    assert (
        np.log(predicted[["y_mean", "g_mean"]].to_numpy() / test[["y", "g"]]).abs().mean().max()
        < 0.2
    )


@pytest.mark.parametrize("model", [None, LMGP])
def test_a_subclass_of_the_default_acquisition_chooses_the_runs(model):
    class Leftmost(ExpectedGain):
        def forward(self, X):
            return -X[..., 0, 0]

    campaign = told(*RUNS, method=Method(model=model, acquisition=Leftmost))
    assert campaign.ask()["a"].iloc[0] < 0.02
    assert isinstance(campaign.surrogate(), model or MultiSourceGP)


@pytest.mark.parametrize("model", [None, MultiSourceGP])
def test_an_acquisition_of_botorchs_gets_the_model_and_the_costs(model):
    given = []

    def acquisition(model, costs):
        given.append((type(model), costs))
        return UpperConfidenceBound(model, beta=1)

    campaign = told(*RUNS, method=Method(model=model, acquisition=acquisition))
    assert len(campaign.ask(source="HF")) == 1
    assert given == [(model or LMGP, [1, pytest.approx(0.1)])]


def test_a_fit_of_ones_own_gets_an_lmgp():
    given = []

    def fit(model, **options):
        given.append(model)
        fit_lmgp(model, seed=options["seed"], num_starts=1, max_steps=2, finish_steps=2)

    campaign = told(*RUNS, method=Method(fit=fit))
    campaign.predict({"a": 0.5, "b": 0.5})
    assert [type(model) for model in given] == [LMGP]


@pytest.mark.parametrize("parts", [{"fit": print}, {"acquisition": CompositeAcquisition}])
@pytest.mark.parametrize("model", [MultiSourceGP, partial(MultiSourceGP, same_units=False)])
def test_parts_that_need_an_lmgp_are_refused_beside_the_default_model(model, parts):
    with pytest.raises(InputError, match="model=LMGP"):
        Method(model=model, **parts)


def test_a_model_of_another_kind_is_refused():
    campaign = told(*RUNS, method=Method(model=lambda X, Y, **_: SingleTaskGP(X, Y)))
    with pytest.raises(InputError, match="SingleTaskGP, not an LMGP"):
        campaign.ask()


def test_an_option_of_a_partial_is_not_overruled():
    campaign = told(*RUNS, method=Method(model=partial(MultiSourceGP, same_units=True)))
    assert campaign.surrogate().same_units
