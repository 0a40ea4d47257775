"""Chooses the next run, and keeps the reasons."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from mfbo_uq.acquisition.gain import ExpectedGain
from mfbo_uq.errors import InputError
from mfbo_uq.planning import rules, starting
from mfbo_uq.planning.costs import Costs
from mfbo_uq.planning.method import is_averaged
from mfbo_uq.planning.offers import Offer, by_acquisition, by_worth
from mfbo_uq.planning.records import Recorder, Records
from mfbo_uq.planning.rules import Situation
from mfbo_uq.planning.surrogates import Surrogates
from mfbo_uq.planning.ways import Choices, Way, ways_of
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Level
from mfbo_uq.threads import threads_for

_WORTH_LEFTOVERS = math.log(1e-3)  # Of the last target run's gain per cost.


@dataclass(frozen=True)
class Decision:
    """The next run or None, the reason in plain words, and every way's best offer, best first."""

    run: Run | None
    reason: str
    offers: Sequence[Offer] = ()
    over_budget: bool = False


class Planner:
    def __init__(self, surrogates: Surrogates) -> None:
        self.surrogates, self.encoder = surrogates, surrogates.encoder
        self.definition, self.pool = self.encoder.definition, self.encoder.pool
        self.records = Recorder(self.encoder)
        self._by_worth = surrogates.method.acquisition is ExpectedGain
        self._ways = ways_of(self.definition, turning=self._by_worth)
        self._choices: tuple[Mapping[int, Level], Choices] | None = None
        objectives = self.definition.objectives
        if not self._by_worth and (len(objectives) > 1 or objectives[0].match is not None):
            raise InputError(
                "This method's acquisition takes one objective, to minimize or maximize. Several "
                "objectives and Match need the default acquisition."
            )

    def choices(self, fixed: Mapping[int, Level] | None = None) -> Choices:
        if self._choices is None or self._choices[0] != (fixed or {}):
            self._choices = dict(fixed or {}), Choices(self.encoder, fixed or {})
        return self._choices[1]

    def decide(
        self,
        runs: Sequence[Run],
        budget: float | None,
        source: str | None = None,
        fixed: Mapping[int, Level] | None = None,
    ) -> Decision:
        """The run to add after `runs`, on `source` if one is named, with the `fixed` inputs."""
        with threads_for(len(runs)), torch.no_grad():
            records, choices = self.records(runs), self.choices(fixed)
            ways = self._open_ways(records, choices, source)
            if not ways:
                return Decision(None, "Every design on offer has been run.")
            costs = Costs(self.encoder, records)
            rng = np.random.default_rng([self.surrogates.seed, len(runs), 1])
            situation = self._situation(records, choices, costs, budget, ways)
            decision = self._start(situation, ways, choices, costs, rng)
            return decision or self._search(situation, ways, choices, costs, rng)

    def _open_ways(self, records: Records, choices: Choices, source: str | None) -> list[Way]:
        """A source that is asked for by name runs at its truth, unless a knob is held down."""
        names, ways = self.definition.source_names, list[Way]()
        for way in filter(choices.permits, self._ways):
            if source in (None, names[way.source]) and not (source and ways):
                is_open = choices.open_to(way, records)
                ways += [way] * bool(is_open is None or is_open.any())
        return ways

    def _situation(
        self,
        records: Records,
        choices: Choices,
        costs: Costs,
        budget: float | None,
        ways: list[Way],
    ) -> Situation:
        designs, budget = choices.usual, math.inf if budget is None else budget
        if self.encoder.settings:
            designs = choices.turned(designs, np.random.default_rng(0), least=0.7)
        prices = {way: float(costs(choices.rows(designs, way)).mean()) for way in self._ways}
        # Pending runs will be charged what they turn out to cost.
        waiting = records.has("pending")
        expected = np.maximum(costs(records.rows(waiting)).cpu().numpy(), records.cost[waiting])
        spent = math.fsum([*records.cost[~waiting], *expected * (records.cost[waiting] > 0)])
        confirming, bounded = len(ways) > 1 and ways[0].is_truth, self.surrogates.method.bounded
        return Situation(
            records, budget, budget - spent, prices, prices[self._ways[0]], confirming, bounded
        )

    def _start(
        self, situation: Situation, ways: list[Way], choices: Choices, costs: Costs,
        rng: np.random.Generator,
    ) -> Decision | None:  # fmt: skip
        records, averaged = situation.records, is_averaged(self.surrogates.method)
        informed = bool((records.has("completed") & ~records.is_target).sum() >= 2)
        wanted = starting.sizes(
            situation, self.encoder.space.inputs, averaged=averaged, informed=informed
        )
        needs = [way for way in starting.lacking(situation, wanted) if way in ways]
        has_data = all(
            self.surrogates.has(records, name) for name in self.definition.objective_names
        )
        if not has_data or (
            self._by_worth and not any(starting.is_modelled(w, records) for w in ways)
        ):
            needs += starting.in_turn(situation, ways)
        for way in needs:
            X, places = starting.options(choices, way, records, self.surrogates.seed, rng)
            prices = costs(X)
            most = rules.ceiling(situation, way, rules.MONEY).cost
            for i in (prices <= most).nonzero()[:1, 0].tolist():
                offer = Offer(
                    way, X[i], None if places is None else int(places[i]), 0, float(prices[i])
                )
                reason = f"It is part of the start, which spreads out runs of {self._name(way)}."
                return Decision(self._run(records, offer, "start"), reason)
        return None if has_data else self._refusal(situation, ways)

    def _search(
        self, situation: Situation, ways: list[Way], choices: Choices, costs: Costs,
        rng: np.random.Generator,
    ) -> Decision:  # fmt: skip
        records, surrogates = situation.records, self.surrogates
        ceilings = {
            way: most
            for way in ways
            if (most := rules.ceiling(situation, way).cost) > 0
            and (most >= situation.prices[way] or costs.vary)
            and (starting.is_modelled(way, records) or not self._by_worth)
        }
        if not ceilings:
            return self._refusal(situation, ways)
        surrogates.fits.begin()
        if self._by_worth:
            worth = surrogates.worth(records)
            # Ways that only wait for the next target run still bear on where it should go.
            ceilings = {
                way: ceilings.get(way, 0.0)
                for way in ways
                if way in ceilings
                or (
                    starting.is_modelled(way, records)
                    and rules.ceiling(situation, way, rules.MONEY).cost >= situation.prices[way]
                )
            }
            with torch.inference_mode():
                offers = by_worth(worth, choices, costs, ceilings, records, rng)
        else:
            with torch.random.fork_rng(devices=[]), torch.enable_grad():  # It may draw.
                torch.default_generator.manual_seed(int(rng.integers(2**31)))
                offers = by_acquisition(surrogates.lmgps, choices, costs, ceilings, records, rng)
        if not offers:
            return self._refusal(situation, ways)
        surrogates.fits.remember()
        offers.sort(key=lambda offer: -offer.value)
        chosen, reason = offers[0], self._why(offers)
        is_last = situation.confirming and situation.remaining < 2 * situation.target_cost
        has_rival = len(offers) > 1 and offers[1].value > chosen.value + _WORTH_LEFTOVERS
        if is_last and has_rival and chosen.way.is_truth and situation.bounded and self._by_worth:
            chosen, reason = offers[1], "It uses budget that the last target run would leave over."
        return Decision(self._run(records, chosen, "search"), reason, offers)

    def _why(self, offers: Sequence[Offer]) -> str:
        first, *others = offers
        reason = (
            "It is the most promising design to measure at the target"
            if first.way.is_truth
            else f"On {self._name(first.way)} it should show if this design deserves a target run"
        )
        if not others or not self._by_worth:
            return reason + "."
        times = math.exp(min(first.value - others[0].value, 10))
        much = "far more than" if times > 100 else f"{times:.1f} times as much as"
        rival = self._name(others[0].way)
        return f"{reason}. For its cost it promises {much} the best run on {rival}."

    def _name(self, way: Way) -> str:
        turned = way.source == self.definition.target and not way.is_truth
        return self.definition.source_names[way.source] + " at a lower fidelity" * turned

    def _refusal(self, situation: Situation, ways: list[Way]) -> Decision:
        most, reason = rules.ceiling(situation, ways[0])
        if most == math.inf:
            return Decision(None, "No design was found that has not been run.")
        return Decision(None, f"{reason.capitalize()}.", over_budget=True)

    def _run(self, records: Records, offer: Offer, origin: str) -> Run:
        source, design = self.definition.sources[offer.way.source], self.encoder.design(offer.x)
        labels, cost = {}, source.cost
        if self.pool is not None and offer.place is not None:
            _, listed, found = self.pool.candidates[offer.place]
            design = tuple(
                design[i] if i in self.encoder.settings else v for i, v in enumerate(listed)
            )
            labels, known = dict(found), self.pool.cost(source.name, offer.place)
            cost = cost if known is None else known
        if self.definition.at_target(design) != design:
            cost = float(f"{offer.cost:.3g}")
        return Run(
            run_id=len(records.runs) + 1,
            source=source.name,
            design=design,
            labels=labels,
            cost=cost,
            origin=origin,
        )
