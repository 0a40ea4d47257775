"""The members' processes, given the target's results."""

import copy
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.models.conditional import Conditional, Points, cholesky
from mfbo_uq.models.multi_source.data import Results
from mfbo_uq.models.multi_source.members import Link, MemberPrior, Members, Sites
from mfbo_uq.models.predictive import Marginals, Predictive
from mfbo_uq.models.warps import Warps


class Layout(NamedTuple):
    """`places` gives each cheap level's number among the cheap sources."""

    source_feature: int
    target: int
    sources: int
    knobs: Mapping[int, float]
    places: Mapping[int, int]
    noises: Mapping[int, Tensor]  # By cheap level: the variance of a new run, in its own units.
    low: float
    high: float
    inputs: Callable[[Tensor], Tensor]  # Applies any input transform, in double precision.


class Ensemble(Predictive):
    """It is the prior of its own `process`."""

    def __init__(
        self, prior: MemberPrior, members: Members, warps: Warps, results: Results, layout: Layout
    ) -> None:
        self.prior, self.parameters, self.results, self.layout = prior, members, results, layout
        self.source_feature, self.target, self.sources, self.knobs = layout[:4]
        self.members, self._warps = len(members.own), warps
        self._condition()

    def _condition(self) -> None:
        results, noise = self.results, self.parameters.noise
        self.process, self._noise = Conditional(self), noise
        if len(results.y):
            points = self._truth(self.prior.sites(results.rows))
            noise = (
                noise * results.learned
                + results.known * (2 * self._warps.log_slope(results.y)).exp()
            )
            self._floor = constants.NOISE_FLOOR * self.paired(*[points.rows(slice(1))] * 2)
            self.process = self.process.given(
                points, self._warps.forward(results.y), noise + self._floor
            )
            # The median is that of the rows which are no stand-ins for a bound.
            self._noise = (
                noise.quantile(0.5, dim=1, keepdim=True, interpolation="lower") + self._floor
            )

    def _truth(self, sites: Sites) -> Points:
        return self.process.updated(*self.prior.link(self.parameters, sites))

    def embed(self, X: Tensor) -> tuple[Link, Tensor]:
        """Rows of any levels."""
        sites, levels = (
            self.prior.sites(self.prior.kernel.space.rows(self.layout.inputs(X))),
            self.levels(X).unsqueeze(-2),
        )
        link, mean = self.prior.link(self.parameters, sites)
        loading, is_target = link.loading, levels == self.target
        for level, place in self.layout.places.items():
            cheap, own = self.prior.link_cheap(self.parameters, sites, place)
            assert cheap.loading is not None and loading is not None
            loading = cheap.loading.where((levels == level).unsqueeze(-2), loading)
            mean = own.where(levels == level, mean)
        assert link.amplitude is not None and link.basis is not None
        amplitude, basis = link.amplitude * is_target, link.basis * is_target.unsqueeze(-2)
        return link._replace(loading=loading, amplitude=amplitude, basis=basis), mean

    def between(self, a: Link, b: Link, diag: bool) -> Tensor:
        K = self.prior.covariance(self.parameters, a, b, diag)
        return K[..., 0] if diag else K

    def at(self, X: Tensor, level: int, like: Points | None = None) -> Points:
        if like is not None and not self.knobs:
            sites = like.embedded.sites
        else:
            rows = self.prior.kernel.space.rows(self.layout.inputs(X))
            if level == self.target and self.knobs:
                rows = rows._replace(knobs=torch.zeros_like(rows.knobs))
            sites = self.prior.sites(rows)
        if level == self.target:
            return self._truth(sites)
        return self.process.updated(
            *self.prior.link_cheap(self.parameters, sites, self.layout.places[level])
        )

    def warp(self, level: int) -> Warps:
        warps = self._warps
        if level != self.target:
            warps = self.prior.cheap.fits[self.layout.places[level]].warp
        return (
            warps._replace(low=self.layout.low, high=self.layout.high)
            if level == self.target
            else warps
        )

    def has(self, level: int) -> bool:
        return level == self.target or level in self.layout.places

    def noise(self, level: int) -> Tensor:
        return self._noise if level == self.target else self.layout.noises[level].view(1, 1)

    def warps_at(self, X: Tensor) -> Warps:
        """`batch x M x q`: each row's own."""
        levels, found = self.levels(X).unsqueeze(-2), self.warp(self.target)
        low, high = (
            X.new_full((), end).where(levels == self.target, far)
            for end, far in ((found.low, -torch.inf), (found.high, torch.inf))
        )
        for level in self.layout.places:
            pairs = zip(self.warp(level)[:6], found[:6], strict=True)
            found = Warps(*(own.where(levels == level, other) for own, other in pairs))
        return found._replace(low=low, high=high)

    def noise_at(self, X: Tensor) -> Tensor:
        levels = self.levels(X).unsqueeze(-2)
        return sum(
            ((levels == level) * self.noise(level) for level in self.layout.places),
            (levels == self.target) * self._noise,
        )

    def given(self, X: Tensor, t: Tensor, noise: Tensor) -> "Ensemble":
        twin = copy.copy(self)
        twin.process = self.process.given(X, t, noise + constants.NOISE_FLOOR)
        return twin

    def expecting(self, X: Tensor, z: Tensor) -> "Ensemble":
        twin, levels, space = copy.copy(self), self.levels(X), self.prior.kernel.space
        is_target = levels == self.target
        if (
            not is_target.all() and self.layout.places
        ):  # The cheap sources are shared, so all members take these at once.
            twin.prior = copy.copy(self.prior)
            for level, place in self.layout.places.items():
                if (mine := levels == level).any():
                    twin.prior.cheap = twin.prior.cheap.expecting(
                        space.rows(self.layout.inputs(X[mine])), place
                    )
            twin._condition()
        if is_target.any():
            points = twin.at(X[is_target], self.target)
            K = twin.covariance(points, points)
            noise = twin._noise.clamp_max(constants.PENDING_NOISE) + constants.NOISE_FLOOR
            factor = cholesky(K + torch.diag_embed(noise.expand_as(points.mean)))
            t = points.mean + (factor @ z[:, is_target, None])[..., 0]
            twin.process = twin.process.given(points, t, noise.expand_as(t))
        return twin

    def held_out(self) -> tuple[Tensor, Marginals]:
        y = self.results.y
        error, variance = self.process.leave_one_out(torch.arange(len(y), device=y.device))
        return y, Marginals(self._warps.forward(y) - error, variance, self.warp(self.target))

    def trust(self, X: Tensor, level: int) -> Tensor:
        """The chance that the target follows a source at each design."""
        sites, place = (
            self.prior.sites(self.prior.kernel.space.rows(self.layout.inputs(X))),
            self.layout.places[level],
        )
        # With a discrepancy as large as the source itself, following it means nothing.
        is_close = self.parameters.own < self.parameters.unexplained
        return (self.prior.gates(self.parameters, sites)[:, place] * is_close).mean(dim=0)
