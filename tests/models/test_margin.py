import pytest
import torch
from botorch.models.transforms import Log, Standardize
from numpy.testing import assert_allclose
from torch.testing import assert_close

from mfbo_uq import LMGP, ValueOfInformation, fit_lmgp
from mfbo_uq.models.lmgp.fit import set_margin
from mfbo_uq.models.lmgp.warm import export_state, import_state
from mfbo_uq.models.transforms import mirror
from tests.oracle import Oracle, example

QUICK = {"seed": 0, "num_starts": 1, "max_steps": 10, "finish_steps": 0}


def test_the_margin_scales_the_signal_and_the_targets_noise():
    model, X, y = example("robust", categorical=False)
    oracle, factor = Oracle(model, y), 1.3 + 20 / 7
    set_margin(model.eval(), on=True)
    offsets = 4 * (X[:, 3:] == X[:, 3]).numpy()
    widened = model.covar_module(X).to_dense().detach()
    assert_allclose(widened, factor * (oracle.kernel(X, X) - offsets) + offsets, atol=1e-9)
    assert_allclose(model.likelihood.noise.detach(), oracle.noise * [factor, 1, 1], atol=1e-5)
    assert_allclose(model.train().covar_module(X).to_dense().detach(), oracle.kernel(X, X))


def test_the_margin_changes_predictions_and_nothing_else():
    (wide, X, _), (plain, _, _) = example("robust"), example("robust")
    fit_lmgp(wide, **QUICK)
    fit_lmgp(plain, **QUICK, margin=False)
    assert (wide.posterior(X).variance > 1.2 * plain.posterior(X).variance).all()
    assert_close(dict(wide.named_parameters()), dict(plain.named_parameters()))
    assert_close(wide.noise_std, plain.noise_std)
    first, second = (ValueOfInformation(m, [5, 1, 1], X_pending=X[:2]) for m in (wide, plain))
    assert first.model is wide
    assert_close(first(X[:, None]), second(X[:, None]))
    assert (
        fit_lmgp(wide, **QUICK, warm_start=True).loss
        == fit_lmgp(plain, **QUICK, warm_start=True).loss
    )


def test_a_warm_start_keeps_the_fitted_sign_when_the_guess_flips():
    (model, X, _), (flipped, _, _) = example("robust"), example("robust")
    flipped.covar_module.orientation[1] *= -1
    assert import_state(flipped, export_state(model))
    assert_close(flipped.covar_module(X).to_dense(), model.covar_module(X).to_dense())
    assert not import_state(example("paper")[0], export_state(model))


@pytest.mark.parametrize("preset", ["paper", "robust"])
@pytest.mark.parametrize(
    "transform",
    [
        lambda: {},
        lambda: {"outcome_transform": None},
        lambda: {"outcome_transform": Standardize(1)},
    ],
)
def test_a_mirrored_model_is_the_model_of_the_negated_outcomes(preset, transform):
    source, X, y = example(preset)
    rows, Y = source.train_inputs[0], torch.tensor(y)[:, None]
    mirrored = mirror(LMGP(rows, Y, preset=preset, **transform()))
    negated = LMGP(rows, -Y, preset=preset, **transform())
    a, b = (m.condition_on_observations(X[:2], -Y[:2]).posterior(X) for m in (mirrored, negated))
    assert_close((a.mean, a.variance, mirrored.noise_std), (b.mean, b.variance, negated.noise_std))


def test_a_mirrored_logarithm_only_sees_positive_outcomes():
    source, X, y = example("robust")
    rows, Y = source.train_inputs[0], torch.tensor(y).exp()[:, None]
    plain, mirrored = (
        LMGP(rows, Y, outcome_transform=Log()),
        mirror(LMGP(rows, Y, outcome_transform=Log())),
    )
    a, b = mirrored.posterior(X), plain.posterior(X)
    assert_close((a.mean, a.variance), (-b.mean, b.variance))
    assert (a.rsample(torch.Size([4])) < 0).all()
    assert_close(mirrored.to_outcome_units(mirrored.train_targets[:, None], rows), -Y)
