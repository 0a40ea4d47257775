"""How the cheap ways of running a design compare with the target."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from mfbo_uq.analysis.insight import FEW_MEMBERS, Insight
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Fidelity

_DESIGNS = 60  # The most that a knob's effect is averaged over.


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
    estimated = insight.predict_places([(run.design, run.labels) for run in runs], source)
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


def settings(knob: Fidelity, count: int) -> list[float]:
    """About `count` settings from one end to the other, with the target among them."""
    spread = (np.geomspace if knob.log else np.linspace)(knob.low, knob.high, count)
    inner = (float(f"{value:.3g}") for value in spread[1:-1])
    return sorted({knob.target, *map(knob.snap, [knob.low, knob.high, *inner])})


def along_knob(insight: Insight, column: int, source: str, values: Sequence[float]) -> pd.DataFrame:
    """By setting: a run's expected `cost`, and each outcome's mean distance from the target.

    Both are averaged over the designs that the source has run, with other knobs at their targets.
    A distance is NaN until the outcome is known at the target, and with this knob turned.
    """
    definition, encoder = insight.definition, insight.encoder
    index, knob = definition.source_names.index(source), definition.knobs[column]
    mine = [run for run in insight.completed if run.source == source]
    turned = [run for run in mine if run.design[column] not in (None, knob.target)]
    designs = encoder.runs(mine[:: math.ceil(len(mine) / _DESIGNS)]) if mine else None
    designs = insight.reference_designs(_DESIGNS) if designs is None else encoder.at_target(designs)
    X = designs.repeat(len(values), 1)
    X[:, column], X[:, -1] = encoder.tensor(values).repeat_interleave(len(designs)), index
    with insight.working():
        table = {"cost": insight.costs(X).view(len(values), -1).mean(dim=1).cpu().numpy()}
        for outcome in definition.measured:
            table[outcome] = np.full(len(values), math.nan)
            if all(any(outcome in r.outcomes for r in rs) for rs in (turned, insight.target_runs)):
                levels = insight.model(outcome).levels(X)
                truth = insight.centre(outcome, designs, members=FEW_MEMBERS)
                parts = zip(X.split(len(designs)), levels.split(len(designs)), strict=True)
                gaps = (
                    insight.centre(outcome, x, int(s[0]), FEW_MEMBERS) - truth for x, s in parts
                )
                table[outcome] = np.array([float(gap.abs().mean()) for gap in gaps])
    return pd.DataFrame(table, pd.Index(values, name=knob.name))


def turned_runs(insight: Insight, column: int, source: str, outcome: str | None) -> pd.DataFrame:
    """The source's runs with no other knob turned, as `setting` and `value`.

    The value is the outcome's distance from the target's estimate or, with no outcome, the cost.
    """
    knobs = insight.definition.knobs
    runs = [
        run
        for run in insight.completed
        if run.source == source
        and run.design[column] is not None
        and (outcome is None or outcome in run.outcomes.keys() - run.censored.keys())
        and all(run.design[i] in (None, knob.target) for i, knob in knobs.items() if i != column)
    ][-5 * _DESIGNS :]
    values = np.array([run.outcomes[outcome] if outcome else run.cost for run in runs])
    if outcome and runs:
        X = insight.encoder.at_target(insight.encoder.runs(runs))
        values = abs(values - insight.centre(outcome, X).cpu().numpy())
    return pd.DataFrame({"setting": [run.design[column] for run in runs], "value": values})
