"""Which inputs matter."""

import warnings

import numpy as np
import pandas as pd

from mfbo_uq.analysis.insight import DESIGNS, Insight, once
from mfbo_uq.errors import DataWarning, InputError

_PREDICTIONS, _FEWEST = 6000, 32  # With many inputs, each gets fewer designs.
_LEAST_RESULTS = 5  # Of the target. With fewer, the shares would be those of the prior.


def is_known(insight: Insight, outcome: str) -> bool:
    results = sum(outcome in run.outcomes.keys() - run.censored for run in insight.target_runs)
    is_exact = outcome in insight.definition.formulas
    return is_exact or (results >= _LEAST_RESULTS and insight.varies(outcome))


def unknown(outcomes: str) -> str:
    return (
        f"Which inputs matter to {outcomes} is unknown until the target has "
        f"{_LEAST_RESULTS} results that are not bounds, and not all equal."
    )


def shares(insight: Insight, outcome: str) -> "pd.Series[float]":
    """NaN while they are unknown."""
    return indices(insight, outcome) * (1 if is_known(insight, outcome) else np.nan)


@once
def indices(insight: Insight, outcome: str) -> "pd.Series[float]":
    """Sobol's total indices of the prediction, by Jansen's estimator, scaled to add up to 1."""
    definition = insight.definition
    columns = [i for i in range(len(definition.names)) if i not in definition.knobs]
    names = pd.Index([definition.names[i] for i in columns], name="parameter")
    count = min(max(_PREDICTIONS // len(columns), _FEWEST), DESIGNS)
    if not len(X := insight.reference_designs(count)):
        raise InputError("No candidate is on offer at the target, so no input can be varied.")
    if not (insight.has(outcome) or outcome in definition.formulas):
        return pd.Series(np.nan, names)
    X = X.repeat(-(-count // len(X)), 1)
    if insight.pool is not None:
        X[:, -2] = -1  # A design with one input swapped is no longer that candidate.
    others = X[np.random.default_rng(0).permutation(len(X))]
    swapped = X.repeat(len(columns) + 1, 1, 1)
    for rows, column in zip(swapped, columns, strict=False):
        rows[:, column] = others[:, column]
    y = insight.centre(outcome, swapped.flatten(0, 1)).reshape(len(swapped), -1)
    changes = ((y[:-1] - y[-1]) ** 2).mean(axis=1)
    return pd.Series(changes / (changes.sum() or 1), names)


def importance(insight: Insight, outcome: str | None = None) -> pd.DataFrame:
    """Of one outcome, or of each objective with their mean."""
    names = insight.definition.objective_names if outcome is None else [insight.outcome(outcome)]
    table = pd.DataFrame({f"{name}_share": shares(insight, name) for name in names})
    for name in (name for name in names if not is_known(insight, name)):
        insight.check_results()
        warnings.warn(unknown(name), DataWarning, stacklevel=3)
    table.insert(0, "share", table.mean(axis=1))
    return table if len(names) > 1 else table[["share"]]
