import pytest
import torch
from botorch.exceptions import OptimizationWarning
from torch.testing import assert_close

from mfbo_uq import LMGP, InputError, fit_lmgp, lmgp_loss, problems
from mfbo_uq.models.lmgp.descent import Descent
from mfbo_uq.models.lmgp.fit import seeded
from mfbo_uq.models.lmgp.objective import MapObjective
from mfbo_uq.models.lmgp.starts import subset
from mfbo_uq.models.lmgp.warm import export_state, import_state
from tests.campaign.helpers import started
from tests.oracle import example

both = pytest.mark.parametrize("preset", ["paper", "robust"])


def wing(sizes, seed=0):
    problem = problems.load("wing")
    table = problem.start(seed, sizes)
    table["source"] = table["source"].factorize()[0]
    return torch.tensor(table[[*problem.names, "source"]].to_numpy()), torch.tensor(
        table[["weight"]].to_numpy()
    )


@both
def test_wings_noise_is_recovered(preset):
    """The target's noise is 3, and the others have none.

    Any one fit may take a source's bias for noise, in an optimum that is about as good.
    """
    noise = []
    for seed in range(5):
        fit_lmgp(model := LMGP(*wing([30] * 4, seed), preset=preset), seed=seed)
        noise.append(model.noise_std)
    target, *cheap = torch.stack(noise).median(dim=0).values.tolist()
    assert 1.5 < target < 6
    assert sum(cheap) / len(cheap) < 0.75 * target


@both
def test_result_describes_the_fitted_model(preset):
    model, _, _ = example(preset)
    before, result = lmgp_loss(model).total, fit_lmgp(model, seed=0, margin=False)
    after = [part.item() for part in lmgp_loss(model)]
    assert [result.loss, result.map_loss, result.interval_score] == pytest.approx(after)
    assert result.loss < before


@both
def test_a_seed_repeats_the_fit_and_leaves_the_global_generator_alone(preset):
    state = torch.get_rng_state()
    fits = [fit_lmgp(example(preset)[0], seed=seed, finish_steps=0).loss for seed in (1, 1, 2)]
    assert fits[0] == fits[1] != fits[2]
    assert torch.get_rng_state().equal(state)


@both
def test_a_warm_start_goes_on_from_the_last_fit(preset):
    model, twin = example(preset)[0], example(preset)[0]
    cold = fit_lmgp(model, seed=0)
    assert import_state(twin, export_state(model))
    assert lmgp_loss(twin.train()).total.item() == pytest.approx(cold.loss)
    warm = fit_lmgp(twin, warm_start=True, num_starts=1, max_steps=0, finish_steps=3)
    assert warm.loss <= cold.loss + 1e-9


def test_the_finish_stops_once_it_has_converged_and_says_whether_it_has():
    short, long, longer = (
        fit_lmgp(example("robust")[0], seed=0, max_steps=0, finish_steps=n) for n in (10, 300, 1000)
    )
    assert (short.converged, long.converged) == (False, True)
    assert long.loss < short.loss
    assert longer == long


def test_a_failed_start_does_not_end_the_fit():
    objective = MapObjective(example("paper")[0])
    good = objective.read()
    alone, mixed = (
        Descent(objective, good[None]),
        Descent(objective, torch.stack([good * torch.nan, good + 900, good])),
    )
    for descent in (alone, mixed):
        descent.adam(40, 0.1)
    assert_close(mixed.best_parts[0], alone.best_parts[0])


def test_a_broken_warm_start_falls_back_to_fresh_ones():
    model, _, _ = example("robust")
    model.covar_module.log_scale.data.fill_(torch.nan)
    assert (
        fit_lmgp(model, warm_start=True, num_starts=1, seed=0).loss
        == fit_lmgp(example("robust")[0], seed=0).loss
    )


def test_when_every_start_fails_the_model_is_kept_with_one_warning():
    model, _, _ = example("paper")
    model.train_targets = model.train_targets * torch.nan
    before = export_state(model)
    with pytest.warns(OptimizationWarning) as caught:
        assert not fit_lmgp(model, warm_start=True).converged
    assert len(caught) == 1
    assert export_state(model) == before


def test_subsets_keep_every_target_row_and_predictions_use_all():
    X, Y = wing([20, 10, 200, 400])
    model = LMGP(X, Y)
    assert X[subset(model, 100, seeded(0)), -1].long().bincount().tolist() == [20, 10, 35, 35]
    fitted = fit_lmgp(model, max_rows=100, seed=0, margin=False)
    assert fitted.loss == pytest.approx(
        lmgp_loss(model, rows=subset(model, 100, seeded(0))).total.item()
    )
    assert model.conditional().size == 630


def test_single_precision_is_close_to_double():
    (X, Y), (query, _) = wing([15] * 4), wing([50, 0, 0, 0], seed=1)
    means = []
    for dtype in (torch.float32, torch.float64):
        fit_lmgp(model := LMGP(X.to(dtype), Y.to(dtype)), seed=0)
        means.append(model.posterior(query.to(dtype)).mean.double())
    assert (means[0] - means[1]).std() < 0.1 * means[1].std()


@pytest.mark.parametrize(
    "options", [{"interval_weight": -1}, {"num_starts": 0}, {"interval_reading": "x"}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        fit_lmgp(example("paper")[0], **options)


def test_a_fit_without_the_interval_score_still_reports_it():
    model = example("robust")[0]
    result = fit_lmgp(model, interval_weight=0, seed=0, num_starts=1, margin=False)
    assert result.loss == result.map_loss
    assert result.interval_score == pytest.approx(lmgp_loss(model).interval.item())


@pytest.mark.parametrize(("method", "weight"), [("paper", 0.08), ("robust", 0)])
def test_only_the_papers_campaign_pays_for_the_interval_score(method, weight, monkeypatch):
    weights = []

    def loss(model, **options):
        weights.append(options.get("interval_weight"))
        return lmgp_loss(model, **options)

    monkeypatch.setattr("mfbo_uq.models.lmgp.objective.lmgp_loss", loss)
    assert started(method=method).model is not None
    assert set(weights) == {weight}
