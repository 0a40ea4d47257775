"""Chooses the next run, and keeps the reasons."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.optim.candidates import Candidates, Tier
from mfbo_uq.optim.search import Offer
from mfbo_uq.planning import rules, starting, variation
from mfbo_uq.planning.choosers import Chooser, GainChooser
from mfbo_uq.planning.costs import Costs
from mfbo_uq.planning.method import values_gain
from mfbo_uq.planning.records import Reader, Records
from mfbo_uq.planning.rules import Situation
from mfbo_uq.planning.surrogates import Surrogates
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Design, Level
from mfbo_uq.threads import threads_for

_WORTH_LEFTOVERS = math.log(1e-3)  # Of the last target run's gain per cost.
_TRIAL_RUNS = 6  # The most runs of a batch by which a shared value is judged.


class Strategy(NamedTuple):
    """A start, the surrogates and an acquisition. `reach` is that of each source's first run."""

    sizes: Callable[[Situation, int], dict[Tier, int]]
    reach: float
    surrogates: Surrogates
    chooser: type[Chooser]

    @classmethod
    def of(cls, surrogates: Surrogates) -> "Strategy":
        chooser = GainChooser if values_gain(surrogates.method) else Chooser
        if surrogates.is_ensemble:
            return cls(starting.ensemble_sizes, constants.CENTRE_REACH, surrogates, chooser)
        return cls(starting.lmgp_sizes, 1.0, surrogates, chooser)


@dataclass(frozen=True)
class Decision:
    """The next run or None, the reason in plain words, and every tier's best offer, best first."""

    run: Run | None
    reason: str
    offers: Sequence[Offer] = ()
    over_budget: bool = False
    design: Design | None = None  # The run's, with a value for each input that does not apply.
    log_gain: float = -math.inf


