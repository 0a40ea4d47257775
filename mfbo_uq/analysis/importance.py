"""Which inputs matter."""

import warnings

import numpy as np
import pandas as pd

from mfbo_uq.analysis.insight import FEW_MEMBERS, Insight
from mfbo_uq.errors import DataWarning, InputError

_DESIGNS, _FEWEST = 512, 32
_PREDICTIONS = 6000  # With many inputs, each gets fewer designs.
LEAST_RESULTS = 5  # Of the target. With fewer, the shares would be those of the prior.


def is_known(insight: Insight, outcome: str) -> bool:
    is_exact = outcome in insight.definition.formulas
    return is_exact or insight.rows_by_source(outcome)[insight.definition.target] >= LEAST_RESULTS


def unknown(outcomes: str) -> str:
    return (
        f"Which inputs matter to {outcomes} is unknown until the target has "
        f"{LEAST_RESULTS} results."
    )


def importance(insight: Insight, outcome: str | None = None) -> pd.DataFrame:
    """Sobol's total indices of the prediction, by Jansen's estimator, scaled to add up to 1."""
    definition = insight.definition
    columns = [i for i in range(len(definition.names)) if i not in definition.knobs]
    count = min(max(_PREDICTIONS // len(columns), _FEWEST), _DESIGNS)
    X = insight.reference_designs(count)
    if not len(X):
        raise InputError("No candidate is on offer at the target, so no input can be varied.")
    X = X.repeat(-(-count // len(X)), 1)
    if insight.pool is not None:
        X[:, -2] = -1  # A design with one input swapped is no longer that candidate.
    others = X[np.random.default_rng(0).permutation(len(X))]
    shares = {}
    for name in definition.objective_names if outcome is None else [insight.outcome(outcome)]:
        changes = np.full(len(columns), np.nan)
        if is_known(insight, name):
            swapped = X.repeat(len(columns) + 1, 1, 1)
            for rows, column in zip(swapped, columns, strict=False):
                rows[:, column] = others[:, column]
            y = insight.centre(name, swapped.flatten(0, 1), members=FEW_MEMBERS).view(
                len(swapped), -1
            )
            changes = (y[:-1] - y[-1]).square().mean(dim=1).cpu().numpy()
        else:
            insight.predict_rows(X[:0], definition.target)  # With no result at all, this refuses.
            warnings.warn(unknown(name), DataWarning, stacklevel=3)
        shares[f"{name}_share"] = changes / (changes.sum() or 1)
    table = pd.DataFrame(shares, pd.Index([definition.names[i] for i in columns], name="parameter"))
    table.insert(0, "share", table.mean(axis=1))
    return table if len(shares) > 1 else table[["share"]]
