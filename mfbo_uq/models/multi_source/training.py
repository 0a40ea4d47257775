"""Fits the cheap sources in turn, and then samples the target's members."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.kernels.source import SourceKernel, log_moments
from mfbo_uq.kernels.space import Rows, Space
from mfbo_uq.models.multi_source.cheap import CheapSources
from mfbo_uq.models.multi_source.data import Results
from mfbo_uq.models.multi_source.likelihood import Likelihood
from mfbo_uq.models.multi_source.members import MemberPrior
from mfbo_uq.models.multi_source.mode import Fit, Parents
from mfbo_uq.models.multi_source.sampler import Particles, Sampler
from mfbo_uq.models.multi_source.source import FittedSource, State, digest, fit_source
from mfbo_uq.models.warps import Warps

_ENTRIES = 160_000  # Of all the particles' covariance matrices together, where PARTICLES allows.
_OFF = -60.0  # The log weight of an input that a source lacks.


@dataclass(frozen=True)
class Knowledge:
    """What a campaign knows beyond its tensors.

    Attributes:
        space: Its columns, with any knobs, descriptors, pool and conditions.
        side: For each row: -1 if the true value is below it, 1 if above, and else 0.
        low, high: The outcome's range.
        costs: By level. A dearer source is likelier to be close to the target.
        ignored: By level, the columns that it lacks.
        levels: The cheap levels to model even if they have no rows; by default, all.
        peaks: Whether high results are sought, so that an isolated one is kept.
        plain: Neither warp the outcome, nor look for outliers.
    """

    space: Space | None = None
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
    """A fit is a function of the data, the seed and the `last` state. With equal data, nothing moves.

    Args:
        results: By level, in the order of first appearance, which no relabelling changes.
        unseen: The cheap levels that have no rows.
        bets: Whether a source is taken to rise with the target and to share its units.
    """

    def __init__(
        self, space: Space, results: Mapping[int, Results], unseen: Sequence[int], target: int,
        knowledge: Knowledge, bets: bool, seed: int, last: State,
    ) -> None:  # fmt: skip
        self.space, self.knowledge, self.bets, self.target = space, knowledge, bets, target
        self.state, self._last, self.fitted = State(), last, dict[int, FittedSource]()
        self._seed, self._told = seed, results
        self._seen = [level for level in results if level != target]
        # Counts must double to change the order, so that it does not change at every step.
        order = sorted(
            self._seen,
            key=lambda s: (
                len(self._lacks(s)) * -1,
                -len(results[s].y).bit_length(),
                knowledge.costs.get(s, 0),
            ),
        )
        self.places = {level: i for i, level in enumerate([*order, *unseen])}
        self.cheap, self._data = CheapSources(SourceKernel(space)), digest(bets, seed)
        for level in order:
            fitted = self._fit(level, results[level])
            self.cheap.add(self._with_all_slopes(level, fitted.fit), fitted.results)
        self.results = next(iter(results.values())).take(space.input_of_feature[:0])
        if target in results:
            self.results = self._fit(target, results[target]).results
        for level in unseen:
            self.cheap.add(self._unseen(level), None)
        self.prior = self._member_prior(results, unseen)
        self._generator = torch.Generator("cpu").manual_seed(
            int(digest(seed, *(len(r.y) for r in results.values())))
        )
        self.likelihood = Likelihood(self.prior, self.results) if target in results else None
        self.particles = self._sample()

    def _lacks(self, level: int) -> set[int]:
        return set(self.knowledge.ignored.get(level, ()))

    def _parents(self, level: int) -> list[int]:
        """The places of the earlier sources that have no input which this one lacks."""
        earlier = [] if level == self.target else list(self.places)[: len(self.cheap.fits)]
        return [
            i
            for i, s in enumerate(earlier)
            if self._lacks(s) >= self._lacks(level) and s in self._seen
        ]

    def _fit(self, level: int, results: Results) -> FittedSource:
        which = self._parents(level)

        def parents_at(rows: Rows) -> Parents:
            points = self.cheap.at(rows)
            covariance = self.cheap.covariance(points, points)[which, :, which]
            warps = [self.cheap.fits[i].warp for i in which] if self.bets else []
            return Parents(points.mean[which], covariance, warps)

        own = digest(*results.rows, *results[1:])
        self._data = digest(self._data, own)
        key = digest([list(self.places)[i] for i in which]), self._data if which else own
        if level == self.target:
            self._target_data = own
        height = math.inf if level == self.target else constants.PEAK_HEIGHT
        name = f"{level}."
        last = {k.removeprefix(name): v for k, v in self._last.items() if k.startswith(name)}
        fitted = fit_source(
            self.cheap.kernel,
            results,
            parents_at if which else _no_parents,
            last,
            key,
            height if self.knowledge.peaks else 0.0,
        )
        self.fitted[level] = fitted
        self.state |= {name + k: v for k, v in fitted.state.items()}
        return fitted

    def _with_all_slopes(self, level: int, fit: Fit) -> Fit:
        """Slopes on every earlier source, and no weight on the inputs that the level lacks."""
        slopes, values = fit.size.new_zeros(len(self.cheap.fits)), fit.values.clone()
        slopes[self._parents(level)] = fit.slopes
        lacking = self._lacks(level)
        values[[i for i, c in enumerate(self.space.column_of_input) if c in lacking]] = math.exp(
            _OFF
        )
        return fit._replace(slopes=slopes, values=values)

    def _unseen(self, level: int) -> Fit:
        """A source with no results is like the last of the others, or else unlike anything."""
        which, values = (
            self._parents(level),
            log_moments(self.cheap.kernel.priors, self.space.bounds)[0].exp(),
        )
        like = self.cheap.fits[which[-1]] if which else next(iter(self.fitted.values())).fit
        slopes, one = values.new_zeros(len(which)), values.new_ones(())
        slopes[-1:] = 1
        size = one * (constants.UNSEEN_DISCREPANCY / 2 if which else 1)
        if self.space.is_pool:  # What a dearer tier adds is mostly what the inputs do not tell.
            values[self.space.inputs + 3] = 1
        fit = Fit(values, size, size * constants.NOISE.median, like.warp, slopes, 0 * one)
        return self._with_all_slopes(level, fit)

    def _member_prior(self, results: Mapping[int, Results], unseen: Sequence[int]) -> MemberPrior:
        space, like, levels = self.space, self.space.bounds, list(self.places)
        costs = like.new_tensor([self.knowledge.costs.get(s, 1.0) for s in levels])
        odds = (costs / costs.sum().clamp_min(1e-300) + 0.01) ** constants.DEARER
        odds *= like.new_tensor([s in self._seen or bool(self._parents(s)) for s in levels])
        signs, y = None, self.results.y
        if not self.bets and levels:
            # Each sign is as likely. Naming them after the data makes the draws the same either way.
            signs = (self.cheap.at(self.results.rows).mean @ (y - y.mean()) >= 0).to(like) * 2 - 1
        features = torch.cat(
            [r.rows.features[:1000, space.numbers : space.plain] for r in results.values()]
        )
        first = (
            torch.cat([features > 0, features.new_ones(1, features.shape[1]) > 0])
            .to(torch.int8)
            .argmax(dim=0)
        )
        order = (
            first + space.input_of_feature[space.numbers : space.plain] * (len(features) + 1)
        ).argsort(stable=True)
        axes = torch.cat([torch.arange(space.numbers, device=like.device), space.numbers + order])
        same_units = constants.SAME_UNITS if self.bets and self._seen else 0.0
        slots = [[*self._seen, *unseen].index(level) for level in levels]
        kernel = SourceKernel(space, knobs=False)
        return MemberPrior(
            kernel, self.cheap, slots, odds, signs, axes, same_units if len(y) else 1.0
        )

    def _sample(self) -> Tensor:
        likelihood, count, n = self.likelihood, constants.PARTICLES, len(self.results.y)
        if likelihood is None:  # The same draws at every step, so that the search keeps its course.
            generator = torch.Generator("cpu").manual_seed(int(digest(self._seed)))
            return Sampler(torch.clone, self.prior.groups, generator).prior(count)
        sampler = Sampler(likelihood, self.prior.groups, self._generator)
        count = min(max(_ENTRIES // likelihood.entries, count // 4), count)
        data, target_data, rows, bets = (self._last.get("key", []) + [0.0] * 4)[:4]
        normal, old = (
            self.space.bounds.new_tensor(self._last.get(k, []))
            for k in ("particles", "log_likelihood")
        )
        is_warm = len(old) > 0 and len(normal) == len(old) * self.prior.size and bets == self.bets
        if is_warm and data == self._data:
            particles = Particles(normal.view(len(old), -1), old)
        elif is_warm and rows <= n <= 1.5 * rows + 4:
            # A batch of results moves the posterior further than one does.
            moves = constants.NEW_RESULT_MOVES * math.sqrt(min(max(n - rows, 1), 9))
            moves = constants.OTHER_MOVES if target_data == self._target_data else moves
            particles = sampler.update(
                Particles(normal.view(len(old), -1), old), count, round(moves)
            )
        else:
            particles = self._from_prior(sampler, count)
        if not (is_warm and data == self._data):  # Copies lie side by side, and a search takes few.
            order = torch.randperm(count, generator=self._generator, device="cpu")
            particles = Particles(*(part[order].round(decimals=4) for part in particles))
        self.state["key"] = [self._data, self._target_data, float(n), float(self.bets)]
        self.state["particles"] = particles.normal.flatten().tolist()
        self.state["log_likelihood"] = particles.log_likelihood.tolist()
        return particles.normal

    def _from_prior(self, sampler: Sampler, count: int) -> Particles:
        if len(self.results.y) <= constants.BLOCK_ROWS // 2:
            return sampler.temper(sampler.prior(count))
        # With many rows a random walk is too slow to find δ's kernel. So the chains start at the
        # mode of the target by itself, and only then move under the whole likelihood.
        some = self.results.take(self.results.most(constants.BLOCK_ROWS // 2))
        first = Sampler(Likelihood(self.prior, some), self.prior.groups, self._generator)
        start = first.temper(*self.prior.start_at(first.prior(count), self.fitted[self.target].fit))
        return sampler.update(start, count, constants.NEW_RESULT_MOVES)

    def suspects(self, level: int) -> tuple[Tensor, Tensor]:
        """A mask of the level's outliers, peaks too, and what its other results suggest of them."""
        results, fitted, kernel = self._told[level], self.fitted[level], self.cheap.kernel
        if fitted.has_peak or (fitted.outliers.any() and len(fitted.fit.slopes)):
            fitted = fit_source(kernel, results, _no_parents, {}, (0.0, 1.0), 0.0)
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
            return fit.noise
        results = self.fitted[level].results
        each = (
            results.known * (2 * fit.warp.log_slope(results.y)[0]).exp()
            + results.learned * fit.noise
        )
        return each.quantile(0.5, interpolation="lower") + constants.NOISE_FLOOR * fit.size

    @cached_property
    def warps(self) -> Warps:
        members = self.prior(self.particles)
        if self.likelihood is None:
            assert self.prior.warps is not None
            return self.prior.warps.take(members.units)
        return self.likelihood.draw_warps(members)
