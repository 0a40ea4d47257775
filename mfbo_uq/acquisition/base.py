"""What the acquisition functions of `LMGP` share: costs, pending runs and limits."""

import math
from collections.abc import Mapping, Sequence

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.acquisition.outcomes import Limit
from mfbo_uq.errors import InputError
from mfbo_uq.models.conditional import Conditional
from mfbo_uq.models.lmgp.model import LMGP
from mfbo_uq.models.lmgp.predictive import LMGPPredictive
from mfbo_uq.models.multi_source.model import MultiSourceGP
from mfbo_uq.models.predictive import with_columns
from mfbo_uq.threads import threads_for

Costs = Sequence[float] | Mapping[int, float] | Tensor
MIN_VARIANCE = 1e-12  # In standardised units.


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


def _log_weight(limit: Limit, X: Tensor) -> Tensor:
    """The log chance of meeting a limit at the target.

    If runs outside it fail, the run's own source counts too, and unsafe designs come last.
    """
    model, rows = limit.model, X.reshape(-1, X.shape[-1])

    def log_chance(rows: Tensor, source: int) -> Tensor:
        chance = model.marginals(rows, source).chance(limit.lower, limit.upper)[0]
        log_p = chance.clamp_min(torch.finfo(X.dtype).tiny).log()
        unsafe = (log_p - math.log(constants.SAFE)).clamp_max(0)
        return log_p + 1e6 * unsafe if limit.failing else log_p

    total, sources = log_chance(rows, model.target), model.sources(rows)
    for source in sources.unique().tolist() if limit.failing else ():
        own = (sources == source).nonzero()[:, 0]
        total = total.index_add(0, own, log_chance(rows[own], source))
    return total.view(X.shape[:-1])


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
        constraints: Sequence[tuple[LMGP, float, float]] = (),
    ) -> None:
        for each in (model, *(limit[0] for limit in constraints)):
            if not isinstance(each, LMGP) or each.batch_shape:
                raise InputError(
                    f"{type(self).__name__} needs one LMGP without batch dimensions for each "
                    "outcome. With a MultiSourceGP, use ExpectedGain."
                )
        super().__init__(model)
        self.register_buffer("costs", source_prices(model, costs))
        with torch.no_grad(), threads_for(len(model.train_targets)):
            self.limits = [Limit(LMGPPredictive(limit[0]), *limit[1:]) for limit in constraints]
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
        return with_columns(X, {self.model.source_feature: self.model.target_source})

    def _log_feasible(self, X: Tensor) -> Tensor:
        return sum((_log_weight(limit, X) for limit in self.limits), X.new_zeros(X.shape[:-1]))

    def _likely_feasible(self, X: Tensor) -> Tensor:
        chances = sum(2 if limit.failing else 1 for limit in self.limits)
        return self._log_feasible(X) >= math.log(0.5) * max(chances, 1)
