"""Chooses the next run."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.acquisition.base import at_source
from mfbo_uq.acquisition.information import ValueOfInformation
from mfbo_uq.planning import policy
from mfbo_uq.planning.starting import extremes, spread_out
from mfbo_uq.planning.surrogates import Surrogates
from mfbo_uq.search.search import MAX_ENUMERATED, Search, is_new
from mfbo_uq.study.pool import Pool
from mfbo_uq.study.runs import Run

_MIN_SHARE = 0.01  # A cheap run that would reveal less than this share of the doubt is skipped.
_SCREENING = 1.7  # The `optimism` in a pool, where there is no leader to refine, only more to try.
_BOLD = 4.0  # The `caution` of a search that is stuck.
Choice = tuple[Tensor, int | None]  # A row, and its place in the pool if there is one.


class Planner:
    def __init__(self, surrogates: Surrogates, pool: Pool | None) -> None:
        self.surrogates, self.pool = surrogates, pool
        self.encoder, self.definition = surrogates.encoder, surrogates.encoder.definition

    @cached_property
    def pool_rows(self) -> Tensor:
        assert self.pool is not None
        return self.encoder.encode([candidate.design for candidate in self.pool.candidates])

    def next_run(self, runs: Sequence[Run], budget: float | None, source: str | None) -> Run | None:
        """The run to add after `runs`, on `source` if one is named; None if none is possible."""
        definition, target = self.definition, self.definition.target_source
        rng = np.random.default_rng([self.surrogates.seed, len(runs), 1])
        remaining = math.inf if budget is None else budget - math.fsum(run.cost for run in runs)
        live = [run for run in runs if run.status != "cancelled"]
        left = [name for name in definition.source_names if self._has_designs(name, live)]
        payable = policy.affordable(
            definition, remaining, reserve=source is None and target in left
        )
        sources = [name for name in payable if name in left and source in (None, name)]
        if not sources:
            return None
        needs = [name for name in policy.start_needs(definition, runs, budget) if name in sources]
        if needs or not any(run.status == "completed" for run in runs):
            origin, choice = (
                "start",
                self._start((needs or self._in_turn(sources, live))[0], live, rng),
            )
        else:
            with torch.random.fork_rng(devices=[]):  # A researcher's own acquisition may draw.
                torch.default_generator.manual_seed(int(rng.integers(2**31)))
                origin, choice = "search", self._search(sources, live, remaining, rng)
        return None if choice is None else self._run(len(runs) + 1, origin, *choice)

    def _run(self, run_id: int, origin: str, x: Tensor, index: int | None) -> Run:
        source = self.definition.sources[round(x[-1].item())]
        if self.pool is None or index is None:
            design, labels = self.encoder.design(x), {}
        else:
            _, design, found = self.pool.candidates[index]
            labels = dict(found)
        return Run(
            run_id=run_id,
            source=source.name,
            design=design,
            labels=labels,
            cost=source.cost,
            origin=origin,
        )

    def _has_designs(self, source: str, runs: Sequence[Run]) -> bool:
        index = self.definition.source_names.index(source)
        if self.pool is not None:
            return bool(self.pool.available([r for r in runs if r.source == source])[index].any())
        if (every := self.encoder.domain.every_design(MAX_ENUMERATED)) is None:
            return True
        return bool(
            is_new(self.encoder.domain, at_source(every, -1, index), self.encoder.runs(runs)).any()
        )

    def _in_turn(self, sources: Sequence[str], runs: Sequence[Run]) -> list[str]:
        """Whose turn it is while no result is back: cheaper sources get more runs."""
        counts = Counter(run.source for run in runs)
        return sorted(
            sources, key=lambda s: (counts[s] + 1) * self.definition.source(s).cost ** 0.5
        )

    def _start(self, source: str, runs: Sequence[Run], rng: np.random.Generator) -> Choice | None:
        """A design that another source has too, so that the two can be compared, or a far one."""
        domain, index = self.encoder.domain, self.definition.source_names.index(source)
        taken = self.encoder.runs([run for run in runs if run.source == source])
        shared = at_source(self._to_share(source, runs), -1, index)
        if self.pool is not None:
            places = np.flatnonzero(self.pool.available(runs)[index])
            options = at_source(self.pool_rows[places], -1, index)
            matches = (
                int(hit[0]) for x in shared if len(hit := (options == x).all(dim=1).nonzero())
            )
            best = next(matches, None)
            best = spread_out(domain, options, taken, rng) if best is None else best
            return options[best], int(places[best])
        shared = shared[domain.contains(shared) & is_new(domain, shared, taken)]
        if len(shared):
            return shared[0], None
        every = domain.every_design(MAX_ENUMERATED)
        options = at_source(domain.sample(16, rng) if every is None else every, -1, index)
        options = options[is_new(domain, options, taken)]
        return (options[spread_out(domain, options, taken, rng)], None) if len(options) else None

    def _to_share(self, source: str, runs: Sequence[Run]) -> Tensor:
        """The designs of the source with the most runs, its extremes first where they are known."""
        others = [run for run in runs if run.source != source and run.status != "failed"]
        fullest = max(
            Counter(run.source for run in others).items(), key=lambda item: item[1], default=("", 0)
        )[0]
        theirs = [run for run in others if run.source == fullest]
        done = [run for run in theirs if run.status == "completed"]
        y = self.definition.sign * self.encoder.tensor(
            [run.outcomes[self.definition.objective] for run in done]
        )
        ranked = extremes(self.encoder.runs(done), y)
        return torch.cat(
            [ranked, self.encoder.runs([run for run in theirs if run.status == "pending"])]
        )[:3]

    def _search(
        self, sources: list[str], runs: Sequence[Run], remaining: float, rng: np.random.Generator
    ) -> Choice | None:
        definition, method = self.definition, self.surrogates.method
        target = definition.source(definition.target_source)
        model = self.surrogates.model(runs, definition.objective, remember=True)
        limits = self.surrogates.limits(runs, remember=True)
        costs = [(source.cost or target.cost) / target.cost for source in definition.sources]
        acquisition = method.acquisition(
            model, costs, **({"constraints": limits} if limits else {})
        )
        if unanswered := [run for run in runs if run.status == "pending"]:
            acquisition.set_X_pending(self.encoder.runs(unanswered))
        guarded = method.bounded and target.name in sources
        if guarded:
            allowed = policy.within_allowance(definition, runs)
            sources = [name for name in sources if name in allowed]
        if self.pool is not None and isinstance(acquisition, ValueOfInformation):
            acquisition.optimism = _SCREENING
        search = Search(acquisition, self.encoder.domain, rng)
        X, values, places = self.best_runs(search, sources, runs)
        if not len(X):
            return None
        cheap = X[:, -1] != definition.target
        if guarded and isinstance(acquisition, ValueOfInformation):
            with torch.no_grad():
                values = values.masked_fill(cheap & (acquisition.share(X) < _MIN_SHARE), -math.inf)
            if not policy.fits(2 * target.cost, remaining):
                # What the last target run leaves of the budget is otherwise lost.
                if values[cheap].isfinite().any():
                    values = values.masked_fill(~cheap, -math.inf)
            elif self._is_stuck(X, values, runs):
                acquisition.caution = _BOLD
                X, values, places = self.best_runs(search, [target.name], runs)
        best = int(values.argmax())
        return X[best], places[best]

    def _is_stuck(self, X: Tensor, values: Tensor, runs: Sequence[Run]) -> bool:
        """Whether the choice is a target run next to an old one, for next to nothing.

        The model may then be too sure of the rest of the space. Small gains are still collected
        every other time, so that an optimum is polished too.
        """
        done = self.encoder.runs([r for r in runs if r.source == self.definition.target_source])
        best = values.argmax()
        negligible = values[best] < math.log(5e-3 if len(done) % 2 else 5e-4)
        is_target = X[best, -1] == self.definition.target
        return bool(
            is_target
            and negligible
            and not is_new(self.encoder.domain, X[best, None], done, gap=0.02)
        )

    def best_runs(
        self, search: Search, sources: Sequence[str], runs: Sequence[Run]
    ) -> tuple[Tensor, Tensor, Sequence[int | None]]:
        """Each source's best new run, its value, and its place in the pool."""
        indices = [self.definition.source_names.index(name) for name in sources]
        if self.pool is None:
            X, values = search.in_domain(indices, self.encoder.runs(runs))
            return X, values, [None] * len(X)
        which, places = np.nonzero(self.pool.available(runs)[indices])
        rows = self.pool_rows[places]
        rows[:, -1] = self.encoder.tensor(np.array(indices)[which])
        best, values = search.in_pool(rows)
        return rows[best], values, places[best.cpu().numpy()].tolist()
