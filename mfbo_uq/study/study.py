"""`Study`: all that a campaign knows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

from mfbo_uq.study.adding import added
from mfbo_uq.study.carrying import carried
from mfbo_uq.study.correcting import applied
from mfbo_uq.study.definition import Definition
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
        return replace(self, runs=tuple(with_formulas(self.definition, runs)))

    def revise(
        self, definition: Definition, pool: Pool | None, fills: Mapping[str, Level]
    ) -> "Study":
        """The same runs under another definition. `fills` are their values of new inputs."""
        runs = carried(self, definition, pool, fills)
        return Study(definition, pool, tuple(with_formulas(definition, runs)))

    @cached_property
    def labels(self) -> list[str]:
        """The other columns seen so far, the pool's first."""
        told = chain.from_iterable(run.labels for run in self.runs)
        return list(dict.fromkeys(chain(self.pool.labels if self.pool else [], told)))

    @property
    def spent(self) -> float:
        return math.fsum(run.cost for run in self.runs)

    def price(self, run: Run) -> float:
        """What a run is charged if no cost is told: its candidate's cost, or else its source's."""
        if run.status == "cancelled":
            return 0.0
        index = self.pool.index(run) if self.pool else None
        known = None if self.pool is None or index is None else self.pool.cost(run.source, index)
        return self.definition.source(run.source).cost if known is None else known
