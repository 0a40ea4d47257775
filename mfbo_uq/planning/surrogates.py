"""What a campaign believes about each outcome."""

from typing import Any

import numpy as np
import torch

from mfbo_uq.acquisition.utility import Goal
from mfbo_uq.acquisition.worth import Aim, Bound, Worth
from mfbo_uq.beliefs.averaged import Averaged
from mfbo_uq.beliefs.belief import Belief
from mfbo_uq.beliefs.fitting import Data, Fitted, fit_source
from mfbo_uq.beliefs.single import Single
from mfbo_uq.beliefs.terms import Kernel
from mfbo_uq.io.store.schema import Memory
from mfbo_uq.planning.encoder import Encoder
from mfbo_uq.planning.lmgps import Lmgps
from mfbo_uq.planning.memory import SUCCESS, Fits, Start, measured
from mfbo_uq.planning.method import Method, is_averaged
from mfbo_uq.planning.records import Records
from mfbo_uq.study.objectives import Objective

# Hypotheses to keep: in a search for one objective, in one for a front, and for what users see.
SEARCH_MEMBERS, FRONT_MEMBERS, ANALYSIS_MEMBERS = 12, 6, 48
_Parts = dict[int | None, tuple[np.ndarray, Fitted]]
_ENTRIES = 20_000_000  # Of all members' factors together.
_LEADERS = 60  # Of each source's runs, the most that can lead for one objective.


def goal_of(objective: Objective) -> Goal:
    threshold = None if objective.threshold is None else objective.score(objective.threshold)
    return Goal(objective.sign, objective.match, threshold)


