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

from mfbo_uq.acquisition.base import at_source
from mfbo_uq.optim.domain import Domain
from mfbo_uq.optim.search import is_new

_MAX_LISTED = 5000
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
    """Answers as `Search` does. `options` are passed on to `optimize_acqf`."""

    acquisition: OneShotAcquisitionFunction
    domain: Domain
    target: int
    rng: np.random.Generator
    options: dict[str, Any]

    def in_pool(self, pool: Tensor) -> tuple[Tensor, Tensor]:
        """The index of each source's best row in the pool, and the acquisition's values there."""
        source = pool[:, self.domain.source_feature].round()
        index, values = source.long()[:0], source[:0]
        for code in source.unique():
            own = (source == code).nonzero()[:, 0]
            nearest = partial(self._nearest, own, self.domain.to_unit(pool[own]))
            rows = self._optimised(partial(_row_of, pool, nearest))
            index = torch.cat([index, nearest(rows[:1])])
            values = torch.cat([values, self._value(pool[index[-1:]], rows)])
        return index, values

    def in_domain(self, sources: Sequence[int], taken: Tensor) -> tuple[Tensor, Tensor]:
        """Each source's best run that is not `taken`, and the acquisition's values there."""
        domain, column = self.domain, self.domain.source_feature
        if (every := domain.every_design(_MAX_LISTED)) is not None:
            pool = torch.cat([at_source(every, column, source) for source in sources])
            pool = pool[is_new(domain, pool, taken)]
            index, values = self.in_pool(pool)
            return pool[index], values
        X, values = taken[:0], taken.new_zeros(0)
        for source in sources:
            rows = self._optimised(partial(at_source, column=column, source=source))
            run = domain.snap(at_source(rows[:1], column, source))
            if len(run):
                X, values = torch.cat([X, run]), torch.cat([values, self._value(run, rows)])
        return X, values

    def _nearest(self, index: Tensor, options: Tensor, runs: Tensor) -> Tensor:
        return index[torch.cdist(self.domain.to_unit(runs.detach()), options).argmin(dim=-1)]

    def _optimised(self, place: Callable[[Tensor], Tensor]) -> Tensor:
        """The best first row and later choices, when `place` makes a run of the first row."""

        def placed(_: object, inputs: tuple[Tensor]) -> Tensor:
            (X,) = inputs
            return torch.cat([place(X[..., :1, :]), X[..., 1:, :]], dim=-2)

        bounds = at_source(self.domain.bounds, self.domain.source_feature, self.target)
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


def _row_of(pool: Tensor, nearest: Callable[[Tensor], Tensor], runs: Tensor) -> Tensor:
    return pool[nearest(runs)]
