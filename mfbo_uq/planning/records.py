"""A campaign's runs as arrays, so that a step reads each run once."""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.planning.encoder import Encoder
from mfbo_uq.study.runs import STATUSES, Run, is_target_run, off_offer


class Records(NamedTuple):
    """One entry a run. `outcomes` is NaN unless the run is completed and has the outcome."""

    runs: Sequence[Run]
    X: Tensor
    source: np.ndarray
    status: np.ndarray
    cost: np.ndarray
    is_target: np.ndarray
    is_offered: np.ndarray  # Whether the design lies in the space that is searched.
    outcomes: np.ndarray

    def has(self, *statuses: str) -> np.ndarray:
        return np.array([status in statuses for status in STATUSES])[self.status]

    @property
    def live(self) -> np.ndarray:
        return ~self.has("cancelled", "excluded")

    def rows(self, which: np.ndarray) -> Tensor:
        return self.X[torch.as_tensor(which, device=self.X.device)]


class Recorder:
    """Reads only the runs that changed since it was last called. Runs are immutable."""

    def __init__(self, encoder: Encoder) -> None:
        self.encoder = encoder
        self._runs: list[Run] = []
        self._X, self._facts = encoder.runs([]), np.empty((0, 5 + len(encoder.definition.outcomes)))

    def __call__(self, runs: Sequence[Run]) -> Records:
        same = np.fromiter(map(operator.is_, self._runs, runs), dtype=bool)
        fresh = [*np.flatnonzero(~same).tolist(), *range(len(same), len(runs))]
        X, facts = self._X[: len(same)], self._facts[: len(same)]
        if fresh:
            X = torch.cat([X, X.new_empty(len(runs) - len(same), X.shape[1])])
            facts = np.concatenate([facts, np.empty((len(runs) - len(same), facts.shape[1]))])
            X[fresh] = self.encoder.runs([runs[i] for i in fresh])
            facts[fresh] = [self._read(runs[i]) for i in fresh]
        self._runs, self._X, self._facts = list(runs), X, facts
        source, status, cost, is_target, is_offered = facts[:, :5].T
        whole = source.astype(int), status.astype(int)
        return Records(self._runs, X, *whole, cost, is_target > 0, is_offered > 0, facts[:, 5:])

    def _read(self, run: Run) -> list[float]:
        definition = self.encoder.definition
        outcomes = run.outcomes if run.status == "completed" else {}
        return [
            definition.source_names.index(run.source),
            STATUSES.index(run.status),
            run.cost,
            is_target_run(definition, run),
            not off_offer(definition, run.design),
            *(outcomes.get(name, math.nan) for name in definition.outcomes),
        ]
