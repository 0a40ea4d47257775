"""What a campaign's models say, in the user's names and units."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import torch
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from mfbo_uq.acquisition.outcomes import chance_feasible
from mfbo_uq.errors import DataWarning, InputError
from mfbo_uq.models.lmgp.model import LMGP
from mfbo_uq.models.multi_source.model import MultiSourceGP
from mfbo_uq.models.predictive import Z95, Marginals, Predictive, with_columns
from mfbo_uq.planning.costs import Costs
from mfbo_uq.planning.memory import measured
from mfbo_uq.planning.planner import Planner
from mfbo_uq.study import cells
from mfbo_uq.study.pool import inputs
from mfbo_uq.study.runs import Run, set_aside
from mfbo_uq.study.specs import Design, Level
from mfbo_uq.threads import threads_for

_KINDS = ("mean", "std", "lower", "upper")
Places = Sequence[tuple[Design, Mapping[str, Level]]]
Analysis = TypeVar("Analysis", bound=Callable[..., Any])
FEW_MEMBERS = 8  # Enough for an average over many designs.
_PART = 4096  # Designs whose intervals are found at a time.
_FAR_WRONG = 2.0  # A declared cost that is off by this factor is pointed out.


class NoResultError(InputError):
    """No run can be recommended yet. `state` says so without advice on what to call."""

    def __init__(self, state: str, advice: str = "") -> None:
        super().__init__(f"{state} {advice}".strip())
        self.state = state


def once(analysis: Analysis) -> Analysis:
    """Keep the results of a function of an `Insight` in it, so that every figure shares them."""

    @wraps(analysis)
    def kept(insight: "Insight", *arguments: Any) -> Any:
        if (key := (analysis, *arguments)) not in insight.found:
            with insight.working():
                insight.found[key] = analysis(insight, *arguments)
        return insight.found[key]

    return cast(Analysis, kept)


def as_told(run: Run, outcome: str) -> float | str:
    """A bound is text, with its sign."""
    value = run.outcomes[outcome]
    return f"{run.censored[outcome]}{value:.12g}" if outcome in run.censored else value


def _summarised(marginals: Marginals, sign: int) -> Tensor:
    """`n x 4`, from a model of `sign` times the outcome, with the sd of a Gaussian as wide."""
    lower, centre, upper = (sign * marginals.quantile(sign * z) for z in (-Z95, 0, Z95))
    return torch.stack([centre, (upper - lower) / (2 * Z95), lower, upper], dim=1) + 0.0


class Insight:
    """It belongs to one list of runs, and works each thing out once."""

    def __init__(self, planner: Planner, runs: Sequence[Run]) -> None:
        self.planner, self.runs, self.records = planner, runs, planner.records(runs)
        self.definition, self.encoder = planner.definition, planner.encoder
        self.surrogates, self.pool = planner.surrogates, planner.pool
        self.completed = [run for run in runs if run.status == "completed"]
        done = np.flatnonzero(self.records.is_target & self.records.has("completed"))
        self.target_runs = [runs[i] for i in done.tolist()]
        self.found: dict[tuple[Any, ...], Any] = {}

    @contextmanager
    def working(self) -> Iterator[None]:
        with threads_for(len(self.runs)), torch.no_grad():
            yield

    def outcome(self, name: str | None) -> str:
        if name is not None and name not in self.definition.outcomes:
            known = cells.listing(self.definition.outcomes)
            raise InputError(f"Unknown outcome {name!r}. This campaign has {known}.")
        return name or self.definition.outcomes[0]

    def check_measured(self, outcome: str) -> None:
        if outcome in self.definition.formulas:
            raise InputError(f"{outcome!r} is a formula, so no source measures it.")

    def has(self, outcome: str) -> bool:
        return self.surrogates.has(self.records, outcome)

    @once
    def rows_by_source(self, outcome: str) -> np.ndarray:
        """How many results each source has. The target's count only with its knobs at theirs."""
        has = np.isfinite(self.records.outcomes[:, self.definition.outcomes.index(outcome)])
        count = len(self.definition.sources)
        return np.bincount(self.surrogates.levels(self.records)[has], minlength=count + 1)[:count]

    def _only(self, outcome: str, sources: frozenset[int] | None) -> frozenset[int] | None:
        """None if these sources have all the results."""
        is_all = sources is None or sources >= set(np.flatnonzero(self.rows_by_source(outcome)))
        return None if is_all else sources

    def ensemble(self, outcome: str, sources: frozenset[int] | None = None) -> MultiSourceGP:
        """The default model, whatever the method, from the runs of just these sources."""
        return self._ensemble(outcome, self._only(outcome, sources))

    @once
    def _ensemble(self, outcome: str, only: frozenset[int] | None) -> MultiSourceGP:
        return self.surrogates.ensemble(self.records, outcome, only=only)

    def model(
        self, outcome: str, sources: frozenset[int] | None = None, members: int | None = None
    ) -> Predictive:
        """The method's model of `sign` times the outcome, from the runs of just these sources."""
        if self.surrogates.build and outcome not in self.definition.formulas:
            return self.ensemble(outcome, sources).predictive(members)
        return self._single(outcome, self._only(outcome, sources))

    @once
    def _single(self, outcome: str, only: frozenset[int] | None) -> Predictive:
        if only is None:
            return self.surrogates.predictive(self.records, outcome)
        hidden = ~np.isin(self.records.source, list(only))[:, None]
        records = self.records._replace(outcomes=np.where(hidden, np.nan, self.records.outcomes))
        return self.surrogates.apart().predictive(records, outcome)

    def surrogate(self, outcome: str | None) -> Any:
        if (outcome := self.outcome(outcome)) in self.definition.formulas:
            raise InputError(f"{outcome!r} is a formula, so it has no model.")
        with self.working():
            return self.surrogates.model(self.records, outcome)

    def lmgp(self) -> LMGP:
        return self.surrogates.lmgps.model(self.records, self.outcome(None))

    def rows(self, places: Places, source: str) -> Tensor:
        """For designs with their labels, which can tell a pool's candidates apart."""
        identities = None
        if (pool := self.pool) is not None:
            found = [pool.locate(source, *place) for place in places]
            identities = [-1 if i is None else pool.identities[i] for i in found]
        designs = [self.definition.on_source(design, source) for design, _ in places]
        return self.encoder.encode(designs, [source] * len(designs), identities)

    def encode(self, places: Places) -> Tensor:
        X = self.encoder.at_target(self.rows(places, self.definition.target_source))
        return X if self.surrogates.build else self.encoder.for_lmgp(X)

    def predict_places(self, places: Places, source: str) -> pd.DataFrame:
        return self.predict_rows(
            self.rows(places, source), self.definition.source_names.index(source)
        )

    def warn_of_unknown(self) -> None:
        if lacking := [name for name in self.definition.measured if not self.has(name)]:
            message = f"No run has measured {cells.listing(lacking)} yet, so that is unknown."
            warnings.warn(message, DataWarning, stacklevel=3)

    def predict_rows(
        self, X: Tensor, source: int, outcomes: Sequence[str] | None = None
    ) -> pd.DataFrame:
        definition, columns = self.definition, dict[str, np.ndarray]()
        if not any(map(self.has, definition.objective_names)):
            measured(definition, self.records, definition.objective)  # Says what to do.
        X = with_columns(X, {-1: source})
        for outcome in outcomes or definition.outcomes:
            values = X.new_full((len(X), len(_KINDS)), math.nan)
            if outcome in definition.formulas:
                exact = self.encoder.tensor(definition.formula_values(outcome, X.cpu().numpy()))
                values = exact[:, None] * exact.new_tensor([1, 0, 1, 1])
            elif len(X) and self.has(outcome):
                with self.working():
                    model, sign = self.model(outcome), self.surrogates.sign(outcome)
                    levels = model.levels(X)
                    for level in levels.unique().tolist():
                        # A source that gives other outcomes, but not this one, has the target's.
                        own = level if model.has(level) else model.target
                        parts = (model.marginals(x, own) for x in X[levels == level].split(_PART))
                        values[levels == level] = torch.cat([_summarised(m, sign) for m in parts])
                    low, high = definition.outcome(outcome).range
                    values[:, [0, 2, 3]] = values[:, [0, 2, 3]].clamp(low, high)
            columns |= {
                f"{outcome}_{k}": v for k, v in zip(_KINDS, values.T.cpu().numpy(), strict=True)
            }
        return pd.DataFrame(columns)

    def centre(
        self, outcome: str, X: Tensor, level: int | None = None, members: int | None = None
    ) -> Tensor:
        """The estimates alone, which take far less time than their intervals."""
        with self.working():
            marginals = self.model(outcome, members=members).marginals(X, level)
            return self.surrogates.sign(outcome) * marginals.centre()

    def outlook(self, runs: Sequence[Run]) -> pd.DataFrame:
        """The target's predictions for these runs' designs, and each one's `chance_feasible`."""
        X = self.encoder.at_target(self.encoder.runs(runs))
        if not all(map(self.has, self.definition.objective_names)):
            names = [f"{outcome}_{kind}" for outcome in self.definition.outcomes for kind in _KINDS]
            return pd.DataFrame(math.nan, range(len(runs)), [*names, "chance_feasible"])
        with self.working():
            chance = chance_feasible(self.surrogates.limits(self.records) if len(X) else [], X)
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
            outliers = {
                name: self.surrogates.outliers(self.records, name)
                for name in self.definition.objective_names
            }
        reasons, known = [], list(filter(self.has, self.definition.outcomes))
        for run, row in zip(self.target_runs, self.predicted.to_dict("records"), strict=True):
            estimates = {name: row[f"{name}_mean"] for name in known}
            odd = [
                f"the other runs contradict its {n}"
                for n, w in outliers.items()
                if w[run.run_id - 1]
            ]
            if not any(name in run.outcomes for name in outliers):
                odd.append(f"it has no {cells.listing(outliers)}")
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
        names = self.definition.objective_names
        if not found and all(run.censored.keys() & names for run in self.target_runs):
            raise NoResultError(f"Every result of {target!r} so far is only a bound.")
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
        told = {name: as_told(run, name) for name in run.outcomes}
        errors = {self.definition.error_columns.get(n): error for n, error in run.errors.items()}
        told |= {column: error for column, error in errors.items() if column}
        predicted = self.predicted.iloc[place].to_dict()
        return {"run_id": run.run_id, **design, **run.labels, **told, **predicted}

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
        """Also the good results that the search keeps in case they are peaks."""
        found = []
        for outcome in filter(self.has, self.definition.measured):
            runs = np.flatnonzero(measured(self.definition, self.records, outcome)[0])
            sign = self.surrogates.sign(outcome)
            with self.working():
                rows, expected = self.ensemble(outcome).suspects()
            for i, value in zip(runs[rows].tolist(), expected, strict=True):
                found.append((i + 1, outcome, self.runs[i].outcomes[outcome], sign * value))
        return pd.DataFrame(sorted(found), columns=["run_id", "outcome", "value", "expected"])

    def held_out(
        self, outcome: str, sources: frozenset[int] | None = None
    ) -> tuple[Tensor, Marginals]:
        """As the model's, but without its stand-ins for bounds, which no one measured."""
        y, marginals = self.model(outcome, sources).held_out()
        if not self.surrogates.build:
            return y, marginals
        runs = (run for run in self.target_runs if outcome not in run.censored)
        told = y.new_tensor([run.outcomes[outcome] for run in runs if outcome in run.outcomes])
        is_told = torch.isin(y, self.surrogates.sign(outcome) * told)
        return y[is_told], marginals.take(is_told)

    def leave_one_out(self, outcome: str) -> pd.DataFrame:
        """Each target run's `measured` value, and its forecast, with noise, from all other rows."""
        with self.working():
            (y, marginals), sign = self.held_out(outcome), self.surrogates.sign(outcome)
            values = torch.cat([sign * y[:, None], _summarised(marginals, sign)], dim=1)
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

    @once
    def reference_designs(self, n: int) -> Tensor:
        """Up to `n` target rows that stand for the whole design space."""
        rng = np.random.default_rng(0)
        if self.pool is None:
            return self.encoder.at_target(self.encoder.domain.sample(n, rng))
        return self.encoder.candidates[rng.permutation(self.pool.ranked)[:n]]
