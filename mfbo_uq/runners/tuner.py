"""`OptunaTuner`: a campaign behind Optuna's sampler and pruner."""

import copy
import math
import secrets
import threading
import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from mfbo_uq import constants
from mfbo_uq.campaign import Campaign
from mfbo_uq.errors import InputError
from mfbo_uq.optim.search import Offer
from mfbo_uq.planning.choosers import GainChooser
from mfbo_uq.planning.curves import rungs
from mfbo_uq.runners.trials import (
    KNOB,
    OBJECTIVE,
    SOURCE,
    Input,
    Trial,
    as_run,
    is_usable,
    read_space,
)
from mfbo_uq.study.specs import Categorical, Fidelity, Level, Source, whole
from mfbo_uq.threads import threads_for

try:
    from optuna import pruners, samplers

    _BASES: tuple[type, ...] = (samplers.BaseSampler, pruners.BasePruner)
except ModuleNotFoundError:  # So that `from mfbo_uq import *` works without it.
    _BASES = ()

_RANDOM_TRIALS = 5  # Those with a result that come before a model chooses.
_SAFE_SHARE = 0.2
_LOCK = threading.RLock()  # Not an attribute, so that a tuner can be pickled.


class OptunaTuner(*_BASES):  # type: ignore[misc]
    """Optuna's sampler and pruner in one: `optuna.create_study(sampler=tuner, pruner=tuner)`.

    All that it knows comes from the study's trials, so a study may be reloaded or shared.

    Args:
        steps: How many times a whole trial calls `trial.report`.
        seed: Makes the trials repeatable, if they run one at a time.
    """

    def __init__(self, steps: int, seed: int | None = None) -> None:
        if not _BASES:
            raise ModuleNotFoundError("OptunaTuner needs Optuna: pip install optuna", name="optuna")
        self.steps = whole(steps, 2, "steps, the number of reports in a whole trial,")
        self._seed = secrets.randbits(32) if seed is None else whole(seed, 0, "seed")
        self._knob = Fidelity(KNOB, 1, steps, target=steps, integer=True, log=True, resumable=True)
        self._rungs = rungs(self._knob)[:-1]
        self._study: Any = None
        self._space: dict[str, Input] = {}
        self._campaign: Campaign | None = None
        self._plans: dict[int, dict[str, float]] = {}  # By running trial, what it will be given.

    @property
    def campaign(self) -> Campaign:
        """A copy of the trials so far, in which trial 0 is run 1."""
        if self._study is None:
            raise InputError("This tuner has run no trial yet. Use tuner.campaign_of(study).")
        return self.campaign_of(self._study)

    def campaign_of(self, study: Any) -> Campaign:
        """The same for any study, such as one that was just loaded."""
        with _LOCK:
            self._read(study)
            if self._campaign is None:
                raise InputError("No trial of this study has a parameter that can vary. Run one.")
            return copy.deepcopy(self._campaign)

    def before_trial(self, study: Any, trial: Any) -> None:
        with _LOCK:
            self._attach(study)

    def after_trial(self, study: Any, trial: Any, state: Any, values: Any) -> None:
        with _LOCK:
            self._plans.pop(trial.number, None)

    def infer_relative_search_space(self, study: Any, trial: Any) -> dict[str, Any]:
        """None is stated, as a trial's branch and ranges are known only when it asks."""
        return {}

    def sample_relative(self, study: Any, trial: Any, search_space: Any) -> dict[str, Any]:
        return {}

    def sample_independent(
        self, study: Any, trial: Any, param_name: str, param_distribution: Any
    ) -> Any:
        """This parameter of the design that was chosen for the trial, or else a random value."""
        with _LOCK:
            if trial.number not in self._plans:
                self._plans[trial.number] = self._plan(study, trial)
            number, wanted = self._plans[trial.number].get(param_name), param_distribution
        if number is not None and hasattr(wanted, "choices"):
            return wanted.to_external_repr(number)
        if number is not None and wanted.low <= number <= wanted.high:
            if wanted.step:
                number = wanted.low + round((number - wanted.low) / wanted.step) * wanted.step
            return wanted.to_external_repr(min(number, wanted.high))
        seed = zlib.crc32(repr((self._seed, trial.number, param_name)).encode())
        return samplers.RandomSampler(seed).sample_independent(study, trial, param_name, wanted)

    def prune(self, study: Any, trial: Any) -> bool:
        """Whether a fresh trial is worth more for its cost than the rest of this one."""
        reports = Trial.of(trial).reports
        if (count := len(reports)) > self.steps:
            raise InputError(
                f"Trial {trial.number} has made {count} reports, but the tuner has steps="
                f"{self.steps}. Give it the number of reports in a whole trial."
            )
        if reports and not is_usable(reports[-1]):
            return True
        if count not in self._rungs:
            return False
        with _LOCK:
            trials, sign = self._read(study), 1 if study.direction.name == "MAXIMIZE" else -1
            others = [t.reports for t in trials[: trial.number] + trials[trial.number + 1 :]]
            rivals = [r[count - 1] for r in others if len(r) >= count and is_usable(r[count - 1])]
            # A pruned trial is gone for good, so no model may stop the best few at a step.
            ahead = sum(sign * (r - reports[-1]) >= 0 for r in rivals)
            if self._campaign is None or ahead <= _SAFE_SHARE * len(rivals):
                return False
            if not any(t.state == "COMPLETE" and is_usable(t.value) for t in trials):
                return False
            offer = self._next_stage({}, trial.number)
            return offer is not None and not offer.continues and not self._leads(trial.number)

    def _attach(self, study: Any) -> None:
        if len(study.directions) > 1:
            raise InputError(
                "OptunaTuner takes one objective, as Optuna cannot prune with several. For "
                "several, use a Campaign with a resumable Fidelity."
            )
        if self._study is None or study.study_name != self._study.study_name:
            self._space, self._campaign, self._plans = {}, None, {}
        self._study = study

    def _read(self, study: Any) -> list[Trial]:
        """Bring the campaign up to date with the study, whose trials are returned."""
        self._attach(study)
        trials = [Trial.of(frozen) for frozen in study.get_trials(deepcopy=False)]
        if (space := read_space(trials)) != self._space:
            self._campaign = (
                Campaign(
                    [*space.values(), self._knob],
                    [Source(SOURCE, self.steps)],
                    target_source=SOURCE,
                    objective=OBJECTIVE,
                    direction=study.direction.name.lower(),
                    seed=self._seed,
                )
                if space
                else None
            )
            self._space = space
        if self._campaign is not None:
            old, runs = self._campaign._study, []
            for i, trial in enumerate(trials):
                planned = trial._replace(numbers=self._plans.get(i, {}) | trial.numbers)
                run = as_run(old.definition, self._space, planned, i + 1)
                # The planner keeps its work for as long as the runs are the same objects.
                runs.append(old.runs[i] if old.runs[i : i + 1] == (run,) else run)
            self._campaign._study = replace(old, runs=tuple(runs))
        return trials

    def _plan(self, study: Any, trial: Any) -> dict[str, float]:
        """A new design, around any values that were enqueued. It is empty if none is chosen."""
        self._read(study)
        runs = self._campaign._study.runs if self._campaign else ()
        if sum(run.status == "completed" for run in runs) < _RANDOM_TRIALS:
            return {}
        given, fixed = trial.system_attrs.get("fixed_params", {}), dict[int, Level]()
        for column, (name, p) in enumerate(self._space.items()):
            if name in given and (level := _allowed(p, given[name])) is not None:
                fixed[column] = level
        offer = self._next_stage(fixed)
        if offer is None or self._campaign is None:
            return {}
        encoder = self._campaign._planner.encoder
        design = zip(self._space, encoder.design(offer.x), strict=False)
        return {name: encoder.code(column, level) for column, (name, level) in enumerate(design)}

    def _next_stage(self, fixed: dict[int, Level], paused: int | None = None) -> Offer | None:
        """The best of the fresh designs and, if a trial's number is given, of carrying that on."""
        assert self._campaign is not None
        planner, runs = self._campaign._planner, self._campaign._study.runs
        with threads_for(len(runs)), torch.no_grad():
            records, rng = planner.records(runs), np.random.default_rng([self._seed, len(runs)])
            chooser = planner.chooser(records, fixed, bool(fixed))
            assert isinstance(chooser, GainChooser)
            chooser.offers([], None, records, rng)
            planner.surrogates.fits.remember(planner.surrogates.models(records))
            is_gone = np.arange(len(runs)) != paused  # Like outside runs, these left no checkpoint.
            return chooser.next_stage(records._replace(is_outside=is_gone), math.inf, rng)

    def _leads(self, number: int) -> bool:
        """Whether the trial is expected to end better than any that has finished."""
        assert self._campaign is not None
        planner = self._campaign._planner
        records = planner.records(self._campaign._study.runs)
        finished = records.rows(records.is_target & records.has("completed"))
        X = planner.encoder.at_target(torch.cat([records.X[number, None], finished]))
        with threads_for(len(records.runs)), torch.no_grad():
            model = planner.surrogates.predictive(records, OBJECTIVE, constants.SEARCH_MEMBERS)
            scores = model.marginals(X).centre()
        return bool(scores[0] > scores[1:].max())


def _allowed(p: Input, value: Any) -> Level | None:
    if isinstance(p, Categorical):
        return p.level(value)
    return p.snap(value) if isinstance(value, int | float) else None
