"""Each way's best run, with what it is worth and what it costs."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.acquisition.worth import Worth
from mfbo_uq.optim.domain import Domain
from mfbo_uq.optim.search import Search
from mfbo_uq.optim.shrink import shrink
from mfbo_uq.planning.costs import Costs
from mfbo_uq.planning.lmgps import Lmgps
from mfbo_uq.planning.records import Records
from mfbo_uq.planning.ways import Choices, Way

_ENTRIES = 100_000  # Designs times runs that are scored at a time.
_SHORTLIST = 200  # Of a pool's best candidates, this many are tried at more settings of the knobs.


class Offer(NamedTuple):
    """`value` ranks the offers. For the default method it is log(expected gain / cost)."""

    way: Way
    x: Tensor
    place: int | None  # In the pool.
    value: float
    cost: float


def by_worth(
    worth: Worth, choices: Choices, costs: Costs, ceilings: Mapping[Way, float], records: Records,
    rng: np.random.Generator,
) -> list[Offer]:  # fmt: skip
    """A way whose ceiling is 0 makes no offer, but the target leaves to it what it can tell."""
    ways = list(ceilings)
    chunk = min(max(_ENTRIES // max(int(records.is_target.sum()), 1), 256), 2048)

    def score(designs: Tensor, is_open: Tensor | None = None) -> Tensor:
        if is_open is None:
            is_open = designs.new_ones(len(ways), len(designs), dtype=torch.bool)
        if len(designs) > chunk:
            parts = zip(designs.split(chunk), is_open.split(chunk, dim=1), strict=True)
            return torch.cat([score(*part) for part in parts], dim=1)
        rows = [choices.rows(designs, way) for way in ways]
        prices = torch.stack([costs(X) for X in rows])
        savings = (1 - prices / prices[0]).clamp(0, 1 - 1e-6) * is_open
        sources = [None if way.is_truth else way.source for way in ways]
        gains = worth(designs, list(zip(rows, sources, strict=True)), savings)
        payable = is_open & (prices <= prices.new_tensor(list(ceilings.values()))[:, None])
        return (gains - prices.log()).nan_to_num(-1e300).where(payable, -math.inf)

    places = None
    if choices.listed is None:
        designs, values = shrink(score, choices.domain, choices.turned(worth.anchors, rng), rng)
    else:
        designs, values, places = _in_list(score, choices, ways, records, rng)
    offers = []
    for way, value in zip(ways, values, strict=True):
        for best in value.argsort(descending=True, stable=True).split(32):
            X = choices.rows(designs[best], way)
            new = (choices.is_new(X, way, records) & (value[best] > -math.inf)).nonzero()[:1, 0]
            if len(new):
                place = None if places is None else int(places[best[new]])
                offers.append(
                    Offer(way, X[new][0], place, float(value[best[new]]), float(costs(X[new])))
                )
            if len(new) or value[best[-1]] == -math.inf:
                break
    return offers


def _in_list(
    score: Callable[[Tensor, Tensor], Tensor], choices: Choices, ways: list[Way],
    records: Records, rng: np.random.Generator,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    assert choices.listed is not None
    is_open = torch.stack([choices.open_to(way, records) for way in ways])  # type: ignore[misc]
    places = is_open.any(dim=0).nonzero()[:, 0]
    turning = choices.pool is not None and any(way.knobs for way in ways)
    designs = choices.turned(choices.listed[places], rng) if turning else choices.listed[places]
    values = score(designs, is_open[:, places])
    if turning:
        again = values.argsort(dim=1, descending=True)[:, :_SHORTLIST].unique().repeat(8)
        more = choices.turned(designs[again], rng)
        values = torch.cat([values, score(more, is_open[:, places[again]])], dim=1)
        designs, places = torch.cat([designs, more]), torch.cat([places, places[again]])
    return designs, values, places


def by_acquisition(
    lmgps: Lmgps, choices: Choices, costs: Costs, ceilings: Mapping[Way, float], records: Records,
    rng: np.random.Generator,
) -> list[Offer]:  # fmt: skip
    """With a BoTorch acquisition function, which sees one cost a source and turns no knob."""
    encoder, definition = lmgps.encoder, lmgps.encoder.definition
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
