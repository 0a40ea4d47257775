"""Which inputs matter."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfbo_uq.analysis.insight import Insight

_DESIGNS = 512


def importance(insight: Insight) -> pd.DataFrame:
    """Sobol's total indices of the prediction, by Jansen's estimator, scaled to add up to 1."""
    definition = insight.definition
    columns = [i for i in range(len(definition.names)) if i not in definition.knobs]
    X = insight.reference_designs(_DESIGNS)
    X = X.repeat(-(-_DESIGNS // len(X)), 1)
    if insight.pool is not None:
        X[:, -2] = -1  # A design with one input swapped is no longer that candidate.
    others = X[np.random.default_rng(0).permutation(len(X))]
    shares = {}
    for name in definition.objective_names:
        with insight.working():
            plain, changes = _predicted(insight, name, X), []
            for column in columns:
                swapped = X.clone()
                swapped[:, column] = others[:, column]
                changes.append(float((_predicted(insight, name, swapped) - plain).square().mean()))
        shares[f"{name}_share"] = np.array(changes) / (sum(changes) or 1)
    table = pd.DataFrame(shares, pd.Index([definition.names[i] for i in columns], name="parameter"))
    table.insert(0, "share", table.mean(axis=1))
    return table if len(shares) > 1 else table[["share"]]


def _predicted(insight: Insight, outcome: str, X: Tensor) -> Tensor:
    belief = insight.belief(outcome)
    return torch.cat([belief.at(part)[0].centre() for part in insight.chunks(X)])
