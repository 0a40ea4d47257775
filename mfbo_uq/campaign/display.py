"""A campaign in a notebook. It shows facts only, so displaying one never fits a model."""

from collections.abc import Sequence
from html import escape

import pandas as pd

from mfbo_uq.campaign.definition import Definition
from mfbo_uq.campaign.runs import STATUSES, Run, meets_limits, table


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


def as_html(definition: Definition, runs: Sequence[Run], title: str) -> str:
    parts = [
        f"<p><b>{escape(title)}</b></p>",
        tally(definition, runs).reset_index().to_html(index=False),
    ]
    done = [r for r in runs if r.status == "completed" and r.source == definition.target_source]
    done = [run for run in done if meets_limits(definition, run.outcomes)]
    top = sorted(done, key=lambda run: -definition.sign * run.outcomes[definition.objective])[:5]
    if top:
        labels = list(dict.fromkeys(name for run in top for name in run.labels))
        best = table(definition, top, labels, results=True).drop(
            columns=["source", "status", "cost", "note"]
        )
        parts += ["<p>Best readings at the target</p>", best.to_html(index=False)]
    return "\n".join(parts)
