"""One currency for every source: what a run is worth to finding the target's optimum."""

import math
from typing import NamedTuple

import torch
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfbo_uq.acquisition.base import MIN_VARIANCE, SourceAcquisition
from mfbo_uq.acquisition.utility import improvement
from mfbo_uq.models.adapter import LogValued
from mfbo_uq.models.conditional import Conditional, Points

_SURE_SHARE = 0.1  # How much of the leader's known lead a target run is paid for confirming.
_CAUTION = 0.8  # A factor on the sd of what a run would reveal.


class _State(NamedTuple):
    process: Conditional
    rows: Tensor  # batch x 2 x (d + 1): the leader and the incumbent, as transformed inputs
    rivals: Points

    @classmethod
    def of(cls, process: Conditional, rows: Tensor) -> "_State":
        return cls(process, rows, process.at(rows))


class ValueOfInformation(LogValued, SourceAcquisition):
    """The logarithm of a run's expected gain at the target, per unit of cost.

    The *incumbent* is the target run with the best posterior mean, and the *leader* the design
    with data from any source that has the best. Let Δ be the target at the run's design minus
    the target at its rival: the incumbent for a target run, and the leader for a cheap one.
    The run's noisy outcome would remove a share ρ² of Δ's variance σ², and so move its mean with
    an sd of ρσ. Its worth is the expected improvement of that moving mean on the leader.

    A target run must also turn the leader into a measured result, so its bar is a little lower.
    A cheap run's worth is multiplied by ρ. A `batch x q x (d + 1)` input scores the sum over its
    runs, each given those before it. The model is used without the margin that `fit_lmgp` adds.
    The arguments are those of `SourceAcquisition`.
    """

    with_margin = False

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        self.model.check_inputs(X)
        states = [self._state]
        for run in X.split(1, dim=-2)[:-1]:
            states.append(self._after(run, states[-1]))
        values = [self._score(run, state) for run, state in zip(X.unbind(-2), states, strict=True)]
        return torch.stack(values).logsumexp(dim=0)

    def climbable(self, X: Tensor) -> Tensor:
        return self._score(X, self._state)

    def _score(self, X: Tensor, state: _State) -> Tensor:
        mean, variance, share = self._moments(X, state)
        source, target = self._source_of(X), self.model.target_source
        cost, (leader, incumbent) = self.costs[source], state.rivals.mean.unbind(dim=-1)
        bar = leader - _SURE_SHARE * (leader - incumbent) * (source == target)
        sd = _CAUTION * (variance * share).clamp_min(MIN_VARIANCE).sqrt()
        value = (improvement(mean - bar, sd) / cost).log() + (source != target) * share.log() / 2
        return value + self._log_feasible(X) if self.limits else value

    def _moments(self, X: Tensor, state: _State) -> tuple[Tensor, Tensor, Tensor]:
        """The target's mean at each design, σ² and ρ²."""
        process, _, rivals = state
        source = self._source_of(X)
        on_target = source == self.model.target_source
        pair = process.at(self.model.transform_inputs(torch.stack([self._at_target(X), X], dim=-2)))

        def with_rival(own: Tensor, theirs: Tensor) -> Tensor:
            rival = theirs[..., 1:, :].where(on_target[..., None, None], theirs[..., :1, :])
            return torch.cat([own, rival], dim=-2)

        trio = Points(
            with_rival(pair.embedded, rivals.embedded),
            pair.mean,
            with_rival(pair.white, rivals.white),
        )
        # Rows and columns: the target at the design, the run itself, and the rival.
        tt, ts, tr, _, ss, sr, _, _, rr = process.covariance(trio, trio).flatten(-2).unbind(-1)
        variance = (tt + rr - 2 * tr).clamp_min(MIN_VARIANCE)
        observed = ss.clamp_min(0) + self._noise[source]
        share = ((ts - sr).square() / (variance * observed)).clamp(1e-30, 1)
        return pair.mean[..., 0], variance, share

    def _prepare(self) -> None:
        X = self.model.train_inputs[0]
        on_target = self._source_of(X) == self.model.target_source
        rows = X[on_target] if on_target.any() else self._at_target(X[-400:])
        mean, _ = self._measured.marginals(self.model.transform_inputs(rows))
        feasible = self._likely_feasible(rows) & on_target.any()
        # With no feasible target run, any feasible design improves on the worst one.
        best = mean.where(feasible, -math.inf).argmax() if feasible.any() else mean.argmin()
        incumbent = self.model.transform_inputs(rows[best, None])
        state = _State.of(self._measured, incumbent.repeat(2, 1))
        self._rows = self._challenged(state, self.promising(8), completed=False)

    def _restart(self) -> None:
        self._state = _State.of(self._measured, self._rows)

    def _expect(self, X: Tensor) -> None:
        self._state = self._after(X, self._state)

    def _after(self, X: Tensor, state: _State) -> _State:
        """What is known if the runs `X` come out as expected."""
        return _State.of(
            self._given(state.process, X)[0], self._challenged(state, X, completed=True)
        )

    def _challenged(self, state: _State, X: Tensor, *, completed: bool) -> Tensor:
        """The leader and the incumbent, once the designs of `X` compete too."""
        rows = self.model.transform_inputs(self._at_target(X))
        mean = state.process.at(rows).mean.where(self._likely_feasible(X), -math.inf)
        measured = (self._source_of(X) == self.model.target_source) & completed
        best, index = torch.stack([mean, mean.where(measured, -math.inf)], dim=-2).max(dim=-1)
        challengers = rows.take_along_dim(index.unsqueeze(-1), dim=-2)
        return challengers.where((best > state.rivals.mean).unsqueeze(-1), state.rows)