class Planner:
    def __init__(self, surrogates: Surrogates) -> None:
        self.surrogates, self.strategy = surrogates, Strategy.of(surrogates)
        self.encoder, self.definition = surrogates.encoder, surrogates.definition
        self.pool, self.records = self.encoder.pool, Reader(self.encoder)
        self.tiers = [Tier(self.definition.target, is_target=True)]
        for i, source in enumerate(self.definition.sources):
            knobs = (
                self.definition.knobs_of(source.name) if self.strategy.chooser.turns_knobs else ()
            )
            if source.queryable and (knobs or i != self.definition.target):
                self.tiers.append(Tier(i, tuple(knobs)))
        self._candidates: tuple[Mapping[int, Level], Candidates] | None = None
        self._costs: tuple[object, Costs] | None = None
        self._chooser: Chooser | None = None
        self._pool_labels = self.pool.labels if self.pool else []

    def candidates(self, fixed: Mapping[int, Level] | None = None) -> Candidates:
        if self._candidates is None or self._candidates[0] != (fixed or {}):
            self._candidates = dict(fixed or {}), self.encoder.candidates(fixed or {})
        return self._candidates[1]

    def costs(self, records: Records) -> Costs:
        if self._costs is None or self._costs[0] is not records.version:
            self._costs = records.version, Costs(self.encoder, records)
        return self._costs[1]

    def chooser(self, records: Records, fixed: Mapping[int, Level], imposed: bool) -> Chooser:
        last, candidates, costs = self._chooser, self.candidates(fixed), self.costs(records)
        if not (
            last
            and last.candidates is candidates
            and (last.costs, last.imposed) == (costs, imposed)
        ):
            held = {column: self.encoder.code(column, value) for column, value in fixed.items()}
            last = self.strategy.chooser(self.surrogates, records, candidates, costs, held, imposed)
        self._chooser = last
        return last

    def decide(
        self,
        runs: Sequence[Run],
        budget: float | None,
        source: str | None = None,
        fixed: Mapping[int, Level] | None = None,
        *,
        imposed: bool = True,
        labels: Mapping[str, Level] | None = None,
    ) -> Decision:
        """The run to add after `runs`, on `source` if one is named, with the `fixed` inputs.

        If those values are `imposed`, a run competes with the best that can be reached at them.
        `labels` name the run's blocks.
        """
        with threads_for(0 if self.pool else len(runs)), torch.no_grad():
            records, candidates = self.records(runs), self.candidates(fixed)
            if not (tiers := self._open_tiers(records, candidates, source)):
                return Decision(None, "Every design on offer has been run.")
            situation = self._situation(records, candidates, budget, tiers)
            decision = self._start(situation, tiers, candidates)
            if decision is None:
                chooser = self.chooser(records, fixed or {}, imposed)
                decision = self._search(situation, tiers, chooser)
                if labels and decision.run is not None:
                    decision = self._control(situation, decision, chooser, labels) or decision
        if not labels or decision.run is None:
            return decision
        return replace(
            decision, run=replace(decision.run, labels={**decision.run.labels, **labels})
        )

    def shared_values(
        self,
        runs: Sequence[Run],
        budget: float | None,
        sources: Sequence[str | None],
        fixed: Mapping[int, Level],
        columns: Sequence[int],
    ) -> dict[int, Level]:
        """The values of these columns at which a batch, with a source for each run, gains most.

        The values that are tried are those of a batch that is free to vary them.
        """

        def batch(held: Mapping[int, Level]) -> list[Decision]:
            decisions: list[Decision] = []
            for source in sources[:: math.ceil(len(sources) / _TRIAL_RUNS)]:
                so_far = [*runs, *(d.run for d in decisions if d.run)]
                decisions.append(self.decide(so_far, budget, source, held, imposed=False))
            return decisions

        def total(values: Mapping[int, Level]) -> tuple[int, float]:
            decisions = batch({**fixed, **values})
            gain = np.logaddexp.reduce([decision.log_gain for decision in decisions])
            return sum(decision.run is not None for decision in decisions), float(gain)

        designs = [d.design for d in batch(fixed) if d.design is not None]
        options = [
            dict(zip(columns, v, strict=True))
            for v in dict.fromkeys(tuple(d[c] for c in columns) for d in designs)
        ]
        return max(options, key=total) if len(options) > 1 else next(iter(options), {})

    def _open_tiers(
        self, records: Records, candidates: Candidates, source: str | None
    ) -> list[Tier]:
        """A source that is asked for by name runs at its best, unless a knob is held down."""
        names, tiers = self.definition.source_names, list[Tier]()
        taken = variation.taken(self.encoder, records)
        turned = {c for c, value in candidates.fixed.items() if candidates.settings[c] != value}
        for tier in self.tiers:
            is_stuck = tier.source == self.definition.target and set(tier.knobs) <= {
                *candidates.fixed
            }
            if not turned <= set(tier.knobs) or (is_stuck and not turned and not tier.is_target):
                continue
            if source in (None, names[tier.source]) and not (source and tiers):
                tiers += [tier] * bool(
                    candidates.listed is None or candidates.left(tier, taken).any()
                )
        return tiers

    def _situation(
        self, records: Records, candidates: Candidates, budget: float | None, tiers: list[Tier]
    ) -> Situation:
        costs, budget = self.costs(records), math.inf if budget is None else budget
        designs = candidates.usual
        if candidates.knobs:
            designs = candidates.turned(designs, np.random.default_rng(0), least=0.7)
        prices = {tier: float(costs(candidates.runs(designs, tier)).mean()) for tier in self.tiers}
        # Pending runs will be charged what they turn out to cost.
        waiting = records.has("pending")
        expected = costs(records.rows(waiting), self.encoder.tensor(records.start[waiting]))
        expected = np.maximum(expected.cpu().numpy(), records.cost[waiting])
        spent = math.fsum([*records.cost[~waiting], *expected * (records.cost[waiting] > 0)])
        confirming, bounded = len(tiers) > 1 and tiers[0].is_target, self.surrogates.method.bounded
        return Situation(
            records, budget, budget - spent, prices, prices[self.tiers[0]], confirming, bounded
        )

    def _valued(self, tiers: Sequence[Tier], records: Records) -> list[Tier]:
        needs_results = self.strategy.chooser is GainChooser
        return [tier for tier in tiers if not needs_results or starting.is_modelled(tier, records)]

    def _start(
        self, situation: Situation, tiers: list[Tier], candidates: Candidates
    ) -> Decision | None:
        records, space, seed = situation.records, self.encoder.space, self.surrogates.seed
        sizes = self.strategy.sizes(situation, space.dimension)
        needs = [tier for tier in starting.lacking(situation, sizes) if tier in tiers]
        has_data = all(
            self.surrogates.has(records, name) for name in self.definition.objective_names
        )
        if (
            not has_data
            or starting.is_flat(records, self.definition)
            or not self._valued(tiers, records)
        ):
            needs += starting.in_turn(situation, tiers)
        for tier in needs:
            options = starting.spread_out(
                candidates, space, tier, records, seed, self.strategy.reach
            )
            reason = f"It is part of the start, which spreads out runs of {self._name(tier)}."
            if decision := self._first_payable(situation, tier, options, reason):
                return decision
        return None if has_data else self._refusal(situation, tiers)

    def _first_payable(
        self, situation: Situation, tier: Tier, options: starting.Options, reason: str
    ) -> Decision | None:
        (X, places), most = options, rules.ceiling(situation, tier, rules.MONEY).cost
        is_payable = (self.costs(situation.records)(X) <= most) & self._belongs(X, tier)
        for i in is_payable.nonzero()[:1, 0].tolist():
            offer = Offer(tier, X[i], 0, None if places is None else int(places[i]))
            return self._decision(situation.records, offer, "start", reason)
        return None

    def _belongs(self, X: Tensor, tier: Tier) -> Tensor:
        """With every knob at its target, a run of the target source is of another tier."""
        return self.encoder.is_target(X) == tier.is_target

    def _search(self, situation: Situation, tiers: list[Tier], chooser: Chooser) -> Decision:
        records, costs, target = situation.records, chooser.costs, self.definition.target
        knob, own = self.definition.resumable, [tier for tier in tiers if tier.source == target]
        is_staged = len(own) == 2 and knob in set(own[1].knobs) - chooser.held.keys()
        ceilings = {
            tier: most
            for tier in self._valued(tiers, records)
            if not (is_staged and tier in own)
            and (most := rules.ceiling(situation, tier).cost) > 0
            and (most >= situation.prices[tier] or costs.vary)
        }

        def is_payable(X: Tensor, tier: Tier) -> Tensor:
            return (costs(X) <= ceilings[tier]) & self._belongs(X, tier)

        rng = np.random.default_rng([self.surrogates.seed, len(records.runs), 1])
        allowed = is_payable if costs.vary else None
        offers = chooser.offers([*ceilings], allowed, records, rng) if ceilings or is_staged else []
        if is_staged and isinstance(chooser, GainChooser):
            stage = chooser.next_stage(records, situation.remaining, rng)
            offers = sorted([*offers, *filter(None, [stage])], key=lambda offer: -offer.value)
        if not offers:
            return self._refusal(situation, tiers)
        self.surrogates.fits.remember(self.surrogates.models(records))
        first, *others = offers
        is_last = situation.confirming and situation.remaining < 2 * situation.target_cost
        has_rival = others and others[0].value > first.value + _WORTH_LEFTOVERS
        if (
            is_last
            and has_rival
            and first.tier.is_target
            and situation.bounded
            and chooser.turns_knobs
        ):
            reason = "It spends spare budget on a cheap run before the last target run."
            return self._decision(records, others[0], "search", reason, offers)
        if decision := self._check(situation, first.tier, chooser.candidates):
            return decision
        said = [self._why(first, records), *chooser.promise(offers, self._name)]
        return self._decision(records, first, "search", " ".join(said), offers)

    def _check(self, situation: Situation, tier: Tier, candidates: Candidates) -> Decision | None:
        is_screen = self.encoder.space.roles.is_screen and self.surrogates.is_ensemble
        if not (found := is_screen and starting.checks(candidates, tier, situation.records)):
            return None
        reason = (
            f"It checks how {self._name(tier)} follows {self._name(Tier(found[0]))} "
            "across the library, which runs of the leaders alone cannot show."
        )
        return self._first_payable(situation, tier, found[1], reason)

    def _control(
        self,
        situation: Situation,
        decision: Decision,
        chooser: Chooser,
        labels: Mapping[str, Level],
    ) -> Decision | None:
        """A repeat from another block in place of this run, if its block is due one."""
        assert decision.run is not None
        records, source = situation.records, self.definition.source_names.index(decision.run.source)
        if (
            run := variation.control(self.surrogates, records, source, labels, chooser.held)
        ) is None:
            return None
        x, tier = (
            records.X[run.run_id - 1],
            Tier(source, is_target=source == self.definition.target),
        )
        if float(chooser.costs(x[None])) > rules.ceiling(situation, tier, rules.MONEY).cost:
            return None
        place = None if self.pool is None else self.pool.locate(run.source, run.design, run.labels)
        reason = f"It repeats run {run.run_id} as a control, to tie this block to the others."
        return self._decision(records, Offer(tier, x, 0, place), "start", reason)

    def _why(self, offer: Offer, records: Records) -> str:
        reason = f"On {self._name(offer.tier)} it should best show where to run the target next"
        if offer.continues:
            reason = f"It carries on run {offer.continues}, which promises most for the added cost"
        elif offer.tier.is_target:
            reason = "It is the most promising design to measure at the target"
        pending = int(records.has("pending").sum())
        given = (
            f", given the {pending} runs under way" if pending > 1 else ", given the run under way"
        )
        return reason + given * bool(pending) + "."

    def _name(self, tier: Tier) -> str:
        turned = tier.source == self.definition.target and not tier.is_target
        return self.definition.source_names[tier.source] + " at a lower fidelity" * turned

    def _refusal(self, situation: Situation, tiers: list[Tier]) -> Decision:
        most, reason = rules.ceiling(situation, tiers[0])
        if most == math.inf:
            return Decision(None, "No design was found that has not been run.")
        return Decision(None, f"{reason.capitalize()}.", over_budget=True)

    def _decision(
        self, records: Records, offer: Offer, origin: str, reason: str, offers: Sequence[Offer] = ()
    ) -> Decision:
        source, whole = self.definition.sources[offer.tier.source], self.encoder.design(offer.x)
        design, labels, cost, start = whole, {}, source.cost, None
        if self.pool is not None and offer.place is not None:
            _, design, found = self.pool.candidates[offer.place]
            labels, known = dict(found), self.pool.cost(source.name, offer.place)
            cost = cost if known is None else known
        if offer.continues is not None:
            before, start = records.runs[offer.continues - 1], records.X[offer.continues - 1, None]
            design, start = before.design, start[:, self.definition.resumable]
            labels = {
                name: before.labels[name] for name in self._pool_labels if name in before.labels
            }
        design = tuple(whole[i] if i in self.encoder.settings else v for i, v in enumerate(design))
        expected = float(self.costs(records)(offer.x[None], start))
        if self.definition.at_target(design) != design or offer.continues:
            cost = float(f"{expected:.{3 if self.definition.resumable is None else 12}g}")
        run = Run(
            run_id=len(records.runs) + 1,
            source=source.name,
            design=self.definition.blanked(design, source.name),
            labels=labels,
            cost=cost,
            origin=origin,
            continues=offer.continues,
        )
        log_gain = offer.value + math.log(expected) if offers else -math.inf
        return Decision(run, reason, offers, design=whole, log_gain=log_gain)
