"""Fits the cheap sources in turn, and then samples the target's members."""

import hashlib
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.kernels.space import Rows, Space
from mfbo_uq.models.multi_source.cheap import CheapSource
from mfbo_uq.models.multi_source.likelihood import Likelihood
from mfbo_uq.models.multi_source.members import Hyperprior
from mfbo_uq.models.multi_source.mode import Mode
from mfbo_uq.models.multi_source.prior import Beliefs, MemberPrior
from mfbo_uq.models.multi_source.process import Process, SourcePrior
from mfbo_uq.models.multi_source.results import Results
from mfbo_uq.models.multi_source.sampler import Particles, Sampler
from mfbo_uq.models.multi_source.source import FittedSource, SourceFitter, State

_ENTRIES = 100_000  # Of all the particles' covariance matrices together.
_BETTER_KNOWN = 1.5  # A parent has at least this many times as many results.
_CHEAP_ROWS_A_MOVE, _MANY_ROWS = 5, 60


@dataclass(frozen=True)
class Knowledge:
    """What a campaign knows beyond its tensors.

    Attributes:
        space: Its columns, with any knobs, descriptors, pool and conditions.
        candidates: A pool's rows.
        side: For each row: -1 if the true value is below it, 1 if above, and else 0.
        picked: The sources on which a person has run candidates, presumably a library's leaders.
        low, high: The outcome's range.
        costs: By source. A dearer one is likelier to be close to the target.
        ignored: By source, the columns that it lacks.
        sources: The cheap sources to model even if they have no rows; by default, all.
        peaks: Whether high results are sought, so that an isolated one is kept.
        robust: Whether the outcome may be warped, and have outliers.
    """

    space: Space | None = None
    candidates: Tensor | None = None
    side: Tensor | None = None
    picked: Collection[int] = ()
    low: float = -math.inf
    high: float = math.inf
    costs: Mapping[int, float] = field(default_factory=dict)
    ignored: Mapping[int, Sequence[int]] = field(default_factory=dict)
    sources: Sequence[int] | None = None
    peaks: bool = True
    robust: bool = True


def digest(*parts: object) -> float:
    """A number that changes when any part does."""
    each = (p.cpu().numpy().tobytes() if isinstance(p, Tensor) else repr(p).encode() for p in parts)
    return float(int.from_bytes(hashlib.sha256(b"".join(each)).digest()[:6]))


def _blocks(results: Results) -> list[Tensor]:
    """The average block is that of the runs which have none, or else the mean of all."""
    return [
        codes.unique()[: len(codes) * bool((codes >= 0).all())] for codes in results.rows.blocks.T
    ]


