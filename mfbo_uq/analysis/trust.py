"""Where each cheap source follows the target."""

import math

import numpy as np
import pandas as pd
from torch import Tensor

from mfbo_uq.analysis.insight import Insight
from mfbo_uq.errors import InputError
from mfbo_uq.study.specs import Categorical

_DESIGNS = 512
_CONTRAST = 0.35  # The least difference in trust between the two sides of a region worth naming.
_LEAST_SHARE = 0.1  # Of the space, on either side.


def trust(insight: Insight, X: Tensor, outcome: str) -> pd.DataFrame:
    """NaN for a source that has no results, or while the target has none."""
    if outcome in insight.definition.formulas:
        raise InputError(f"{outcome!r} is a formula, so no source measures it.")
    names, target = insight.definition.source_names, insight.definition.target
    return pd.DataFrame(
        {name: chances(insight, X, outcome, i) for i, name in enumerate(names) if i != target},
        range(len(X)),
    )


def chances(insight: Insight, X: Tensor, outcome: str, source: int) -> np.ndarray:
    """From the source and the target alone: two good sources would each make the other needless."""
    target, rows = insight.definition.target, insight.rows_by_source(outcome)
    if not (rows[source] and rows[target] and len(X)):
        return np.full(len(X), math.nan)
    with insight.working():
        model = insight.ensemble(outcome, frozenset({source, target})).predictive()
        return np.concatenate(
            [model.trust(part, source).cpu().numpy() for part in X.split(model.chunk)]
        )


def region(insight: Insight, outcome: str, source: int) -> str | None:
    """Where the source is trusted, as a clause; None if trust is about the same everywhere.

    It is the split on one input, or on the source's own reading, that explains most of the trust.
    """
    X, definition = insight.reference_designs(_DESIGNS), insight.definition
    chance, designs = chances(insight, X, outcome, source), X.cpu().numpy()
    splits: list[tuple[np.ndarray, str, str]] = []
    reading = insight.predict_rows(X, source, [outcome])[f"{outcome}_mean"].to_numpy()
    numbers = {p.name: designs[:, i] for i, p in definition.numeric.items()}
    for name, values in [*numbers.items(), (f"its own {outcome}", reading)]:
        for edge in np.unique(np.quantile(values, np.linspace(_LEAST_SHARE, 1 - _LEAST_SHARE, 33))):
            about = f"about {_rounded(edge, float(np.ptp(np.quantile(values, [0.25, 0.75]))))}"
            splits.append((values <= edge, f"{name} is below {about}", f"{name} is above {about}"))
    for i, p in enumerate(definition.parameters):
        for code, level in enumerate(p.levels if isinstance(p, Categorical) else ()):
            splits.append(
                (designs[:, i] == code, f"{p.name} is {level}", f"{p.name} is not {level}")
            )
    splits = [split for split in splits if 0 < split[0].sum() < len(X)]
    low, high = np.quantile(chance, [_LEAST_SHARE, 1 - _LEAST_SHARE])
    if not splits or not (high - low >= _CONTRAST and low < 0.5 < high):
        return None

    def explained(side: np.ndarray) -> float:
        return float(side.var() * (chance[side].mean() - chance[~side].mean()) ** 2 / chance.var())

    side, inside, outside = max(splits, key=lambda split: explained(split[0]))
    words = inside if chance[side].mean() > chance[~side].mean() else outside
    return (
        f"where {words}"
        if explained(side) > 0.6
        else f"in a part of the space, mostly where {words}"
    )


def _rounded(value: float, spread: float) -> str:
    digits = 1 - math.floor(math.log10(spread)) if spread > 0 else 3
    return f"{round(value, digits) + 0.0:g}"
