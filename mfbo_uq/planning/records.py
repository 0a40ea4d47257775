"""A campaign's runs as arrays, so that a step reads each run once."""

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.optim.candidates import Tier
from mfbo_uq.planning.encoder import Encoder
from mfbo_uq.study.runs import STATUSES, Run, is_target_run, off_offer

_SIDES = {None: 0, "<": -1, ">": 1}


class Records(NamedTuple):
    """One entry a run. `outcomes` is NaN unless the run is completed and has the outcome."""

    runs: Sequence[Run]
    X: Tensor
    source: np.ndarray
    status: np.ndarray
    cost: np.ndarray
    start: np.ndarray  # The setting of a resumable knob from which it was carried on, or 0.
    is_target: np.ndarray
    is_offered: np.ndarray  # Whether the design lies in the space that is searched.
    is_outside: np.ndarray  # Whether it was told without being asked for.
    is_chosen: np.ndarray  # Whether a model chose it.
    outcomes: np.ndarray
    sides: np.ndarray  # Like `outcomes`: -1 for "<", 1 for ">", and else 0.
    errors: np.ndarray  # Like `outcomes`: a standard error, or NaN.
    version: object  # It stays the same until a run that is not pending changes.

    def has(self, *statuses: str) -> np.ndarray:
        return np.array([status in statuses for status in STATUSES])[self.status]

    @property
    def live(self) -> np.ndarray:
        return ~self.has("cancelled", "excluded")

    def of(self, tier: Tier) -> np.ndarray:
        return (self.source == tier.source) & (self.is_target == tier.is_target)

    def rows(self, which: np.ndarray) -> Tensor:
        return self.X[torch.as_tensor(which, device=self.X.device)]


class Reader:
    """Reads only the runs that changed since it was last called. Runs are immutable."""

    def __init__(self, encoder: Encoder) -> None:
        self.encoder = encoder
        self._runs: list[Run] = []
        self._records: Records | None = None
        self._X, self._facts = (
            encoder.runs([]),
            np.empty((0, 8 + 3 * len(encoder.definition.outcomes))),
        )

    def __call__(self, runs: Sequence[Run]) -> Records:
        same = np.fromiter(map(operator.is_, self._runs, runs), dtype=bool)
        fresh = [*np.flatnonzero(~same).tolist(), *range(len(same), len(runs))]
        if self._records is not None and not fresh and len(runs) == len(self._runs):
            return self._records
        replaced = [*(self._runs[i] for i in np.flatnonzero(~same)), *self._runs[len(same) :]]
        changed = [*replaced, *(runs[i] for i in fresh)]
        is_same = all(run.status == "pending" for run in changed)
        version = self._records.version if self._records and is_same else object()
        X, facts = self._X[: len(same)], self._facts[: len(same)]
        if fresh:
            X = torch.cat([X, X.new_empty(len(runs) - len(same), X.shape[1])])
            facts = np.concatenate([facts, np.empty((len(runs) - len(same), facts.shape[1]))])
            X[fresh] = self.encoder.runs([runs[i] for i in fresh])
            facts[fresh] = [self._read(runs[i], runs) for i in fresh]
        self._runs, self._X, self._facts = list(runs), X, facts
        source, status, cost, start, *marks = facts[:, :8].T
        whole = source.astype(int), status.astype(int)
        flags = (mark > 0 for mark in marks)
        results = np.hsplit(facts[:, 8:], 3)
        parts = [self._runs, X, *whole, cost, start, *flags, *results, version]
        self._records = Records._make(parts)
        return self._records

    def _read(self, run: Run, runs: Sequence[Run]) -> list[Any]:
        definition = self.encoder.definition
        knob = definition.resumable
        outcomes = run.outcomes if run.status == "completed" else {}
        return [
            definition.source_names.index(run.source),
            STATUSES.index(run.status),
            run.cost,
            runs[run.continues - 1].design[knob] if run.continues and knob is not None else 0,
            is_target_run(definition, run),
            not off_offer(definition, run.design),
            run.origin == "outside",
            run.origin == "search",
            *(outcomes.get(name, math.nan) for name in definition.outcomes),
            *(_SIDES[run.censored.get(name)] for name in definition.outcomes),
            *(run.errors.get(name, math.nan) for name in definition.outcomes),
        ]
