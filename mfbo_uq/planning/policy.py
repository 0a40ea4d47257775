"""Which sources may run next: the starting design's sizes, the budget and the bound on waste."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile

from mfbo_uq.study.definition import Definition
from mfbo_uq.study.runs import Run

# Between two target runs, cheap ones may cost this many target runs, and be this many.
_CHEAP_SPEND, _CHEAP_RUNS = 2.0, 25
_START_BUDGET = 0.4  # The most of the budget that a starting design takes.


def fits(cost: float, remaining: float) -> bool:
    """Whether a cost is within what remains, forgiving the round-off of a long sum."""
    return cost <= remaining + 1e-9 * cost


def start_sizes(definition: Definition, budget: float | None) -> dict[str, int]:
    """Runs of each source before the model takes over: two at the target, more where cheap."""
    target, d = definition.source(definition.target_source), len(definition.parameters)
    cheap = [s for s in definition.sources if s.queryable and s is not target]
    if not cheap:
        sizes = {target.name: min(d + 1, 10) + (d == 1)}
    else:
        share = min(0.4, 1 / len(cheap)) * target.cost
        sizes = {s.name: min(max(int(share / s.cost + 1e-9), 3), 3 * d + 3, 60) for s in cheap}
        sizes[target.name] = 2
    while budget is not None:
        spend = {name: n * definition.source(name).cost for name, n in sizes.items()}
        reducible = [name for name, n in sizes.items() if n > (name == target.name)]
        if not reducible or fits(sum(spend.values()), _START_BUDGET * budget + target.cost):
            break
        sizes[max(reducible, key=lambda name: (name != target.name, spend[name]))] -= 1
    return sizes


def start_needs(definition: Definition, runs: Sequence[Run], budget: float | None) -> list[str]:
    """The sources whose start is not complete, cheapest first and the target last.

    Data that the user brought stand in for the start: then only a source with hardly any rows
    gets a few.
    """
    target = definition.target_source
    counts = Counter(run.source for run in runs if run.status != "cancelled")
    brought = sum(run.origin == "outside" and run.source == target for run in runs) >= 2
    sizes = start_sizes(definition, budget)
    needs = [name for name, n in sizes.items() if counts[name] < (min(n, 2) if brought else n)]
    return sorted(needs, key=lambda name: (name == target, definition.source(name).cost))


def affordable(definition: Definition, remaining: float, *, reserve: bool) -> list[str]:
    """The sources that can be paid for; with `reserve`, leaving enough to confirm at the target."""
    target = definition.source(definition.target_source)
    return [
        s.name
        for s in definition.sources
        if s.queryable and fits(s.cost + target.cost * (reserve and s is not target), remaining)
    ]


def within_allowance(definition: Definition, runs: Sequence[Run]) -> list[str]:
    """The sources that have not used up what cheap runs may spend between two target runs."""
    target = definition.source(definition.target_source)
    live = (run for run in reversed(runs) if run.status != "cancelled")
    streak = [
        run
        for run in takewhile(lambda run: run.source != target.name, live)
        if run.origin == "search"
    ]
    spent = math.fsum(run.cost for run in streak)
    return [
        s.name
        for s in definition.sources
        if s is target
        or (len(streak) < _CHEAP_RUNS and fits(spent + s.cost, _CHEAP_SPEND * target.cost))
    ]
