"""The density of the target's results under each member, with its warp and scale summed out."""

import math

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.kernels.space import Rows
from mfbo_uq.models.multi_source.data import Results, shuffled
from mfbo_uq.models.multi_source.links import Members
from mfbo_uq.models.multi_source.prior import MemberPrior
from mfbo_uq.models.predictive import normal_cdf
from mfbo_uq.models.warps import Warps, rounded, warps_for

_NONE = -1e100  # The log density under a member that cannot be factorised.


class Likelihood:
    """Many rows are split into blocks that count as independent (a composite likelihood).

    So every row counts once, and the time grows linearly. Predictions use the whole covariance.
    """

    def __init__(self, prior: MemberPrior, results: Results) -> None:
        self.prior, self.results, y, n = prior, results, results.y, len(results.y)
        self._blocks = math.ceil(n / constants.BLOCK_ROWS)
        index, self._real = torch.arange(n, device=y.device)[None], None
        if self._blocks > 1:  # The last block is filled with rows that are then masked.
            places = torch.arange(-(-n // self._blocks) * self._blocks, device=y.device)
            index = shuffled(n, y)[places % n].view(self._blocks, -1)
            self._real = (places < n).view(self._blocks, 1, -1).to(y)
        self.entries = index.numel() * index.shape[1]
        self._sites = prior.links.sites(Rows(*(part[index] for part in results.rows)))
        self._shared, self._fixed = (
            prior.links.shared(self._sites, self._sites),
            results.fixes_scale,
        )

        cheap, bends = prior.links.warps, not (self._fixed or results.plain)
        guess = None if cheap is None else math.exp(-cheap.log_slope(y[:1])[0])
        own, log_prior = warps_for(y, bend=bends and not prior.is_promoted, spread=guess)
        borrowed = self._borrowed(y[index].flatten()) if bends and n >= 3 else []
        log_prior = torch.cat([log_prior, y.new_full((len(borrowed),), math.log(0.5))])
        self._free = len(log_prior)
        self.warps = own.join(*borrowed, *([] if cheap is None else [cheap]))
        slopes = self.warps.log_slope(y)
        self.log_unit = slopes[0].sum()  # Left out, so that the density is the same in any units.
        self._log_slope = rounded(slopes.sum(dim=1) - self.log_unit)
        self._log_prior = log_prior.log_softmax(dim=0)
        self._t = rounded(self.warps.forward(y)).T[index].unsqueeze(1)
        if self._real is not None:
            self._t = self._t * self._real[..., None]
        # By a member's units: each cheap source's, and then the target's own.
        known = results.known * (2 * torch.cat([slopes[self._free :], slopes[:1]])).exp()
        self._known, self._learned = (
            known[:, index].transpose(0, 1),
            results.learned[index][:, None],
        )
        self._rows = n

    def _borrowed(self, y: Tensor) -> list[Warps]:
        """A source's own bend, for a target that is a line in that source's results."""
        found = []
        for s, fit in enumerate(self.prior.links.cheap.fits):
            if fit.warp.power < 1 and self._sites.cheap is not None:
                x = fit.warp.inverse(self._sites.cheap.mean[:, s].flatten())[0]
                spread = (y.std() / x.std()).nan_to_num(1.0, 1.0).clamp_min(1e-100)
                slope = spread * (((x - x.mean()) @ (y - y.mean()) >= 0) * 2 - 1)
                anchor = y.mean() + slope * (fit.warp.anchor - x.mean())
                moved = fit.warp._replace(anchor=anchor, scale=slope * fit.warp.scale)
                found.append(moved.standardised(y))
        return found

    def __call__(self, normal: Tensor) -> Tensor:
        return self._by_warp(self.prior(normal))[0].logsumexp(dim=1)

    def _by_warp(self, members: Members) -> tuple[Tensor, Tensor, Tensor]:
        """`M x warps`: the log density, the likeliest scale of the results, and its log's sd."""
        link, mean = self.prior.links.target(members, self._sites)
        K = self.prior.links.covariance(members, link, link, *self._shared)
        is_free = members.units[:, None] == len(self.prior.links.cheap.fits)
        noise = members.noise * self._learned + constants.NOISE_FLOOR * K[..., :1, 0]
        if self._fixed:
            noise = noise + self._known[:, members.units] * members.scale.square().where(
                is_free, 1.0
            )
        if self._real is not None:
            K = K * (self._real.unsqueeze(-1) * self._real.unsqueeze(-2))
            noise, mean = noise.where(self._real > 0, 1.0), mean * self._real
        K.diagonal(dim1=-2, dim2=-1).add_(noise)
        factor, failed = torch.linalg.cholesky_ex(K)
        sides = torch.cat([self._t.expand(-1, K.shape[1], -1, -1), mean[..., None]], dim=-1)
        white = torch.linalg.solve_triangular(factor, sides, upper=False)
        A, B = white.square().sum(dim=(0, 2)), (white[..., :-1] * white[..., -1:]).sum(dim=(0, 2))
        A, C, free, vague = A[:, :-1], A[:, -1:], self._free, constants.SCALE_ROWS
        # The misfit is a parabola in the scale, so Laplace's method has a closed form.
        rows, firm = self._rows - self._blocks + vague, A[:, :free] + vague
        scale = (B[:, :free] + (B[:, :free].square() + 4 * rows * firm).sqrt()) / (2 * firm)
        doubt = (firm * scale * scale + rows).rsqrt()
        own = rows * scale.log() - vague / 2 * scale * scale + (0.6 * doubt).log()
        if self._fixed:
            scale, doubt = members.scale.expand_as(scale), torch.zeros_like(doubt)
            own = (rows - vague) * scale.log()
        shared = members.units[:, None] == torch.arange(A.shape[1] - free, device=A.device)
        log_prior = torch.cat(
            [(own + self._log_prior).where(is_free, _NONE), (~shared).to(A) * _NONE], dim=1
        )
        padding = (0, A.shape[1] - free)
        scale = torch.nn.functional.pad(scale, padding, value=1.0)
        density = log_prior + self._log_slope - (scale * (A * scale - 2 * B) + C) / 2
        density -= factor.diagonal(dim1=-2, dim2=-1).log().sum(dim=(0, 2))[:, None]
        density = density.masked_fill_(failed.any(dim=0)[:, None], _NONE).nan_to_num(
            _NONE, _NONE, _NONE
        )
        return density, scale, torch.nn.functional.pad(doubt, padding)

    def draw_warps(self, members: Members) -> Warps:
        """Each member's warp, scale included, drawn by its `luck` from their posterior."""
        density, scale, doubt = self._by_warp(members)
        below = density.softmax(dim=1).cumsum(dim=1) < normal_cdf(members.luck[:, :1])
        warp = below.sum(dim=1, keepdim=True).clamp_max(density.shape[1] - 1)
        scale = scale.gather(1, warp) * (doubt.gather(1, warp) * members.luck[:, 1:]).exp()
        warps = self.warps.take(warp[:, 0])
        return warps._replace(spread=warps.spread / scale)
