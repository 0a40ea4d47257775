"""The record of one run."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mfbo_uq.study.definition import Definition
from mfbo_uq.study.specs import Design, Level

STATUSES = ("pending", "completed", "failed", "cancelled")


@dataclass(frozen=True, kw_only=True)
class Run:
    """`origin` is `outside` (told), `start` (the starting design) or `search` (a model's)."""

    run_id: int
    source: str
    design: Design
    cost: float
    origin: str
    status: str = "pending"
    outcomes: Mapping[str, float] = field(default_factory=dict)
    labels: Mapping[str, Level] = field(default_factory=dict)
    note: str = ""


def meets_limits(definition: Definition, outcomes: Mapping[str, float]) -> bool:
    """Whether no outcome among these breaks an outcome constraint."""
    judged = [c for c in definition.limits if c.name in outcomes]
    return all(c.limits[0] <= outcomes[c.name] <= c.limits[1] for c in judged)
