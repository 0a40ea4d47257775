"""A campaign's `LMGP`s, refitted when their data change."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.acquisition.base import ModelLimit
from mfbo_uq.kernels.robust import RobustKernel
from mfbo_uq.models.lmgp.fit import fit_lmgp
from mfbo_uq.models.lmgp.model import LMGP
from mfbo_uq.models.lmgp.warm import export_state, import_state
from mfbo_uq.models.transforms import mirror
from mfbo_uq.planning.encoder import Encoder
from mfbo_uq.planning.memory import SUCCESS, Fits, Start, measured
from mfbo_uq.planning.method import Method, ensemble_of
from mfbo_uq.planning.records import Records

_WARM = {"warm_start": True, "num_starts": 1, "max_steps": 0, "finish_steps": 15}
_FRESH = {"warm_start": True, "num_starts": 4, "max_steps": 40, "finish_steps": 40}
# A first fit to much data has sharp optima, one for each view of which sources are related.
_THOROUGH_ROWS, _THOROUGH = 150, {"num_starts": 24}


class Lmgps:
    def __init__(self, encoder: Encoder, method: Method, seed: int, fits: Fits) -> None:
        self.encoder, self.method, self.seed, self.fits = encoder, method, seed, fits

    def sign(self, outcome: str) -> int:
        """What an outcome is multiplied by in its model: BoTorch maximises."""
        return next((o.sign for o in self.encoder.definition.objectives if o.name == outcome), 1)

    def model(self, records: Records, outcome: str) -> LMGP:
        definition, encoder = self.encoder.definition, self.encoder
        which, y = measured(definition, records, outcome)
        options: dict[str, Any] = {"outcome_transform": None} if outcome == SUCCESS else {}
        noise = [math.nan if s.noise is None else s.noise**2 for s in definition.sources]
        if outcome == definition.objective_names[0]:
            stated = encoder.tensor(np.array(noise)[records.source[which], None])
            options["train_Yvar"] = None if stated.isnan().all() else stated
        X, Y = encoder.for_lmgp(records.rows(which)), encoder.tensor(y[which, None])

        def fit(start: Start) -> tuple[LMGP, dict[str, list[float]]]:
            model = self._fitted(self._build(outcome, X, Y, options), outcome, start)
            return model.eval(), export_state(model)

        return self.fits.get(outcome, X, Y, (noise, self.sign(outcome)), fit)

    def limits(self, records: Records) -> list[ModelLimit]:
        """The outcome constraints that have data and, if any run failed, the need to succeed."""
        definition, limits = self.encoder.definition, []
        for constraint in definition.limits:
            if np.isfinite(records.outcomes[:, definition.outcomes.index(constraint.name)]).any():
                lower, upper = sorted(self.sign(constraint.name) * end for end in constraint.limits)
                limits.append(ModelLimit(self.model(records, constraint.name), lower, upper))
        if records.has("failed").any():
            model = self.model(records, SUCCESS)
            limits += [
                ModelLimit(model, lower=0.0, at_target=at, veto=True) for at in (True, False)
            ]
        return limits

    def _build(self, outcome: str, X: Tensor, Y: Tensor, options: dict[str, Any]) -> LMGP:
        definition = self.encoder.definition
        model = (LMGP if outcome == SUCCESS or ensemble_of(self.method) else self.method.model)(
            X,
            Y,
            categorical_features=self.encoder.categorical,
            target_source=definition.target,
            num_sources=len(definition.sources),
            bounds=self.encoder.lmgp_bounds,
            log_features=self.encoder.log,
            **options,
        )
        # The sign comes after the model's own transform, which may be a logarithm.
        return mirror(model) if self.sign(outcome) < 0 else model

    def _fitted(self, model: LMGP, outcome: str, start: Start) -> LMGP:
        rows, schedule = len(model.train_targets), dict[str, Any]()
        if rows >= _THOROUGH_ROWS and model.num_sources > 2:
            schedule = _THOROUGH
        if start.state and import_state(model, start.state):
            if start.same:
                return model
            schedule = _FRESH if start.fresh else _WARM
        seed = int(np.random.default_rng([self.seed, rows]).integers(2**31))
        fit = fit_lmgp if outcome == SUCCESS else self.method.fit
        if fit is fit_lmgp and isinstance(model.covar_module, RobustKernel):
            schedule = {**schedule, "interval_weight": 0.0}  # The score gains nothing here.
        with torch.random.fork_rng(devices=[]), torch.enable_grad():  # A researcher's fit may draw.
            torch.default_generator.manual_seed(seed)
            fit(model, seed=seed, **schedule)
        return model