class Surrogates:
    def __init__(self, encoder: Encoder, method: Method, seed: int, memory: Memory) -> None:
        self.encoder, self.method, self.seed = encoder, method, seed
        self.definition, self.fits = encoder.definition, Fits(encoder, memory)
        self.lmgps = Lmgps(encoder, method, seed, self.fits)
        self._beliefs: dict[tuple[str, int], tuple[list[Any], Belief]] = {}
        self._parted: dict[tuple[str, bool], tuple[Records | None, _Parts]] = {}

    def apart(self) -> "Surrogates":
        """A twin with no memory, for fits to other data."""
        return Surrogates(self.encoder, self.method, self.seed, {})

    def belief(self, records: Records, outcome: str, members: int = ANALYSIS_MEMBERS) -> Belief:
        encoder = self.encoder
        if not is_averaged(self.method):
            model, sign = self.lmgps.model(records, outcome), self.lmgps.sign(outcome)
            return Single(model, sign, encoder.for_lmgp, encoder.settings)
        trusting = members != ANALYSIS_MEMBERS
        members = max(min(members, _ENTRIES // max(int(records.is_target.sum()), 1) ** 2), 1)
        parts = self._parts(records, outcome)
        key = [members, *(fitted for _, fitted in parts.values())]
        if self._beliefs.get((outcome, members), ([],))[0] != key:
            cheap = {s: fitted.process for s, (_, fitted) in parts.items() if s is not None}
            own = parts[None][1] if None in parts else None
            data = own.data if own else Data(encoder.space.rows(records.X[:0]), records.X[:0, 0])
            process, target = own.process if own else None, self.definition.target
            belief = Averaged(encoder.space, cheap, process, data, target, members, trusting)
            self._beliefs[outcome, members] = key, belief
        return self._beliefs[outcome, members][1]

    def wild(self, records: Records, outcome: str) -> np.ndarray:
        """The runs whose value of the outcome the model leaves out."""
        wild = np.zeros(len(records.runs), dtype=bool)
        if is_averaged(self.method) and self.has(records, outcome):
            for runs, fitted in self._parts(records, outcome).values():
                wild[runs] = fitted.wild.cpu().numpy()
        return wild

    def suspects(self, records: Records, outcome: str) -> dict[int, float]:
        """The wild runs, good ones too, each with what its source's other runs suggest."""
        found: dict[int, float] = {}
        for runs, fitted in self._parts(records, outcome, any_side=True).values():
            wild, process = runs[fitted.wild.cpu().numpy()], fitted.process
            mean = process.at(self.encoder.space.rows(records.rows(wild))).mean
            found |= zip(wild.tolist(), process.warp.inverse(mean)[0].tolist(), strict=True)
        return found

    def _parts(self, records: Records, outcome: str, *, any_side: bool = False) -> _Parts:
        """Each source's runs and fit, the fullest first. None stands for the truth."""
        seen, parts = self._parted.get((outcome, any_side), (None, {}))
        if seen is records:
            return parts
        which, y = measured(self.definition, records, outcome)
        if outcome == SUCCESS:
            y = np.where(self._crashes(records), -1.0, y)
        group = np.where(records.is_target, -1, records.source)
        found, firsts, counts = np.unique(group[which], return_index=True, return_counts=True)
        parts = {}
        for source in found[np.lexsort([firsts, -counts])].tolist():
            runs = np.flatnonzero(which & (group == source))
            fitted = self._fit(records, runs, y[runs], outcome, any_side)
            parts[None if source < 0 else source] = runs, fitted
        self._parted[outcome, any_side] = records, parts
        return parts

    def _fit(
        self, records: Records, runs: np.ndarray, y: np.ndarray, outcome: str, any_side: bool
    ) -> Fitted:
        encoder, objectives = self.encoder, self.definition.objectives
        source, X = self.definition.sources[records.source[runs[0]]], records.rows(runs)
        goal = next((o for o in objectives if o.name == outcome), None)
        better = goal.sign if goal and goal.match is None and not any_side else 0
        settings = (source.noise if goal is objectives[0] else None, better, outcome == SUCCESS)
        values = encoder.tensor(y)

        def fit(start: Start) -> tuple[Fitted, dict[str, list[float]]]:
            data = Data(encoder.space.rows(X), values, *settings)
            kernel = Kernel(encoder.space, knobs=bool(data.rows.knobs.any()))
            fitted = fit_source(kernel, data, start.state, same=start.same, fresh=start.fresh)
            return fitted, fitted.state

        turned = source.name == self.definition.target_source and not records.is_target[runs[0]]
        name = f"{outcome} at {source.name}" + ", turned down" * turned + ", either side" * any_side
        return self.fits.get(name, X, values, settings, fit)

    def _crashes(self, records: Records) -> np.ndarray:
        """Failed runs, and wild values that recur on a source, as in a region that fails."""
        wild = np.zeros(len(records.runs), dtype=bool)
        for name in self.definition.objective_names:
            wild |= self.wild(records, name)
        counts = np.bincount(records.source[wild], minlength=len(self.definition.sources))
        return records.has("failed") | (wild & (counts[records.source] >= 2))

    def has(self, records: Records, outcome: str) -> bool:
        return bool(np.isfinite(records.outcomes[:, self.definition.outcomes.index(outcome)]).any())

    def bounds(self, records: Records, members: int = ANALYSIS_MEMBERS) -> list[Bound]:
        """The limits that have data and, if any run crashed, the need to succeed."""
        bounds = [
            Bound(self.belief(records, limit.name, members), *limit.limits)
            for limit in self.definition.limits
            if self.has(records, limit.name)
        ]
        if failing := tuple(np.unique(records.source[self._crashes(records)]).tolist()):
            belief = self.belief(records, SUCCESS, members)
            noise = float(np.nanmax([0, *map(belief.noise_std, failing)]))
            bounds.append(Bound(belief, lower=0, failing=failing, noise=noise))
        return bounds

    def worth(self, records: Records, *, pending: bool = True) -> Worth:
        """What further runs are worth, once any that are pending have come out as expected."""
        members = SEARCH_MEMBERS if len(self.definition.objectives) == 1 else FRONT_MEMBERS
        aims = [
            Aim(self.belief(records, objective.name, members), goal_of(objective))
            for objective in self.definition.objectives
        ]
        bounds, waiting = self.bounds(records, members), records.has("pending") & pending
        if waiting.any():
            X = records.rows(waiting)
            aims = [aim._replace(belief=aim.belief.given(X)) for aim in aims]
            bounds = [bound._replace(belief=bound.belief.given(X)) for bound in bounds]
        seen = (waiting | self._may_lead(records)) & records.is_offered
        seen = seen if seen.any() else records.has("completed")
        is_result = torch.as_tensor(
            (records.is_target & records.is_offered)[seen], device=self.encoder.device
        )
        return Worth(
            aims, bounds, records.rows(seen), is_result, screening=self._is_screening(records)
        )

    def _is_screening(self, records: Records) -> bool:
        """Whether there is one objective, and a cheap value for nearly all of a pool."""
        pool = self.encoder.pool
        if pool is None or len(self.definition.objectives) > 1:
            return False
        valued = records.rows(~records.is_target & np.isfinite(records.outcomes[:, 0]))[:, -2]
        offered = pool.identities[pool.offered[self.definition.target]]
        return bool(np.isin(offered, valued.cpu().numpy()).sum() > 0.9 * len(offered))

    def _may_lead(self, records: Records) -> np.ndarray:
        """Completed runs that the target could repeat; of many, the extremes and the latest."""
        leads, pool = records.has("completed"), self.encoder.pool
        for name in self.definition.objective_names:
            leads &= ~self.wild(records, name)
        if pool is not None:
            open_to_target = np.zeros(len(pool.candidates) + 1, dtype=bool)
            open_to_target[pool.identities[pool.offered[self.definition.target]]] = True
            leads &= open_to_target[records.X[:, -2].long().cpu().numpy()] | records.is_target
        for source in range(len(self.definition.sources)):
            runs = np.flatnonzero(leads & ~records.is_target & (records.source == source))
            if len(runs) > 5 * _LEADERS:
                leads[runs[:-_LEADERS]] = False
                for i, objective in enumerate(self.definition.objectives):
                    order = runs[np.argsort(objective.score(records.outcomes[runs, i]))]
                    order = order[np.isfinite(records.outcomes[order, i])]
                    leads[order[:_LEADERS]] = leads[order[-_LEADERS:]] = True
        return leads
