"""Fits one source by itself: its kernel, its noise, its warp and its wild values."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from mfbo_uq.beliefs import wild
from mfbo_uq.beliefs.process import Process
from mfbo_uq.beliefs.space import Pair, Rows, Space
from mfbo_uq.beliefs.terms import Kernel
from mfbo_uq.beliefs.warps import Warps, warps_for

FLOOR = 1e-8  # The least noise variance, as a share of the signal's; it keeps repeats factorisable.
PRIOR_FREEDOM = 2.0  # The weight, in results, of the prior on a source's overall size.
_FIT_ROWS = 300  # The most rows that the hyperparameters are fitted to.
_COLD, _WARM = 40, 6  # Evaluations of the loss.


def noise_prior(space: Space) -> tuple[float, float]:
    """The mean and sd of the log noise. In a pool, scatter more likely belongs to the candidate."""
    return -11.0 if space.is_pool else -7.0, 3.0


class Data(NamedTuple):
    """One source's results. `noise` is a stated sd, and `better` the sign of a good result."""

    rows: Rows
    y: Tensor
    noise: float | None = None
    better: int = 0
    plain: bool = False  # Neither warp it, nor look for wild values.

    @property
    def bends(self) -> bool:
        return not (self.noise or self.plain)

    def take(self, index: Tensor) -> "Data":
        return self._replace(rows=self.rows.take(index), y=self.y[index])


