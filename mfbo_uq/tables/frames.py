"""Runs as the tables that users see."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from mfbo_uq.study.definition import Definition
from mfbo_uq.study.runs import STATUSES, Run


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


def tally(definition: Definition, runs: Sequence[Run]) -> pd.DataFrame:
    """By source: the cost of a run, the runs of each status, and the spend."""
    rows = {}
    for source in definition.sources:
        mine = [run for run in runs if run.source == source.name]
        counts = {status: sum(run.status == status for run in mine) for status in STATUSES}
        rows[source.name] = {
            "cost": source.cost,
            **counts,
            "spend": float(sum(run.cost for run in mine)),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("source")
