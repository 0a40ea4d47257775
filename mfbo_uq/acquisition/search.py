"""The argmax of an acquisition function over designs and sources."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo_uq.acquisition.base import SourceAcquisition, at_source
from mfbo_uq.acquisition.climb import climb, hop
from mfbo_uq.acquisition.domain import Domain
from mfbo_uq.errors import InputError
from mfbo_uq.models.conditional import BLOCK_ENTRIES
from mfbo_uq.models.lmgp import LMGP

BoTorchConstraints = Sequence[tuple[Tensor, Tensor, float]] | None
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
            (m.train_targets.shape[-1] for m in acquisition.modules() if isinstance(m, LMGP)),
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
        if isinstance(self.acquisition, SourceAcquisition):
            anchors = self.acquisition.promising(8)
            parts += [
                self.domain.snap(anchors, repairs=0),
                self.domain.near(anchors, self.raw_samples // 2, self.rng),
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


def optimize_over_sources(
    acquisition: AcquisitionFunction,
    bounds: Tensor,
    *,
    q: int = 1,
    sources: Sequence[int] | None = None,
    candidates: Tensor | None = None,
    integer_features: Sequence[int] = (),
    inequality_constraints: BoTorchConstraints = None,
    equality_constraints: BoTorchConstraints = None,
    raw_samples: int = 256,
    num_restarts: int = 5,
    seed: int | None = None,
) -> tuple[Tensor, Tensor]:
    """The best `q x (d + 1)` runs, each chosen with those before it pending, and their values.

    Fewer rows come back if fewer are left. The source's column, the categorical columns and the
    log-scaled ones are read from the acquisition's `LMGP`.

    Args:
        acquisition: Any BoTorch acquisition function on an `LMGP`, or on a list of them.
        bounds: `2 x (d + 1)`, the source's column included.
        q: The number of runs.
        sources: The sources to choose from; by default all that `bounds` span.
        candidates: An `m x (d + 1)` pool of runs to choose from, in place of the box.
        integer_features: Numeric columns that take whole numbers.
        inequality_constraints: `(indices, coefficients, rhs)`, for a weighted sum of at least rhs.
        equality_constraints: The same, for a sum of exactly rhs.
        raw_samples: Space-filling designs that are scored on each source.
        num_restarts: The best of those that then climb, for each source.
        seed: Seeds the search; without one it follows torch's global generator.
    """
    model = next((m for m in acquisition.modules() if isinstance(m, LMGP)), None)
    if model is None or q < 1:
        raise InputError(
            "optimize_over_sources needs an acquisition on an LMGP, and q of at least 1."
        )
    bounds = bounds.to(model.train_inputs[0])
    model.check_inputs(
        bounds
        if sources is None
        else torch.cat([at_source(bounds, model.source_feature, s) for s in sources])
    )
    low, high = bounds[:, model.source_feature].round().long().tolist()
    sources = range(low, high + 1) if sources is None else sources
    rows = [
        (
            bounds.new_zeros(bounds.shape[1])
            .index_add(0, i.to(bounds.device), c.to(bounds))
            .tolist(),
            rhs,
            rhs if exact else math.inf,
        )
        for exact, group in enumerate([inequality_constraints, equality_constraints])
        for i, c, rhs in group or ()
    ]
    domain = Domain(
        bounds,
        model.source_feature,
        categorical=model.categorical_features,
        integer=integer_features,
        log=model.log_features,
        constraints=rows,
    )
    rng = np.random.default_rng(
        int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
    )
    search = Search(acquisition, domain, rng, raw_samples=raw_samples, num_restarts=num_restarts)
    if candidates is not None:
        model.check_inputs(candidates)
        offered = torch.isin(
            candidates[:, model.source_feature].round(), bounds.new_tensor(list(sources))
        )
        candidates = candidates[offered & domain.contains(candidates)]
    return _greedy(search, sources, candidates, q)


def _greedy(
    search: Search, sources: Sequence[int], pool: Tensor | None, q: int
) -> tuple[Tensor, Tensor]:
    acquisition, bounds = search.acquisition, search.domain.bounds
    pending = getattr(acquisition, "X_pending", None)
    taken = bounds[:0] if pending is None else pending
    first, values = len(taken), bounds.new_zeros(0)
    try:
        for step in range(q):
            if step:
                acquisition.set_X_pending(taken)
            if pool is None:
                X, scores = search.in_domain(sources, taken)
            else:
                pool = pool[is_new(search.domain, pool, taken)]
                index, scores = search.in_pool(pool)
                X = pool[index]
            if not len(X):
                break
            best = scores.argmax()
            taken, values = (
                torch.cat([taken, X[best, None]]),
                torch.cat([values, scores[best, None]]),
            )
    finally:
        if len(values) and q > 1:
            acquisition.set_X_pending(pending)
    return taken[first:], values
