"""Draws hypotheses in proportion to p(target's results | cheap results)."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.beliefs.fitting import FLOOR, Data
from mfbo_uq.beliefs.process import Process
from mfbo_uq.beliefs.relations import Prior, Relations, shared_parts
from mfbo_uq.beliefs.space import Pair
from mfbo_uq.beliefs.terms import Kernel
from mfbo_uq.beliefs.warps import Warps, warps_for

_TELLING_ROWS = 3  # Fewer target results than this cannot show a source's sign or units.
# Until then, and in a search, a source most likely rises with the target and has its units.
_RISING, _SAME_UNITS = 0.85, 0.6
_DRAWS, _MOVES = 16, 2  # For each member: draws from the prior, and Metropolis steps.
_ROWS = 80  # The most target results that hypotheses are weighed on.
_VAGUE = 0.3  # The weight, in rows, of the guess at the target's scale.


class Evidence:
    """The log density of the target's results under each hypothesis and each warp."""

    def __init__(self, kernel: Kernel, cheap: Sequence[Process], data: Data) -> None:
        self.kernel, self.data, y = kernel, data, data.y
        self.points = [process.at(data.rows) for process in cheap]
        doubts = [process.covariance(p, p) for process, p in zip(cheap, self.points, strict=True)]
        self._pair = Pair(kernel.space, data.rows, data.rows)
        self._parts = shared_parts(doubts, self.points, self.points)
        guess = math.exp(-cheap[0].warp.log_slope(y[:1])[0]) if cheap else None
        own, log_prior = warps_for(y, bend=data.bends, spread=guess)
        borrowed = self._borrowed(cheap) if data.bends else []
        self._log_prior = torch.cat([log_prior, y.new_full((len(borrowed),), math.log(0.5))])
        self._log_prior -= self._log_prior.logsumexp(dim=0)
        self.warps = own.join(*borrowed, *(process.warp for process in cheap))
        slopes = self.warps.log_slope(y)
        self._t, self._log_slope = self.warps.forward(y).T, slopes.sum(dim=1)
        self._stated = None if data.noise is None else (data.noise * slopes.mean(dim=1).exp()) ** 2

    def _borrowed(self, cheap: Sequence[Process]) -> list[Warps]:
        """A source's own bend, for a target that is a line in that source's results."""
        y, found = self.data.y, []
        for process, points in zip(cheap, self.points, strict=True):
            if process.warp.power < 1 and len(y) >= 3:
                x = process.warp.inverse(points.mean)[0]
                spread = (y.std() / x.std()).nan_to_num(1.0, 1.0).clamp_min(1e-100)
                slope = spread * (((x - x.mean()) @ (y - y.mean()) >= 0) * 2 - 1)
                anchor = y.mean() + slope * (process.warp.anchor - x.mean())
                moved = process.warp._replace(anchor=anchor, scale=slope * process.warp.scale)
                found.append(moved.standardised(y))
        return found

    def with_stated_noise(self, relations: Relations) -> Relations:
        if self._stated is None:
            return relations
        same = relations.same_units @ self._stated[len(self._log_prior) :, None]
        free = (relations.same_units.sum(dim=1, keepdim=True) == 0) * self._stated[0]
        return relations._replace(
            noise=same + free * relations.scale**2 + FLOOR * (1 + relations.own)
        )

    def __call__(self, relations: Relations) -> tuple[Tensor, Tensor, Tensor]:
        """`count x warps`: the log density, the best scale of the results, and its log's sd."""
        n, free = len(self._t), len(self._log_prior)
        K = relations.covariance(self.kernel, self._pair, self._parts)
        K.diagonal(dim1=1, dim2=2).add_(relations.noise)
        factor, failed = torch.linalg.cholesky_ex(K)
        mean = K.new_zeros(len(K), n).add_(relations.mean(self.points))
        sides = torch.cat([self._t.expand(len(K), -1, -1), mean[..., None]], dim=2)
        white = torch.linalg.solve_triangular(factor, sides, upper=False)
        A, B = white.square().sum(dim=1), (white[..., -1:].mT @ white[..., :-1])[:, 0]
        A, C = A[:, :-1], A[:, -1:]
        # The misfit is a parabola in the scale, so its best value has a closed form.
        rows, firm = n - 1 + _VAGUE, A + _VAGUE
        scale = (B + (B * B + 4 * rows * firm).sqrt()) / (2 * firm)
        doubt = (firm * scale * scale + rows).rsqrt()
        if self.data.noise:
            scale, doubt = relations.scale.expand_as(A).clone(), torch.zeros_like(A)
        scale[:, free:], doubt[:, free:] = 1, 0
        log_prior = self._log_prior + (0 if self.data.noise else (doubt[:, :free] / 4).log())
        is_free = 1 - relations.same_units.sum(dim=1, keepdim=True)
        log_prior = torch.cat([log_prior + is_free.log(), relations.same_units.log()], dim=1)
        density = n * scale.log() - (A * scale * scale - 2 * B * scale + C) / 2 + self._log_slope
        density += log_prior - factor.diagonal(dim1=1, dim2=2).log().sum(dim=1, keepdim=True)
        return (
            density.where(failed[:, None] == 0, -1e100).nan_to_num(-1e100, neginf=-1e200),
            scale,
            doubt,
        )


