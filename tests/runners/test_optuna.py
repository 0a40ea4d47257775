import math
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest

from mfbo_uq import InputError, MultiSourceGP, OptunaTuner
from tests.campaign.helpers import reloaded

optuna = pytest.importorskip("optuna")
optuna.logging.set_verbosity(optuna.logging.ERROR)
STEPS = 9


def tuned(seed=0, **options):
    tuner = OptunaTuner(STEPS, seed=seed)
    return optuna.create_study(sampler=tuner, pruner=tuner, **options), tuner


def train(trial, final, sign=1):
    for epoch in range(1, STEPS + 1):
        trial.report(value := sign * (final + 0.3 / epoch), 100 * epoch)
        if trial.should_prune():
            raise optuna.TrialPruned
    return value


def parabola(trial, sign=1):
    return train(trial, (trial.suggest_float("x", 0, 1) - 0.7) ** 2, sign)


def with_history(curve, xs=(0, 0.2, 0.4, 0.5, 0.9, 1)):
    """A study that another sampler began, with a whole `curve(x, step)` for each x."""
    study, tuner = tuned()
    for x in xs:
        values = {step: curve(x, step) for step in range(1, STEPS + 1)}
        space = {"x": optuna.distributions.FloatDistribution(0, 1)}
        study.add_trial(
            optuna.trial.create_trial(
                params={"x": x},
                distributions=space,
                value=values[STEPS],
                intermediate_values=values,
            )
        )
    return study, tuner


def verdicts(study, x, curve):
    study.enqueue_trial({"x": x})
    trial = study.ask()
    trial.suggest_float("x", 0, 1)
    for step in range(1, STEPS + 1):
        trial.report(curve(x, step), step)
        yield trial.should_prune()


def falling(x, step):
    return (x - 0.7) ** 2 + 0.3 / step


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_poor_trials_are_pruned_and_a_good_one_finishes(direction, sign):
    study, tuner = tuned(direction=direction)
    study.optimize(lambda trial: parabola(trial, sign), n_trials=10)
    runs, reports = tuner.campaign.runs, [len(t.intermediate_values) for t in study.trials]
    assert study.best_params["x"] == pytest.approx(0.7, abs=0.03)
    assert (reports[0], min(reports)) == (STEPS, 1)
    assert runs.step.tolist() == runs.cost.tolist() == reports
    assert runs.x.tolist() == [trial.params["x"] for trial in study.trials]
    assert len(tuner.campaign.curves) == sum(reports)


def test_a_slow_learner_is_kept_and_a_quick_dead_end_is_pruned():
    def curve(x, step):
        return 1 - 0.6 * x + (0.1 + x) * (1 / step - 1 / STEPS)

    study, _ = with_history(curve, xs=np.linspace(0, 0.75, 6))
    assert curve(0.2, 1) < curve(1, 1)
    assert next(verdicts(study, 0.2, curve))
    assert not any(verdicts(study, 1, curve))
    assert not next(verdicts(study, 0.1, curve))  # A dead end, but in the best fifth at this step.


def test_no_model_is_fitted_between_the_rungs(monkeypatch):
    fits, fit = [], MultiSourceGP.fit
    monkeypatch.setattr(MultiSourceGP, "fit", lambda *a, **k: fits.append(1) or fit(*a, **k))
    study, _ = with_history(falling)
    counts = [len(fits) for _ in verdicts(study, 0.1, falling)]
    assert np.diff([0, *counts]).nonzero()[0].tolist() == [0, 2]


def test_every_kind_of_parameter_and_branch_is_taken():
    def objective(trial):
        rate = trial.suggest_float("rate", 1e-5, 1, log=True)
        trial.suggest_float("cost", 0.1, 0.7, step=0.2)
        trial.suggest_int("step", 8, 64, step=8)
        trial.suggest_int("`width`", 2, 512, log=True)
        trial.suggest_float("constant", 1, 1)
        trial.suggest_categorical("norm", [None, True, "", "None"])
        if trial.suggest_categorical("optimiser", ["sgd", "adam"]) == "sgd":
            trial.suggest_float("momentum", 0, 1)
        for layer in range(trial.suggest_int("layers", 1, 2)):
            trial.suggest_float(f"dropout{layer}", 0, rate)
        return train(trial, abs(math.log10(rate) + 3))

    study, tuner = tuned()
    for optimiser, layers in [("sgd", 1), ("adam", 1), ("sgd", 2), ("adam", 2)]:
        for norm in (None, True):
            study.enqueue_trial({"optimiser": optimiser, "layers": layers, "norm": norm})
    study.optimize(objective, n_trials=10)
    for trial in study.trials:
        for name, wanted in trial.distributions.items():
            assert wanted._contains(wanted.to_internal_repr(trial.params[name]))
    runs = reloaded(tuner.campaign).runs
    assert runs.momentum.notna().tolist() == (runs.optimiser == "sgd").tolist()
    assert runs.dropout1.notna().tolist() == (runs.layers == 2).tolist()
    assert runs.step_.tolist() == [trial.params["step"] for trial in study.trials]


