"""The best run of each tier, among any candidates."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.optim.candidates import Candidates, Tier
from mfbo_uq.optim.climb import Score, climb, hop

_SPREAD, _ROUND = 128, 64  # Designs that fill the space, and those of a round near the best.
_SCALES = (0.6, 0.25, 0.06)  # The reach of each round, as a share of the ranges.
_SHORTLIST = 160  # Of a list's most promising designs, those that are scored for a tier.
_KNOB_SETTINGS = 4  # That are tried for each design of a list.


class Scored(NamedTuple):
    """Rows with their values and, in a list, their places."""

    X: Tensor
    values: Tensor
    places: Tensor | None = None

    def take(self, index: Tensor) -> "Scored":
        return Scored(*(part if part is None else part[index] for part in self))  # type: ignore[arg-type]

    def best(self, count: int) -> Tensor:
        return self.X[self.values.topk(min(count, len(self.X))).indices]


class Offer(NamedTuple):
    """A tier's best run, its value, its place in a list, and the run that it carries on."""

    tier: Tier
    x: Tensor
    value: float
    place: int | None = None
    continues: int | None = None


@dataclass
class Search:
    """Random rounds of shrinking reach and then, from `restarts` designs, steps uphill.

    Attributes:
        score: The value of `n` runs. It need only rank the runs of one tier, unless `guide` is set.
        allowed: Which of a tier's runs may be offered, besides being new.
        guide: The target's values, which show where to look on every tier. Only the tier that is
            ahead is then refined. Without them, every tier is searched in full.
        steps: Of each climb.
    """

    score: Score
    candidates: Candidates
    rng: np.random.Generator
    allowed: Callable[[Tensor, Tier], Tensor] | None = None
    guide: Scored | None = None
    restarts: int = 0
    steps: int = 18

    def survey(self, target: Tier, anchors: Tensor | None, size: int = _SPREAD) -> Scored:
        """The target's values across the candidates, and near the `anchors`."""
        X = self._spread(anchors, size)
        return Scored(X, self._values([self.candidates.runs(X, target)])[0])

    def maximize(
        self,
        tiers: Sequence[Tier],
        taken: Tensor,
        anchors: Tensor | None = None,
        size: int = _SPREAD,
    ) -> list[Offer]:
        """Each tier's best run that is not `taken`, the best first."""
        candidates = self.candidates
        if candidates.listed is None:
            designs = self._spread(anchors, size) if self.guide is None else self._seeds(self.guide)
            starts: list[tuple[Tensor, Tensor | None]] = [(designs, None)] * len(tiers)
        else:
            places = [self._shortlist(tier, taken) for tier in tiers]
            starts = [(candidates.listed[p], p) for p in places]
        runs = [
            candidates.runs(candidates.turned(X, self.rng) if tier.knobs else X, tier)
            for tier, (X, _) in zip(tiers, starts, strict=True)
        ]
        found = {
            tier: self._usable(Scored(X, values, places), tier, taken)
            for tier, X, values, (_, places) in zip(
                tiers, runs, self._values(runs), starts, strict=True
            )
        }
        found = {tier: scored for tier, scored in found.items() if len(scored.X)}
        if candidates.listed is None and found:
            ahead = max(found, key=lambda tier: float(found[tier].values.max()))
            found |= self._refined(found if self.guide is None else {ahead: found[ahead]}, taken)
        return sorted((_offer(*pair) for pair in found.items()), key=lambda offer: -offer.value)

    @torch.no_grad()
    def _values(self, runs: Sequence[Tensor]) -> Sequence[Tensor]:
        """All tiers' runs are scored in one call."""
        X = torch.cat(list(runs))
        values = self.score(X).nan_to_num(torch.finfo(X.dtype).min) if len(X) else X[:, 0]
        return values.split([len(part) for part in runs])

    def _usable(self, scored: Scored, tier: Tier, taken: Tensor) -> Scored:
        usable = self.candidates.is_new(scored.X, taken)
        return scored.take(
            usable if self.allowed is None else usable & self.allowed(scored.X, tier)
        )

    def _spread(self, anchors: Tensor | None, size: int) -> Tensor:
        if self.candidates.listed is not None:
            return self.candidates.listed
        domain = self.candidates.domain
        parts = [domain.sample(size, self.rng)]
        if anchors is not None:
            near = domain.around(anchors, size * 3 // 4, _SCALES[0], self.rng)
            parts += [domain.snap(anchors, repairs=0), near]
        return torch.cat(parts)

    def _seeds(self, guide: Scored) -> Tensor:
        """The best designs crowd together, so those further down the ranking are thinned out."""
        ranks = np.unique(np.geomspace(1, len(guide.X), _ROUND // 2).astype(int) - 1)
        ranked = guide.X[guide.values.argsort(descending=True, stable=True)[ranks]]
        near = self.candidates.domain.around(ranked[:6], _ROUND // 2, _SCALES[0], self.rng)
        return torch.cat([ranked, near, guide.X[self.rng.integers(len(guide.X), size=_ROUND // 4)]])

    def _shortlist(self, tier: Tier, taken: Tensor) -> Tensor:
        candidates, guide = self.candidates, self.guide
        assert candidates.listed is not None
        places = candidates.left(tier, taken).nonzero()[:, 0]
        if guide is not None and len(places) > _SHORTLIST:
            if self.allowed is not None and not tier.knobs:
                places = places[self.allowed(candidates.runs(guide.X[places], tier), tier)]
            places = places[guide.values[places].argsort(descending=True, stable=True)]
        if guide is not None and len(places) > _SHORTLIST:
            # Sure leaders need no cheap run, so half of those scored lie further down.
            half = _SHORTLIST // 2
            ranks = np.unique(np.geomspace(half + 1, len(places), half).astype(int) - 1)
            places = torch.cat([places[:half], places[ranks]])
        return places.repeat(_KNOB_SETTINGS if tier.knobs else 1)

    def _refined(self, found: dict[Tier, Scored], taken: Tensor) -> dict[Tier, Scored]:
        domain = self.candidates.domain

        def add(designs: Sequence[Tensor]) -> None:
            runs = [self.candidates.runs(*pair) for pair in zip(designs, found, strict=True)]
            for (tier, old), X, values in zip(found.items(), runs, self._values(runs), strict=True):
                new = self._usable(Scored(X, values), tier, taken)
                found[tier] = Scored(torch.cat([old.X, new.X]), torch.cat([old.values, new.values]))

        unrefined = list(found.values())  # The rounds gather the best rows on one hill.
        is_precise = self.guide is None or any(tier.is_target for tier in found)
        for scale in _SCALES[1 : 2 + is_precise]:
            tops = (scored.best(3) for scored in found.values())
            add([domain.around(torch.cat([X[:1], X]), _ROUND, scale, self.rng) for X in tops])
        if self.restarts:
            # With linear constraints the starts climb one after another.
            count = self.restarts if domain.polytope is None else min(self.restarts, 2)
            starts = torch.cat([scored.best(count) for scored in unrefined])
            if len(ends := climb(self.score, domain, starts, self.steps)):
                ends = hop(lambda X: self._new_values(X, taken), domain, ends)
            sources = ends[:, domain.source_feature].round()
            add([ends[sources == tier.source] for tier in found])
        return found

    def _new_values(self, X: Tensor, taken: Tensor) -> Tensor:
        return self._values([X])[0].where(self.candidates.is_new(X, taken), -math.inf)


def _offer(tier: Tier, scored: Scored) -> Offer:
    best = int(scored.values.argmax())
    place = None if scored.places is None else int(scored.places[best])
    return Offer(tier, scored.X[best], float(scored.values[best]), place)
