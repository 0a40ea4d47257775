"""The posterior mode of one source's hyperparameters, given the sources that are better known."""

import logging
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.kernels.source import SourceKernel, log_moments
from mfbo_uq.kernels.space import Pair
from mfbo_uq.models.conditional import safe_inverse
from mfbo_uq.models.multi_source.censoring import stand_ins
from mfbo_uq.models.multi_source.data import Results
from mfbo_uq.models.multi_source.outliers import student_density
from mfbo_uq.models.optimizers import bfgs
from mfbo_uq.models.warps import Warps, rounded, warps_for

logger = logging.getLogger(__name__)


class Parents(NamedTuple):
    """The better-known sources at `n` rows. `warps` holds those whose units may be shared.

    If the rows were promoted from a library's tail, `tail` has the side of each parent's.
    """

    mean: Tensor  # parents x n
    covariance: Tensor  # parents x n x n
    warps: Sequence[Warps] = ()
    tail: Tensor | None = None

    def take(self, index: Tensor) -> "Parents":
        return Parents(self.mean[:, index], self.covariance[:, index][:, :, index], *self[2:])


class Fit(NamedTuple):
    """In the units of `warp`, a source is `offset` + `slopes` · parents + a process + noise."""

    values: Tensor  # Of the process's kernel, which `size` multiplies.
    size: Tensor
    noise: Tensor  # The learned variance.
    warp: Warps
    slopes: Tensor
    offset: Tensor


