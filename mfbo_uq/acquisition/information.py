"""One currency for every source: what a run is worth to finding the target's optimum."""

import math
from typing import NamedTuple

import torch
from botorch.acquisition.analytic import _log_ei_helper
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfbo_uq.acquisition.base import MIN_VARIANCE, SourceAcquisition
from mfbo_uq.models.conditional import Conditional, Points

K = dict(shrink=1.0, calm=1.0, tcalm=1.0, sure=0.3, inside=1.0, cpow=0.0)


class _State(NamedTuple):
    process: Conditional
    rows: Tensor  # batch x 2 x (d + 1): the leader and the incumbent, as transformed inputs
    rivals: Points

    @classmethod
    def of(cls, process: Conditional, rows: Tensor) -> "_State":
        return cls(process, rows, process.at(rows))


class ValueOfInformation(SourceAcquisition):
    _log = True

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

    def terms(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._terms(X, self._state)

    def _score(self, X: Tensor, state: _State) -> Tensor:
        value = self._terms(X, state)[0] - self.costs.log()[self._source_of(X)]
        return value + self._log_feasible(X) if self.limits else value

    def _terms(self, X: Tensor, state: _State) -> tuple[Tensor, Tensor]:
        process, _, rivals = state
        source = self._source_of(X)
        on_target = source == self.model.target_source
        pair = process.at(self.model.transform_inputs(torch.stack([self._at_target(X), X], dim=-2)))

        def with_rival(own: Tensor, theirs: Tensor) -> Tensor:
            rival = theirs[..., 1:, :].where(on_target[..., None, None], theirs[..., :1, :])
            return torch.cat([own, rival], dim=-2)

        trio = Points(with_rival(pair.embedded, rivals.embedded), pair.mean, with_rival(pair.white, rivals.white))
        # Rows and columns: the target at the design, the run itself, and the rival.
        tt, ts, tr, _, ss, sr, _, _, rr = process.covariance(trio, trio).flatten(-2).unbind(-1)
        variance = (tt + rr - 2 * tr).clamp_min(MIN_VARIANCE)
        observed = ss.clamp_min(0) + self._noise[source]
        share = ((ts - sr).square() / (variance * observed)).clamp(1e-30, 1)
        leader, incumbent = rivals.mean.unbind(dim=-1)
        bar = leader - on_target * K["sure"] * (leader - incumbent)
        sd = (variance * share ** torch.where(on_target, 1.0, K["inside"])).clamp_min(MIN_VARIANCE).sqrt() * self._calm * torch.where(on_target, K["tcalm"], 1.0)
        return _log_ei_helper((pair.mean[..., 0] - bar) / sd) + sd.log() + K["cpow"] * ~on_target * share.log(), share

    def _prepare(self) -> None:
        X, self._noise = self.model.train_inputs[0], self.model.likelihood.noise
        on_target = self._source_of(X) == self.model.target_source
        self._calm = (1 + 15 / max(int(on_target.sum()), 3)) ** (-K["shrink"] / 2) * K["calm"]
        rows = X[on_target] if on_target.any() else self._at_target(X[-400:])
        mean, _ = self.model.conditional().marginals(self.model.transform_inputs(rows))
        feasible = self._likely_feasible(rows) & on_target.any()
        # With no feasible target run, any feasible design improves on the worst one.
        best = mean.where(feasible, -math.inf).argmax() if feasible.any() else mean.argmin()
        incumbent = self.model.transform_inputs(rows[best, None])
        state = _State.of(self.model.conditional(), incumbent.repeat(2, 1))
        self._rows = self._challenged(state, self.promising(8), completed=False)

    def _restart(self) -> None:
        self._state = _State.of(self.model.conditional(), self._rows)

    def _expect(self, X: Tensor) -> None:
        self._state = self._after(X, self._state)

    def _after(self, X: Tensor, state: _State) -> _State:
        """What is known if the runs `X` come out as expected."""
        return _State.of(self._given(state.process, X)[0], self._challenged(state, X, completed=True))

    def _challenged(self, state: _State, X: Tensor, *, completed: bool) -> Tensor:
        """The leader and the incumbent, once the designs of `X` compete too."""
        rows = self.model.transform_inputs(self._at_target(X))
        mean = state.process.at(rows).mean.where(self._likely_feasible(X), -math.inf)
        measured = (self._source_of(X) == self.model.target_source) & completed
        best, index = torch.stack([mean, mean.where(measured, -math.inf)], dim=-2).max(dim=-1)
        challengers = rows.take_along_dim(index.unsqueeze(-1), dim=-2)
        return challengers.where((best > state.rivals.mean).unsqueeze(-1), state.rows)