def weigh(
    kernel: Kernel,
    cheap: Sequence[Process],
    own: Process | None,
    data: Data,
    members: int,
    trusting: bool,
) -> tuple[Relations, Warps]:
    """Equally likely hypotheses, each with its units. Unless `trusting`, no sign is preferred."""
    rng, n = np.random.default_rng(len(data.y)), len(data.y)
    if not n:
        prior = Prior(kernel, cheap, None, 1.0, np.ones(len(cheap)), 1.0)
        relations = prior(rng.standard_normal((members, prior.size)), data.y)
        warps = cheap[0].warp.join(*(process.warp for process in cheap[1:]))
        return relations, warps.take(relations.same_units.argmax(dim=1))
    if n > _ROWS:
        data = data.take(torch.tensor(rng.permutation(n)[:_ROWS], device=data.y.device))
    evidence = Evidence(kernel, cheap, data)
    if n < _TELLING_ROWS or trusting:
        prior = Prior(kernel, cheap, own, _RISING, np.ones(len(cheap)), _SAME_UNITS)
    else:
        # Each sign is as likely. Naming them after the data makes the draws the same either way.
        centred = data.y - data.y.mean()
        sign = np.array([1 if points.mean @ centred >= 0 else -1 for points in evidence.points])
        prior = Prior(kernel, cheap, own, 0.5, sign, 0)

    def judged(normal: np.ndarray) -> tuple[np.ndarray, Relations, tuple[Tensor, ...]]:
        relations = evidence.with_stated_noise(prior(normal, data.y))
        found = evidence(relations)
        return found[0].logsumexp(dim=1).cpu().numpy(), relations, found

    # Importance sampling, and then Metropolis steps that keep the prior.
    count = int(members * min(_DRAWS, 2 + (100 / len(data.y)) ** 2))  # Fewer, where each is dear.
    normal = rng.standard_normal((count, prior.size))
    weights = judged(normal)[0]
    chosen = _resampled(weights, members)
    normal, weights = normal[chosen], weights[chosen]
    for _ in range(_MOVES):
        step = np.where(rng.random(normal.shape) < 0.4, 0.5, 0.0)
        moved = normal * np.sqrt(1 - step**2) + step * rng.standard_normal(normal.shape)
        found = judged(moved)[0]
        accept = np.log(rng.random(members)) < found - weights
        normal[accept], weights[accept] = moved[accept], found[accept]
    _, relations, (density, scale, doubt) = judged(rng.permutation(normal))
    luck = density.new_tensor(rng.random((members, 1)))
    warp = (density.softmax(dim=1).cumsum(dim=1) < luck).sum(dim=1, keepdim=True)
    spread = doubt.gather(1, warp) * doubt.new_tensor(rng.standard_normal((members, 1)))
    warps = evidence.warps.take(warp[:, 0])
    scale = scale.gather(1, warp) * spread.exp()
    return relations, warps._replace(spread=warps.spread / scale)


def _resampled(log_weights: np.ndarray, count: int) -> np.ndarray:
    shares = np.exp(log_weights - log_weights.max()).cumsum()
    return shares.searchsorted((np.arange(count) + 0.5) / count * shares[-1])
