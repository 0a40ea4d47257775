"""What the acquisition functions of `LMGP` share: costs, pending runs and limits."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.errors import InputError
from mfbo_uq.models.conditional import Conditional
from mfbo_uq.models.lmgp.model import LMGP
from mfbo_uq.models.lmgp.predictive import LMGPPredictive
from mfbo_uq.models.multi_source.model import MultiSourceGP
from mfbo_uq.threads import threads_for

Costs = Sequence[float] | Mapping[int, float] | Tensor
MIN_VARIANCE = 1e-12  # In standardised units.


def at_source(X: Tensor, column: int, source: int) -> Tensor:
    """The same designs on another source."""
    X = X.clone()
    X[..., column] = source
    return X


def source_prices(model: LMGP | MultiSourceGP, costs: Costs) -> Tensor:
    """The cost of one run of each of the model's sources, checked, as a tensor like its rows."""
    if model.num_sources != len(costs):
        raise InputError(
            f"The model has {model.num_sources} sources but there are {len(costs)} costs."
        )
    if isinstance(costs, Mapping):
        costs = [costs.get(source, math.nan) for source in range(len(costs))]
    X = model.train_inputs[0]
    prices = torch.as_tensor(costs, dtype=X.dtype, device=X.device)
    if prices.ndim != 1 or not ((prices > 0) & prices.isfinite()).all():
        raise InputError(f"Every source needs one finite cost above zero, not {prices.tolist()}.")
    return prices


class ModelLimit(NamedTuple):
    """Limits on the outcome of another `LMGP`, judged at the target or at the run's own source."""

    model: LMGP
    lower: float = -math.inf
    upper: float = math.inf
    at_target: bool = True
    veto: bool = False

    def log_weight(self, X: Tensor) -> Tensor:
        """The log probability. A veto skips unsafe designs, unless no others are left."""
        model, rows = LMGPPredictive(self.model), X.reshape(-1, X.shape[-1])
        levels = (
            torch.full_like(model.sources(rows), model.target)
            if self.at_target
            else model.sources(rows)
        )
        chance = torch.ones_like(rows[:, 0])
        for level in levels.unique().tolist():
            marginals = model.marginals(rows[levels == level], level)
            chance[levels == level] = marginals.chance(self.lower, self.upper)[0]
        log_p = chance.view(X.shape[:-1]).clamp_min(torch.finfo(X.dtype).tiny).log()
        return log_p + 1e6 * (log_p - math.log(constants.SAFE)).clamp_max(0) if self.veto else log_p


class SourceAcquisition(AcquisitionFunction):
    """An acquisition function over designs and sources, for a fitted, unbatched `LMGP`.

    Larger outcomes are better. The model is read as it is on construction.

    Args:
        model: The objective's model.
        costs: The cost of one run of each source, in order or keyed by source.
        X_pending: `m x (d + 1)` runs that are under way.
        constraints: `(model, lower, upper)` for each other outcome that must stay within limits
            at the target; an open side is infinite.
    """

    with_margin = True  # Whether the model is read with the margin that `fit_lmgp` adds.
    model: LMGP
    costs: Tensor
    X_pending: Tensor | None

    def __init__(
        self,
        model: LMGP,
        costs: Costs,
        *,
        X_pending: Tensor | None = None,
        constraints: Sequence[tuple[LMGP, float, float] | ModelLimit] = (),
    ) -> None:
        if not isinstance(model, LMGP) or model.batch_shape:
            raise InputError(f"{type(self).__name__} needs one LMGP without batch dimensions.")
        super().__init__(model)
        self.register_buffer("costs", source_prices(model, costs))
        self.limits = [ModelLimit(*limit) for limit in constraints]
        with torch.no_grad(), threads_for(len(model.train_targets)):
            self._measured = model.conditional(margin=self.with_margin)
            self._noise = model.likelihood.by_source(margin=self.with_margin)
            self._prepare()
            self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        self.X_pending = None if X_pending is None else X_pending.detach().clone()
        with torch.no_grad():
            self._restart()
            if self.X_pending is not None and len(self.X_pending):
                self.model.check_inputs(self.X_pending)
                self._expect(self.X_pending)

    def climbable(self, X: Tensor) -> Tensor:
        """Scores of `m x (d + 1)` single runs that rank one source's designs as `forward` does."""
        raise NotImplementedError

    def promising(self, count: int) -> Tensor:
        """The designs with data that look best at the target: where a search should look too."""
        X, y = self.model.train_inputs[0], self.model.train_targets
        if len(X) > 400:
            X = torch.cat([X[y.abs().topk(300).indices], X[-100:]])
        X = self._at_target(X).unique(dim=0)
        with torch.no_grad():
            mean, _ = self._measured.marginals(self.model.transform_inputs(X))
            mean = mean + self._log_feasible(X)
        return X[mean.argsort(descending=True, stable=True)[:count]]

    def _prepare(self) -> None:
        """Compute what depends on the measured rows alone."""

    def _restart(self) -> None:
        """Forget the pending runs."""
        raise NotImplementedError

    def _expect(self, X: Tensor) -> None:
        """Take these runs as under way."""
        raise NotImplementedError

    def _given(
        self, process: Conditional, X: Tensor, *, sds: float = 0.0
    ) -> tuple[Conditional, Tensor]:
        """The process once these runs come out `sds` from their means, and those outcomes."""
        X = self.model.transform_inputs(X)
        mean, variance = process.marginals(X)
        y = mean + sds * variance.sqrt() if sds else mean
        return process.given(X, y, self._noise[self._source_of(X)]), y

    def _source_of(self, X: Tensor) -> Tensor:
        return X[..., self.model.source_feature].detach().round().long()

    def _at_target(self, X: Tensor) -> Tensor:
        return at_source(X, self.model.source_feature, self.model.target_source)

    def _log_feasible(self, X: Tensor) -> Tensor:
        return sum((limit.log_weight(X) for limit in self.limits), X.new_zeros(X.shape[:-1]))

    def _likely_feasible(self, X: Tensor) -> Tensor:
        return self._log_feasible(X) >= math.log(0.5) * max(len(self.limits), 1)
