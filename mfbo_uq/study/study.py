"""`Study`: all that a campaign knows."""

from dataclasses import dataclass

from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import Pool
from mfbo_uq.study.runs import Run


@dataclass(frozen=True)
class Study:
    """The definition, the pool and the runs. It is immutable: any change returns a new one."""

    definition: Definition
    pool: Pool | None = None
    runs: tuple[Run, ...] = ()
