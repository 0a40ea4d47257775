"""The posterior mode of one source's hyperparameters, given at most one parent."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.models.multi_source.censoring import stand_ins
from mfbo_uq.models.multi_source.likelihood import Likelihood
from mfbo_uq.models.multi_source.members import Hyperprior, Members, Relations
from mfbo_uq.models.multi_source.outliers import student_density
from mfbo_uq.models.multi_source.process import Process, SourcePrior
from mfbo_uq.models.multi_source.results import Results
from mfbo_uq.models.optimizers import bfgs

_TAIL_ROUNDS = 4
_NOISY_START = 1.9  # In sds of the noise's prior.


class Mode:
    """θ is standard normal under the prior.

    A source has its parent's units, rises with it in units of its own, or falls as it rises. That
    *relation* is 0, 1 or 2, and `odds` holds the prior chance of each.

    Attributes:
        prior: With the tails of a screen's candidates.
        results: With a Gaussian stand-in for each bound.
    """

    def __init__(
        self, prior: SourcePrior, hyperprior: Hyperprior, results: Results, odds: Tensor, bend: bool
    ) -> None:
        self.prior, self.hyperprior, self.results, self._told = prior, hyperprior, results, results
        self._log_odds, self._bend = odds.clamp_min(1e-300).log(), bend
        self.theta, self.relation = torch.zeros_like(hyperprior.means), odds.argmax()
        self._has_tails = prior.space.roles.is_screen and bool(prior.parents)

    @property
    def state(self) -> list[float]:
        return [*self.theta.tolist(), float(self.relation)]

    def members(self, theta: Tensor, relation: Tensor) -> Members:
        relations = None
        if self.prior.parents:
            sign = (1 - 2 * (relation == 2)).to(theta)[:, None, None]
            relations = Relations(sign, torch.ones_like(sign), (relation > 0).long())
        return Members(self.hyperprior(theta), relations)

    @property
    def member(self) -> Members:
        return self.members(self.theta[None], self.relation[None])

    def log_posterior(self, theta: Tensor, relation: Tensor) -> Tensor:
        density = self.likelihood(self.members(theta, relation)) + self._log_odds[relation]
        return density - (theta * theta).sum(dim=1) / 2

    def _loss(self, relation: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            theta = theta.detach().requires_grad_()
            loss = -self.log_posterior(theta, relation)
            (slope,) = torch.autograd.grad(loss.sum(), theta)
        return loss.detach(), slope

    def _fresh_starts(self) -> Tensor:
        """The prior's centre, and other accounts of the results: noise, a knob, one descriptor."""
        inputs, hyperprior = self.prior.space.inputs, self.hyperprior
        starts = self.theta.new_zeros(2, len(self.theta))
        starts[1, hyperprior.index("noise")] = _NOISY_START
        if hyperprior.fades:  # A low setting may tell nothing of the target.
            starts = torch.cat([starts, torch.zeros_like(starts[:1])])
            starts[-1, [hyperprior.index("knob_bias"), hyperprior.index("knob_fading")]] = 1.4
        if not (described := [i for i, each in enumerate(inputs) if each.is_descriptor]):
            return starts
        alone = self.theta.new_zeros(len(described), len(self.theta))
        for theta, i in zip(alone, described, strict=True):
            level = [j for j, e in enumerate(inputs[:i]) if e.column == inputs[i].column][:1]
            theta[[j for j in level if not inputs[j].is_descriptor]] = -_NOISY_START
            theta[i] = (
                math.log(constants.DISTANCE.median / inputs[i].prior.median) / inputs[i].prior.sd
            )
        found = [
            self.log_posterior(part, self.relation.expand(len(part))) for part in alone.split(16)
        ]
        return torch.cat([starts, alone[torch.cat(found).argmax(), None]])

    def fit(self, start: Sequence[float], steps: int) -> "Mode":
        """Descend from `start`, which is an earlier `state`, and from fresh starts."""
        if is_warm := len(start) == len(self.theta) + 1:
            self.theta = self.theta.new_tensor(start[:-1])
            self.relation = self.relation.new_tensor(round(start[-1]))
        if steps and self._has_tails:
            self.relation = max(torch.arange(3).to(self.relation), key=self._with_own_tails)
        self._refine()
        for again in range(1 + (self._has_tails or bool(self._told.side.any())) if steps else 0):
            starts = [self.theta[None]] * (is_warm or again) + [self._fresh_starts()] * (not again)
            self._descend(torch.cat(starts), steps)
            self._refine(again=True)
        return self

    def _with_own_tails(self, relation: Tensor) -> float:
        """Its log posterior. Tails that were fitted under a wrong relation would excuse it."""
        self.relation = relation
        self._refine()
        assert self.prior.tails is not None
        variance = self.prior.tails[self.results.rows.identity.unique()].square()
        cost = constants.FREEDOM / 2 * (variance.log() + 1 / variance).sum()
        return float(self.log_posterior(self.theta[None], relation[None]) - cost)

    def _descend(self, starts: Tensor, steps: int) -> None:
        relation = self.relation.expand(len(starts))
        if self.prior.parents:
            each = torch.arange(3, device=starts.device).repeat(len(starts))
            found = self.log_posterior(starts.repeat_interleave(3, dim=0), each)
            relation = found.view(-1, 3).argmax(dim=1)
        first = 1 / (1 + len(self.results.y) / len(self.prior.space.inputs) / 2)
        ends, losses = bfgs(partial(self._loss, relation), starts, steps, first=first)
        best = losses.argmin()
        self.theta, self.relation = ends[best].round(decimals=4), relation[best]

    def _refine(self, again: bool = False) -> None:
        """Set what depends on θ alone, so that a saved θ gives the same fit."""
        is_censored = bool(self._told.side.any())
        if again and not (is_censored or self._has_tails):
            return
        self.prior, self.results = replace(self.prior, tails=None), self._told
        self.likelihood = Likelihood(self.prior, self.results, bend=self._bend)
        if is_censored:
            self.results = stand_ins(self._process())
            self.likelihood = Likelihood(self.prior, self.results, bend=self._bend)
        for _ in range(_TAIL_ROUNDS * self._has_tails):
            self.prior = replace(self.prior, tails=_tails(self._process()))
            self.likelihood = Likelihood(self.prior, self.results, bend=self._bend)

    def _process(self) -> Process:
        member = self.member
        return Process(self.prior, member, self.likelihood.warps_of(member), self.results)

    @cached_property
    def process(self) -> Process:
        return self._process()

    @cached_property
    def evidence(self) -> float:
        """The log density of the results, in their own units."""
        found = self.log_posterior(self.theta[None], self.relation[None]) + self.likelihood.log_unit
        return float(found) - len(self.results.y) / 2 * math.log(2 * math.pi)

    def held_out_density(self) -> Tensor:
        """The log density of each result, given the others."""
        (error, variance), n = self.process.leave_one_out(), len(self.results.y)
        # The scale is judged without the row too, or an outlier would hide behind its own.
        size = ((n + 1 - error * error / variance) / n).clamp_min(1 / n)
        density = student_density(error, size * variance)
        return (density + self.process.warps.log_slope(self.results.y))[0]

    def noise_factors(self, chances: Tensor) -> Tensor:
        """Quantiles of the learned noise variance over its mode, with the rest of θ held."""
        shifts = torch.linspace(-3, 3, 41, dtype=chances.dtype, device=chances.device).sinh()
        theta, column = self.theta.repeat(len(shifts), 1), self.hyperprior.index("noise")
        theta[:, column] += shifts / self.hyperprior.sds[column]
        found = [
            self.log_posterior(part, self.relation.expand(len(part))) for part in theta.split(8)
        ]
        mass = (shifts.square().log1p() / 2 + torch.cat(found)).softmax(dim=0)
        place = torch.searchsorted(mass.cumsum(dim=0), chances).clamp_max(len(shifts) - 1)
        return shifts[place].exp()


def _tails(process: Process) -> Tensor:
    """One EM step for Student deviations, which are Gaussians with a variance each."""
    values, identity = process.members.values, process.results.rows.identity
    amplitude = process.embed(process.results.rows)[0].amplitude
    assert amplitude is not None
    tails = amplitude.new_ones(int(identity.max()) + 2)
    usual = (
        tails.index_put((identity,), amplitude[0].square())
        * (values.candidate / (1 + values.candidate))[0]
    )
    tails = tails if process.prior.tails is None else process.prior.tails
    error, variance = (part[0] for part in process.leave_one_out())
    pull, precision = (
        torch.zeros_like(tails).index_put_((identity,), part, accumulate=True)
        for part in (error / variance, 1 / variance)
    )
    prior, freedom = usual * tails * tails, constants.FREEDOM
    square = (prior * pull).square() + (prior - prior * prior * precision).clamp_min(0)
    found = ((freedom + square / usual) / (freedom + 1)).sqrt()
    is_told = (precision > 0).index_fill(0, identity.new_tensor(-1), False)
    return found.where(is_told, math.sqrt(freedom / (freedom - 2)))
