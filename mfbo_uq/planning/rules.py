"""The rules that bound what a run may cost: the budget, the reserve, and the bound on waste."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfbo_uq import constants
from mfbo_uq.optim.candidates import Tier
from mfbo_uq.planning.records import Records


@dataclass(frozen=True)
class Situation:
    """`prices` holds each tier's usual cost. `confirming`: the target is among those on offer."""

    records: Records
    budget: float
    remaining: float
    prices: Mapping[Tier, float]
    target_cost: float
    confirming: bool
    bounded: bool

    @property
    def first_allowance(self) -> float:
        return min(constants.FIRST_SPEND * self.target_cost, constants.FIRST_SHARE * self.budget)


class Ceiling(NamedTuple):
    cost: float = math.inf
    reason: str = ""


Rule = Callable[[Situation, Tier], Ceiling]


def budget(situation: Situation, tier: Tier) -> Ceiling:
    return Ceiling(situation.remaining, "what is left of the budget does not pay for another run")


def reserve(situation: Situation, tier: Tier) -> Ceiling:
    if tier.is_target or not situation.confirming:
        return Ceiling()
    reason = "what is left of the budget does not pay for another target run"
    return Ceiling(situation.remaining - situation.target_cost, reason)


def waste(situation: Situation, tier: Tier) -> Ceiling:
    """This bounds what a misleading source can waste before the target is consulted again."""
    records = situation.records
    is_last = situation.remaining < 2 * situation.target_cost
    if tier.is_target or is_last or not (situation.confirming and situation.bounded):
        return Ceiling()
    targets = np.flatnonzero(records.is_target & records.live)
    since, origins = 0, {"search", "start"}
    most, allowance = constants.FIRST_RUNS, situation.first_allowance
    if len(targets):
        since, origins = targets[-1] + 1, {"search"}
        most, allowance = constants.CHEAP_RUNS, constants.CHEAP_SPEND * situation.target_cost
    streak = [
        r.cost
        for r in records.runs[since:]
        if r.origin in origins and r.status != "cancelled" and not r.continues
    ]
    left = allowance - math.fsum(streak) if len(streak) < most else 0.0
    return Ceiling(left, "cheap runs have had their share until the next target run")


MONEY: tuple[Rule, ...] = (budget, reserve)
RULES = (*MONEY, waste)


def ceiling(situation: Situation, tier: Tier, rules: tuple[Rule, ...] = RULES) -> Ceiling:
    """The most that a run may cost, forgiving the round-off of a long sum, and why."""
    cost, reason = min(rule(situation, tier) for rule in rules)
    return Ceiling(cost + 1e-9 * situation.prices[tier], reason)