def test_what_is_not_enqueued_is_chosen_to_suit_what_is():
    def objective(trial):
        return (trial.suggest_float("a", 0, 1) - trial.suggest_float("b", 0, 1)) ** 2 + 0.1

    study, _ = tuned()
    for a in np.linspace(0, 1, 4):
        for b in np.linspace(0, 1, 4):
            study.enqueue_trial({"a": a, "b": b})
    study.enqueue_trial({"b": 0.2})
    study.optimize(objective, n_trials=17)
    assert study.trials[-1].params == pytest.approx({"a": 0.2, "b": 0.2}, abs=0.1)


def test_trials_that_fail_diverge_or_stop_by_themselves_are_recorded():
    def crashes(trial):
        trial.suggest_float("x", 0, 1)
        raise MemoryError

    def diverges(trial):
        trial.suggest_float("x", 0, 1)
        trial.report(0.5, 0)
        return train(trial, math.nan)

    def stops_early(trial):
        trial.report(trial.suggest_float("x", 0, 1), 0)
        return 0.4

    study, tuner = with_history(falling)
    odd = [lambda _: 1 / 0, crashes, diverges, lambda t: t.suggest_float("x", 1, 2) * math.inf]
    for objective in [*odd, stops_early, parabola]:
        study.optimize(objective, n_trials=1, catch=[Exception])
    runs = reloaded(tuner.campaign).runs[6:]
    assert runs.status.tolist() == ["cancelled", *["failed"] * 3, *["completed"] * 2]
    assert (study.trials[8].state.name, runs.step[8]) == ("PRUNED", 2)
    assert runs.loc[10, ["step", "value", "cost"]].tolist() == [STEPS, 0.4, 1]


def test_trials_in_threads_get_different_designs():
    together = threading.Barrier(3, timeout=120)

    def objective(trial):
        trial.suggest_float("x", 0, 1)
        together.wait()
        return parabola(trial)

    study, tuner = with_history(falling)
    study.optimize(objective, n_trials=3, n_jobs=3)
    runs = tuner.campaign.runs
    assert runs.status.tolist() == ["completed"] * 9
    assert runs.x[6:].is_unique


def test_a_study_goes_on_from_its_storage(tmp_path):
    place = {"storage": f"sqlite:///{tmp_path / 's.db'}", "study_name": "s", "load_if_exists": True}
    tuned(**place)[0].optimize(parabola, n_trials=3)
    study, tuner = tuned(**place)
    assert len(tuner.campaign_of(study).runs) == 3
    study.optimize(parabola, n_trials=3)
    assert tuner.campaign.runs.x.nunique() == 6


def test_a_seed_repeats_a_study_even_through_a_pickle():
    first, _ = with_history(falling)
    first.optimize(parabola, n_trials=1)
    second = pickle.loads(pickle.dumps(first))
    chosen = [study.ask().suggest_float("x", 0, 1) for study in (first, second)]
    assert chosen[0] == pytest.approx(chosen[1])


def test_a_small_space_can_be_used_up():
    study, tuner = tuned()
    study.optimize(lambda trial: train(trial, trial.suggest_int("n", 1, 3)), n_trials=7)
    assert study.best_params == {"n": 1}
    assert len(tuner.campaign.runs) == 7


def too_long(trial):
    trial.report(1.0, 0)
    return parabola(trial)


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda: OptunaTuner(0), "number of reports"),
        (lambda: OptunaTuner(2.5), "whole number"),
        (lambda: OptunaTuner(9, seed=-1), "seed"),
        (lambda: OptunaTuner(9).campaign, "no trial yet"),
        (lambda: OptunaTuner(9).campaign_of(optuna.create_study()), "Run one"),
        (lambda: tuned(directions=["minimize"] * 2)[0].ask(), "one objective"),
        (lambda: tuned()[0].optimize(too_long, n_trials=1), "10 reports"),
    ],
)
def test_bad_use_is_refused(misuse, cause):
    with pytest.raises(InputError, match=cause):
        misuse()


def test_without_optuna_only_the_tuner_is_missed():
    code = "import sys; sys.modules['optuna'] = None\nfrom mfbo_uq import *\nOptunaTuner(9)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install optuna" in done.stderr.splitlines()[-1]
