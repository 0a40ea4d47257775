"""A campaign's model of each outcome, refitted when its data change."""

import math
from typing import Any

import numpy as np

from mfbo_uq import constants
from mfbo_uq.acquisition.outcomes import Limit, Objective
from mfbo_uq.io.store.schema import Memory
from mfbo_uq.models.lmgp.predictive import LMGPPredictive
from mfbo_uq.models.multi_source.model import MultiSourceGP
from mfbo_uq.models.multi_source.training import Knowledge
from mfbo_uq.models.predictive import Predictive
from mfbo_uq.planning.encoder import Encoder
from mfbo_uq.planning.formulas import FormulaModel
from mfbo_uq.planning.lmgps import Lmgps
from mfbo_uq.planning.memory import SUCCESS, Fits, Start, measured
from mfbo_uq.planning.method import Method, ensemble_of
from mfbo_uq.planning.records import Records


class Surrogates:
    """Each model is of `sign` times its outcome, as BoTorch maximises."""

    def __init__(self, encoder: Encoder, method: Method, seed: int, memory: Memory) -> None:
        self.encoder, self.method, self.seed = encoder, method, seed
        self.definition, self.fits = encoder.definition, Fits(encoder, memory)
        self.lmgps, self.build = Lmgps(encoder, method, seed, self.fits), ensemble_of(method)
        self.sign = self.lmgps.sign
        self._outcomes: np.ndarray | None = None
        self._ensembles: dict[tuple[str, frozenset[int] | None], MultiSourceGP] = {}

    def apart(self) -> "Surrogates":
        """A twin with no memory, for fits to other data."""
        return Surrogates(self.encoder, self.method, self.seed, {})

    def has(self, records: Records, outcome: str) -> bool:
        return bool(np.isfinite(records.outcomes[:, self.definition.outcomes.index(outcome)]).any())

    def levels(self, records: Records) -> np.ndarray:
        """Each run's source, but the number of sources for the target with a knob turned down."""
        is_turned = (records.source == self.definition.target) & ~records.is_target
        return np.where(is_turned, len(self.definition.sources), records.source)

    def ensemble(
        self, records: Records, outcome: str, *, only: frozenset[int] | None = None
    ) -> MultiSourceGP:
        """From the runs of all sources, or `only` of some."""
        if records.outcomes is not self._outcomes:
            self._outcomes, self._ensembles = records.outcomes, {}
        if (outcome, only) not in self._ensembles:
            self._ensembles[outcome, only] = self._ensemble(records, outcome, only)
        return self._ensembles[outcome, only]

    def _ensemble(
        self, records: Records, outcome: str, only: frozenset[int] | None
    ) -> MultiSourceGP:
        definition, encoder, sign = self.definition, self.encoder, self.sign(outcome)
        which, y = measured(definition, records, outcome)
        side, variance = np.zeros_like(y), np.full_like(y, np.nan)
        low, high = -math.inf, math.inf
        if outcome == SUCCESS:
            y = np.where(self.crashes(records), -1.0, y)
        else:
            column = definition.outcomes.index(outcome)
            side, variance = sign * records.sides[:, column], records.errors[:, column] ** 2
            low, high = sorted(sign * end for end in definition.outcome(outcome).range)
        if outcome == definition.objective:
            stated = np.array(
                [np.nan if s.noise is None else s.noise**2 for s in definition.sources]
            )
            variance = np.where(np.isnan(variance), stated[records.source], variance)
        if only is not None:
            which = which & np.isin(records.source, list(only))
        # The search's own target runs crowd at the best designs, so they cannot replace the bets.
        bets = (which & records.is_target & ~records.is_chosen).sum() < constants.TELLING_ROWS
        goal = next((o for o in definition.objectives if o.name == outcome), None)
        peaks = goal is not None and goal.match is None
        levels = [] if only is not None else self._unseen(records, which)
        X, data = records.rows(which), encoder.tensor(np.c_[sign * y, variance, side][which])
        costs = dict(
            enumerate(
                [*(s.cost for s in definition.sources), definition.sources[definition.target].cost]
            )
        )

        def fit(start: Start) -> tuple[MultiSourceGP, dict[str, list[float]]]:
            knowledge = Knowledge(
                encoder.space,
                None if encoder.pool is None else encoder.candidates,
                data[:, 2],
                low,
                high,
                costs,
                self._ignored(),
                levels,
                peaks,
                outcome == SUCCESS,
            )
            model = (self.build or MultiSourceGP)(
                X,
                data[:, :1],
                train_Yvar=data[:, 1:2],
                categorical_features=encoder.categorical,
                target_source=definition.target,
                num_sources=len(definition.sources),
                bounds=encoder.bounds,
                log_features=encoder.log,
                same_units=bool(bets),
                knowledge=knowledge,
            )
            return model.fit(self.seed, warm_start=start.model or start.state), model.state

        name = f"{outcome}: ensemble" + ("" if only is None else f" of {sorted(only)}")
        return self.fits.get(name, X, data, (bets, levels), fit, keep=True)

    def _unseen(self, records: Records, which: np.ndarray) -> list[int]:
        """The levels to model before they have a result: those that have reported nothing yet."""
        sources, levels = self.definition.sources, self.levels(records)
        silent = set(levels[records.has("completed")].tolist()) - set(levels[which].tolist())
        return [
            s
            for s in range(
                len(sources) + bool(self.definition.knobs_of(self.definition.target_source))
            )
            if s not in silent
        ]

    def _ignored(self) -> dict[int, list[int]]:
        """By source, the inputs that it lacks, with those whose condition needs one of them."""
        definition, found = self.definition, {}
        for i, source in enumerate(definition.sources):
            lacks = set(source.ignores)
            for name, condition in definition.rules.conditions.items():
                lacks |= {name} if lacks & set(condition.names) else set()
            found[i] = [definition.names.index(name) for name in sorted(lacks)]
        return found

    def model(self, records: Records, outcome: str) -> Any:
        """The BoTorch model that the method searches and predicts with."""
        return self.ensemble(records, outcome) if self.build else self.lmgps.model(records, outcome)

    def predictive(self, records: Records, outcome: str, members: int | None = None) -> Predictive:
        if outcome in self.definition.formulas:
            return FormulaModel(self.encoder, outcome, self.sign(outcome), records.X)
        if self.build:
            return self.ensemble(records, outcome).predictive(members)
        return LMGPPredictive(
            self.model(records, outcome), self.encoder.for_lmgp, self.encoder.settings
        )

    def outliers(self, records: Records, outcome: str) -> np.ndarray:
        """The runs whose value of the outcome the model leaves out."""
        found = np.zeros(len(records.runs), dtype=bool)
        if self.build and outcome in self.definition.measured and self.has(records, outcome):
            which, _ = measured(self.definition, records, outcome)
            found[which] = self.ensemble(records, outcome).outliers.cpu().numpy()
        return found

    def crashes(self, records: Records) -> np.ndarray:
        """Failed runs, and outliers that recur on a source, as in a region that fails."""
        odd = np.any(
            [self.outliers(records, name) for name in self.definition.objective_names], axis=0
        )
        counts = np.bincount(records.source[odd], minlength=len(self.definition.sources))
        return records.has("failed") | (odd & (counts[records.source] >= 2))

    def objectives(self, records: Records, members: int | None = None) -> list[Objective]:
        return [
            Objective(
                self.predictive(records, o.name, members),
                o.match,
                None if o.threshold is None else o.score(o.threshold),
            )
            for o in self.definition.objectives
        ]

    def limits(self, records: Records, members: int | None = None) -> list[Limit]:
        """The limits that have data and, if any run crashed, the need to succeed."""
        limits = [
            Limit(self.predictive(records, c.name, members), min(ends), max(ends))
            for c in self.definition.limits
            if self.has(records, c.name)
            for ends in [[self.sign(c.name) * end for end in c.limits]]
        ]
        if failing := tuple(np.unique(self.levels(records)[self.crashes(records)]).tolist()):
            limits.append(Limit(self.predictive(records, SUCCESS, members), 0, math.inf, failing))
        return limits

    def models(self, records: Records) -> list[Any]:
        """Every BoTorch model that a search needs, the objectives' first."""
        names = [name for name in self.definition.measured if self.has(records, name)]
        return [
            self.model(records, name)
            for name in names + [SUCCESS] * bool(self.crashes(records).any())
        ]
