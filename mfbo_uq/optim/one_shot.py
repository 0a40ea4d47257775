"""The search for one-shot acquisition functions, such as the knowledge gradient.

These score a run together with the designs that would be chosen after it, one for each fantasy.
BoTorch optimises all of them at once and can only fix the source of all alike. So it is told that
every row is at the target, and the first row is moved to its own source on the way in.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition import OneShotAcquisitionFunction, qKnowledgeGradient
from botorch.acquisition.multi_objective import qHypervolumeKnowledgeGradient
from botorch.optim import optimize_acqf
from botorch.optim.initializers import gen_one_shot_kg_initial_conditions
from botorch.utils.sampling import manual_seed
from torch import Tensor

from mfbo_uq.models.predictive import with_columns
from mfbo_uq.optim.candidates import Candidates, Tier
from mfbo_uq.optim.domain import Domain
from mfbo_uq.optim.search import Offer

_STEPS = 60


def _kg_starts(*, options: dict[str, Any], **search: Any) -> Tensor:
    """BoTorch's starts, with the posterior mean searched no harder than the acquisition is."""
    inner = {
        "num_inner_restarts": search["num_restarts"],
        "raw_inner_samples": search["raw_samples"],
    }
    starts: Tensor = gen_one_shot_kg_initial_conditions(options=options | inner, **search)
    return starts


@dataclass
class OneShotSearch:
    """`options` are passed on to `optimize_acqf`."""

    acquisition: OneShotAcquisitionFunction
    domain: Domain
    target: int
    rng: np.random.Generator
    options: dict[str, Any]

    def maximize(self, candidates: Candidates, tiers: Sequence[Tier], taken: Tensor) -> list[Offer]:
        """Each tier's best run that is not `taken`, the best first."""
        offers = []
        for tier in tiers:
            place = partial(candidates.runs, tier=tier)
            if candidates.listed is not None:
                if not len(left := place(candidates.listed[candidates.left(tier, taken)])):
                    continue
                place = partial(self._nearest, left)
            rows = self._optimised(place)
            if len(run := self.domain.snap(place(rows[:1]))):
                offers.append(Offer(tier, run[0], float(self._value(run, rows))))
        return sorted(offers, key=lambda offer: -offer.value)

    def _nearest(self, options: Tensor, runs: Tensor) -> Tensor:
        to_unit = self.domain.to_unit
        return options[torch.cdist(to_unit(runs.detach()), to_unit(options)).argmin(dim=-1)]

    def _optimised(self, place: Callable[[Tensor], Tensor]) -> Tensor:
        """The best first row and later choices, when `place` makes a run of the first row."""

        def placed(_: object, inputs: tuple[Tensor]) -> Tensor:
            (X,) = inputs
            return torch.cat([place(X[..., :1, :]), X[..., 1:, :]], dim=-2)

        bounds = with_columns(self.domain.bounds, {self.domain.source_feature: self.target})
        is_kg = isinstance(self.acquisition, qKnowledgeGradient)
        # `optimize_acqf` adds the later choices itself only for these.
        adds_rows = is_kg or isinstance(self.acquisition, qHypervolumeKnowledgeGradient)
        hook = self.acquisition.register_forward_pre_hook(placed)
        with hook, manual_seed(int(self.rng.integers(2**31))):
            rows, _ = optimize_acqf(
                self.acquisition,
                bounds,
                q=1 if adds_rows else self.acquisition.get_augmented_q_batch_size(1),
                fixed_features={self.domain.source_feature: float(self.target)},
                options={"maxiter": _STEPS, "init_batch_limit": 32, "n_burnin": 200, "thinning": 4},
                ic_generator=_kg_starts if is_kg else None,
                return_full_tree=True,
                retry_on_optimization_warning=False,
                **self.options,
            )
        result: Tensor = rows
        return result

    @torch.no_grad()
    def _value(self, run: Tensor, rows: Tensor) -> Tensor:
        value: Tensor = self.acquisition(torch.cat([run, rows[1:]])[None])
        return value
