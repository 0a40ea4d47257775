"""`optimize_over_sources`: the search as BoTorch's users call it."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from torch import Tensor

from mfbo_uq.acquisition.gain import SourceModel
from mfbo_uq.errors import InputError
from mfbo_uq.models.predictive import with_columns
from mfbo_uq.optim.candidates import MAX_LISTED, Candidates, Tier
from mfbo_uq.optim.domain import Domain
from mfbo_uq.optim.one_shot import OneShotSearch
from mfbo_uq.optim.scoring import Scoring
from mfbo_uq.optim.search import Offer
from mfbo_uq.threads import threads_for

BoTorchConstraints = Sequence[tuple[Tensor, Tensor, float]] | None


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

    A run that the model already has is not chosen again, and fewer rows come back if fewer are
    left. The source's column, the categorical columns and the log-scaled ones are read
    from the acquisition's model.

    Args:
        acquisition: Any BoTorch acquisition function on a `MultiSourceGP`, an `LMGP` or a list.
            A one-shot one, such as the knowledge gradient, has its later choices at the target.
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
    model = next((m for m in acquisition.modules() if isinstance(m, SourceModel)), None)
    if model is None or q < 1:
        raise InputError(
            "optimize_over_sources needs an acquisition on a MultiSourceGP or an LMGP, "
            "and q of at least 1."
        )
    bounds = bounds.to(model.train_inputs[0])
    model.check_inputs(
        bounds
        if sources is None
        else torch.cat([with_columns(bounds, {model.source_feature: s}) for s in sources])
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
    effort: dict[str, Any] = {"raw_samples": raw_samples, "num_restarts": num_restarts}
    maximize: Callable[..., list[Offer]] = partial(Scoring(acquisition).maximize, rng=rng, **effort)
    if isinstance(acquisition, OneShotAcquisitionFunction):
        effort["inequality_constraints"] = _like(bounds, inequality_constraints)
        effort["equality_constraints"] = _like(bounds, equality_constraints)
        maximize = OneShotSearch(acquisition, domain, model.target_source, rng, effort).maximize
    listed, offered = domain.every_design(MAX_LISTED), None
    if candidates is not None:
        model.check_inputs(candidates)
        listed = candidates[domain.contains(candidates)]
        every = torch.arange(model.num_sources, device=bounds.device)
        offered = listed[:, model.source_feature].round() == every[:, None]
    choice = Candidates(domain, listed, model.source_feature, domain.to_unit, offered)
    with threads_for(model.train_targets.shape[-1]):
        done = model.train_inputs[0].reshape(-1, bounds.shape[1])
        return _greedy(acquisition, partial(maximize, choice, [*map(Tier, sources)]), done, q)


def _like(bounds: Tensor, constraints: BoTorchConstraints) -> BoTorchConstraints:
    return [(i.to(bounds.device), c.to(bounds), rhs) for i, c, rhs in constraints or ()] or None


def _greedy(
    acquisition: AcquisitionFunction,
    maximize: Callable[[Tensor], list[Offer]],
    done: Tensor,
    q: int,
) -> tuple[Tensor, Tensor]:
    pending = getattr(acquisition, "X_pending", None)
    chosen, values = done[:0] if pending is None else pending, list[float]()
    first = len(chosen)
    try:
        for step in range(q):
            if step:
                acquisition.set_X_pending(chosen)
                if isinstance(acquisition, PathwiseThompsonSampling):
                    acquisition.redraw(batch_size=1)  # It ignores pending runs.
            if not (offers := maximize(torch.cat([done, chosen]))):
                break
            chosen, values = torch.cat([chosen, offers[0].x[None]]), [*values, offers[0].value]
    finally:
        if values and q > 1:
            acquisition.set_X_pending(pending)
    return chosen[first:], done.new_tensor(values)
