"""What a campaign seeks, as the default acquisition takes it."""

from collections.abc import Mapping

import numpy as np

from mfbo_uq.acquisition.gain import search_members
from mfbo_uq.acquisition.value import Task
from mfbo_uq.optim.candidates import Candidates
from mfbo_uq.planning.records import Records
from mfbo_uq.planning.surrogates import Surrogates
from mfbo_uq.study.definition import Definition

_LEADERS = 24  # Of a source with many runs: the best, the worst and the latest that may lead.


def build_task(
    surrogates: Surrogates,
    records: Records,
    candidates: Candidates,
    held: Mapping[int, float] | None = None,
    *,
    imposed: bool = True,
) -> Task:
    """If the `held` values are `imposed`, a run need only beat the best design at those values."""
    definition, encoder, pool = surrogates.definition, surrogates.encoder, surrogates.encoder.pool
    members = search_members(surrogates.models(records), len(definition.objectives))
    usable = records.has("completed") & records.is_offered
    for name in definition.objective_names:
        usable &= ~surrogates.outliers(records, name)
    leads = usable.copy()
    if pool is not None:
        is_open = np.zeros(len(pool.candidates) + 1, dtype=bool)
        is_open[pool.ranked] = True
        leads &= is_open[records.X[:, -2].long().cpu().numpy()] | records.is_target
    leads = _thinned(definition, records, leads)
    seen = encoder.at_target(records.rows(leads if leads.any() else records.has("completed")))
    results = records.rows(usable & records.is_target)
    held = {c: value for c, value in (held or {}).items() if c not in encoder.settings}
    if held and pool is None and len(moved := candidates.domain.snap(seen, repairs=4)):
        seen = encoder.at_target(moved)
        results = seen if imposed else results
    elif held and imposed:
        values = encoder.tensor(list(held.values()))
        results, kept = (X[(X[:, list(held)] == values).all(dim=1)] for X in (results, seen))
        seen = kept if len(kept) else seen
    parts = surrogates.objectives(records, members), surrogates.limits(records, members)
    if definition.top is None or pool is None:
        return Task(*parts, seen, results)
    return Task(*parts, seen, results, encoder.pool_rows[pool.ranked], definition.top)


def _thinned(definition: Definition, records: Records, leads: np.ndarray) -> np.ndarray:
    """A source may mirror the target, so its worst results count as well as its best."""
    count, kept = _LEADERS * (1 + bool(definition.limits)), leads.copy()
    for source in np.unique(records.source):
        runs = np.flatnonzero(leads & (records.source == source))
        if len(runs) > 3 * count:
            kept[runs[:-count]] = False
            for i, objective in enumerate(definition.objectives):
                order = runs[np.argsort(objective.score(records.outcomes[runs, i]))]
                order = order[np.isfinite(records.outcomes[order, i])]
                kept[order[: count // 2]] = kept[order[-count:]] = True
    return kept
