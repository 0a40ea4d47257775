"""The members' joint processes over all sources."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.kernels.space import Rows
from mfbo_uq.models.conditional import Points, cholesky
from mfbo_uq.models.multi_source.cheap import CheapSource
from mfbo_uq.models.multi_source.process import Process, Sites, Terms
from mfbo_uq.models.predictive import PENDING_NOISE, Marginals, Predictive, with_columns
from mfbo_uq.models.warps import LogWarps, Warp


@dataclass
class Ensemble(Predictive):
    """The cheap sources' errors count as independent of each other.

    Attributes:
        own: The target's process.
        cheap: Its parents, by source.
        rows: Turns runs into the kernel's rows.
        outer: Puts any outcome transform and range around the warps of these sources.
    """

    own: Process
    cheap: Mapping[int, CheapSource]
    source_feature: int
    target: int
    rows: Callable[[Tensor], Rows]
    outer: Callable[[LogWarps, Tensor], Warp]

    def __post_init__(self) -> None:
        self.process, self.members = self.own.conditional, len(self.own.members.values.noise)
        self.knobs, self._numbers = (
            self.own.prior.space.roles.knobs,
            self.own.warps.shift.new_tensor([*self.cheap]),
        )

    def at(self, X: Tensor, source: int | None = None, like: Points | None = None) -> Points:
        prior, members = self.own.prior, self.own.members
        X = X if source in (None, self.target) else with_columns(X, {self.source_feature: source})
        if like is not None and not self.knobs:
            sites: Sites = like.embedded.sites
        elif source == self.target:
            sites = prior.sites(self.rows(X))
        else:
            sites = prior.sites(self.rows(X), [self.sources(X) == s for s in self.cheap])
        if source == self.target or not self.cheap:
            terms, mean = prior.terms(members, sites)
            if source != self.target:  # A source that never gives this outcome tells nothing of it.
                terms = terms.masked(self.sources(X).unsqueeze(-2) == self.target)
            return self.process.updated(terms, mean)
        sources = self.sources(X).unsqueeze(-2)
        is_own = sources.unsqueeze(-2) == self._numbers[:, None]  # batch x 1 x parents x q
        loading = is_own * (1 + members.values.inflation[..., None]).sqrt()
        terms, mean = Terms(sites, loading), (sites.means() * is_own).sum(dim=-2)
        mean = mean.expand(*loading.shape[:-2], -1)
        if (is_target := sources == self.target).any():
            own, followed = prior.terms(members, sites)
            terms, mean = own.masked(is_target), followed.where(is_target, mean)
            assert terms.loading is not None
            terms = terms._replace(loading=terms.loading + loading)
        return self.process.updated(terms, mean)

    def has(self, source: int) -> bool:
        return source == self.target or source in self.cheap

    def _warps(self, source: int) -> LogWarps:
        return self.cheap[source].warp if source in self.cheap else self.own.warps

    def warp(self, source: int) -> Warp:
        return self.outer(self._warps(source), self._numbers.new_tensor(source))

    def shared_warp(self) -> Warp:
        warps = self.own.warps if len(self.own.results.y) else self.own.warps.take(slice(1))
        return self.outer(warps, self._numbers.new_tensor(self.target))

    def warp_at(self, X: Tensor) -> Warp:
        """`batch x M x q` warps, one for each row."""
        sources, warps = self.sources(X).unsqueeze(-2), self.own.warps
        for source, cheap in self.cheap.items():
            pairs = zip(cheap.warp, warps, strict=True)
            warps = LogWarps(*(torch.where(sources == source, *pair) for pair in pairs))
        return self.outer(warps, sources)

    def noise(self, source: int) -> Tensor:
        return self.cheap[source].noise if source in self.cheap else self.own.noise

    def noise_at(self, X: Tensor) -> Tensor:
        sources, rows = self.sources(X).unsqueeze(-2), self.rows(X) if self.knobs else None
        noise = self.own.noise if rows is None else self.own.noise_at(rows)
        noise = noise * torch.ones_like(sources)
        for source, cheap in self.cheap.items():
            own = cheap.noise if rows is None else cheap.noise_at(rows)
            noise = torch.where(sources == source, own, noise)
        return noise

    def given(self, points: Points, t: Tensor, noise: Tensor) -> "Ensemble":
        twin = copy.copy(self)
        twin.process = self.process.given(points, t, noise + constants.NOISE_FLOOR)
        return twin

    def expecting(self, X: Tensor, z: Tensor) -> "Ensemble":
        is_modelled = torch.isin(self.sources(X), self._numbers) | (self.sources(X) == self.target)
        if not is_modelled.any():
            return self
        X, z = X[is_modelled], z[:, is_modelled]
        points, noise = self.at(X), self.noise_at(X).clamp(*PENDING_NOISE)
        factor = cholesky(self.covariance(points, points) + torch.diag_embed(noise))
        return self.given(points, points.mean + (factor @ z[..., None])[..., 0], noise)

    def held_out(self) -> tuple[Tensor, Marginals]:
        results, warp = self.own.results, self.warp(self.target)
        rows = ((results.side == 0) & ~results.rows.knobs.any(dim=1)).nonzero()[:, 0]
        error, variance = self.own.conditional.leave_one_out(rows)
        t = self.own.warps.forward(results.y[rows])
        is_plain = isinstance(warp, LogWarps)
        y = results.y[rows] if is_plain else warp.inverse(t)[0]
        return y, Marginals(t - error, variance, warp)

    def trust(self, X: Tensor, source: int) -> Tensor:
        """The chance that the target follows a source at each design."""
        prior, (values, *_, relations) = self.own.prior, self.own.members
        assert relations is not None
        assert relations.gates is not None
        sites = prior.sites(self.rows(X))
        gates = prior.gates(relations.gates, sites, sites.means())[:, [*self.cheap].index(source)]
        # With a discrepancy as large as the source itself, following it means nothing.
        return (gates * (values.discrepancy < values.unexplained)).mean(dim=0)
