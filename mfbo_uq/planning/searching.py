"""Maximises `ExpectedGain` for each way of running a design."""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.acquisition.gain import ExpectedGain, search_members
from mfbo_uq.acquisition.value import Task
from mfbo_uq.optim.climb import climb
from mfbo_uq.optim.shrink import shrink
from mfbo_uq.planning.choices import Choices, Way
from mfbo_uq.planning.costs import Costs
from mfbo_uq.planning.offers import Offer
from mfbo_uq.planning.records import Records
from mfbo_uq.planning.surrogates import Surrogates

_LEADERS = 60  # Of a source with many runs, the best and the latest that a search starts from.
_SHORTLIST = 160  # Of a list's best designs, those that are scored again for a way.


class _Scored(NamedTuple):
    designs: Tensor
    values: Tensor
    places: Tensor | None = None  # In a list.


def build_task(
    surrogates: Surrogates, records: Records, choices: Choices, *, project: bool = True
) -> Task:
    """With `project`, a run at fixed values need only beat the best design at those values."""
    definition, encoder, pool = surrogates.definition, surrogates.encoder, surrogates.encoder.pool
    members = search_members(surrogates.models(records), len(definition.objectives))
    usable = records.has("completed") & records.is_offered
    for name in definition.objective_names:
        usable &= ~surrogates.outliers(records, name)
    leads = usable.copy()
    if pool is not None:
        is_open = np.zeros(len(pool.candidates) + 1, dtype=bool)
        is_open[pool.identities[pool.offered[definition.target]]] = True
        leads &= is_open[records.X[:, -2].long().cpu().numpy()] | records.is_target
    for level in np.unique(levels := surrogates.levels(records)):
        runs = np.flatnonzero(leads & (levels == level))
        if len(runs) > 3 * _LEADERS:
            leads[runs[:-_LEADERS]] = False
            for i, objective in enumerate(definition.objectives):
                order = runs[np.argsort(objective.score(records.outcomes[runs, i]))]
                order = order[np.isfinite(records.outcomes[order, i])]
                leads[order[: _LEADERS // 2]] = leads[order[-_LEADERS:]] = True
    seen = encoder.at_target(records.rows(leads if leads.any() else records.has("completed")))
    results = records.rows(usable & records.is_target)
    held = {c: value for c, value in choices.fixed.items() if c not in encoder.settings}
    if held and pool is None and len(moved := choices.domain.snap(seen, repairs=4)):
        seen = encoder.at_target(moved)
        results = seen if project else results
    elif held and project:
        results = results[
            (results[:, list(held)] == encoder.tensor(list(held.values()))).all(dim=1)
        ]
    task = Task(
        surrogates.objectives(records, members), surrogates.limits(records, members), seen, results
    )
    if definition.top is None or pool is None:
        return task
    return Task(
        task.objectives, task.limits, seen, results, encoder.candidates[pool.ranked], definition.top
    )


class GainSearch:
    """It searches for the target's best run once, and starts from that for each run of a batch.

    So it depends on the results alone, and a campaign may keep it until they change.
    """

    def __init__(
        self,
        surrogates: Surrogates,
        records: Records,
        choices: Choices,
        costs: Costs,
        project: bool,
    ) -> None:
        self.choices, self.costs, definition = choices, costs, surrogates.definition
        self._truth, pool = Way(definition.target, is_truth=True), choices.pool
        task = build_task(surrogates, records, choices, project=project)
        models = surrogates.models(records)[: len(task.objectives)]
        self.acquisition: ExpectedGain = surrogates.method.acquisition(models, costs, task=task)
        self._top, self._climbs = (
            definition.top,
            choices.listed is None and surrogates.encoder.space.numbers >= constants.CLIMB_INPUTS,
        )
        self._scored: dict[Way, tuple[float, Tensor]] = {}
        rng = np.random.default_rng([surrogates.seed, int((~records.has("pending")).sum()), 2])
        if choices.listed is None:
            anchors = self.acquisition.promising(16)
            first = [
                choices.domain.sample(constants.SPREAD, rng),
                choices.domain.snap(anchors, repairs=0),
            ]
            first.append(choices.domain.around(anchors, constants.ROUND, 0.6, rng))
            starts = self._scored_at(self._truth, torch.cat(first))
            found = self._refined(self._truth, starts, constants.SCALES, constants.ROUND, rng)
            self.designs, self.values, _ = self._climbed(self._truth, found)
            return
        self.designs = choices.rows(choices.listed, self._truth, fixed=False)
        if (gain := self.acquisition.base.pool_gain) is not None and pool is not None:
            self._chances = gain.new_zeros(len(self.designs)).index_copy_(
                0, torch.as_tensor(pool.ranked, device=gain.device), gain
            )[pool.identities]
            self.values = self._chances.clamp_min(1e-290).log() - costs(self.designs).log()
            return
        is_open, self.values = (
            choices.open_to(self._truth, records, pending=False),
            torch.zeros_like(self.designs[:, 0]),
        )
        assert is_open is not None
        for part, record in ((is_open, True), (~is_open, False)):
            self.values[part] = self._score(self._truth, self.designs[part], record=record)

    def _score(
        self, way: Way, designs: Tensor, most: float = math.inf, record: bool = True
    ) -> Tensor:
        if not len(designs):
            return designs[:, 0]
        X = self.choices.rows(designs, way, fixed=not way.is_truth)
        # Inference mode saves a quarter of the time, but what it keeps cannot serve a gradient.
        mode = nullcontext() if self._climbs else torch.inference_mode()
        with self.acquisition.recording(record), mode:
            values: Tensor = self.acquisition(X.unsqueeze(-2)).nan_to_num(-1e300)
        if way.knobs:  # With every knob at its target, the run would be of another way.
            values = values.where(~self.choices.encoder.is_target(X), -math.inf)
        return values.where(self.costs(X) <= most, -math.inf) if self.costs.vary else values

    def _scored_at(self, way: Way, designs: Tensor, most: float = math.inf) -> _Scored:
        return _Scored(designs, self._score(way, designs, most))

    def _refined(
        self, way: Way, scored: _Scored, scales: Sequence[float], size: int,
        rng: np.random.Generator, most: float = math.inf,
    ) -> _Scored:  # fmt: skip
        score = partial(self._score, way, most=most)
        return _Scored(*shrink(score, self.choices.domain, *scored[:2], scales, size, rng))

    def _climbed(self, way: Way, scored: _Scored, most: float = math.inf) -> _Scored:
        (X, values, _), domain = scored, self.choices.domain
        if not self._climbs or domain.polytope is not None:
            return scored
        score, best = partial(self._score, way, most=most), values.topk(min(3, len(X))).indices
        more = climb(partial(score, record=False), domain, X[best], constants.CLIMB_STEPS)
        return _Scored(torch.cat([X, more]), torch.cat([values, score(more)]))

    def offers(
        self, ceilings: Mapping[Way, float], records: Records, rng: np.random.Generator
    ) -> list[Offer]:
        waiting = records.has("pending")
        self.acquisition.set_X_pending(records.rows(waiting))
        find = self._in_box if self.choices.listed is None else self._in_list
        # The target comes first even if it cannot run, as cheap runs are valued against it.
        truth = find(self._truth, ceilings.get(self._truth, math.inf), records, rng)
        found = {
            way: truth if way.is_truth else find(way, most, records, rng)
            for way, most in ceilings.items()
        }
        if self.choices.listed is None:  # Only the way that is ahead is worth refining.
            way = max(found, key=lambda way: float(found[way].values.max()))
            found[way] = self._finished(way, found[way], ceilings[way], bool(waiting.any()), rng)
        return [
            o for way, most in ceilings.items() for o in self._best(way, found[way], most, records)
        ]

    def _finished(
        self, way: Way, scored: _Scored, most: float, is_batch: bool, rng: np.random.Generator
    ) -> _Scored:
        size = constants.CHEAP_ROUND // (1 + is_batch)
        if is_batch or not way.is_truth:  # The target's own search has done this already.
            scored = self._refined(way, scored, [constants.CHEAP_SCALE], size, rng, most)
            scored = self._climbed(way, scored, most)
        return self._refined(
            way, scored, [] if is_batch else [constants.LAST_SCALE], size, rng, most
        )

    def _in_box(self, way: Way, most: float, records: Records, rng: np.random.Generator) -> _Scored:
        is_batch = bool(records.has("pending").any())
        if way.is_truth and not is_batch:
            return _Scored(self.designs, self.values)
        # The best designs crowd together, so those further down the ranking are thinned out.
        size = constants.CHEAP_ROUND // (1 + is_batch)
        ranks = np.unique(np.geomspace(1, len(self.values), size).astype(int) - 1)
        starts = [self.designs[self.values.argsort(descending=True, stable=True)[ranks]]]
        starts += [
            self.designs[rng.integers(min(constants.SPREAD, len(self.designs)), size=size // 2)]
        ]
        starts += [
            self.choices.domain.snap(self.acquisition.value.alternative_designs(), repairs=0)
        ]
        if not way.is_truth:  # Beside a target run, a cheap one shows how the two relate.
            starts.append(
                self.choices.domain.snap(
                    records.rows(records.is_target & records.live)[-16:], repairs=0
                )
            )
        X = self.choices.turned(torch.cat(starts), rng) if way.knobs else torch.cat(starts)
        return self._scored_at(way, X, most)

    def _in_list(
        self, way: Way, most: float, records: Records, rng: np.random.Generator
    ) -> _Scored:
        is_open = self.choices.open_to(way, records)
        assert is_open is not None
        promise, costs = self.values, self.costs
        if costs.vary and not way.knobs:
            prices = costs(self.choices.rows(self.designs, way))
            promise, is_open = (
                promise + (costs(self.designs) / prices).log(),
                is_open & (prices <= most),
            )
        places = is_open.nonzero()[:, 0]
        if self._top is not None and way.is_truth:
            chances = self._chances[places].sort(descending=True).values
            wanted = min(int(constants.RIVAL_SHARE * chances.sum()), len(chances) - 1)
            self.acquisition.value.set_rival(
                chances[wanted] if len(chances) else chances.new_ones(())
            )
        elif self._top is not None:
            # A sure hit needs no cheap run, and nor does one that is assayed.
            untried = self.choices.open_to(self._truth, records)
            promise = promise + ((1 - self._chances) * untried).clamp_min(1e-300).log()
        places = places[promise[places].topk(min(_SHORTLIST, len(places))).indices]
        if way.is_truth and (self._top is not None or not records.has("pending").any()):
            return _Scored(self.designs[places], self.values[places], places)
        if self._top is not None and not way.knobs:
            return _Scored(self.designs[places], self._hit_values(way, places), places)
        places = places.repeat(6 if way.knobs else 1)
        designs = (
            self.choices.turned(self.designs[places], rng) if way.knobs else self.designs[places]
        )
        return _Scored(designs, self._score(way, designs, most), places)

    def _hit_values(self, way: Way, places: Tensor) -> Tensor:
        """Only a new rival changes these, so each candidate is scored once for a whole plate."""
        assert self.acquisition.value.rival is not None
        rival = float(self.acquisition.value.rival)
        if self._scored.get(way, (None,))[0] != rival:
            self._scored[way] = rival, torch.full_like(self.values, math.nan)
        values = self._scored[way][1]
        new = places[values[places].isnan()]
        values[new] = self._score(way, self.designs[new])
        return values[places]

    def _best(self, way: Way, scored: _Scored, most: float, records: Records) -> list[Offer]:
        designs, values, places = scored
        for best in values.argsort(descending=True, stable=True).split(32) if len(values) else ():
            X = self.choices.rows(designs[best], way)
            prices = self.costs(X)
            usable = (
                self.choices.is_new(X, way, records) & (values[best] > -math.inf) & (prices <= most)
            )
            for i in usable.nonzero()[:1, 0].tolist():
                place = None if places is None else int(places[best[i]])
                return [Offer(way, X[i], place, float(values[best[i]]), float(prices[i]))]
        return []
