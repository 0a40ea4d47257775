"""Where each cheap source follows the target."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from mfbo_uq.analysis.insight import Insight, once
from mfbo_uq.study.specs import Categorical

_DESIGNS = 512
_CONTRAST = 0.35  # The least difference in trust between the two sides of a region worth naming.
_MAY_WELL = 0.4  # Nearly even odds are no reason to dismiss a source.
_LEAST_SHARE = 0.1  # Of the designs, on either side of a number.
_CLEAR = 0.6  # A split that explains less of the trust's variance only tells where it mostly is.


class Split(NamedTuple):
    """The designs in two groups, by the input `name`. `words` describes the more trusted one."""

    explained: float  # The share of the trust's variance.
    name: str
    words: str


def trust(insight: Insight, X: Tensor, outcome: str | None) -> pd.DataFrame:
    """NaN for a source that has no results, or while the target has none."""
    outcome = insight.measured_outcome(outcome)
    names, target = insight.definition.source_names, insight.definition.target
    return pd.DataFrame(
        {name: _chances(insight, X, outcome, i) for i, name in enumerate(names) if i != target},
        range(len(X)),
    )


def _chances(insight: Insight, X: Tensor, outcome: str, source: int) -> np.ndarray:
    target, rows = insight.definition.target, insight.rows_by_source(outcome)
    if not (rows[source] and rows[target] and len(X)):
        return np.full(len(X), math.nan)
    with insight.working():
        model = insight.ensemble(outcome, insight.pair(source)).predictive()
        return np.concatenate(
            [model.trust(part, source).cpu().numpy() for part in X.split(model.chunk)]
        )


@once
def everywhere(insight: Insight, outcome: str, source: int) -> np.ndarray:
    """The trust at the designs of `inputs`."""
    return _chances(insight, insight.reference_designs(_DESIGNS), outcome, source)


@once
def inputs(insight: Insight) -> dict[str, np.ndarray]:
    """Each input at designs that keep the rules: a number or a level's code, or NaN if blank."""
    definition, X = insight.definition, insight.reference_designs(_DESIGNS).cpu().numpy()
    values = np.where(definition.applies_encoded(X), X[:, : len(definition.names)], np.nan)
    hidden = definition.knobs.keys() | definition.descriptors.keys()
    return {name: values[:, i] for i, name in enumerate(definition.names) if i not in hidden}


def estimates(insight: Insight, outcome: str, source: int | None = None) -> np.ndarray:
    """What the target, or a cheap source, should give at the designs of `inputs`."""
    return insight.centre(outcome, insight.reference_designs(_DESIGNS), source)


def splits(insight: Insight, outcome: str, source: int) -> list[Split]:
    """For each input that can divide the designs, the split that explains most of the trust."""
    chance, found = everywhere(insight, outcome, source), list[Split]()
    parameters = dict(zip(insight.definition.names, insight.definition.parameters, strict=True))
    for name, values in inputs(insight).items():
        if isinstance(p := parameters[name], Categorical):
            found += _by_level(p, values, chance)
        else:
            found += _by_number(name, values, chance)
    return found


def _explained(counts: np.ndarray, sums: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """For groups of these sizes, whose trust is above the mean by these sums."""
    shares: np.ndarray = sums**2 / (counts * (len(chance) - counts) * max(chance.var(), 1e-12))
    return shares


def _by_level(p: Categorical, codes: np.ndarray, chance: np.ndarray) -> list[Split]:
    member = codes == np.arange(len(p.levels))[:, None]
    counts, sums = member.sum(axis=1), member @ (chance - chance.mean())
    if not len(options := np.flatnonzero((counts > 0) & (counts < len(chance)))):
        return []
    shares = _explained(counts[options], sums[options], chance)
    # Of two levels, each explains as much. The trusted one is the plainer to name.
    i = options[np.lexsort([sums[options], shares.round(9)])[-1]]
    return [Split(shares.max(), p.name, f"{p.name} is {'not ' * bool(sums[i] < 0)}{p.levels[i]}")]


def _by_number(name: str, values: np.ndarray, chance: np.ndarray) -> list[Split]:
    order, least = np.argsort(values), math.ceil(_LEAST_SHARE * len(values))
    order = order[: np.isfinite(values).sum()]
    values, sums = values[order], np.cumsum(chance[order] - chance.mean())
    counts = 1 + np.flatnonzero(np.diff(values) > 0)
    if not len(counts := counts[(counts >= least) & (counts <= len(values) - least)]):
        return []
    # Designs to which the input does not apply are on neither side.
    sides = {"below": (counts, sums[counts - 1])}
    sides["above"] = len(values) - counts, sums[-1] - sums[counts - 1]
    shares = np.stack([_explained(n, total, chance) * (total > 0) for n, total in sides.values()])
    side, i = np.unravel_index(shares.argmax(), shares.shape)
    count = counts[i]
    nearby = values[count + least - 1] - values[count - least]
    edge = round(values[count - 1 : count + 1].mean(), -math.floor(math.log10(nearby / 2))) + 0.0
    return [Split(shares.max(), name, f"{name} is {list(sides)[side]} about {edge:g}")]


def is_trusted_somewhere(insight: Insight, outcome: str, source: int) -> bool:
    """Whether it may well follow the target in a part that is large enough to name."""
    chance = everywhere(insight, outcome, source)
    return bool((chance > _MAY_WELL).sum() > _LEAST_SHARE * len(chance))


def trusted_designs(insight: Insight, outcome: str, source: int) -> Tensor:
    """The reference designs whose trust is nearer to the highest than to the lowest."""
    chance = everywhere(insight, outcome, source)
    return insight.reference_designs(_DESIGNS)[chance > (chance.min() + chance.max()) / 2]


def region(insight: Insight, outcome: str, source: int) -> str | None:
    """Where the source is trusted, as a clause; None if no region stands out.

    It is the split on one input, or on the source's own reading, that explains most of the trust.
    """
    if not len(chance := everywhere(insight, outcome, source)):
        return None
    low, high = np.quantile(chance, [_LEAST_SHARE, 1 - _LEAST_SHARE])
    if not (high - low >= _CONTRAST and low < 0.5 < high):
        return None
    own = _by_number(f"its own {outcome}", estimates(insight, outcome, source), chance)
    if (best := max([*splits(insight, outcome, source), *own], default=None)) is None:
        return None
    return (
        "in a part of the space, mostly " * bool(best.explained <= _CLEAR) + f"where {best.words}"
    )