class Fit:
    """The loss of θ, which ends with the log noise, with the warp and the overall size summed out.

    A stated noise is Gaussian in the user's units, so it fixes both.
    """

    def __init__(self, kernel: Kernel, data: Data) -> None:
        self.kernel, self.data = kernel, data
        self._pair, y = Pair(kernel.space, data.rows, data.rows), data.y
        self.warps, self.log_prior = warps_for(y, bend=data.bends)
        self._t = self.warps.forward(y).T
        self._freedom = 1e6 if data.noise else PRIOR_FREEDOM
        half = (self._freedom + len(y)) / 2
        constant = math.lgamma(half) - math.lgamma(self._freedom / 2)
        constant -= len(y) / 2 * math.log(math.pi * self._freedom)
        self._base = self.log_prior + self.warps.log_slope(y).sum(dim=1) + constant
        self._shift, self._stated = float(self._base[0]), None
        self._base -= self._shift  # So that the search is the same in any units.
        if data.noise is not None:
            self._stated = (data.noise * math.exp(self.warps.log_slope(y[:1])[0])) ** 2
        self.centre, self.width = np.c_[
            [kernel.prior_mean, kernel.prior_sd], noise_prior(kernel.space)
        ]
        self.evidence, self.theta = -math.inf, self.centre

    def _noise(self, theta: np.ndarray) -> float:
        return float(FLOOR + (np.exp(theta[-1]) if self._stated is None else self._stated))

    def loss(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        K, backward = self.kernel(self._pair, self._t.new_tensor(np.exp(theta[:-1])))
        K.diagonal().add_(self._noise(theta))
        factor, failed = torch.linalg.cholesky_ex(K)
        if failed:  # A large finite value makes the line search back off.
            return 1e6, np.zeros_like(theta)
        P = torch.cholesky_inverse(factor)
        alpha = P @ self._t
        misfit = (alpha * self._t).sum(dim=0).clamp_min(0) + self._freedom
        count = self._freedom + len(K)
        each = self._base - count / 2 * (misfit / self._freedom).log()
        total = each.logsumexp(dim=0)
        G = P.addmm(alpha * ((each - total).exp() * count / misfit), alpha.T, beta=0.5, alpha=-0.5)
        value = factor.diagonal().log().sum() - total
        found = torch.cat([backward(G), G.trace()[None], value[None]]).cpu().numpy()
        found[-2] *= np.exp(theta[-1]) * (self._stated is None)
        z = (theta - self.centre) / self.width
        loss = found[-1] + z @ z / 2
        if self._shift - loss > self.evidence:
            self.evidence, self.theta = self._shift - loss, theta.copy()
            self._state = (each, misfit / count, alpha, P)
        return loss, found[:-1] + z / self.width

    def descend(self, start: np.ndarray, evaluations: int) -> "Fit":
        if not evaluations:
            self.loss(start)
            return self
        ends = np.c_[self.centre - 5 * self.width, self.centre + 4 * self.width]
        options = {"maxfun": evaluations, "maxls": 5, "ftol": 1e-4, "gtol": 0.05}
        minimize(self.loss, start, jac=True, method="L-BFGS-B", bounds=ends, options=options)
        return self

    def _chosen(self) -> tuple[int, Warps, float]:
        index = int(self._state[0].argmax())
        return index, self.warps.take(slice(index, index + 1)), float(self._state[1][index])

    def held_out_density(self) -> Tensor:
        (index, warp, size), (_, _, alpha, P) = self._chosen(), self._state
        error, n = alpha[:, index] / P.diagonal(), len(P)
        # The size is judged without the row too, or a wild value would hide behind its own.
        without = (size * (self._freedom + n) - error * alpha[:, index]) / (self._freedom + n - 1)
        density = wild.student_density(error, without.clamp_min(1e-12) / P.diagonal())
        return density + warp.log_slope(self.data.y)[0]

    def process(self, data: Data) -> Process:
        _, warp, size = self._chosen()
        noise = size * self._noise(self.theta)
        return Process(self.kernel, self.theta[:-1], size, noise, warp, data.rows, data.y)


@dataclass(frozen=True, eq=False)
class Fitted:
    """`state` holds the θ of each fit that was tried, to start the next ones from."""

    process: Process
    data: Data  # Without the wild values.
    wild: Tensor
    state: dict[str, list[float]]


@torch.inference_mode()
def fit_source(
    kernel: Kernel,
    data: Data,
    state: dict[str, list[float]],
    *,
    same: bool = False,
    fresh: bool = True,
) -> Fitted:
    """Fit from an earlier `state`, and from the prior if `fresh`. The `same` data need no steps."""
    order = _fit_first(data)
    some, found = data.take(order[:_FIT_ROWS].sort().values), dict[str, list[float]]()

    def fit(left_out: Tensor) -> Fit:
        key, trial = f"theta{len(found)}", Fit(kernel, some.take(~left_out))
        last = np.array(state.get(key, ()))
        if last.shape == trial.centre.shape:
            trial.descend(last, 0 if same else _WARM)
        if not math.isfinite(trial.evidence) or (fresh and not same):
            trial.descend(trial.centre, _COLD)
        found[key] = trial.theta.tolist()
        return trial

    is_wild = torch.zeros_like(data.y, dtype=torch.bool)
    if data.plain:
        return Fitted(fit(is_wild[: len(some.y)]).process(data), data, is_wild, found)
    places = None if data.noise == 0 or kernel.space.is_pool else some.rows.features
    best, is_wild[order[:_FIT_ROWS].sort().values] = wild.explain(places, some.y, data.better, fit)
    if len(rest := order[_FIT_ROWS:]) and not kernel.space.is_pool:
        process, y = best.process(best.data), data.y[rest]
        at = process.at(data.rows.take(rest))
        error = process.warp.forward(y)[0] - at.mean
        density = wild.student_density(error, at.variance + process.noise)
        density += process.warp.log_slope(y)[0]
        odd = density < wild.accident_density(data.y)[rest]
        is_wild[rest] = odd & wild.beyond_gap(data.y)[rest]
    tame = data.take(~is_wild)
    return Fitted(best.process(tame), tame, is_wild, found)


def _fit_first(data: Data) -> Tensor:
    """The rows in the order in which a fit takes them: the extremes, and then some at random."""
    n = len(data.y)
    order = torch.tensor(np.random.default_rng(0).permutation(n), device=data.y.device)
    rank = data.y.argsort(stable=True).argsort()[order]
    return order[((rank >= 10) & (rank < n - 10)).to(torch.int8).argsort(stable=True)]
