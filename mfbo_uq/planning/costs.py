"""What a run will cost: the declared price, corrected by what runs turned out to cost."""

import numpy as np
import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.kernels.source import Pair
from mfbo_uq.planning.encoder import Encoder
from mfbo_uq.planning.records import Records

_ROWS = 100  # Of each source, the latest costs that are learned from.
_FREEDOM = 3.0  # Of the Student distribution that keeps a freak cost from ruling the rest.
# The sizes that are tried for the design's effect on the log cost, and for its scatter.
_SIZES = [(effect, scatter) for effect in (0.05, 0.3, 1.0) for scatter in (0.03, 0.15, 0.6)]


class Costs:
    """A robust regression of log(cost / declared cost) on the source, the design and the knobs."""

    def __init__(self, encoder: Encoder, records: Records) -> None:
        definition, self.encoder = encoder.definition, encoder
        self.declared = encoder.tensor([source.cost for source in definition.sources])
        self._known: Tensor | None = None
        self._weights: Tensor | None = None
        if (pool := encoder.pool) is not None and np.isfinite(pool.costs).any():
            known = np.full((len(definition.sources), len(pool.candidates) + 1), np.nan)
            for row, name in zip(known, definition.source_names, strict=True):
                costs = pool.costs_at(name)
                row[pool.identities[np.isfinite(costs)]] = costs[np.isfinite(costs)]
            self._known = encoder.tensor(known)
        told, since = list[int](), definition.priced_from
        knobs, settings = list(encoder.settings), encoder.tensor(list(encoder.settings.values()))
        turned = (records.X[:, knobs] != settings).any(dim=1).cpu().numpy()
        for i, source in enumerate(definition.sources):
            paid = records.has("completed") & (records.source == i) & (records.cost > 0)
            # A run with a knob turned down and the full price on record was told without a cost.
            paid &= ~(turned & (records.cost == source.cost))
            paid[: since.get(source.name, 1) - 1] = False
            told += np.flatnonzero(paid)[-_ROWS:].tolist() if source.cost else []
        self._X = records.X[told]
        expected = self._before(self._X) * self._added(self._X, encoder.tensor(records.start[told]))
        surprise = (encoder.tensor(records.cost[told]) / expected).log()
        if (surprise.abs() > 1e-9).any():
            self._learn(surprise)
        self.vary = bool(encoder.settings) or self._known is not None or self._weights is not None

    def _before(self, X: Tensor) -> Tensor:
        source = X[:, -1].long()
        cost = self.declared[source]
        if self._known is not None:
            known = self._known[source, X[:, -2].long()]
            cost = cost.where(known.isnan(), known.maximum(1e-6 * cost))
        if self.encoder.settings:
            savings = constants.KNOB_SAVING ** -self.encoder.space.rows(X).knobs
            if (knob := self.encoder.definition.resumable) is not None:
                savings[:, [*self.encoder.settings].index(knob)] = (
                    X[:, knob] / self.encoder.settings[knob]
                )
            cost = cost * savings.prod(dim=1)
        return cost

    def _added(self, X: Tensor, start: Tensor | None) -> Tensor | float:
        """The share of each run that is still to do, if it is carried on from `start`."""
        knob = self.encoder.definition.resumable
        return 1.0 if knob is None or start is None else 1 - start / X[:, knob]

    def _covariances(self, A: Tensor, B: Tensor, sizes: Tensor) -> Tensor:
        """A part for the source and its knobs, one for the inputs, and one for a pool's candidate.

        The last two are shared: a design that is slow on one source tends to be slow on all.
        """
        a, b = self.encoder.space.rows(A), self.encoder.space.rows(B)
        same, knobs = A[:, -1:] == B[:, -1], a.knobs @ b.knobs.T
        inputs = a.effects @ b.effects.T * (4 / self.encoder.space.dimension**0.5) * (1 + same) / 2
        is_twin = Pair(self.encoder.space, a, b).same_candidate[0] if self.encoder.pool else 0.0
        effect, scatter = sizes[..., None, None].square().unbind(-3)
        return same * (2 + 4 * knobs + knobs.square()) + effect * inputs + 2 * scatter * is_twin

    def _learn(self, surprise: Tensor) -> None:
        sizes = surprise.new_tensor(_SIZES)
        prior, spreads = self._covariances(self._X, self._X, sizes), sizes[:, 1:]
        # Starting from each source's median, a freak has no weight from the first round on.
        source = self._X[:, -1]
        usual = surprise.where(source[:, None] == source, torch.nan).nanmedian(dim=1).values
        error = surprise - usual
        for _ in range(3):
            noise = (_FREEDOM * spreads**2 + error**2) / (_FREEDOM + 1)
            factor = torch.linalg.cholesky(prior + torch.diag_embed(noise))
            weights = torch.cholesky_solve(surprise[:, None], factor)[..., 0]
            error = weights * noise
        misfit = weights @ surprise / 2 + factor.diagonal(dim1=1, dim2=2).log().sum(dim=1)
        misfit += _FREEDOM / 2 * (noise / spreads**2).log().sum(dim=1)
        best = int(misfit.argmin())
        self._weights, self._sizes = weights[best], sizes[best]
        self._range = surprise.min().clamp_max(0) - 0.5, surprise.max().clamp_min(0) + 0.5

    def __call__(self, X: Tensor, start: Tensor | None = None) -> Tensor:
        """The cost to expect of each run. A pool's known cost is not corrected."""
        cost = self._before(X) * self._added(X, start)
        if self._weights is None:
            return cost
        surprise = (self._covariances(X, self._X, self._sizes) @ self._weights).clamp(*self._range)
        if self._known is not None:
            is_known = self._known[X[:, -1].long(), X[:, -2].long()].isfinite()
            surprise = surprise * (self.encoder.space.rows(X).knobs.any(dim=1) | ~is_known)
        return cost * surprise.exp()

    def typical(self, designs: Tensor, source: int) -> float:
        """The mean cost of these designs on a source."""
        X = self.encoder.at_target(designs)
        X[:, -1] = source
        return float(self(X).mean())