@dataclass
class Training:
    """A fit is a function of the data, the seed and the last state. Equal data move nothing.

    Attributes:
        told: By source, in the order of first appearance, which no relabelling changes.
        unseen: The cheap sources that have no rows.
        usual: Designs that stand for the whole space.
        expects: Whether sources are expected to rise with each other, and to share their units.
    """

    space: Space
    knowledge: Knowledge
    target: int
    told: Mapping[int, Results]
    unseen: Sequence[int]
    usual: Rows
    expects: bool

    def run(self, seed: int, last: State, kept: "Training | None") -> "Training":
        """`kept` belongs to `last`. Its fits are taken over where their data are the same."""
        self.state, self._keys = State(), dict[int, float]()
        self.fitted, self.cheap = dict[int, FittedSource](), dict[int, CheapSource]()
        self._fitters, self._parents = dict[int, SourceFitter](), dict[int, int | None]()
        for source in sorted(self.told, key=lambda s: (s == self.target, -self._count(s))):
            self._fit(source, last, kept)
        for source in self.unseen:
            self.cheap[source] = self._unseen(source)
        self.sources = [s for s in (*self.told, *self.unseen) if s != self.target]
        own = self.fitted.get(self.target)
        self.results = own.results if own else self._none()
        x = torch.cat([r.rows.features[:, : self.space.numbers] for r in self.told.values()])
        parents = [self.cheap[source] for source in self.sources]
        extent, tails = torch.stack(tuple(x.aminmax(dim=0))), own and own.mode.prior.tails
        self.prior = SourcePrior(self.space, parents, extent, tails, _blocks(self.results))
        modes = [self.fitted[s].mode for s in self.sources if s in self.fitted]
        hyperprior = Hyperprior(self.space, self.results.rows)
        self.member_prior = MemberPrior(
            self.space, hyperprior, own and own.mode, modes, self._beliefs(), self._axes()
        )
        self.likelihood = own and Likelihood(self.prior, self.results, bend=self.knowledge.robust)
        self.particles = self._sample(seed, last)
        return self

    def _count(self, source: int) -> int:
        return len(self.told[source].y) if source in self.told else 0

    def _none(self) -> Results:
        return next(iter(self.told.values())).take(self.space.input_of_feature[:0])

    def _lacks(self, source: int) -> set[int]:
        return set(self.knowledge.ignored.get(source, ()))

    def _parent(self, source: int) -> int | None:
        """The next better-known cheap source that has no input which this one lacks.

        In a box, a source with results of its own has no parent: that did not improve predictions.
        """
        options = [
            other
            for other in self.fitted
            if other != self.target
            and (self.space.is_pool or not self._count(source))
            and self._count(other) >= _BETTER_KNOWN * self._count(source)
            and self._lacks(other) >= self._lacks(source)
        ]
        return options[-1] if options else None

    def _direction(self, source: int) -> int:
        """-1 if it moves against the highest tier that follows it, which is believed first."""
        for child, parent in self._parents.items():
            if parent == source and child != self.target:
                return self._direction(child) * (-1 if self.fitted[child].mode.relation == 2 else 1)
        return 1

    def _rising(self, source: int, parent: int) -> float:
        """The chance that the two rise together.

        People test a library's leaders, so the end that they pick shows the direction. That counts
        only while all the runs lie at that end, where a slope is mostly the library's artefacts.
        """
        if not self.expects:
            return 0.5
        logit = math.log(constants.RISING / (1 - constants.RISING))
        logit *= self._direction(parent) if source == self.target else 1
        if source in self.knowledge.picked:
            low, high = self.cheap[parent].at(self.told[source].rows).mean.aminmax()
            logit += min(max(0.0, float(low)), float(high)) * self._count(source)
        return (1 + math.tanh(logit / 2)) / 2

    def _fitter(self, source: int, parent: int | None) -> SourceFitter:
        knowledge, rising = self.knowledge, 0.5 if parent is None else self._rising(source, parent)
        same = constants.SAME_UNITS * self.expects if source in self.told else 1.0
        height = math.inf if source == self.target else constants.WILD
        results = self.told.get(source) or self._none()
        parents = [] if parent is None else [self.cheap[parent]]
        return SourceFitter(
            SourcePrior(self.space, parents, blocks=_blocks(results)),
            Hyperprior(self.space, results.rows, self._lacks(source)),
            results,
            self.space.bounds.new_tensor([rising * same, rising * (1 - same), 1 - rising]),
            knowledge.robust,
            height if knowledge.peaks else 0.0,
        )

    def _fit(self, source: int, last: State, kept: "Training | None") -> None:
        results, parent, prefix = self.told[source], self._parent(source), f"{source}."
        family = None if parent is None else (self._keys[parent], self.expects)
        key = self._keys[source] = digest(family, *results.rows, *results[1:])
        if kept is not None and kept._keys.get(source) == key:
            self._fitters[source], fitted = kept._fitters[source], kept.fitted[source]
            is_alike = all(map(torch.equal, kept.usual, self.usual))
            cheap = kept.cheap.get(source) if is_alike else None
        else:
            own = {n.removeprefix(prefix): v for n, v in last.items() if n.startswith(prefix)}
            old_key, old_parent = own.get("key", (0.0, 0.0))
            has_parent = float(-1 if parent is None else parent)
            self._fitters[source] = fitter = self._fitter(source, parent)
            fitted = fitter.fit(own if old_parent == has_parent else {}, is_same=old_key == key)
            fitted.state["key"], cheap = [key, has_parent], None
        self.fitted[source], self._parents[source] = fitted, parent
        self.state |= {prefix + name: values for name, values in fitted.state.items()}
        if source != self.target:
            self.cheap[source] = cheap or CheapSource(
                fitted.mode.process, fitted.results, self.usual
            )

    def _unseen(self, source: int) -> CheapSource:
        """A source with no results is like the least known of the others, or else unlike any."""
        fitter = self._fitter(source, parent := self._parent(source))
        mode = Mode(
            fitter.prior,
            fitter.hyperprior,
            fitter.results,
            fitter.odds.new_tensor([1, 0, 0]),
            False,
        )
        mode.theta[mode.hyperprior.index("discrepancy")] = 0.7
        like = next(iter(self.fitted.values())).mode.process.warps
        warp = like if parent is None else self.cheap[parent].warp
        return CheapSource(
            Process(mode.prior, mode.member, warp, mode.results), mode.results, self.usual
        )

    def _beliefs(self) -> Beliefs:
        tensor, y, sources = self.space.bounds.new_tensor, self.results.y, self.sources
        costs = tensor([self.knowledge.costs.get(source, 1.0) for source in sources])
        signal = tensor([float(self.cheap[s].signal) for s in sources])
        is_known = tensor([s in self.told or self._parent(s) is not None for s in sources])
        # Noise always shows some faint trend, which no target result could ever contradict.
        related = constants.RELATED * is_known * signal**2 / (signal**2 + (1 - signal) ** 2)
        agrees = tensor([self._rising(self.target, source) for source in sources])
        agrees = agrees if len(y) else (agrees >= 0.5).to(agrees)
        sign = torch.ones_like(agrees)
        if sources and not self.expects:  # Naming the signs after the data keeps the draws alike.
            means = self.prior.sites(self.results.rows).means()[0]
            sign = sign.where(means @ (y - y.mean()) >= 0, -1.0)
        same_units = constants.SAME_UNITS * self.expects if len(y) else 1.0
        weight = (costs / costs.sum().clamp_min(1e-300) + 0.01).sqrt()
        return Beliefs(related, sign, agrees, weight, same_units)

    def _axes(self) -> Tensor:
        """The numbers, and then each category's levels in the order of their first rows."""
        space, levels = self.space, slice(self.space.numbers, self.space.plain)
        axes = torch.arange(space.plain, device=space.bounds.device)
        if space.plain > space.numbers:
            has = torch.cat([r.rows.features[:1000, levels] > 0 for r in self.told.values()])
            first = torch.cat([has, torch.ones_like(has[:1])]).to(torch.int8).argmax(dim=0)
            order = (first + space.input_of_feature[levels] * (len(has) + 1)).argsort(stable=True)
            axes[levels] = space.numbers + order
        return axes

    def _sample(self, seed: int, last: State) -> Tensor:
        """The target's particles: drawn afresh, or moved on from the last fit's."""
        likelihood, prior, rows = self.likelihood, self.member_prior, self._count(self.target)
        if likelihood is None:  # The same draws at every step, so that a search keeps its course.
            return Sampler(torch.clone, prior.groups, seed).even_prior(constants.MEMBERS)
        counts = rows, sum(map(self._count, self.told))
        sampler = Sampler(lambda z: likelihood(prior(z)), prior.groups, int(digest(seed, counts)))
        affordable = min(_ENTRIES // likelihood.entries, constants.MEMBERS)
        count, told = max(affordable, constants.SEARCH_MEMBERS), self.told[self.target]
        kind = digest(self.expects, seed, len(prior.groups), self.sources)
        key = [
            kind,
            digest(*self._keys.values()),
            digest(*told.rows, *told[1:]),
            *map(float, counts),
        ]
        old = last.get("members.key", [0.0] * 5)
        if kind == old[0] and (added := abs(rows - old[3])) <= old[3] / 2 + 4:
            values = told.y.new_tensor(last["members.log_likelihood"])
            particles = Particles(told.y.new_tensor(last["members"]).view(len(values), -1), values)
            is_cheap = key[2] == old[2]
            if key[1] == old[1] or (is_cheap and 0 < key[4] - old[4] < _CHEAP_ROWS_A_MOVE):
                self.state |= {name: v for name, v in last.items() if name.startswith("members")}
                return particles.normal
            # A batch of results moves the posterior further than one does, and one among many less.
            news = math.sqrt(min(max(added, 1), 9)) * min(_MANY_ROWS / rows, 1) ** 1.5
            moves = math.ceil(constants.MOVES * news - 0.5) or 1
            particles = sampler.update(particles, count, moves // 4 if is_cheap else moves)
        else:  # Finding where a source is right takes many particles.
            most = max(4 * affordable, count) if self.sources else count
            particles = sampler.temper(sampler.prior(most))
        # Copies lie side by side, and a search takes only the first few.
        order = torch.randperm(len(particles.normal), generator=sampler.generator, device="cpu")
        normal, values = (
            part[order[:count].to(part.device)].round(decimals=4) for part in particles
        )
        self.state |= {"members": normal.flatten().tolist(), "members.key": key}
        self.state["members.log_likelihood"] = values.tolist()
        return normal

    def process(self, count: int) -> Process:
        """The target under that many members, which repeat if there are fewer particles."""
        index = torch.arange(count, device=self.particles.device) % len(self.particles)
        normal = self.particles[index]
        members = self.member_prior(normal)
        if self.likelihood is not None:
            warps = self.likelihood.warps_of(members, self.member_prior.draws(normal))
        else:
            assert members.relations is not None
            first, *others = (parent.warp for parent in self.prior.parents)
            warps = first.join(*others).take(members.relations.units)
        return Process(self.prior, members, warps, self.results)

    def suspects(self, source: int) -> tuple[Tensor, Tensor]:
        """The source's outliers, peaks too, as a mask, and what its other results suggest."""
        fitted, fitter = self.fitted[source], self._fitters[source]
        if fitted.has_peak:
            fitted = replace(fitter, height=0.0).fit({}, is_same=False)
        process = fitted.mode.process
        if not fitted.outliers.any():
            return fitted.outliers, fitted.results.y[:0]
        expected = process.conditional.at(fitter.results.rows.take(fitted.outliers)).mean
        return fitted.outliers, process.warps.inverse(expected)[0]