class Mode:
    """θ holds the kernel's, the log noise, and the log of each parent's squared slope.

    The warp, the overall size and the slopes are integrated out, each in closed form.
    """

    def __init__(self, kernel: SourceKernel, results: Results, parents: Parents) -> None:
        self.kernel, self.results, self.parents, y = kernel, results, parents, results.y
        self._pair, fixed = Pair(kernel.space, results.rows, results.rows), results.fixes_scale
        follows = bool(parents.warps) and not (fixed or results.side.any()) and len(y) > 2
        self._is_promoted = is_promoted = follows and parents.tail is not None
        bend = results.bends and not (fixed or results.plain or is_promoted)
        self.warps, log_prior = warps_for(y, bend=bend)
        self._known = results.known * (2 * self.warps.log_slope(y)[0]).exp()
        self._extra, own = torch.zeros_like(y), len(log_prior)
        # For each warp, the slopes that the prior expects.
        self._usual = y.new_zeros(own, len(parents.mean))
        if is_promoted and parents.tail is not None:
            spread = constants.PROMOTED_DISCREPANCY.median + parents.mean[-1].var()
            self._usual[:, -1] = parents.tail[-1] * spread.rsqrt()
        if follows:  # Or it is a parent plus a discrepancy, in that parent's units.
            self.warps = self.warps.join(*parents.warps)
            self._usual = torch.cat([self._usual, torch.eye(len(parents.mean)).to(y)])
        rest = self.warps.forward(y) - self._usual @ parents.mean
        spreads, offsets = torch.std_mean(rest, dim=1, correction=0, keepdim=True)
        has_slope = self._usual.any(dim=1, keepdim=True)
        self._offsets, self._spreads = (
            offsets * has_slope,
            spreads.clamp_min(1e-3).where(has_slope, 1.0),
        )
        t, slopes = (
            (rest - self._offsets) / self._spreads,
            self.warps.log_slope(y) - self._spreads.log(),
        )
        # An offset of many sds is as good as other units.
        odds = -math.log(max(len(parents.mean), 1)) - offsets[own:, 0].square() / 2
        log_prior = torch.cat([log_prior, odds])
        self._told = self._t = rounded(t.T)
        self._freedom = 1e6 if fixed else constants.SIZE_ROWS
        constant = math.lgamma((self._freedom + len(y)) / 2) - math.lgamma(self._freedom / 2)
        constant -= len(y) / 2 * math.log(math.pi * self._freedom)
        base = log_prior + slopes.sum(dim=1) + constant
        self._shift, self._base = base[0], rounded(base - base[0])

        self._centred = parents.mean - parents.mean.mean(dim=1, keepdim=True)
        linear = parents.covariance + self._centred[:, None] * self._centred[..., None]
        self._reach = (
            linear.diagonal(dim1=1, dim2=2).mean(dim=1).clamp_min(1e6 if is_promoted else 1e-6)
        )
        self._linear = (linear / self._reach[:, None, None]).flatten(1)
        noise = constants.POOL_NOISE if kernel.space.is_pool else constants.NOISE
        self._p = len(kernel.priors)
        priors = [*kernel.priors, noise, *[constants.PARENT] * len(linear)]
        self.centre, self._width = log_moments(priors, y)
        self.theta = self.centre

    def fresh_starts(self) -> list[Tensor]:
        """The prior's centre, and a noisy one: scatter can also be fitted as a rough surface."""
        noisy = self.centre.clone()
        noisy[self._p] = math.log(constants.NOISY_START)
        return [self.centre, noisy]

    def _covariance(self, theta: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        values = theta.exp()
        K, backward = self.kernel(self._pair, values[:, : self._p])
        if len(self._linear):
            K.view(len(K), -1).addmm_(values[:, self._p + 1 :], self._linear)
        noise = values[:, self._p, None] * self.results.learned + self._known + self._extra
        K.diagonal(dim1=1, dim2=2).add_(noise + constants.NOISE_FLOOR * (1 + K[:, :1, 0]))
        return K, backward

    def loss(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the log posterior density of `starts x p` values, and its gradient."""
        K, backward = self._covariance(theta)
        factor, failed = torch.linalg.cholesky_ex(K)
        P = safe_inverse(factor, failed)
        alpha, count = P @ self._t, self._freedom + len(self._t)
        misfit = (alpha * self._t).sum(dim=1).clamp_min(0) + self._freedom
        each = self._base - count / 2 * (misfit / self._freedom).log()
        self._last = each[0], misfit[0] / count, alpha[0], P[0]
        weights = each.softmax(dim=1) * count / misfit
        G = P.baddbmm(alpha * weights[:, None], alpha.mT, beta=0.5, alpha=-0.5)
        noise = G.diagonal(dim1=1, dim2=2) @ self.results.learned[:, None]
        others = (
            torch.cat([noise, G.flatten(1) @ self._linear.T], dim=1) * theta[:, self._p :].exp()
        )
        z = (theta - self.centre) / self._width
        loss = factor.diagonal(dim1=1, dim2=2).log().sum(dim=1) - each.logsumexp(dim=1)
        loss = (loss + (z * z).sum(dim=1) / 2).masked_fill_(failed != 0, torch.nan)
        return loss, torch.cat([backward(G), others], dim=1).addcdiv_(z, self._width)

    def descend(self, starts: Tensor, steps: int) -> "Mode":
        """Move to the best end of these starts. With no steps, that is the first start."""
        is_censored = bool(self.results.side.any())
        self.theta = starts[0]
        for _ in range(1 + is_censored if steps else 0):
            if is_censored:
                self._censor()
            first = 1 / (1 + 0.3 * len(self._t) / len(self.centre))  # About the inverse curvature.
            with torch.inference_mode():  # It saves a quarter of the time of small operations.
                starts, losses = bfgs(self.loss, starts, steps, first=first)
            self.theta = starts.index_select(0, losses.argmin()[None])[0].round(decimals=4)
        if is_censored:
            self._censor()
        self.evidence = float(self._shift - self.loss(self.theta[None])[0])
        if not math.isfinite(self.evidence) and not self.theta.equal(self.centre):
            logger.warning("A source's fit failed, so it has the prior's hyperparameters.")
            return self.descend(self.centre[None], 0)
        self._chosen = int(self._last[0].argmax())
        return self

    def _censor(self) -> None:
        self._extra = torch.zeros_like(self._extra)
        K = self._covariance(self.theta[None])[0][0]
        t, self._extra = stand_ins(K, self._told[:, 0], self.results.side)
        self._t = t[:, None]

    def gaussian_results(self) -> Results:
        """The results with a Gaussian stand-in for each bound."""
        results, warp = self.results, self.warps.take(slice(1))
        if not results.side.any():
            return results
        known = results.known + self._extra * (-2 * warp.log_slope(results.y)[0]).exp()
        y = warp.inverse(self._t.T)[0].where(results.side != 0, results.y)
        return results._replace(y=y, known=known, side=torch.zeros_like(y))

    def held_out_density(self) -> Tensor:
        """The log density of each result, given the others."""
        i, (_, sizes, alpha, P) = self._chosen, self._last
        error, n = alpha[:, i] / P.diagonal(), len(P)
        # The size is judged without the row too, or an outlier would hide behind its own.
        size = (sizes[i] * (self._freedom + n) - error * alpha[:, i]) / (self._freedom + n - 1)
        density = student_density(error, size.clamp_min(1e-12) / P.diagonal())
        density += self.warps.take(slice(i, i + 1)).log_slope(self.results.y)[0]
        return density - self._spreads[i].log()

    def noise_factors(self, chances: Tensor) -> Tensor:
        """Quantiles of the learned noise variance over its mode, with the rest of θ held."""
        shifts = torch.linspace(-3, 3, 41, dtype=chances.dtype, device=chances.device).sinh()
        theta, kept = self.theta.repeat(len(shifts), 1), self._last
        theta[:, self._p] += shifts
        losses = torch.cat([self.loss(part)[0] for part in theta.split(8)]).nan_to_num(torch.inf)
        self._last = kept
        mass = (shifts.square().log1p() / 2 - losses).softmax(dim=0)
        found = torch.searchsorted(mass.cumsum(dim=0), chances).clamp_max(len(shifts) - 1)
        return shifts[found].exp()

    def fit(self) -> Fit:
        i, (_, sizes, alpha, _), values = self._chosen, self._last, self.theta.exp()
        prior = values[self._p + 1 :] / self._reach
        slopes, size = prior * (self._centred @ alpha[:, i]), sizes[i]
        spread = self._spreads[i, 0]
        offset = self._offsets[i, 0] - spread * slopes @ self.parents.mean.mean(dim=1)
        slopes, size = self._usual[i] + spread * slopes, size * spread**2
        if self._is_promoted:  # The largest errors are what put many candidates in the tail.
            most = constants.PROMOTED_DISCREPANCY.median * slopes.square().sum()
            size = size.minimum(most / values[self.kernel.space.inputs : self._p].sum())
        noise = size * values[self._p]
        return Fit(values[: self._p], size, noise, self.warps.take(slice(i, i + 1)), slopes, offset)
