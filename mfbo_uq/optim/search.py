"""The argmax of an acquisition function over designs and sources."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo_uq.acquisition.base import SourceAcquisition, at_source
from mfbo_uq.acquisition.gain import ExpectedGain, SourceModel
from mfbo_uq.models.conditional import BLOCK_ENTRIES
from mfbo_uq.optim.climb import climb, hop
from mfbo_uq.optim.domain import Domain

MAX_ENUMERATED = 5000


def is_new(domain: Domain, X: Tensor, taken: Tensor, *, gap: float = 1e-6) -> Tensor:
    """Which rows of `X` differ from every row of `taken`, by more than `gap` of some range."""
    if not len(taken):
        return torch.ones(len(X), dtype=torch.bool, device=X.device)
    others = domain.to_unit(taken)
    chunks = domain.to_unit(X).split(max(BLOCK_ENTRIES // len(taken), 1))
    return torch.cat([torch.cdist(U, others, p=math.inf).amin(dim=1) > gap for U in chunks])


class Search:
    """Finds each source's best run. All sources and starts climb in one batch."""

    def __init__(
        self,
        acquisition: AcquisitionFunction,
        domain: Domain,
        rng: np.random.Generator,
        *,
        raw_samples: int = 256,
        num_restarts: int = 5,
    ) -> None:
        self.acquisition, self.domain, self.rng = acquisition, domain, rng
        self.raw_samples = raw_samples
        # With linear constraints the starts climb one after another.
        self.num_restarts = num_restarts if domain.polytope is None else min(num_restarts, 2)
        rows = max(
            (
                m.train_targets.shape[-1]
                for m in acquisition.modules()
                if isinstance(m, SourceModel)
            ),
            default=1000,
        )
        self._chunk = min(max(BLOCK_ENTRIES // (4 * rows), 1), 2048)

    def _climbable(self, X: Tensor) -> Tensor:
        if isinstance(self.acquisition, SourceAcquisition):
            return self.acquisition.climbable(X)
        values: Tensor = self.acquisition(X.unsqueeze(-2))
        return values

    @torch.no_grad()
    def score(self, X: Tensor, taken: Tensor | None = None) -> Tensor:
        """Scores that rank one source's rows, in bounded memory; -inf where a row is taken."""
        values = X.new_empty(len(X))
        for chunk, out in zip(X.split(self._chunk), values.split(self._chunk), strict=True):
            out.copy_(self._climbable(chunk))
        values = values.nan_to_num(torch.finfo(X.dtype).min)
        return values if taken is None else values.where(is_new(self.domain, X, taken), -math.inf)

    def in_pool(self, pool: Tensor) -> tuple[Tensor, Tensor]:
        """The index of each source's best row in the pool, and the acquisition's values there."""
        if not len(pool):
            return pool.new_zeros(0, dtype=torch.long), pool.new_zeros(0)
        index = self._top(pool, self.score(pool), 1)
        return index, self._values(pool[index])

    def in_domain(self, sources: Sequence[int], taken: Tensor) -> tuple[Tensor, Tensor]:
        """Each source's best run that is not `taken`, and the acquisition's values there."""
        domain, every = self.domain, self.domain.every_design(MAX_ENUMERATED)
        designs = self._raw_designs() if every is None else every
        X = torch.cat([at_source(designs, domain.source_feature, source) for source in sources])
        values = self.score(X, taken)
        starts = X[self._top(X, values, self.num_restarts)] if every is None else X[:0]
        for _ in range(2 if domain.whole.any() else 1):
            if len(starts):
                starts = climb(self._climbable, domain, starts)
            if len(starts):
                starts = hop(lambda rows: self.score(rows, taken), domain, starts)
                X, values = torch.cat([X, starts]), torch.cat([values, self.score(starts, taken)])
        best = X[self._top(X, values, 1)]
        return best, self._values(best)

    def _raw_designs(self) -> Tensor:
        parts = [self.domain.sample(self.raw_samples, self.rng)]
        if isinstance(self.acquisition, SourceAcquisition | ExpectedGain):
            anchors = self.acquisition.promising(8)
            parts += [
                self.domain.snap(anchors, repairs=0),
                self.domain.around(anchors, self.raw_samples // 2, 0.6, self.rng),
            ]
        return torch.cat(parts)

    def _top(self, X: Tensor, values: Tensor, count: int) -> Tensor:
        order = values.argsort(descending=True, stable=True)
        order = order[values[order] > -math.inf]
        source = X[order, self.domain.source_feature].round()
        return torch.cat([order[:0], *(order[source == s][:count] for s in source.unique())])

    @torch.no_grad()
    def _values(self, X: Tensor) -> Tensor:
        values: Tensor = self.acquisition(X.unsqueeze(-2)) if len(X) else X.new_zeros(0)
        return values.nan_to_num(-math.inf)
