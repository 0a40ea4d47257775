"""Each way's best run, with what it is worth and what it costs."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.optim.domain import Domain
from mfbo_uq.optim.search import Search
from mfbo_uq.planning.choices import Choices, Way
from mfbo_uq.planning.costs import Costs
from mfbo_uq.planning.records import Records
from mfbo_uq.planning.surrogates import Surrogates


class Offer(NamedTuple):
    """`value` ranks the offers. For the default method it is log(expected gain / cost)."""

    way: Way
    x: Tensor
    place: int | None  # In the pool.
    value: float
    cost: float


def by_acquisition(
    surrogates: Surrogates, choices: Choices, costs: Costs, ceilings: Mapping[Way, float],
    records: Records, rng: np.random.Generator,
) -> list[Offer]:  # fmt: skip
    """With a BoTorch acquisition function, which sees one cost a source and turns no knob."""
    lmgps, encoder, definition = surrogates.lmgps, surrogates.encoder, surrogates.definition
    usual = [costs.typical(choices.usual, source) for source in range(len(definition.sources))]
    target, limits = usual[definition.target], lmgps.limits(records)
    acquisition = lmgps.method.acquisition(
        lmgps.model(records, definition.objective_names[0]),
        [(cost or target) / target for cost in usual],
        **({"constraints": limits} if limits else {}),
    )
    if (waiting := records.has("pending")).any():
        acquisition.set_X_pending(encoder.for_lmgp(records.rows(waiting)))
    ways = {way.source: way for way in ceilings}
    if choices.pool is None:
        domain = choices.domain.holding(encoder.settings) if encoder.settings else choices.domain
        X, values = Search(acquisition, domain, rng).in_domain(
            list(ways), records.rows(records.live)
        )
        places: list[int | None] = [None] * len(X)
    else:
        found = [choices.open_to(way, records).nonzero()[:, 0] for way in ceilings]  # type: ignore[union-attr]
        X = torch.cat(
            [choices.rows(encoder.candidates[p], w) for p, w in zip(found, ceilings, strict=True)]
        )
        most = X.new_tensor([ceilings[ways[s]] if s in ways else 0 for s in range(len(usual))])
        payable = costs(X) <= most[X[:, -1].long()]
        domain = Domain(encoder.lmgp_bounds, encoder.lmgp_bounds.shape[1] - 1)
        best, values = Search(acquisition, domain, rng).in_pool(encoder.for_lmgp(X[payable]))
        X, places = X[payable][best], torch.cat(found)[payable][best].tolist()
    offers = [
        Offer(ways[round(float(x[-1]))], x, place, float(value), float(cost))
        for x, place, value, cost in zip(X, places, values, costs(X), strict=True)
    ]
    return [offer for offer in offers if offer.cost <= ceilings[offer.way]]
