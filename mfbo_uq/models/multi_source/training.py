"""Fits the cheap sources in turn, and then samples the target's members."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.kernels.source import SourceKernel, log_moments
from mfbo_uq.kernels.space import Rows, Space
from mfbo_uq.models.multi_source.cheap import CheapSources
from mfbo_uq.models.multi_source.data import Results
from mfbo_uq.models.multi_source.likelihood import Likelihood
from mfbo_uq.models.multi_source.links import Links, Members
from mfbo_uq.models.multi_source.mode import Fit, Parents
from mfbo_uq.models.multi_source.particles import SampleKey, sample
from mfbo_uq.models.multi_source.prior import MemberPrior
from mfbo_uq.models.multi_source.sampler import Sampler
from mfbo_uq.models.multi_source.source import FittedSource, Key, State, digest, fit_source
from mfbo_uq.models.warps import Warps

_NO_WEIGHT = 1e-30  # Of an input that a source lacks.


@dataclass(frozen=True)
class Knowledge:
    """What a campaign knows beyond its tensors.

    Attributes:
        space: Its columns, with any knobs, descriptors, pool and conditions.
        candidates: A pool's rows.
        side: For each row: -1 if the true value is below it, 1 if above, and else 0.
        low, high: The outcome's range.
        costs: By level. A dearer source is likelier to be close to the target.
        ignored: By level, the columns that it lacks.
        levels: The cheap levels to model even if they have no rows; by default, all.
        peaks: Whether high results are sought, so that an isolated one is kept.
        plain: Neither warp the outcome, nor look for outliers.
    """

    space: Space | None = None
    candidates: Tensor | None = None
    side: Tensor | None = None
    low: float = -math.inf
    high: float = math.inf
    costs: Mapping[int, float] = field(default_factory=dict)
    ignored: Mapping[int, Sequence[int]] = field(default_factory=dict)
    levels: Sequence[int] | None = None
    peaks: bool = True
    plain: bool = False


def _no_parents(rows: Rows) -> Parents:
    n = len(rows.features)
    return Parents(rows.features.new_zeros(0, n), rows.features.new_zeros(0, n, n))


class Training:
    """A fit is a function of the data, the seed and the `last` state. Equal data move nothing.

    Args:
        results: By level, in the order of first appearance, which no relabelling changes.
        unseen: The cheap levels that have no rows.
        turned: The level of the target's runs with a knob turned down.
        usual: Designs that stand for the whole space.
        bets: Whether a source is taken to rise with the target and to share its units.
        kept: Fits that belong to `last`, to save building them again.
    """

    def __init__(
        self, space: Space, results: Mapping[int, Results], unseen: Sequence[int], target: int,
        turned: int, usual: Rows, knowledge: Knowledge, bets: bool, seed: int,
        last: State, kept: Mapping[int, FittedSource],
    ) -> None:  # fmt: skip
        self.space, self.knowledge, self.bets, self.target = space, knowledge, bets, target
        self.state, self.fitted, self._told = State(), dict[int, FittedSource](), results
        self._usual, self._turned = usual, turned
        self._seen = [level for level in results if level != target]
        self._digests = {level: digest(*r.rows, *r[1:]) for level, r in results.items()}
        self.places = {
            level: i for i, level in enumerate([*sorted(self._seen, key=self._rank), *unseen])
        }
        self.cheap = CheapSources(SourceKernel(space))
        for level in [*list(self.places)[: len(self._seen)], *[target] * (target in results)]:
            fitted = self.fitted[level] = self._fit(level, last, kept.get(level))
            self.state |= {f"{level}.{name}": values for name, values in fitted.state.items()}
            if level != target:
                self.cheap.add(self._with_all_slopes(level, fitted.fit), fitted.results)
        for level in unseen:
            self.cheap.add(self._unseen(level), None)
        none = next(iter(results.values())).take(space.input_of_feature[:0])
        self.results = self.fitted[target].results if target in results else none
        self.prior = self._member_prior(unseen)
        self.likelihood = Likelihood(self.prior, self.results) if target in results else None
        if self.likelihood is None:
            # The same draws at every step, so that a search keeps its course.
            sampler = Sampler(torch.clone, self.prior.groups, seed)
            self.particles = sampler.prior(constants.PARTICLES)
            return
        key = SampleKey(
            digest(bets, seed, self.prior.size, self.prior.is_promoted),
            digest(*self._digests.values()), self._digests[target],
            len(results[target].y), sum(len(results[level].y) for level in self._seen),
        )  # fmt: skip
        self.particles, state = sample(self.likelihood, self.fitted[target].fit, key, last, seed)
        self.state |= state

    def _lacks(self, level: int) -> set[int]:
        return set(self.knowledge.ignored.get(level, ()))

    def _rank(self, level: int) -> tuple[int, int, float]:
        """The best known first. A count must double to matter, or the order would keep changing."""
        count, cost = len(self._told[level].y), self.knowledge.costs.get(level, 0.0)
        return -len(self._lacks(level)), -count.bit_length(), cost

    def _parents(self, level: int) -> list[int]:
        """The earlier sources that have results, and no input which this one lacks."""
        earlier = list(self.places)[: min(self.places.get(level, 0), len(self._seen))]
        return [other for other in earlier if self._lacks(other) >= self._lacks(level)]

    def _is_library(self, level: int) -> bool:
        is_large = len(self._told[level].y) >= constants.LIBRARY_ROWS
        return self.space.is_pool and is_large and level != self.target

    def _tail(self, means: Tensor) -> Tensor | None:
        """Each source's side, if rows with these values were promoted from the tail of a library.

        A tail says little of the rest. Taken at their word, its rows often make a tier look
        unrelated or reversed, and then the worst candidates look best.
        """
        levels = list(self.places)[: min(len(means), len(self._seen))]
        known = [i for i, s in enumerate(levels) if self._is_library(s)]
        if not known:
            return None
        if not means.shape[1]:
            return means.new_ones(len(means))
        if means[known].mean(dim=1).abs().max() < constants.TAIL:
            return None
        usual = self.cheap.at(self._usual).mean.mean(dim=1)
        return (means.mean(dim=1) >= usual).to(means) * 2 - 1

    def _fit(self, level: int, last: State, kept: FittedSource | None) -> FittedSource:
        parents, prefix = self._parents(level), f"{level}."
        which = [self.places[parent] for parent in parents]

        def parents_at(rows: Rows) -> Parents:
            if not parents:
                return _no_parents(rows)
            points = self.cheap.at(rows)
            covariance = self.cheap.covariance(points, points)[which, :, which]
            tail = self._tail(points.mean)
            warps = (
                [self.cheap.fits[i].warp for i in which] if self.bets or tail is not None else []
            )
            return Parents(
                points.mean[which], covariance, warps, None if tail is None else tail[which]
            )

        data = digest(*(self._digests[s] for s in (level, *parents)))
        counts = len(self._told[level].y), 1 + sum(len(self._told[s].y) for s in parents)
        key = Key(digest(parents, parents and self.bets), data, math.log(math.prod(counts)))
        if kept is not None and kept.state["key"][:2] == list(key[:2]):
            return kept
        own = {name.removeprefix(prefix): v for name, v in last.items() if name.startswith(prefix)}
        height = math.inf if level == self.target else constants.PEAK_HEIGHT
        height = height if self.knowledge.peaks else 0.0
        # A line in a warped library, fitted to its tail, would be far off for all the rest.
        results = self._told[level]._replace(bends=not self._is_library(level))
        return fit_source(self.cheap.kernel, results, parents_at, own, key, height)

    def _with_all_slopes(self, level: int, fit: Fit) -> Fit:
        """Slopes on every earlier source, and no weight on the inputs that the level lacks."""
        slopes, values = fit.size.new_zeros(len(self.cheap.fits)), fit.values.clone()
        slopes[[self.places[parent] for parent in self._parents(level)]] = fit.slopes
        lacking = self._lacks(level)
        values[[i for i, c in enumerate(self.space.column_of_input) if c in lacking]] = _NO_WEIGHT
        return fit._replace(slopes=slopes, values=values)

    def _unseen(self, level: int) -> Fit:
        """A source with no results is like the last of the others, or else unlike anything."""
        parents = self._parents(level)
        like = self.fitted[parents[-1] if parents else next(iter(self.fitted))].fit
        values = log_moments(self.cheap.kernel.priors, like.size)[0].exp()
        slopes, size = values.new_zeros(len(parents)), values.new_ones(())
        if parents:
            slopes[-1], size = 1, size * constants.UNSEEN_DISCREPANCY
        if self.space.is_pool:  # What a dearer tier adds is mostly what the inputs do not tell.
            values[self.space.inputs + 3] = 1
        fit = Fit(values, size, size * constants.NOISE.median, like.warp, slopes, 0 * size)
        return self._with_all_slopes(level, fit)

    def _member_prior(self, unseen: Sequence[int]) -> MemberPrior:
        like, levels, y = self.space.bounds, list(self.places), self.results.y
        costs = like.new_tensor([self.knowledge.costs.get(level, 1.0) for level in levels])
        odds = (costs / costs.sum().clamp_min(1e-300) + 0.01) ** constants.DEARER
        odds *= like.new_tensor([s in self._seen or bool(self._parents(s)) for s in levels])
        means = self.cheap.at(self.results.rows).mean if levels else y[None, :0]
        signs = tail = self._tail(means)
        turned = self.places[self._turned] if self._turned in self._seen else None
        bets = self.bets or tail is not None or turned is not None
        if levels and not bets:
            # Each sign is as likely. Naming them after the data keeps the draws the same.
            signs = (means @ (y - y.mean()) >= 0).to(like) * 2 - 1
        same_units = constants.SAME_UNITS if turned is None else constants.CONVERGES
        same_units = same_units * (bets and bool(self._seen)) if len(y) else 1.0
        slots = [[*self._seen, *unseen].index(level) for level in levels]
        told = torch.cat([r.rows.features[:, : self.space.numbers] for r in self._told.values()])
        kernel = SourceKernel(self.space, knobs=False)
        links = Links(kernel, self.cheap, self._usual, told, same_units > 0)
        return MemberPrior(
            links, slots, odds, signs, self._axes(), same_units, tail is not None, turned
        )

    def _axes(self) -> Tensor:
        """The numbers, and then each category's levels in the order of their first rows."""
        space = self.space
        axes, levels = (
            torch.arange(space.plain, device=space.bounds.device),
            slice(space.numbers, space.plain),
        )
        if space.plain > space.numbers:
            has = torch.cat([r.rows.features[:1000, levels] > 0 for r in self._told.values()])
            first = torch.cat([has, torch.ones_like(has[:1])]).to(torch.int8).argmax(dim=0)
            order = (first + space.input_of_feature[levels] * (len(has) + 1)).argsort(stable=True)
            axes[levels] = space.numbers + order
        return axes

    def suspects(self, level: int) -> tuple[Tensor, Tensor]:
        """A mask of the level's outliers, peaks too, and what its other results suggest of them."""
        results, fitted, kernel = self._told[level], self.fitted[level], self.cheap.kernel
        if fitted.has_peak or (fitted.outliers.any() and len(fitted.fit.slopes)):
            fitted = fit_source(kernel, results, _no_parents, {}, Key(data=1.0), 0.0)
        if not fitted.outliers.any():
            return fitted.outliers, results.y[:0]
        alone = CheapSources(kernel)
        alone.add(fitted.fit, fitted.results)
        return fitted.outliers, fitted.fit.warp.inverse(
            alone.at(results.rows.take(fitted.outliers)).mean
        )[0]

    def noise(self, level: int) -> Tensor:
        """The variance of a new run of a cheap level, in its own units."""
        fit = self.cheap.fits[self.places[level]]
        if level not in self.fitted:
            return fit.noise.view(1, 1)
        results = self.fitted[level].results
        return results.usual(results.noise(fit.warp, fit.noise)) + constants.NOISE_FLOOR * fit.size

    def members(self, count: int) -> tuple[Members, Warps]:
        members = self.prior(self.particles[:count])
        if self.likelihood is None:
            assert self.prior.links.warps is not None
            warps = self.prior.links.warps.take(members.units)
        else:
            warps = self.likelihood.draw_warps(members)
        return members, warps._replace(low=self.knowledge.low, high=self.knowledge.high)
