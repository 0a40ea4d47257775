"""The default method's value of a run, as a BoTorch acquisition function."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models import ModelList
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.acquisition.base import Costs, source_prices
from mfbo_uq.acquisition.outcomes import Goal, Limit
from mfbo_uq.acquisition.utility import MAX_OBJECTIVES
from mfbo_uq.acquisition.value import RunValue, Task
from mfbo_uq.errors import InputError
from mfbo_uq.models.adapter import LogValued
from mfbo_uq.models.lmgp.model import LMGP
from mfbo_uq.models.lmgp.predictive import LMGPPredictive
from mfbo_uq.models.multi_source.model import MultiSourceGP
from mfbo_uq.models.predictive import Predictive
from mfbo_uq.threads import threads_for

SourceModel = LMGP | MultiSourceGP
_SEARCH_ENTRIES = 120_000  # Of the covariance matrices of all the members that value a run.


class ExpectedGain(LogValued, AcquisitionFunction):
    """The logarithm of a run's expected gain at the target, per unit of cost.

    A target run gains its improvement of one objective, or the hypervolume that it adds to several.
    A cheap run gains the improvement on the best design so far that it may reveal. Larger outcomes
    are better. A `batch x q x (d + 1)` input scores the sum over its runs, each given those
    before it.

    Args:
        model: One fitted `MultiSourceGP` or `LMGP` for each of one to four objectives: alone, in a
            list or in a `ModelList`. They share their columns, but need not share their rows.
        costs: The cost of one run of each source, in order or keyed by source. Or a function
            from `n x (d + 1)` runs to their `n` costs.
        ref_point: For each objective, the value below which a result is of no interest. By
            default it lies a little beyond the worst end of the front.
        X_pending: `m x (d + 1)` runs that are under way.
        constraints: `(model, lower, upper)` for each other outcome that must stay within limits
            at the target; an open side is infinite.
        task: For a campaign's own use, in place of `ref_point` and `constraints`.
    """

    costs: Tensor
    X_pending: Tensor | None

    def __init__(
        self,
        model: SourceModel | Sequence[SourceModel] | ModelList,
        costs: Costs | Callable[[Tensor], Tensor],
        *,
        ref_point: Sequence[float] | Tensor | None = None,
        X_pending: Tensor | None = None,
        constraints: Sequence[tuple[SourceModel, float, float]] = (),
        task: Task | None = None,
    ) -> None:
        is_one = isinstance(model, Model) and not isinstance(model, ModelList)
        models: list[Any] = [model] if is_one else list(getattr(model, "models", model))
        _check(models, [limit[0] for limit in constraints], ref_point)
        super().__init__(model if isinstance(model, Model) else ModelList(*models))
        first: SourceModel = models[0]
        self._check_inputs = first.check_inputs if task is None else None
        self._price = costs if callable(costs) else None
        if not callable(costs):
            self.register_buffer("costs", source_prices(first, costs))
        with torch.no_grad(), threads_for(len(first.train_targets)):
            sought = task or _task(models, ref_point, constraints)
            self.base = self.value = RunValue(replace(sought, exploration=_exploration(first)))
        self._column = self.value.models[0].source_feature
        self.set_X_pending(X_pending)

    @torch.no_grad()
    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        self.X_pending = None if X_pending is None else X_pending.detach().clone()
        self.value = self.base
        if self.X_pending is not None and len(self.X_pending):
            self.value = self.base.expecting(self._checked(self.X_pending))

    def promising(self, count: int) -> Tensor:
        """The designs with data that look best at the target: where a search should look too."""
        return self.base.anchors()[:count].to(
            self.costs if self._price is None else self.base.task.seen
        )

    def _checked(self, X: Tensor) -> Tensor:
        if self._check_inputs is not None:
            self._check_inputs(X)
        return X.to(self.base.task.seen.dtype)

    @t_batch_mode_transform(assert_output_shape=False)
    def forward(self, X: Tensor) -> Tensor:
        batches = self._checked(X).flatten(0, -3)
        values = [self._per_cost(self.value, batches[:, 0])]
        for i in range(1, X.shape[-2]):
            later = [
                self._per_cost(self.value.expecting(runs[:i]), runs[i, None]) for runs in batches
            ]
            values.append(torch.cat(later))
        total = values[0] if len(values) == 1 else torch.stack(values).logsumexp(dim=0)
        return total.view(X.shape[:-2]).to(X.dtype)

    def _per_cost(self, value: RunValue, runs: Tensor) -> Tensor:
        values = torch.cat([value(part) for part in runs.split(value.chunk)])
        if self._price is not None:
            return values - self._price(runs).log()
        return values - self.costs[runs[:, self._column].detach().round().long()].log()


def _check(
    models: Sequence[object], limited: Sequence[object], ref_point: Sequence[float] | Tensor | None
) -> None:
    every = [
        m
        for m in (*models, *limited)
        if isinstance(m, SourceModel) and len(m.batch_shape) == isinstance(m, MultiSourceGP)
    ]
    if not 1 <= len(models) <= MAX_OBJECTIVES or len(every) < len(models) + len(limited):
        raise InputError(
            f"ExpectedGain needs 1 to {MAX_OBJECTIVES} MultiSourceGPs or LMGPs, "
            "without batch dimensions."
        )
    if len({(m.source_feature, m.target_source, m.num_sources) for m in every}) > 1:
        raise InputError("The models must agree on the sources, their column and the target.")
    if ref_point is not None and len(ref_point) != len(models):
        raise InputError(f"ref_point has {len(ref_point)} values for {len(models)} objectives.")


def search_members(models: Sequence[SourceModel], objectives: int) -> int:
    """How many of each ensemble's members value a run."""
    most = constants.SEARCH_MEMBERS // min(objectives, 2)
    for model in models:
        if isinstance(model, MultiSourceGP):  # With many results, the members hardly differ.
            rows = max(len(model.training_.results.y), 1)
            most = min(most, model.distinct_members, max(_SEARCH_ENTRIES // rows**2, 2))
    return most


def _exploration(model: SourceModel) -> float:
    """Doubt seldom pays in a box's corners, where it is largest. At untried levels it does."""
    is_categorical = 2 * len(model.categorical_features) >= model.train_inputs[0].shape[-1]
    if isinstance(model, MultiSourceGP):  # A campaign has columns that are no inputs.
        is_categorical = model.training_.space.is_categorical
    return constants.LEVEL_EXPLORATION if is_categorical else constants.EXPLORATION


def _task(
    models: Sequence[SourceModel],
    ref_point: Sequence[float] | Tensor | None,
    constraints: Sequence[Sequence[Any]],
) -> Task:
    members = search_members([*models, *(limit[0] for limit in constraints)], len(models))

    def predictive(model: SourceModel) -> Predictive:
        return LMGPPredictive(model) if isinstance(model, LMGP) else model.predictive(members)

    ends = [None] * len(models) if ref_point is None else [float(end) for end in ref_point]
    objectives = [Goal(predictive(m), None, end) for m, end in zip(models, ends, strict=True)]
    limits = [Limit(predictive(model), *rest) for model, *rest in constraints]
    seen = torch.cat([m.train_inputs[0] for m in models]).unique(dim=0)
    seen = seen.double() if all(isinstance(m, MultiSourceGP) for m in models) else seen
    return Task(objectives, limits, seen, seen[objectives[0].model.is_target(seen)])
