"""How the cheap ways of running a design compare with the target."""

import math
from collections.abc import Hashable

import numpy as np
import pandas as pd

from mfbo_uq.analysis.insight import Insight
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Fidelity

_DESIGNS = 30  # The most that a knob's effect is averaged over.
_SETTINGS = 4


def against_target(insight: Insight, source: str, outcome: str) -> pd.DataFrame:
    """At each target run's design: its reading, and the source's `cheap` value with an interval.

    The value is the source's own reading if `is_measured`, and else an estimate.
    Bounds are left out.
    """
    pool, told = insight.pool, dict[Hashable, list[float]]()

    def key(run: Run) -> Hashable:
        return insight.definition.blanked(run.design, source), pool and pool.identity(run)

    def is_exact(run: Run) -> bool:
        return outcome in run.outcomes and outcome not in run.censored

    for run in insight.completed:
        if run.source == source and is_exact(run):
            told.setdefault(key(run), []).append(run.outcomes[outcome])
    runs = [run for run in insight.target_runs if told and is_exact(run)]
    if not runs:
        return pd.DataFrame(columns=["run_id", "target", "cheap", "lower", "upper", "is_measured"])
    X = insight.rows([(run.design, run.labels) for run in runs], source)
    estimated = insight.predict_rows(X, [outcome])
    measured = pd.Series([np.mean(told.get(key(run), math.nan)) for run in runs])
    return pd.DataFrame(
        {
            "run_id": [run.run_id for run in runs],
            "target": [run.outcomes[outcome] for run in runs],
            "cheap": measured.fillna(estimated[f"{outcome}_mean"]),
            "lower": measured.fillna(estimated[f"{outcome}_lower"]),
            "upper": measured.fillna(estimated[f"{outcome}_upper"]),
            "is_measured": measured.notna(),
        }
    )


def _settings(knob: Fidelity) -> list[float]:
    """A few settings from one end to the other, with the target among them."""
    spread = (np.geomspace if knob.log else np.linspace)(knob.low, knob.high, _SETTINGS)
    inner = (float(f"{value:.3g}") for value in spread[1:-1])
    return sorted({knob.target, *map(knob.snap, [knob.low, knob.high, *inner])})


def along_knob(insight: Insight, column: int, source: str) -> pd.DataFrame | None:
    """By setting: a run's expected `cost`, and each outcome's mean distance from the target.

    Both are averaged over the designs that the source has run, with other knobs at their targets.
    It is None until the source has run with this knob off its target, and a distance is NaN until
    the outcome is known both there and at the target.
    """
    definition, encoder = insight.definition, insight.encoder
    knob = definition.knobs[column]
    mine = [run for run in insight.completed if run.source == source]
    if not (turned := [run for run in mine if run.design[column] not in (None, knob.target)]):
        return None
    designs = encoder.at_target(encoder.runs(mine[:: math.ceil(len(mine) / _DESIGNS)]))
    values = _settings(knob)
    X = designs.repeat(len(values), 1)
    X[:, column] = encoder.tensor(values).repeat_interleave(len(designs))
    X[:, -1] = definition.source_names.index(source)
    with insight.working():
        table = {"cost": insight.costs(X).view(len(values), -1).mean(dim=1).cpu().numpy()}
    for outcome in definition.measured:
        table[outcome] = np.full(len(values), math.nan)
        if all(any(outcome in r.outcomes for r in rs) for rs in (turned, insight.target_runs)):
            truth, cheap = (
                insight.predict_rows(rows, [outcome])[f"{outcome}_mean"].to_numpy()
                for rows in (designs, X)
            )
            table[outcome] = abs(cheap.reshape(len(values), -1) - truth).mean(axis=1)
            if source == definition.target_source:  # Round-off would show as an error.
                table[outcome][values.index(knob.target)] = 0
    return pd.DataFrame(table, pd.Index(values, name=knob.name))
