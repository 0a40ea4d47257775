"""The default method's value of a run, as a BoTorch acquisition function."""

import math
from collections.abc import Sequence

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models import ModelList
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfbo_uq.acquisition.base import Costs, Limit, source_prices
from mfbo_uq.acquisition.utility import MAX_OBJECTIVES, Goal
from mfbo_uq.acquisition.worth import Aim, Bound, Worth
from mfbo_uq.beliefs.single import Single
from mfbo_uq.errors import InputError
from mfbo_uq.models.adapter import LogValued
from mfbo_uq.models.lmgp.model import LMGP


class ExpectedGain(LogValued, AcquisitionFunction):
    """The logarithm of a run's expected gain at the target, per unit of cost.

    The gain is the improvement of one objective, or the hypervolume that several add. A cheap run
    is valued by what it would tell of every objective and limit. Larger outcomes are better.
    `X` is `batch x 1 x (d + 1)`; `optimize_over_sources` builds batches.

    Args:
        model: One fitted `LMGP` for each of one to four objectives: alone, in a list or in a
            `ModelList`. They share their columns, but need not share their rows.
        costs: The cost of one run of each source, in order or keyed by source.
        ref_point: For each objective, the value below which a result is of no interest. By
            default it lies a little beyond the worst end of the front.
        X_pending: `m x (d + 1)` runs that are under way.
        constraints: `(model, lower, upper)` for each other outcome that must stay within limits
            at the target; an open side is infinite.
    """

    costs: Tensor
    X_pending: Tensor | None

    def __init__(
        self,
        model: LMGP | Sequence[LMGP] | ModelList,
        costs: Costs,
        *,
        ref_point: Sequence[float] | Tensor | None = None,
        X_pending: Tensor | None = None,
        constraints: Sequence[tuple[LMGP, float, float] | Limit] = (),
    ) -> None:
        models = [model] if isinstance(model, LMGP) else list(getattr(model, "models", model))
        self._check(models, ref_point)
        super().__init__(model if isinstance(model, LMGP | ModelList) else ModelList(*models))
        first = models[0]
        self._column, self._target = first.source_feature, first.target_source
        self.register_buffer("costs", source_prices(first, costs))
        ends = [None] * len(models) if ref_point is None else [float(end) for end in ref_point]
        self._aims = [Aim(Single(m), Goal(threshold=t)) for m, t in zip(models, ends, strict=True)]
        limits, every = [Limit(*limit) for limit in constraints], tuple(range(first.num_sources))
        self._bounds = [
            Bound(Single(c.model), c.lower, c.upper, every if c.veto else ())
            for c in limits
            if c.at_target
        ]
        self._seen = torch.cat([m.train_inputs[0] for m in models]).unique(dim=0)
        self.set_X_pending(X_pending)

    @staticmethod
    def _check(models: list[LMGP], ref_point: Sequence[float] | Tensor | None) -> None:
        if not 1 <= len(models) <= MAX_OBJECTIVES or not all(
            isinstance(m, LMGP) and not m.batch_shape for m in models
        ):
            raise InputError(
                f"ExpectedGain needs 1 to {MAX_OBJECTIVES} LMGPs without batch dimensions."
            )
        if len({(m.source_feature, m.target_source, m.num_sources) for m in models}) > 1:
            raise InputError("The models must agree on the sources, their column and the target.")
        if ref_point is not None and len(ref_point) != len(models):
            raise InputError(f"ref_point has {len(ref_point)} values for {len(models)} objectives.")

    @torch.no_grad()
    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        self.X_pending = None if X_pending is None else X_pending.detach().clone()
        aims, bounds, seen = self._aims, self._bounds, self._seen
        if self.X_pending is not None and len(self.X_pending):
            aims = [aim._replace(belief=aim.belief.given(self.X_pending)) for aim in aims]
            bounds = [b._replace(belief=b.belief.given(self.X_pending)) for b in bounds]
            seen = torch.cat([seen, self.X_pending])
        self._worth = Worth(aims, bounds, seen, seen[:, self._column].round() == self._target)

    @t_batch_mode_transform(expected_q=1, assert_output_shape=False)
    def forward(self, X: Tensor) -> Tensor:
        runs = X.reshape(-1, X.shape[-1])
        next(m for m in self.modules() if isinstance(m, LMGP)).check_inputs(runs)
        sources = runs[:, self._column].detach().round().long()
        values = runs.new_full((len(runs),), -math.inf)
        for source in sources.unique().tolist():
            mine = runs[sources == source]
            values[sources == source] = self._worth(
                mine, [(mine, None if source == self._target else source)]
            )[0]
        return (values - self.costs[sources].log()).view(X.shape[:-2])
