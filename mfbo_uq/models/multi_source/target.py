"""The members' processes, given the target's results."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.kernels.space import Rows
from mfbo_uq.models.conditional import Conditional, Points, cholesky
from mfbo_uq.models.multi_source.data import Results
from mfbo_uq.models.multi_source.links import Link, Links, Members
from mfbo_uq.models.predictive import Marginals, Predictive
from mfbo_uq.models.warps import Warps


class Layout(NamedTuple):
    source_feature: int
    target: int
    sources: int
    knobs: Mapping[int, float]
    places: Mapping[int, int]  # Each cheap level's number among the cheap sources.
    noises: Mapping[int, Tensor]  # By cheap level: the variance of a new run, in its own units.
    inputs: Callable[[Tensor], Tensor]  # Applies any input transform, in double precision.


class Ensemble(Predictive):
    """It is the prior of its own `process`."""

    def __init__(
        self, links: Links, members: Members, warps: Warps, results: Results, layout: Layout
    ) -> None:
        self.links, self.parameters, self.results, self.layout = links, members, results, layout
        self.source_feature, self.target, self.sources, self.knobs = layout[:4]
        self.members, self._warps = len(members.own), warps
        self._condition()

    def _condition(self) -> None:
        results, self._noise = self.results, self.parameters.noise
        self.process = Conditional(self)
        if len(results.y):
            points = self.process.updated(
                *self.links.target(self.parameters, self.links.sites(results.rows))
            )
            floor = constants.NOISE_FLOOR * self.paired(*[points.rows(slice(1))] * 2)
            noise = results.noise(self._warps, self._noise) + floor
            self.process = self.process.given(points, self._warps.forward(results.y), noise)
            self._noise = results.usual(noise)

    def _rows(self, X: Tensor) -> Rows:
        return self.links.kernel.space.rows(self.layout.inputs(X))

    def embed(self, X: Tensor) -> tuple[Link, Tensor]:
        """Rows of any levels."""
        sites, levels = self.links.sites(self._rows(X)), self.levels(X).unsqueeze(-2)
        (_, loading, own), mean = self.links.target(self.parameters, sites)
        for level, place in self.layout.places.items():
            link, cheap = self.links.source(self.parameters, sites, place)
            loading = torch.where((levels == level).unsqueeze(-2), link.loading, loading)  # type: ignore[arg-type]
            mean = cheap.where(levels == level, mean)
        is_target = levels == self.target
        return Link(
            sites, loading, own and (own[0] * is_target, own[1] * is_target.unsqueeze(-2))
        ), mean

    def between(self, a: Link, b: Link, diag: bool) -> Tensor:
        K = self.links.covariance(self.parameters, a, b, *self.links.shared(a.sites, b.sites, diag))
        return K[..., 0] if diag else K

    def at(self, X: Tensor, level: int, like: Points | None = None) -> Points:
        if like is not None and not self.knobs:
            sites = like.embedded.sites
        else:
            rows = self._rows(X)
            if level == self.target and self.knobs:
                rows = rows._replace(knobs=torch.zeros_like(rows.knobs))
            sites = self.links.sites(rows)
        if level == self.target:
            return self.process.updated(*self.links.target(self.parameters, sites))
        return self.process.updated(
            *self.links.source(self.parameters, sites, self.layout.places[level])
        )

    def has(self, level: int) -> bool:
        return level == self.target or level in self.layout.places

    def warp(self, level: int) -> Warps:
        return (
            self._warps
            if level == self.target
            else self.links.cheap.fits[self.layout.places[level]].warp
        )

    def shared_warp(self) -> Warps:
        return self._warps if len(self.results.y) else self._warps.take(slice(1))

    def noise(self, level: int) -> Tensor:
        return self._noise if level == self.target else self.layout.noises[level]

    def by_row(self, X: Tensor) -> tuple[Warps, Tensor]:
        """`batch x M x q`: each row's warp, and the variance of its noise."""
        levels, own = self.levels(X).unsqueeze(-2), self._warps
        parts = [*own[:6], *(X.new_full((), end) for end in own[6:]), self._noise]
        for level in self.layout.places:
            cheap: list[Any] = [*self.warp(level), self.noise(level)]
            parts = [torch.where(levels == level, *two) for two in zip(cheap, parts, strict=True)]
        return Warps._make(parts[:-1]), parts[-1] * torch.ones_like(levels)

    def given(self, X: Tensor, t: Tensor, noise: Tensor) -> "Ensemble":
        twin = copy.copy(self)
        twin.process = self.process.given(X, t, noise + constants.NOISE_FLOOR)
        return twin

    def expecting(self, X: Tensor, z: Tensor) -> "Ensemble":
        twin, levels = copy.copy(self), self.levels(X)
        cheap = [level for level in levels.unique().tolist() if level in self.layout.places]
        if cheap:  # The cheap sources are shared, so all members take these runs at once.
            twin.links = copy.copy(self.links)
            for level in cheap:
                rows, place = self._rows(X[levels == level]), self.layout.places[level]
                twin.links.cheap = twin.links.cheap.expecting(rows, place)
            twin._condition()
        if (is_target := levels == self.target).any():
            points = twin.at(X[is_target], self.target)
            noise = twin._noise.clamp(constants.NOISE_FLOOR, constants.PENDING_NOISE).expand_as(
                points.mean
            )
            factor = cholesky(twin.covariance(points, points) + torch.diag_embed(noise))
            t = points.mean + (factor @ z[:, is_target, None])[..., 0]
            twin.process = twin.process.given(points, t, noise)
        return twin

    def held_out(self) -> tuple[Tensor, Marginals]:
        y = self.results.y
        error, variance = self.process.leave_one_out(torch.arange(len(y), device=y.device))
        return y, Marginals(self._warps.forward(y) - error, variance, self._warps)

    def trust(self, X: Tensor, level: int) -> Tensor:
        """The chance that the target follows a source at each design."""
        members = self.parameters
        assert members.relations is not None
        gates = self.links.gates(members.relations, self.links.sites(self._rows(X)))
        # With a discrepancy as large as the source itself, following it means nothing.
        return (gates[:, self.layout.places[level]] * (members.own < members.unexplained)).mean(
            dim=0
        )
