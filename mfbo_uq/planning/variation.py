"""When a design is run again: as a replicate under noise, or as a control in a new block."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from mfbo_uq.planning.encoder import Encoder
from mfbo_uq.planning.records import Records
from mfbo_uq.planning.surrogates import Surrogates
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Level

_CONTROLS = (2, 9, 23)  # The places in a block, from 0, that may go to a control.


def taken(encoder: Encoder, records: Records) -> Tensor:
    """The runs that a search may not repeat: all, but for the target's once it shows noise."""
    definition, results = encoder.definition, records.is_target & records.has("completed")
    is_noisy = (
        bool(definition.sources[definition.target].noise) or (records.errors[results] > 0).any()
    )
    if not is_noisy and results.sum() > 1:
        X, y = records.rows(results).cpu().numpy(), records.outcomes[results]
        measured = np.nan_to_num(y[:, [definition.outcomes.index(n) for n in definition.measured]])
        is_noisy = len({*map(bytes, np.c_[X, measured])}) > len({*map(bytes, X)})
    if not is_noisy or definition.top:  # A hit counts once.
        return records.rows(records.live)
    return records.rows(records.live & ~(records.is_target & records.has("completed", "pending")))


def control(
    surrogates: Surrogates,
    records: Records,
    source: int,
    labels: Mapping[str, Level],
    held: Mapping[int, float],
) -> Run | None:
    """A leading run from another block, if the next run in this block should repeat it.

    There is none once the offsets are known to be smaller than the noise.
    """
    definition, encoder = surrogates.definition, surrogates.encoder
    mine = (records.source == source) & records.live
    here = np.array([labels.items() <= run.labels.items() for run in records.runs], dtype=bool)
    name, count = definition.measured[0], int((mine & here).sum())
    options = mine & ~here & records.has("completed") & records.is_offered
    for column, value in {**encoder.settings, **held}.items():
        options &= (records.X[:, column] == value).cpu().numpy()
    if count not in _CONTROLS or not surrogates.has(records, name):
        return None
    options &= ~surrogates.outliers(records, name)
    repeated = {*map(bytes, records.rows(mine & here).cpu().numpy())}
    options &= [bytes(x) not in repeated for x in records.X.cpu().numpy()]
    if not options.any():
        return None
    X, model = records.rows(options), surrogates.predictive(records, name)
    inside, average = (model.at(x, source) for x in (encoder.in_blocks(X[:1], [labels]), X[:1]))
    offset = model.paired(inside, inside) + model.paired(average, average)
    if (offset - 2 * model.paired(inside, average) < model.noise(source)).double().mean() > 0.5:
        return None
    scores = surrogates.objectives(records)[0]
    best = scores.score(scores.model.marginals(X).centre()).argmax()
    return records.runs[np.flatnonzero(options)[int(best)]]
