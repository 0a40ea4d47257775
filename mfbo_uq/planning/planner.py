"""Chooses the next run, and keeps the reasons."""

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import torch

from mfbo_uq.planning import rules, starting
from mfbo_uq.planning.choices import Choices, Way, ways_of
from mfbo_uq.planning.costs import Costs
from mfbo_uq.planning.method import values_gain
from mfbo_uq.planning.offers import Offer, by_acquisition
from mfbo_uq.planning.records import Recorder, Records
from mfbo_uq.planning.rules import Situation
from mfbo_uq.planning.searching import GainSearch
from mfbo_uq.planning.surrogates import Surrogates
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Design, Level
from mfbo_uq.threads import threads_for

_WORTH_LEFTOVERS = math.log(1e-3)  # Of the last target run's gain per cost.
_TRIAL_RUNS = 6  # The most runs of a batch by which a shared value is judged.


@dataclass(frozen=True)
class Decision:
    """The next run or None, the reason in plain words, and every way's best offer, best first."""

    run: Run | None
    reason: str
    offers: Sequence[Offer] = ()
    over_budget: bool = False
    design: Design | None = None  # The run's, with a value for each input that does not apply.


class Planner:
    def __init__(self, surrogates: Surrogates) -> None:
        self.surrogates, self.encoder = surrogates, surrogates.encoder
        self.definition, self.pool = self.encoder.definition, self.encoder.pool
        self.records = Recorder(self.encoder)
        self._by_gain = values_gain(surrogates.method)
        self._ways = ways_of(self.definition, turning=self._by_gain)
        self._choices: tuple[Mapping[int, Level], Choices] | None = None
        self._settled: list[Run] | None = None
        self._kept: dict[str, Any] = {}

    def _since_last_result(self, records: Records) -> dict[str, Any]:
        """What a batch's runs share. It is emptied when a run that is not pending changes."""
        settled = list(compress(records.runs, ~records.has("pending")))
        last = self._settled
        if last is None or len(last) != len(settled) or not all(map(operator.is_, last, settled)):
            self._settled, self._kept = settled, {"costs": Costs(self.encoder, records)}
        return self._kept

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
        *,
        imposed: bool = True,
    ) -> Decision:
        """The run to add after `runs`, on `source` if one is named, with the `fixed` inputs.

        If those values are `imposed`, a run competes with the best that can be reached at them.
        """
        with threads_for(len(runs)), torch.no_grad():
            records, choices = self.records(runs), self.choices(fixed)
            ways = self._open_ways(records, choices, source)
            if not ways:
                return Decision(None, "Every design on offer has been run.")
            costs = self._since_last_result(records)["costs"]
            rng = np.random.default_rng([self.surrogates.seed, len(runs), 1])
            situation = self._situation(records, choices, costs, budget, ways)
            decision = self._start(situation, ways, choices, costs, rng)
            return decision or self._search(situation, ways, choices, costs, rng, imposed)

    def shared_values(
        self, runs: Sequence[Run], budget: float | None, sources: Sequence[str | None],
        fixed: Mapping[int, Level], columns: Sequence[int],
    ) -> dict[int, Level]:  # fmt: skip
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
            gains = [d.offers[0].value + math.log(d.offers[0].cost) for d in decisions if d.offers]
            return sum(d.run is not None for d in decisions), float(
                np.logaddexp.reduce([-np.inf, *gains])
            )

        designs = [d.design for d in batch(fixed) if d.design is not None]
        options = [
            dict(zip(columns, v, strict=True))
            for v in dict.fromkeys(tuple(d[c] for c in columns) for d in designs)
        ]
        return max(options, key=total) if len(options) > 1 else next(iter(options), {})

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
        records, averaged = situation.records, self.surrogates.build is not None
        told = int((records.has("completed") & ~records.is_target).sum())
        wanted = starting.sizes(situation, self.encoder.space.inputs, averaged=averaged, told=told)
        needs = [way for way in starting.lacking(situation, wanted) if way in ways]
        has_data = all(
            self.surrogates.has(records, name) for name in self.definition.objective_names
        )
        if (
            not has_data
            or (self._by_gain and starting.is_flat(records, self.definition))
            or (self._by_gain and not any(starting.is_modelled(w, records) for w in ways))
        ):
            needs += starting.in_turn(situation, ways)
        for way in needs:
            X, places = starting.options(
                choices, way, records, self.surrogates.seed, rng, centred=averaged
            )
            prices = costs(X)
            most = rules.ceiling(situation, way, rules.MONEY).cost
            for i in (prices <= most).nonzero()[:1, 0].tolist():
                offer = Offer(
                    way, X[i], None if places is None else int(places[i]), 0, float(prices[i])
                )
                reason = f"It is part of the start, which spreads out runs of {self._name(way)}."
                return self._decision(records, offer, "start", reason)
        return None if has_data else self._refusal(situation, ways)

    def _search(
        self, situation: Situation, ways: list[Way], choices: Choices, costs: Costs,
        rng: np.random.Generator, imposed: bool,
    ) -> Decision:  # fmt: skip
        records, surrogates = situation.records, self.surrogates
        ceilings = {
            way: most
            for way in ways
            if (most := rules.ceiling(situation, way).cost) > 0
            and (most >= situation.prices[way] or costs.vary)
            and (starting.is_modelled(way, records) or not self._by_gain)
        }
        if not ceilings:
            return self._refusal(situation, ways)
        if self._by_gain:
            key = choices, imposed
            if self._kept.get("key") != key:
                search = GainSearch(surrogates, records, choices, costs, imposed)
                self._kept |= {"key": key, "search": search}
            offers = self._kept["search"].offers(ceilings, records, rng)
        else:
            with torch.random.fork_rng(devices=[]), torch.enable_grad():  # It may draw.
                torch.default_generator.manual_seed(int(rng.integers(2**31)))
                offers = by_acquisition(surrogates, choices, costs, ceilings, records, rng)
        if not offers:
            return self._refusal(situation, ways)
        surrogates.fits.remember(surrogates.models(records))
        offers.sort(key=lambda offer: -offer.value)
        chosen, reason = offers[0], self._why(offers, int(records.has("pending").sum()))
        is_last = situation.confirming and situation.remaining < 2 * situation.target_cost
        has_rival = len(offers) > 1 and offers[1].value > chosen.value + _WORTH_LEFTOVERS
        if is_last and has_rival and chosen.way.is_truth and situation.bounded and self._by_gain:
            chosen, reason = offers[1], "It uses budget that the last target run would leave over."
        return self._decision(records, chosen, "search", reason, offers)

    def _why(self, offers: Sequence[Offer], pending: int) -> str:
        first, *others = offers
        reason = (
            "It is the most promising design to measure at the target"
            if first.way.is_truth
            else f"On {self._name(first.way)} it should best show where to run the target next"
        )
        if pending:
            reason += (
                f", given the {pending} runs under way"
                if pending > 1
                else ", given the run under way"
            )
        if self._by_gain and first.way.is_truth and len(self.definition.objectives) == 1:
            gain, name = math.exp(first.value) * first.cost, self.definition.objective
            reason += (
                f". Its chance of being among the best {self.definition.top} is {gain:.0%}"
                if self.definition.top
                else f". It promises to improve {name} by about {gain:.2g}"
            )
        if not others or not self._by_gain:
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

    def _decision(
        self, records: Records, offer: Offer, origin: str, reason: str, offers: Sequence[Offer] = ()
    ) -> Decision:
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
        run = Run(
            run_id=len(records.runs) + 1,
            source=source.name,
            design=self.definition.blanked(design, source.name),
            labels=labels,
            cost=cost,
            origin=origin,
        )
        return Decision(run, reason, offers, design=self.encoder.design(offer.x))
