"""The density of a source's results under each member, with its warp and its scale summed out."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.kernels.space import Rows
from mfbo_uq.models.multi_source.members import Members
from mfbo_uq.models.multi_source.process import SourcePrior
from mfbo_uq.models.multi_source.results import Results, shuffled
from mfbo_uq.models.warps import LogWarps, rounded, warps_for

_NONE = -1e100  # The log density under a member that cannot be factorised.
_SCALE_ROWS = 0.3  # The weight, in results, of the prior on the scale.


class ByWarp(NamedTuple):
    """`members x warps` each."""

    log_density: Tensor
    scale: Tensor  # The likeliest factor from the warp's units to the member's.
    scale_sd: Tensor  # Of its logarithm.


class Likelihood:
    """Many rows are split into blocks that count as independent (a composite likelihood).

    So every row counts once, and the time grows linearly. Predictions use the whole covariance.
    """

    def __init__(self, prior: SourcePrior, results: Results, *, bend: bool) -> None:
        self.prior, self.results, y, n = prior, results, results.y, len(results.y)
        blocks = math.ceil(n / constants.BLOCK_ROWS)
        index, self._real = torch.arange(n, device=y.device)[None], None
        if blocks > 1:  # The last block is filled with rows that are then masked.
            places = torch.arange(-(-n // blocks) * blocks, device=y.device)
            order = shuffled(n, y)
            if prior.space.roles.has_curves:  # A curve tells most if it stays in one block.
                order = results.rows.identity.argsort(stable=True)
            index = order[places % n].view(blocks, -1)
            self._real = (places < n).view(blocks, 1, -1).to(y)
        self.entries, self._freedom = index.numel() * index.shape[1], n - blocks + _SCALE_ROWS
        self.sites = prior.sites(Rows(*(part[index] for part in results.rows)))
        self._shared, self._fixed = prior.shared(self.sites, self.sites), results.fixes_scale

        theirs = [parent.warp for parent in prior.parents]
        guess = math.exp(-theirs[0].log_slope(y[:1])) if theirs else None
        own, self._log_prior = warps_for(y, bend=bend and not self._fixed, spread=guess)
        self.warps, self._own = own.join(*theirs), len(self._log_prior)
        slopes = self.warps.log_slope(y)
        self.log_unit = slopes[0].sum()  # Left out, so that the density is the same in any units.
        self._log_slope = rounded(slopes.sum(dim=1) - self.log_unit)
        self._t = rounded(self.warps.forward(y)).T[index].unsqueeze(1)
        if self._real is not None:
            self._t = self._t * self._real[..., None]
        # By a member's units: each parent's, and then the source's own.
        known = results.known * (2 * torch.cat([slopes[self._own :], slopes[:1]])).exp()
        self._known, self._learned = (
            known[:, index].transpose(0, 1),
            results.learned[index, None].mT,
        )

    def __call__(self, members: Members) -> Tensor:
        return self.by_warp(members).log_density.logsumexp(dim=1)

    def _whitened(self, members: Members, units: Tensor) -> tuple[Tensor, Tensor]:
        """`blocks x M x n x (warps + 1)`: the results and the mean. And the log normalisers."""
        terms, mean = self.prior.terms(members, self.sites)
        K = self.prior.covariance(members, terms, terms, self._shared)
        noise = self.prior.learned_noise(members, self.sites.rows) * self._learned
        noise = noise + constants.NOISE_FLOOR * K.diagonal(dim1=-2, dim2=-1).detach()
        if self._fixed:
            scale = members.values.scale.where(units[:, None] == len(self.prior.parents), 1.0)
            noise = noise + self._known[:, units] * scale.square()
        if self._real is not None:
            K = K * (self._real.unsqueeze(-1) * self._real.unsqueeze(-2))
            noise, mean = noise.where(self._real > 0, 1.0), mean * self._real
        factor, failed = torch.linalg.cholesky_ex(K + torch.diag_embed(noise))
        sides = torch.cat([self._t.expand(-1, K.shape[1], -1, -1), mean[..., None]], dim=-1)
        log_volume = factor.diagonal(dim1=-2, dim2=-1).log().sum(dim=(0, 2))
        white = torch.linalg.solve_triangular(factor, sides, upper=False)
        return white, log_volume.masked_fill(failed.any(dim=0), -_NONE)

    def by_warp(self, members: Members) -> ByWarp:
        own, parents, relations = self._own, len(self.prior.parents), members.relations
        units = torch.zeros_like(members.values.noise[:, 0], dtype=torch.long)
        units = units if relations is None else relations.units
        white, log_volume = self._whitened(members, units)
        t, mean = white[..., :own], white[..., -1:]
        if self._fixed:
            scale, sd = members.values.scale, torch.zeros_like(members.values.noise)
            log_prior = (self._freedom - _SCALE_ROWS) * scale.log()
        else:  # The misfit is a parabola in the scale, so Laplace's method has a closed form.
            with torch.no_grad():
                A, B = t.square().sum(dim=(0, 2)) + _SCALE_ROWS, (t * mean).sum(dim=(0, 2))
                scale = (B + (B * B).add(A, alpha=4 * self._freedom).sqrt()) / (2 * A)
                sd = (A * scale * scale + self._freedom).rsqrt()
                log_prior = self._freedom * scale.log() - _SCALE_ROWS / 2 * scale * scale
                log_prior += (0.6 * sd).log()
        log_prior = log_prior + self._log_prior
        if parents:  # In a parent's units, a member has that parent's warp and no scale.
            theirs = units[:, None] == torch.arange(parents, device=units.device)
            log_prior = log_prior.where(units[:, None] == parents, _NONE)
            log_prior = torch.cat([log_prior, (~theirs).to(t) * _NONE], dim=1)
            pad = torch.nn.functional.pad
            scale, sd = pad(scale, (0, parents), value=1.0), pad(sd, (0, parents))
        misfit = (white[..., :-1] * scale.unsqueeze(-2) - mean).square().sum(dim=(0, 2))
        density = log_prior + self._log_slope - misfit / 2 - log_volume[:, None]
        return ByWarp(density.nan_to_num(_NONE, _NONE, _NONE), scale, sd)

    def warps_of(self, members: Members, draws: Tensor | None = None) -> LogWarps:
        """Each member's likeliest warp and scale or, with `M x 2` standard normals, a draw."""
        density, scale, sd = self.by_warp(members)
        chosen = density.argmax(dim=1, keepdim=True)
        if draws is not None:
            below = density.softmax(dim=1).cumsum(dim=1) < torch.special.ndtr(draws[:, :1])
            chosen = below.sum(dim=1, keepdim=True).clamp_max(density.shape[1] - 1)
            scale = scale * (sd * draws[:, 1:]).exp()
        return self.warps.take(chosen[:, 0]).rescaled(0.0, 1 / scale.gather(1, chosen))
