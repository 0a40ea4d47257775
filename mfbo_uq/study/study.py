"""`Study`: all that a campaign knows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

from mfbo_uq.study.adding import added
from mfbo_uq.study.carrying import carried
from mfbo_uq.study.chains import check_chains
from mfbo_uq.study.correcting import applied
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.labels import new_label, with_blocks
from mfbo_uq.study.pool import Pool
from mfbo_uq.study.rows import Row
from mfbo_uq.study.runs import Run, with_formulas
from mfbo_uq.study.specs import Level


@dataclass(frozen=True)
class Study:
    """The definition, the pool and the runs. It is immutable: any change returns a new one."""

    definition: Definition
    pool: Pool | None = None
    runs: tuple[Run, ...] = ()

    def tell(
        self, rows: Sequence[Row], *, overwrite: bool = False, replicates: bool = False
    ) -> "Study":
        """With each row that names a run applied to that run, and the other rows added."""
        options = {"overwrite": overwrite, "replicates": replicates}
        runs, others = applied(self, rows, **options)
        if others:
            runs = added(replace(self, runs=tuple(runs)), others, **options)
        return self._with(runs)

    def revise(
        self, definition: Definition, pool: Pool | None, fills: Mapping[str, Level]
    ) -> "Study":
        """The same runs under another definition. `fills` are their values of new inputs."""
        return Study(definition, pool)._with(carried(self, definition, pool, fills))

    def _with(self, runs: Sequence[Run]) -> "Study":
        check_chains(self.definition, runs)
        runs = with_blocks(self.definition.blocks, with_formulas(self.definition, runs))
        return replace(self, runs=tuple(runs))

    @cached_property
    def labels(self) -> list[str]:
        """The other columns seen so far, the pool's first."""
        told = chain.from_iterable(run.labels for run in self.runs)
        return list(dict.fromkeys(chain(self.asked_labels, told)))

    @property
    def asked_labels(self) -> list[str]:
        """The labels that a suggestion has: its candidate's, and its blocks."""
        listed = self.pool.labels if self.pool else []
        return list(dict.fromkeys([*listed, *self.definition.blocks]))

    def listed_labels(self, run: Run) -> dict[str, Level]:
        """The labels that a run has from its candidate."""
        return {k: v for k, v in run.labels.items() if self.pool and k in self.pool.labels}

    def new_blocks(self) -> dict[str, Level]:
        """A new label for each block. One that is a column of the pool comes with the candidate."""
        own = (b for b in self.definition.blocks if not (self.pool and b in self.pool.labels))
        return {name: new_label(name, self.runs) for name in own}

    def replicate(self, run: Run, run_id: int, blocks: Mapping[str, Level]) -> Run:
        """A pending run of the same design on the same source, from its very start."""
        new = Run(run_id=run_id, source=run.source, design=run.design, cost=0, origin="start")
        new = replace(new, labels={**self.listed_labels(run), **blocks})
        is_turned = self.definition.at_target(run.design) != run.design
        is_guide = is_turned and run.status == "completed" and run.continues is None
        return replace(new, cost=run.cost if is_guide and run.cost else self.price(new))

    @property
    def spent(self) -> float:
        return math.fsum(run.cost for run in self.runs)

    def price(self, run: Run) -> float:
        """What a run is charged if no cost is told: its candidate's cost, or else its source's.

        With a resumable knob, it is charged for the share of a whole run that it added.
        """
        if run.status == "cancelled":
            return 0.0
        index = self.pool.index(run) if self.pool else None
        known = None if self.pool is None or index is None else self.pool.cost(run.source, index)
        declared, knob = self.definition.source(run.source).cost, self.definition.resumable
        if knob is None or run.design[knob] is None or not declared:
            return declared if known is None else known
        start = 0 if run.continues is None else self.runs[run.continues - 1].design[knob]
        cost = max(declared * (run.design[knob] - start) / self.definition.knobs[knob].target, 0.0)
        return cost if known is None else cost * known / declared
