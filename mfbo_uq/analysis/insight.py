"""What a campaign's models say, in the user's names and units."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from mfbo_uq.beliefs.belief import Z95, Belief, Forecast
from mfbo_uq.errors import InputError
from mfbo_uq.models.lmgp.model import LMGP
from mfbo_uq.planning.costs import Costs
from mfbo_uq.planning.method import is_averaged
from mfbo_uq.planning.planner import Planner
from mfbo_uq.study import cells
from mfbo_uq.study.pool import inputs
from mfbo_uq.study.runs import Run, set_aside
from mfbo_uq.study.specs import Design, Level
from mfbo_uq.threads import threads_for

_KINDS = ("mean", "std", "lower", "upper")
_ENTRIES = 50_000  # Designs times target runs that are predicted at a time.
_FAR_WRONG = 2.0  # A declared cost that is off by this factor is pointed out.


class NoResultError(InputError):
    """No run can be recommended yet. `state` says so without advice on what to call."""

    def __init__(self, state: str, advice: str = "") -> None:
        super().__init__(f"{state} {advice}".strip())
        self.state = state


def summarised(forecast: Forecast) -> Tensor:
    """`n x 4`. The sd is that of a Gaussian with the same interval."""
    lower, upper = forecast.quantile(-Z95), forecast.quantile(Z95)
    centre = forecast.centre().clamp(lower, upper)
    return torch.stack([centre, (upper - lower) / (2 * Z95), lower, upper], dim=1)


class Insight:
    def __init__(self, planner: Planner, runs: Sequence[Run]) -> None:
        self.planner, self.runs, self.records = planner, runs, planner.records(runs)
        self.definition, self.encoder = planner.definition, planner.encoder
        self.surrogates, self.pool = planner.surrogates, planner.pool
        self.completed = [run for run in runs if run.status == "completed"]
        done = np.flatnonzero(self.records.is_target & self.records.has("completed"))
        self.target_runs = [runs[i] for i in done.tolist()]

    @contextmanager
    def working(self) -> Iterator[None]:
        with threads_for(len(self.runs)), torch.no_grad():
            yield

    def outcome(self, name: str | None) -> str:
        if name is not None and name not in self.definition.outcomes:
            known = cells.listing(self.definition.outcomes)
            raise InputError(f"Unknown outcome {name!r}. This campaign has {known}.")
        return name or self.definition.outcomes[0]

    def has(self, outcome: str) -> bool:
        return self.surrogates.has(self.records, outcome)

    def belief(self, outcome: str | None = None) -> Belief:
        with self.working():
            return self.surrogates.belief(self.records, self.outcome(outcome))

    def belief_of(self, outcome: str, sources: Collection[int]) -> Belief:
        """From the runs of just these sources."""
        hidden = ~np.isin(self.records.source, list(sources))[:, None]
        records = self.records._replace(outcomes=np.where(hidden, np.nan, self.records.outcomes))
        shares_fits = is_averaged(self.surrogates.method)  # It fits each source by itself anyway.
        return (self.surrogates if shares_fits else self.surrogates.apart()).belief(
            records, outcome
        )

    def lmgp(self) -> LMGP:
        return self.surrogates.lmgps.model(self.records, self.outcome(None))

    def chunks(self, X: Tensor) -> Sequence[Tensor]:
        return X.split(min(max(_ENTRIES // max(len(self.target_runs), 1), 64), 2048))

    def predict(self, designs: Sequence[Design], source: str) -> pd.DataFrame:
        return self.predict_places([(design, {}) for design in designs], source)

    def predict_places(
        self, places: Sequence[tuple[Design, Mapping[str, Level]]], source: str
    ) -> pd.DataFrame:
        """For designs with their labels, which can tell a pool's candidates apart."""
        identities = None
        if (pool := self.pool) is not None:
            found = [pool.locate(source, *place) for place in places]
            identities = [-1 if i is None else pool.identities[i] for i in found]
        designs = [self.definition.on_source(design, source) for design, _ in places]
        X = self.encoder.encode(designs, [source] * len(designs), identities)
        return self.predict_rows(X, self.definition.source_names.index(source))

    def predict_rows(self, X: Tensor, source: int) -> pd.DataFrame:
        columns: dict[str, np.ndarray] = {}
        if not any(map(self.has, self.definition.objective_names)):
            self.belief()  # Raises the error that says what to do.
        for outcome in self.definition.outcomes:
            values = X.new_full((len(X), len(_KINDS)), math.nan)
            if self.has(outcome) and len(X):
                with self.working():
                    belief, is_truth = self.belief(outcome), self.encoder.is_target(X)
                    for rows in (is_truth, ~is_truth):
                        if rows.any():
                            parts = (belief.of_runs(x, source) for x in self.chunks(X[rows]))
                            values[rows] = torch.cat([summarised(part) for part in parts])
            columns |= {
                f"{outcome}_{k}": v for k, v in zip(_KINDS, values.T.cpu().numpy(), strict=True)
            }
        return pd.DataFrame(columns)

    def outlook(self, runs: Sequence[Run]) -> pd.DataFrame:
        """The target's predictions for these runs' designs, and each one's `chance_feasible`."""
        X = self.encoder.at_target(self.encoder.runs(runs))
        if not all(map(self.has, self.definition.objective_names)):
            names = [f"{outcome}_{kind}" for outcome in self.definition.outcomes for kind in _KINDS]
            return pd.DataFrame(math.nan, range(len(runs)), [*names, "chance_feasible"])
        chance = X.new_ones(len(X))
        with self.working():
            for bound in self.surrogates.bounds(self.records) if len(X) else ():
                chance = chance * bound.chance(bound.belief.at(X)[0]).mean(dim=0)
        predicted = self.predict_rows(X, self.definition.target)
        return predicted.assign(chance_feasible=chance.cpu().numpy())

    @cached_property
    def predicted(self) -> pd.DataFrame:
        """One row for each of `target_runs`."""
        return self.predict_rows(self.encoder.runs(self.target_runs), self.definition.target)

    @cached_property
    def reasons_aside(self) -> list[str | None]:
        """For each of `target_runs`, why it cannot be recommended, as a clause; None if it can."""
        with self.working():
            wild = {
                name: self.surrogates.wild(self.records, name)
                for name in self.definition.objective_names
            }
        reasons, measured = [], list(filter(self.has, self.definition.outcomes))
        for run, row in zip(self.target_runs, self.predicted.to_dict("records"), strict=True):
            estimates = {name: row[f"{name}_mean"] for name in measured}
            odd = [
                f"the other runs contradict its {n}" for n, w in wild.items() if w[run.run_id - 1]
            ]
            if not any(name in run.outcomes for name in wild):
                odd.append(f"it has no {cells.listing(wild)}")
            reasons.append(set_aside(self.definition, run, estimates) or next(iter(odd), None))
        return reasons

    def results(self) -> list[int]:
        """The places in `target_runs` of those that can be recommended."""
        target = self.definition.target_source
        if not self.target_runs:
            raise NoResultError(
                f"No run of the target source {target!r} is completed yet.",
                f"Ask for one with source={target!r}.",
            )
        found = [i for i, reason in enumerate(self.reasons_aside) if reason is None]
        if not found:
            raise NoResultError(
                f"No completed run of {target!r} meets the ranges and the constraints yet."
            )
        return found

    def best_place(self) -> int:
        """Noise can flatter a run, so runs are ranked by their means, unless they are exact."""
        objective, *others = self.definition.objectives
        if others:
            raise InputError("With several objectives no one run is the best. Use pareto().")
        results, values = self.results(), self.predicted[f"{objective.name}_mean"].to_numpy()
        if self.definition.source(self.definition.target_source).noise == 0:
            values = self.values()[:, 0]
        return max(results, key=lambda i: objective.score(values[i]))

    def values(self) -> np.ndarray:
        """`target_runs x objectives`: as measured, or else as estimated."""
        names = self.definition.objective_names
        measured = [
            [run.outcomes.get(name, math.nan) for name in names] for run in self.target_runs
        ]
        estimated = self.predicted[[f"{name}_mean" for name in names]].to_numpy()
        return np.where(np.isnan(measured), estimated, measured)

    def front_places(self) -> list[int]:
        """In the order of the first objective, best first."""
        results, objectives = np.array(self.results()), self.definition.objectives
        scores = np.stack(
            [o.score(v) for o, v in zip(objectives, self.values()[results].T, strict=True)], axis=1
        )
        kept = is_non_dominated(torch.from_numpy(np.nan_to_num(scores)), deduplicate=False).numpy()
        return list(results[kept][np.argsort(-scores[kept, 0], kind="stable")])

    def _entry(self, place: int) -> dict[Any, Any]:
        run = self.target_runs[place]
        design = inputs(self.definition, self.pool, run)
        predicted = self.predicted.iloc[place].to_dict()
        return {"run_id": run.run_id, **design, **run.labels, **run.outcomes, **predicted}

    def best(self) -> "pd.Series[Any]":
        return pd.Series(self._entry(self.best_place()), dtype=object, name="best")

    def pareto(self) -> pd.DataFrame:
        try:
            return pd.DataFrame([self._entry(place) for place in self.front_places()])
        except NoResultError:
            outcomes = self.definition.outcomes
            predicted = [f"{outcome}_{kind}" for outcome in outcomes for kind in _KINDS]
            return pd.DataFrame(columns=["run_id", *self.definition.names, *outcomes, *predicted])

    def suspects(self) -> pd.DataFrame:
        with self.working():
            found = [
                (i + 1, outcome, self.runs[i].outcomes[outcome], expected)
                for outcome in filter(self.has, self.definition.outcomes)
                for i, expected in self.surrogates.suspects(self.records, outcome).items()
            ]
        return pd.DataFrame(sorted(found), columns=["run_id", "outcome", "value", "expected"])

    def leave_one_out(self, outcome: str | None = None) -> pd.DataFrame:
        """Each target run's `measured` value, and its forecast, with noise, from all other rows."""
        with self.working():
            measured, forecast = self.belief(outcome).held_out()
            values = torch.cat([measured[:, None], summarised(forecast)], dim=1)
        return pd.DataFrame(values.cpu().numpy(), columns=["measured", *_KINDS])

    @cached_property
    def costs(self) -> Costs:
        return Costs(self.encoder, self.records)

    @cached_property
    def expected_costs(self) -> dict[str, float]:
        """By source, what a run should cost on average, with any knobs at their targets."""
        designs, names = self.planner.choices().usual, self.definition.source_names
        return {name: self.costs.typical(designs, i) for i, name in enumerate(names)}

    @cached_property
    def cost_notes(self) -> dict[str, str]:
        """By source, a sentence if its declared cost has turned out far wrong."""
        pairs = zip(self.definition.sources, self.expected_costs.values(), strict=True)
        return {
            s.name: f"Its runs cost about {cost:.3g}, not the {s.cost:g} that was declared."
            for s, cost in pairs
            if s.cost and abs(math.log(cost / s.cost)) >= math.log(_FAR_WRONG)
        }

    def reference_designs(self, n: int) -> Tensor:
        """Up to `n` target rows that stand for the whole design space."""
        rng = np.random.default_rng(0)
        if self.pool is None:
            return self.encoder.at_target(self.encoder.domain.sample(n, rng))
        places = np.flatnonzero(self.pool.offered[self.definition.target])
        return self.encoder.candidates[rng.permutation(places)[:n]]
