"""A campaign's models, refitted when its data change."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.acquisition.base import Limit
from mfbo_uq.errors import InputError
from mfbo_uq.fitting.fit import fit_lmgp
from mfbo_uq.fitting.warm import export_state, import_state
from mfbo_uq.models.lmgp import LMGP
from mfbo_uq.planning.encoder import Encoder
from mfbo_uq.planning.method import Method
from mfbo_uq.store.schema import Memory, WarmStart
from mfbo_uq.study.runs import Run

_SUCCESS = "status"  # A reserved column, so no outcome has this name.
_FRESH_GROWTH = 1.2  # Fresh starts join the warm one each time the rows have grown by this much.
_WARM = {"warm_start": True, "num_starts": 1, "max_steps": 0, "finish_steps": 15}
_FRESH = {"warm_start": True, "num_starts": 4, "max_steps": 40, "finish_steps": 40}
# A first fit to much data has sharp optima, one for each view of which sources are related.
_THOROUGH_ROWS, _THOROUGH = 150, {"num_starts": 24}


@dataclass
class _Fitted:
    model: LMGP
    warm: WarmStart


class Surrogates:
    """A fit depends only on the data, the seed and `memory`, which only `ask` moves on.

    So looking at a campaign never changes its course, and neither does saving and loading it.
    """

    def __init__(self, encoder: Encoder, method: Method, seed: int, memory: Memory) -> None:
        self.encoder, self.method, self.seed, self.memory = encoder, method, seed, memory
        self._fitted: dict[str, _Fitted] = {}

    def model(self, runs: Sequence[Run], outcome: str, *, remember: bool = False) -> LMGP:
        definition = self.encoder.definition
        measured = [run for run in runs if run.status == "completed" and outcome in run.outcomes]
        if not measured:
            raise InputError(
                f"No completed run has a value of {outcome!r} yet. Tell a result first."
            )
        Y = self.encoder.sign(outcome) * self.encoder.tensor(
            [[run.outcomes[outcome]] for run in measured]
        )
        noise = [definition.source(run.source).noise for run in measured]
        known = outcome == definition.objective and any(sd is not None for sd in noise)
        Yvar = (
            self.encoder.tensor([[math.nan if sd is None else sd**2] for sd in noise])
            if known
            else None
        )
        return self._fit(outcome, self.encoder.runs(measured), Y, remember, train_Yvar=Yvar)

    def apart(self) -> "Surrogates":
        """A twin with no memory, for fits to other data."""
        return Surrogates(self.encoder, self.method, self.seed, {})

    def limits(self, runs: Sequence[Run], *, remember: bool = False) -> list[Limit]:
        """The outcome constraints that have data and, if any run failed, the need to succeed."""
        limits = []
        for constraint in self.encoder.definition.limits:
            if any(run.status == "completed" and constraint.name in run.outcomes for run in runs):
                lower, upper = sorted(
                    self.encoder.sign(constraint.name) * end for end in constraint.limits
                )
                limits.append(
                    Limit(self.model(runs, constraint.name, remember=remember), lower, upper)
                )
        if any(run.status == "failed" for run in runs):
            ended = [run for run in runs if run.status in ("completed", "failed")]
            Y = self.encoder.tensor([[1 if run.status == "completed" else -1] for run in ended])
            model = self._fit(
                _SUCCESS, self.encoder.runs(ended), Y, remember, outcome_transform=None
            )
            limits += [Limit(model, lower=0.0, at_target=at, veto=True) for at in (True, False)]
        return limits

    def _build(self, X: Tensor, Y: Tensor, *, stock: bool = False, **options: Any) -> LMGP:
        definition = self.encoder.definition
        return (LMGP if stock else self.method.model)(
            X,
            Y,
            categorical_features=self.encoder.categorical,
            target_source=definition.target,
            num_sources=len(definition.sources),
            bounds=self.encoder.bounds,
            log_features=self.encoder.log,
            **options,
        )

    def _fit(self, name: str, X: Tensor, Y: Tensor, remember: bool, **options: Any) -> LMGP:
        data = hashlib.sha256(torch.cat([X, Y], dim=1).cpu().numpy().tobytes()).hexdigest()[:16]
        if name not in self._fitted or self._fitted[name].warm.data != data:
            self._fitted.pop(name, None)  # Frees the old factorisation first.
            self._fitted[name] = self._refit(
                name, data, self._build(X, Y, stock=name == _SUCCESS, **options)
            )
        if remember:
            self.memory[name] = self._fitted[name].warm
        return self._fitted[name].model

    def _refit(self, name: str, data: str, model: LMGP) -> _Fitted:
        rows, last = len(model.train_targets), self.memory.get(name)
        fresh_at, schedule = rows, dict[str, Any]()
        if rows >= _THOROUGH_ROWS and model.num_sources > 2:
            schedule = _THOROUGH
        if last is not None and import_state(model, last.values):
            if last.data == data:
                return _Fitted(model.eval(), last)
            is_recent = last.fresh_at < rows < _FRESH_GROWTH * last.fresh_at
            fresh_at, schedule = (last.fresh_at, _WARM) if is_recent else (rows, _FRESH)
        seed = int(np.random.default_rng([self.seed, rows]).integers(2**31))
        with torch.random.fork_rng(devices=[]):  # For a researcher's own fit, which may draw.
            torch.default_generator.manual_seed(seed)
            (fit_lmgp if name == _SUCCESS else self.method.fit)(model, seed=seed, **schedule)
        return _Fitted(
            model.eval(), WarmStart(data=data, fresh_at=fresh_at, values=export_state(model))
        )
