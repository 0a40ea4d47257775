"""What a campaign's models say, in the user's names and units."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import wraps
from itertools import compress
from typing import Any, Literal, TypeVar, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfbo_uq.acquisition.outcomes import chance_feasible
from mfbo_uq.errors import DataWarning, InputError
from mfbo_uq.models.lmgp.model import LMGP
from mfbo_uq.models.multi_source.model import MultiSourceGP
from mfbo_uq.models.predictive import Z95, Marginals, Predictive
from mfbo_uq.planning.costs import Costs
from mfbo_uq.planning.memory import measured
from mfbo_uq.planning.planner import Planner
from mfbo_uq.study import cells
from mfbo_uq.study.objectives import Objective
from mfbo_uq.study.pool import inputs
from mfbo_uq.study.runs import Run, non_dominated, set_aside
from mfbo_uq.study.specs import Design, Level, OutcomeConstraint
from mfbo_uq.threads import threads_for

_KINDS = ("mean", "std", "lower", "upper")
Places = Sequence[tuple[Design, Mapping[str, Level]]]
Sources = frozenset[int] | None  # Those whose results a model is fitted to; None for all.
# What is predicted where inputs scatter: a run as drawn, the mean over its parts, or one part.
Subject = Literal["run", "mean", "part"]
Analysis = TypeVar("Analysis", bound=Callable[..., Any])
FEW_MEMBERS = 8  # Enough for an average over many designs.
DESIGNS = 256  # Enough to stand for the whole space.
_PART = 4096  # Designs whose intervals are found at a time.
_FAR_WRONG = 2.0  # A declared cost that is off by this factor is pointed out.


class NoResultError(InputError):
    """The results cannot answer a question yet. `state` says so without advice on what to call."""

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


def scores_of(objectives: Sequence[Objective], values: np.ndarray) -> np.ndarray:
    """`n x objectives` values as scores, of which larger is better."""
    return np.stack([o.score(values[:, i]) for i, o in enumerate(objectives)], axis=1)


def _by_source(model: Predictive, X: Tensor, predict: Callable[[Tensor, int], Tensor]) -> Tensor:
    """Each row's prediction. A source that does not give this outcome has the target's."""
    sources = model.sources(X)
    parts = [
        predict(part, source if model.has(source) else model.target)
        for source in sources.unique().tolist()
        for part in X[sources == source].split(_PART)
    ]
    return torch.cat(parts)[sources.argsort(stable=True).argsort()]


class Insight:
    """It belongs to one list of runs, and works each thing out once."""

    def __init__(self, planner: Planner, runs: Sequence[Run]) -> None:
        self.planner, self.runs, self.records = planner, runs, planner.records(runs)
        self.definition, self.encoder = planner.definition, planner.encoder
        self.surrogates, self.pool = planner.surrogates, planner.pool
        self.uses_ensemble = self.surrogates.is_ensemble
        self.is_exact = self.definition.sources[self.definition.target].noise == 0
        self.completed = [run for run in runs if run.status == "completed"]
        done = np.flatnonzero(self.records.is_target & self.records.has("completed"))
        self.target_runs = [runs[i] for i in done.tolist()]
        self.found: dict[tuple[Any, ...], Any] = {}

    @contextmanager
    def working(self) -> Iterator[None]:
        with threads_for(len(self.runs)), torch.no_grad():
            yield

    def outcome(self, name: str | None) -> str:
        """By default, the first objective."""
        if name is not None and name not in self.definition.outcomes:
            known = cells.listing(self.definition.outcomes)
            raise InputError(f"Unknown outcome {name!r}. This campaign has {known}.")
        return name or self.definition.outcomes[0]

    def measured_outcome(self, name: str | None) -> str:
        """By default, the first that is not a formula."""
        if name in self.definition.formulas:
            raise InputError(f"{name!r} is a formula, so it has no model and no source.")
        return self.outcome(self.definition.measured[0] if name is None else name)

    def goal(self, outcome: str) -> Objective:
        """The objective that ranks designs where this outcome is shown: itself, or the first."""
        objectives = self.definition.objectives
        return next((o for o in objectives if o.name == outcome), objectives[0])

    def has(self, outcome: str) -> bool:
        return self.surrogates.has(self.records, outcome)

    @once
    def rows_by_source(self, outcome: str) -> np.ndarray:
        """How many results each source has. The target's count only with its knobs at theirs."""
        records, definition = self.records, self.definition
        has = np.isfinite(records.outcomes[:, definition.outcomes.index(outcome)])
        has &= records.is_target | (records.source != definition.target)
        return np.bincount(records.source[has], minlength=len(definition.sources))

    @once
    def varies(self, outcome: str) -> bool:
        """Whether the target's results differ, outliers aside. Equal ones give no scale."""
        y = self.records.outcomes[:, self.definition.outcomes.index(outcome)]
        is_result = self.records.is_target & np.isfinite(y)
        y = y[is_result & ~self.surrogates.outliers(self.records, outcome)]
        return not np.allclose(y, y[:1], rtol=1e-12, atol=0)

    def pair(self, source: int) -> Sources:
        """A source is judged with the target alone, as two good ones would make each needless."""
        return frozenset({source, self.definition.target})

    def _only(self, outcome: str, sources: Sources) -> Sources:
        is_all = sources is None or sources >= set(np.flatnonzero(self.rows_by_source(outcome)))
        return None if is_all else sources

    @once
    def ensemble(self, outcome: str, sources: Sources = None) -> MultiSourceGP:
        """The default model, whatever the method."""
        return self.surrogates.ensemble(self.records, outcome, only=self._only(outcome, sources))

    def model(
        self, outcome: str, sources: Sources = None, members: int | None = None
    ) -> Predictive:
        """The method's model of `sign` times the outcome."""
        only = self._only(outcome, sources)
        return self.surrogates.predictive(self.records, outcome, members, only=only)

    def surrogate(self, outcome: str | None) -> Any:
        with self.working():
            return self.surrogates.model(self.records, self.measured_outcome(outcome))

    def lmgp(self) -> LMGP:
        return self.surrogates.lmgp(self.records, self.outcome(None))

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
        return X if self.uses_ensemble else self.encoder.for_lmgp(X)

    @once
    def reference_designs(self, n: int) -> Tensor:
        """Up to `n` target rows that stand for the whole design space."""
        rng = np.random.default_rng(0)
        if self.pool is None:
            return self.encoder.at_target(self.encoder.domain.sample(n, rng))
        return self.encoder.pool_rows[rng.permutation(self.pool.ranked)[:n]]

    def warn_of_unknown(self) -> None:
        if lacking := [name for name in self.definition.measured if not self.has(name)]:
            message = f"No run has measured {cells.listing(lacking)} yet, so that is unknown."
            warnings.warn(message, DataWarning, stacklevel=3)

    def in_range(self, outcome: str, y: Tensor) -> Tensor:
        """A model's values as the outcome's: with its sign, and within its range."""
        return (self.surrogates.sign(outcome) * y).clamp(*self.definition.outcome(outcome).range)

    def _summary(self, outcome: str, marginals: Marginals) -> Tensor:
        """`n x 4`: the median, the sd of a Gaussian as wide, and the 95% interval."""
        quantiles = torch.stack([marginals.quantile(z) for z in (-Z95, 0, Z95)])
        lower, centre, upper = self.in_range(outcome, quantiles).sort(dim=0).values
        return torch.stack([centre, (upper - lower) / (2 * Z95), lower, upper], dim=1) + 0.0

    def _made(self, X: Tensor, outcome: str, of: Subject) -> Marginals:
        made = self.surrogates.made(self.records, outcome)
        return made.of_parts(X) if of == "part" else made.marginals(X)

    def _predict(self, X: Tensor, outcome: str, of: Subject) -> Tensor:
        is_formula, is_known = outcome in self.definition.formulas, len(X) and self.has(outcome)
        if of != "run" and self.definition.scatter and is_known:
            found = torch.cat(
                [self._summary(outcome, self._made(x, outcome, of)) for x in X.split(_PART)]
            )
            if of == "part" or not is_formula:
                return found
            exact = found[:, 0]
        elif is_formula:
            exact = self.encoder.tensor(self.definition.formula_values(outcome, X.cpu().numpy()))
        elif is_known:
            model = self.model(outcome)
            return _by_source(model, X, lambda *at: self._summary(outcome, model.marginals(*at)))
        else:
            return X.new_full((len(X), len(_KINDS)), math.nan)
        return exact[:, None] * exact.new_tensor([1, 0, 1, 1])

    def predict_rows(
        self, X: Tensor, outcomes: Sequence[str] | None = None, of: Subject = "run"
    ) -> pd.DataFrame:
        """A run is predicted for its row's source. An outcome with no result is blank."""
        outcomes = outcomes or self.definition.outcomes
        with self.working():
            values = torch.cat([self._predict(X, outcome, of) for outcome in outcomes], dim=1)
        columns = [f"{outcome}_{kind}" for outcome in outcomes for kind in _KINDS]
        return pd.DataFrame(values.cpu().numpy(), columns=columns)

    def shares_within(self, X: Tensor) -> dict[OutcomeConstraint, np.ndarray]:
        """By limit, the chance that a part made to each design meets it. Formulas count too."""
        found = {}
        for limit in self.definition.constraints:
            if isinstance(limit, OutcomeConstraint) and self.has(limit.name) and len(X):
                ends = sorted(self.surrogates.sign(limit.name) * end for end in limit.limits)
                with self.working():
                    chance = self._made(X, limit.name, "part").chance(*ends)
                found[limit] = chance.mean(dim=0).cpu().numpy()
        return found

    def check_results(self) -> None:
        """Refuse, with advice, while no objective has a result."""
        if not any(map(self.has, self.definition.objective_names)):
            measured(self.definition, self.records, self.definition.objective)

    def predict_places(self, places: Places, source: str, scatter: bool = False) -> pd.DataFrame:
        self.check_results()
        X = self.rows(places, source)
        if scatter and not self.encoder.is_target(X).all():
            raise InputError("Parts are predicted at the target. Give no other source or setting.")
        predicted = self.predict_rows(X, of="part" if scatter else "run")
        if scatter:
            predicted["chance_feasible"] = math.prod(self.shares_within(X).values(), start=1.0)
        if (chance := self.chance_of_failure(X)) is not None:
            predicted["chance_of_failure"] = chance
        return predicted

    def chance_of_failure(self, X: Tensor) -> np.ndarray | None:
        """Of a run of each row, on its own source; None until a run has failed."""
        with self.working():
            success = next((c for c in self.surrogates.limits(self.records) if c.failing), None)
            if success is None:
                return None
            chance = _by_source(success.model, X, success.chance_at) if len(X) else X[:, 0]
            return (1 - chance).cpu().numpy()

    def centre(self, outcome: str, X: Tensor, source: int | None = None) -> np.ndarray:
        """Quick estimates without intervals: the target's, or a cheap source's from its pair."""
        with self.working():
            model = self.model(outcome, None if source is None else self.pair(source), FEW_MEMBERS)
            return self.in_range(outcome, model.marginals(X, source).centre()).cpu().numpy()

    @once
    def across_space(self, outcome: str) -> np.ndarray:
        """The target's estimates at `reference_designs(DESIGNS)`."""
        X = self.reference_designs(DESIGNS)
        return self.centre(outcome, X) if len(X) else np.empty(0)

    def outlook(self, runs: Sequence[Run]) -> pd.DataFrame:
        """The target's predictions for these runs' designs, and each one's `chance_feasible`."""
        X = self.encoder.at_target(self.encoder.runs(runs))
        predicted = self.predict_rows(X, of="mean").assign(chance_feasible=math.nan)
        if len(X) and all(map(self.has, self.definition.objective_names)):
            with self.working():
                chance = chance_feasible(self.surrogates.limits(self.records), X)
            predicted["chance_feasible"] = chance.cpu().numpy()
        return predicted

    @property
    @once
    def predicted(self) -> pd.DataFrame:
        """One row for each of `target_runs`."""
        self.check_results()
        return self.predict_rows(self.encoder.runs(self.target_runs), of="mean")

    @property
    @once
    def design_numbers(self) -> np.ndarray:
        """For each of `target_runs`, a number that it shares with its replicates alone."""
        X = self.encoder.runs(self.target_runs)
        return X.unique(dim=0, return_inverse=True)[1].cpu().numpy() if len(X) else np.empty(0)

    def told(self, outcome: str) -> np.ndarray:
        """For each of `target_runs`, its own reading, or NaN."""
        return np.array([run.outcomes.get(outcome, math.nan) for run in self.target_runs])

    @once
    def judged(self, outcome: str) -> np.ndarray:
        """For each of `target_runs`, the mean of its design's readings, less their blocks' offsets.

        With no reading, or where parts scatter, it is the estimate. A bound stays as it was told.
        """
        runs, y = self.target_runs, self.told(outcome)
        estimates = self.predicted[f"{outcome}_mean"].to_numpy()
        if self.definition.blocks and outcome in self.definition.measured and self.has(outcome):
            X, model = self.encoder.runs(runs), self.model(outcome, None, FEW_MEMBERS)
            in_blocks = self.encoder.in_blocks(X, [run.labels for run in runs])
            own, usual = (model.marginals(x, model.target).centre() for x in (in_blocks, X))
            y -= self.surrogates.sign(outcome) * (own - usual).cpu().numpy()
        is_bound = np.array([outcome in run.censored for run in runs])
        is_odd = self.surrogates.outliers(self.records, outcome)[[run.run_id - 1 for run in runs]]
        usable = pd.Series(y).mask(is_bound | is_odd)
        means = usable.groupby(self.design_numbers).transform("mean").fillna(pd.Series(y))
        found = np.where(means.isna() | bool(self.definition.scatter), estimates, means)
        return np.where(is_bound, self.told(outcome), found)

    @property
    @once
    def parts_within(self) -> dict[OutcomeConstraint, np.ndarray]:
        """`shares_within` of `target_runs`; empty with no scatter."""
        runs = self.target_runs if self.definition.scatter else []
        return self.shares_within(self.encoder.runs(runs))

    def _breach(self, place: int) -> str | None:
        """Why a target run's design is off offer or breaks a limit, as a clause."""
        definition, run = self.definition, self.target_runs[place]
        names = () if definition.scatter else definition.measured
        values = {n: v for n in names if not math.isnan(v := float(self.judged(n)[place]))}
        as_told = {n: v for n, v in run.outcomes.items() if n in run.censored or v == values.get(n)}
        short = (
            f"{math.floor(1000 * shares[place]) / 10:g}% of its parts are expected to meet "
            f"the limit on {limit.name}, not {100 * limit.share:g}%"
            for limit, shares in self.parts_within.items()
            if shares[place] < limit.share
        )
        return set_aside(definition, replace(run, outcomes=as_told), values) or next(short, None)

    @property
    @once
    def reasons_aside(self) -> list[str | None]:
        """For each of `target_runs`, why it cannot be recommended, as a clause; None if it can."""
        self.check_results()
        names, reasons = self.definition.objective_names, []
        outliers = {name: self.surrogates.outliers(self.records, name) for name in names}
        for place, run in enumerate(self.target_runs):
            odd = [
                f"the other runs contradict its {n}" for n in names if outliers[n][run.run_id - 1]
            ]
            if not any(name in run.outcomes for name in names):
                odd.append(f"it has no {cells.listing(names)}")
            reasons.append(self._breach(place) or next(iter(odd), None))
        return reasons

    def results(self) -> list[int]:
        """The places in `target_runs` of those that can be recommended."""
        target = self.definition.target_source
        if not self.target_runs:
            knobs = self.definition.knobs_of(target).values()
            settings = "".join(f" with {knob.name} = {knob.target:g}" for knob in knobs)
            raise NoResultError(
                f"No run of the target source {target!r}{settings} is completed yet.",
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

    def values(self) -> np.ndarray:
        """`target_runs x objectives`, as `judged`."""
        return np.stack([self.judged(name) for name in self.definition.objective_names], axis=1)

    def estimates(self) -> np.ndarray:
        """Like `values`, but without the noise that can flatter a reading."""
        means = [f"{name}_mean" for name in self.definition.objective_names]
        return self.values() if self.is_exact else self.predicted[means].to_numpy()

    def ranked_values(self) -> np.ndarray:
        """A front is made of readings, and the one best run is chosen by its estimate."""
        return self.values() if self.definition.objectives[1:] else self.estimates()

    def front(self, values: np.ndarray | None = None) -> list[int]:
        """The places of the results that none beats, best first objective first, one a design."""
        results = np.array(self.results())
        results = np.sort(results[np.unique(self.design_numbers[results], return_index=True)[1]])
        values = (self.ranked_values() if values is None else values)[results]
        scores = np.nan_to_num(scores_of(self.definition.objectives, values))
        kept = non_dominated(scores)
        return list(results[kept][np.argsort(-scores[kept, 0], kind="stable")])

    def recommended(self) -> list[int]:
        """The place of the best run, or the places of the front."""
        return self.front() if self.definition.objectives[1:] else self.front()[:1]

    def _entry(self, place: int) -> dict[Any, Any]:
        run = self.target_runs[place]
        design = inputs(self.definition, self.pool, run)
        told = {name: run.written(name) for name in run.outcomes}
        errors = {self.definition.error_columns.get(n): error for n, error in run.errors.items()}
        told |= {column: error for column, error in errors.items() if column}
        predicted = self.predicted.iloc[place].to_dict()
        return {"run_id": run.run_id, **design, **run.labels, **told, **predicted}

    def best(self) -> "pd.Series[Any]":
        if self.definition.objectives[1:]:
            raise InputError("With several objectives no one run is the best. Use pareto().")
        return pd.Series(self._entry(*self.recommended()), dtype=object, name="best")

    def pareto(self) -> pd.DataFrame:
        try:
            self.results()
        except NoResultError:
            definition, predicted = self.definition, self.predict_rows(self.encoder.runs([]))
            columns = ["run_id", *definition.names, *definition.outcomes, *predicted.columns]
            return pd.DataFrame(columns=columns)
        return pd.DataFrame([self._entry(place) for place in self.front(self.values())])

    @once
    def crashes(self) -> list[Run]:
        """The runs that failed, and the divergences that recur, which count as failures."""
        return list(compress(self.runs, self.surrogates.crashes(self.records)))

    def suspects(self) -> pd.DataFrame:
        """Also good results that may be peaks, but no crashes and no results that are exact."""
        found, exact = [], {s.name for s in self.definition.sources if s.noise == 0}
        crashed = {run.run_id for run in self.crashes()}
        for outcome in filter(self.has, self.definition.measured):
            with self.working():
                runs = [self.runs[i] for i in self.surrogates.modelled(self.records, outcome)]
                rows, expected = self.ensemble(outcome).suspects()
            values = self.in_range(outcome, self.encoder.tensor(expected)).tolist()
            found_at = zip(rows, values, strict=True)
            for run, value in ((runs[row], value) for row, value in found_at if row < len(runs)):
                if run.source not in exact and run.run_id not in crashed:
                    found.append((run.run_id, outcome, run.outcomes[outcome], value))
        return pd.DataFrame(sorted(found), columns=["run_id", "outcome", "value", "expected"])

    @once
    def leave_one_out(self, outcome: str) -> pd.DataFrame:
        """Each target run's `measured` value, and its forecast, with noise, from all other rows."""
        y, marginals = self.model(outcome).held_out()
        values = [self.in_range(outcome, y)[:, None], self._summary(outcome, marginals)]
        return pd.DataFrame(torch.cat(values, dim=1).cpu().numpy(), columns=["measured", *_KINDS])

    @property
    def costs(self) -> Costs:
        return self.planner.costs(self.records)

    @property
    @once
    def expected_costs(self) -> dict[str, float]:
        """By source, what a run should cost on average, with any knobs at their targets."""
        designs, names = self.planner.candidates().usual, self.definition.source_names
        return {name: self.costs.typical(designs, i) for i, name in enumerate(names)}

    @property
    def cost_notes(self) -> dict[str, str]:
        """By source, a sentence if its declared cost has turned out far wrong."""
        pairs = zip(self.definition.sources, self.expected_costs.values(), strict=True)
        return {
            s.name: f"Its runs cost about {cost:.3g}, not the {s.cost:g} that was declared."
            for s, cost in pairs
            if s.cost and abs(math.log(cost / s.cost)) >= math.log(_FAR_WRONG)
        }
