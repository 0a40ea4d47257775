"""What a campaign's models say, in the user's names and units."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfbo_uq.acquisition.base import at_source
from mfbo_uq.acquisition.information import ValueOfInformation, log_improvement
from mfbo_uq.errors import InputError
from mfbo_uq.models.lmgp import LMGP
from mfbo_uq.planning.planner import Planner
from mfbo_uq.search.search import Search
from mfbo_uq.study.runs import Run, meets_limits
from mfbo_uq.study.specs import Design


def _in_units(model: LMGP, X: Tensor, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    low, middle, high = (
        model.to_outcome_units((mean + k * sd).unsqueeze(-1), X)[..., 0] for k in (-1, 0, 1)
    )
    return middle, (high - low).abs() / 2


class Insight:
    def __init__(self, planner: Planner, runs: Sequence[Run]) -> None:
        self.planner, self.runs = planner, runs
        self.definition, self.encoder = planner.definition, planner.encoder
        self.completed = [run for run in runs if run.status == "completed"]
        self.target_runs = [r for r in self.completed if r.source == self.definition.target_source]

    def model(self, outcome: str | None = None) -> LMGP:
        return self.planner.surrogates.model(self.runs, outcome or self.definition.objective)

    @torch.no_grad()
    def predict(self, designs: Sequence[Design], source: str) -> pd.DataFrame:
        X, columns = self.encoder.encode(designs, [source] * len(designs)), {}
        for outcome in self.definition.outcomes:
            mean = sd = X[:, 0] * math.nan
            if outcome == self.definition.objective or any(
                outcome in r.outcomes for r in self.completed
            ):
                model = self.model(outcome)
                mean, variance = model.conditional().marginals(model.transform_inputs(X))
                mean, sd = _in_units(model, X, mean, variance.sqrt())
            columns[f"{outcome}_mean"] = self.encoder.sign(outcome) * mean.cpu().numpy()
            columns[f"{outcome}_std"] = sd.cpu().numpy()
        return pd.DataFrame(columns)

    def best(self) -> "pd.Series[Any]":
        """A measured constraint is judged by its measurement, and any other by its mean."""
        definition, target = self.definition, self.definition.target_source
        if not self.target_runs:
            raise InputError(
                f"No run of the target source {target!r} is completed yet. Ask for one with "
                f"source={target!r}."
            )
        predicted = self.predict([run.design for run in self.target_runs], target)
        feasible = [
            i
            for i, run in enumerate(self.target_runs)
            if not definition.outside_ranges(run.design)
            and definition.meets_linear(run.design, tolerance=1e-4)
            and meets_limits(
                definition,
                {
                    **{c.name: predicted[f"{c.name}_mean"].iloc[i] for c in definition.limits},
                    **run.outcomes,
                },
            )
        ]
        if not feasible:
            raise InputError(
                f"No completed run of {target!r} meets the ranges and the constraints yet."
            )
        merit = definition.sign * predicted[f"{definition.objective}_mean"].to_numpy()
        index = max(feasible, key=lambda i: merit[i])
        run = self.target_runs[index]
        design = dict(zip(definition.names, run.design, strict=True))
        entries: dict[Any, Any] = {
            "run_id": run.run_id,
            **design,
            **run.labels,
            **run.outcomes,
            **predicted.iloc[index].to_dict(),
        }
        return pd.Series(entries, dtype=object, name="best")

    @torch.no_grad()
    def expected_improvement(self) -> float:
        """The most that any one untried design is expected to gain on the best so far."""
        model, target = self.model(), self.definition.target_source
        limits = self.planner.surrogates.limits(self.runs)
        acquisition = _Improvement(model, [1.0] * model.num_sources, constraints=limits)
        search = Search(acquisition, self.encoder.domain, np.random.default_rng(0))
        X, values, _ = self.planner.best_runs(search, [target], self.completed)
        return float(_in_units(model, X, 0 * values, values.exp())[1].sum())

    @torch.no_grad()
    def leave_one_out(self, model: LMGP) -> pd.DataFrame:
        """Each target run's `measured` value, and its `mean` and `std` from all other rows."""
        X = model.train_inputs[0]
        rows = (X[:, -1] == model.target_source).nonzero()[:, 0]
        error, variance = model.conditional().leave_one_out(rows)
        mean, sd = _in_units(model, X[rows], model.train_targets[rows] - error, variance.sqrt())
        measured = [run.outcomes[self.definition.objective] for run in self.target_runs]
        columns = {"mean": self.definition.sign * mean.cpu().numpy(), "std": sd.cpu().numpy()}
        return pd.DataFrame({"measured": measured, **columns})

    def reference_designs(self, n: int) -> Tensor:
        """Up to `n` target rows that stand for the whole design space."""
        rng = np.random.default_rng(0)
        if self.planner.pool is None:
            return at_source(self.encoder.domain.sample(n, rng), -1, self.definition.target)
        places = np.flatnonzero(self.planner.pool.available([])[self.definition.target])
        return self.planner.pool_rows[rng.permutation(places)[:n]]


class _Improvement(ValueOfInformation):
    """Plain expected improvement on the incumbent, with the model's margin."""

    def _prepare(self) -> None:
        self._find_rivals()

    def _score(self, X: Tensor, state: Any) -> Tensor:
        mean, variance, _ = self._moments(X, state)
        return log_improvement(
            mean - state.rivals.mean[..., 1], variance.sqrt()
        ) + self._log_feasible(X)
