"""A campaign's model of each outcome, refitted when its data change."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from mfbo_uq import constants
from mfbo_uq.acquisition.outcomes import Goal, Limit
from mfbo_uq.io.store.schema import Memory
from mfbo_uq.models.lmgp.fit import fit_lmgp
from mfbo_uq.models.lmgp.model import LMGP
from mfbo_uq.models.lmgp.predictive import LMGPPredictive
from mfbo_uq.models.multi_source.model import MultiSourceGP
from mfbo_uq.models.predictive import Predictive
from mfbo_uq.models.scatter import Scattered, offsets
from mfbo_uq.planning import curves, fitting
from mfbo_uq.planning.encoder import Encoder
from mfbo_uq.planning.formulas import FormulaModel
from mfbo_uq.planning.memory import SUCCESS, Fits, Fitting, measured
from mfbo_uq.planning.method import Method, ensemble_of
from mfbo_uq.planning.records import Records
from mfbo_uq.study.specs import OutcomeConstraint

Only = frozenset[int] | None  # The sources whose runs a model has; None for all.
_PARTS = (64, 6)  # Those that stand for all the parts of a design: in a statement, and in a search.


class Surrogates:
    """Each model is of `sign` times its outcome, as BoTorch maximises."""

    def __init__(self, encoder: Encoder, method: Method, seed: int, memory: Memory) -> None:
        self.encoder, self.method, self.seed = encoder, method, seed
        self.definition, self.fits = encoder.definition, Fits(encoder, memory)
        constraints = self.definition.constraints
        self._limits = [c for c in constraints if isinstance(c, OutcomeConstraint)]
        self.is_ensemble = ensemble_of(method) is not None

    def sign(self, outcome: str) -> int:
        return next((o.sign for o in self.definition.objectives if o.name == outcome), 1)

    def has(self, records: Records, outcome: str) -> bool:
        return bool(np.isfinite(records.outcomes[:, self.definition.outcomes.index(outcome)]).any())

    def _data(self, records: Records, outcome: str, only: Only) -> fitting.Data:
        which, y = measured(self.definition, records, outcome)
        if outcome == SUCCESS:
            y = np.where(self.crashes(records), -1.0, y)
        if only is not None:
            which = which & np.isin(records.source, list(only))
        readings, sign = None, self.sign(outcome)
        if self.definition.resumable is not None:
            which, readings = curves.thinned(self.encoder, records, outcome, which, sign * y)
        return fitting.Data(records, outcome, which, y, sign, readings)

    def modelled(self, records: Records, outcome: str) -> np.ndarray:
        """The runs that are a model's first rows. Any others are earlier readings of curves."""
        return np.flatnonzero(self._data(records, outcome, None).which)

    def ensemble(self, records: Records, outcome: str, *, only: Only = None) -> MultiSourceGP:
        """The default model, whatever the method."""

        def prepare() -> Fitting[MultiSourceGP]:
            build = None if outcome == SUCCESS else ensemble_of(self.method)
            whole = None if only is None else self.ensemble(records, outcome)
            data = self._data(records, outcome, only)
            return fitting.ensemble(self.encoder, data, build or MultiSourceGP, self.seed, whole)

        return self.fits.get(f"{outcome}: ensemble{_of(only)}", records, prepare)

    def lmgp(self, records: Records, outcome: str, *, only: Only = None) -> LMGP:
        """The method's own `LMGP` or, if it has none, the default one."""

        def prepare() -> Fitting[LMGP]:
            is_own = not self.is_ensemble and outcome != SUCCESS
            build, train = (self.method.model, self.method.fit) if is_own else (None, fit_lmgp)
            data = self._data(records, outcome, only)
            return fitting.lmgp(self.encoder, data, build or LMGP, train, self.seed)

        return self.fits.get(outcome + _of(only), records, prepare)

    def model(self, records: Records, outcome: str) -> Any:
        """The BoTorch model that the method searches and predicts with."""
        return (self.ensemble if self.is_ensemble else self.lmgp)(records, outcome)

    def predictive(
        self, records: Records, outcome: str, members: int | None = None, *, only: Only = None
    ) -> Predictive:
        if outcome in self.definition.formulas:
            return FormulaModel(self.encoder, outcome, self.sign(outcome), records.X)
        if self.is_ensemble:
            return self.ensemble(records, outcome, only=only).predictive(members)
        model = self.lmgp(records, outcome, only=only)
        return LMGPPredictive(model, self.encoder.for_lmgp, self.encoder.settings)

    def made(
        self, records: Records, outcome: str, members: int | None = None, sds: float = 0.0
    ) -> Predictive:
        """The mean over the parts that are made to a design, plus `sds` of their spread."""
        model = self.predictive(records, outcome, members)
        if not self.definition.scatter:
            return model
        is_quick = members is not None and members <= constants.SEARCH_MEMBERS
        errors = offsets(self.definition.scatter, _PARTS[is_quick] // 2, records.X)
        return Scattered(model, errors, self.encoder.log, sds)

    def outliers(self, records: Records, outcome: str) -> np.ndarray:
        """The runs whose value of the outcome the model leaves out."""
        found = np.zeros(len(records.runs), dtype=bool)
        is_modelled = outcome in self.definition.measured and self.has(records, outcome)
        if self.is_ensemble and is_modelled and self.ensemble(records, outcome).outliers.any():
            runs = self.modelled(records, outcome)
            found[runs] = self.ensemble(records, outcome).outliers[: len(runs)].cpu().numpy()
        return found

    def crashes(self, records: Records) -> np.ndarray:
        """Failed runs, and outliers that recur on a source, as in a region that fails."""
        odd = np.any([self.outliers(records, n) for n in self.definition.objective_names], axis=0)
        counts = np.bincount(records.source[odd], minlength=len(self.definition.sources))
        return records.has("failed") | (odd & (counts[records.source] >= 2))

    def objectives(self, records: Records, members: int | None = None) -> list[Goal]:
        return [
            Goal(
                self.made(records, o.name, members),
                o.match,
                None if o.threshold is None else o.score(o.threshold),
            )
            for o in self.definition.objectives
        ]

    def limited(self, records: Records) -> list[tuple[OutcomeConstraint, float, float]]:
        """Each limited outcome that has data, with its limits as its model sees them.

        A limit on a formula is a rule on the designs, but with scatter its parts must meet it too.
        """
        return [
            (c, min(ends), max(ends))
            for c in self._limits
            if self.has(records, c.name)
            and (self.definition.scatter or c in self.definition.limits)
            for ends in [[self.sign(c.name) * end for end in c.limits]]
        ]

    def limits(self, records: Records, members: int | None = None) -> list[Limit]:
        """The limits that have data and, if any run crashed, the need to succeed."""
        limits = []
        for limit, lower, upper in self.limited(records):
            sides = [(lower, math.inf, -1), (-math.inf, upper, 1)]
            sides = [side for side in sides if math.isfinite(side[0]) or math.isfinite(side[1])]
            # With scatter, each side may lose an equal share of the parts.
            z = NormalDist().inv_cdf(1 - (1 - limit.share) / len(sides))
            for low, high, side in sides if self.definition.scatter else [(lower, upper, 0)]:
                limits.append(Limit(self.made(records, limit.name, members, side * z), low, high))
        if failing := tuple(np.unique(records.source[self.crashes(records)]).tolist()):
            limits.append(Limit(self.predictive(records, SUCCESS, members), 0, math.inf, failing))
        return limits

    def models(self, records: Records) -> list[Any]:
        """Every BoTorch model that a search needs, the objectives' first."""
        names = [name for name in self.definition.measured if self.has(records, name)]
        names += [SUCCESS] * bool(self.crashes(records).any())
        return [self.model(records, name) for name in names]


def _of(only: Only) -> str:
    return "" if only is None else f" of {sorted(only)}"
