"""Runs as the tables that users see."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mfbo_uq.study import Definition, Pool, Run
from mfbo_uq.study.chains import readings
from mfbo_uq.study.runs import STATUSES
from mfbo_uq.study.specs import Categorical, Parameter


def table(
    definition: Definition,
    runs: Sequence[Run],
    labels: Sequence[str],
    *,
    results: bool,
    pool: Pool | None = None,
) -> pd.DataFrame:
    """One row a run; without `results`, just what is needed to carry it out.

    Descriptors are shown only if the pool is given, and no id stands for them.
    """
    columns: dict[str, Any] = {
        "run_id": pd.Series([run.run_id for run in runs], dtype="int64"),
        "source": [run.source for run in runs],
    }
    if definition.id is not None:
        columns[definition.id] = [run.labels.get(definition.id) for run in runs]
    for i, p in enumerate(definition.parameters):
        values: list[Any] = [run.design[i] for run in runs]
        if i not in definition.descriptors:
            columns[p.name] = _with_blanks(p, values) if None in values else values
        elif pool is not None and definition.id is None:
            described = pool.descriptors[p.name][[value or 0 for value in values]].T
            if None in values:
                described = np.where([value is None for value in values], np.nan, described)
            columns |= dict(zip(definition.descriptors[i].columns, described, strict=True))
    if definition.resumable is not None:
        columns["continues"] = pd.Series([run.continues for run in runs], dtype="Int64")
    columns |= {name: [run.labels.get(name) for run in runs] for name in labels}
    if results:
        for name in definition.outcomes:
            kind = object if any(name in run.censored for run in runs) else float
            columns[name] = pd.Series([run.written(name) for run in runs], dtype=kind)
            if header := definition.error_columns.get(name):
                columns[header] = pd.Series([run.errors.get(name) for run in runs], dtype=float)
        columns["status"] = [run.status for run in runs]
        columns["cost"] = pd.Series([run.cost for run in runs], dtype=float)
        columns["note"] = [run.note for run in runs]
    return pd.DataFrame(columns)


def curves(definition: Definition, runs: Sequence[Run]) -> pd.DataFrame:
    """One row a reading. Without a resumable knob there are none."""
    knobs, rows = [p.name for p in definition.knobs.values() if p.resumable], list[list[Any]]()
    for run in runs:
        found = [readings(definition, run, name) for name in definition.measured]
        settings = sorted({setting for values in found for setting in values})
        rows += [[run.run_id, s, *(values.get(s, math.nan) for values in found)] for s in settings]
    return pd.DataFrame(rows, columns=["run_id", *knobs, *definition.measured])


def _with_blanks(p: Parameter, values: list[Any]) -> "pd.Series[Any]":
    """Left to itself, pandas would turn the level or the count 3 into 3.0."""
    if isinstance(p, Categorical):
        return pd.Series(values, dtype=object)
    is_whole = {type(value) for value in values} == {int, type(None)}
    return pd.Series(values, dtype="Int64" if is_whole else float)


def rounded(predicted: pd.DataFrame, outcomes: Sequence[str]) -> pd.DataFrame:
    """Predictions to the second digit of their standard deviation, and chances to 0.1%."""
    shown = predicted.round({"chance_feasible": 3, "chance_of_failure": 3, "chance_top": 3})
    for name in (name for name in outcomes if f"{name}_std" in predicted):
        for column in (f"{name}_{kind}" for kind in ("mean", "std", "lower", "upper")):
            pairs = zip(predicted[column].astype(float), predicted[f"{name}_std"], strict=True)
            shown[column] = [_to_precision(value, float(std)) for value, std in pairs]
    return shown


def _to_precision(value: float, std: float) -> float:
    if 0 < std < math.inf:
        return round(value, 1 - math.floor(math.log10(std))) + 0.0  # Never minus zero.
    return float(f"{value:.6g}")


def tally(definition: Definition, runs: Sequence[Run]) -> pd.DataFrame:
    """By source: the cost of a run, the runs of each status, and the spend."""
    rows = {}
    for source in definition.sources:
        mine = [run for run in runs if run.source == source.name]
        counts = {status: sum(run.status == status for run in mine) for status in STATUSES}
        spend = float(sum(run.cost for run in mine))
        rows[source.name] = {"cost": source.cost, **counts, "spend": spend}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("source")
