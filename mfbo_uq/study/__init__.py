"""What a campaign is about and what was run, as plain values."""

from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import Candidate, Pool
from mfbo_uq.study.rows import Row
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Design, Level, fold
from mfbo_uq.study.study import Study

__all__ = ["Candidate", "Definition", "Design", "Level", "Pool", "Row", "Run", "Study", "fold"]
