"""The record of one run, and the table of them that users see."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mfbo_uq.campaign.definition import Definition
from mfbo_uq.campaign.rows import Design
from mfbo_uq.campaign.specs import Level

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


def table(
    definition: Definition, runs: Sequence[Run], labels: Sequence[str], *, results: bool
) -> pd.DataFrame:
    """One row a run; without `results`, just what is needed to carry it out."""
    columns: dict[str, Any] = {
        "run_id": pd.Series([run.run_id for run in runs], dtype="int64"),
        "source": [run.source for run in runs],
    }
    columns |= {name: [run.design[i] for run in runs] for i, name in enumerate(definition.names)}
    columns |= {name: [run.labels.get(name) for run in runs] for name in labels}
    if results:
        for name in definition.outcomes:
            columns[name] = pd.Series([run.outcomes.get(name) for run in runs], dtype=float)
        columns["status"] = [run.status for run in runs]
        columns["cost"] = pd.Series([run.cost for run in runs], dtype=float)
        columns["note"] = [run.note for run in runs]
    return pd.DataFrame(columns)


def meets_limits(definition: Definition, outcomes: Mapping[str, float]) -> bool:
    """Whether no outcome among these breaks an outcome constraint."""
    judged = [c for c in definition.limits if c.name in outcomes]
    return all(c.limits[0] <= outcomes[c.name] <= c.limits[1] for c in judged)
