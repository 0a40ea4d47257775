"""A finite pool of candidates."""

import hashlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.runs import Run, off_offer
from mfbo_uq.study.specs import Design, Level, Numeric, Real

Key = TypeVar("Key", bound=Hashable)


class Candidate(NamedTuple):
    source: str | None  # None: any source can run it.
    design: Design
    labels: Mapping[str, Level]


def id_text(value: Any) -> str:
    """An id as it is compared. Letter case counts, as it does in a SMILES, but 7.0 is 7."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value).strip()


def row_key(values: np.ndarray) -> bytes:
    """What tells rows of descriptors of one type apart, in a few bytes."""
    return hashlib.sha1(values.tobytes(), usedforsecurity=False).digest()


def _groups(keys: Iterable[Key]) -> dict[Key, list[int]]:
    groups: dict[Key, list[int]] = {}
    for index, key in enumerate(keys):
        groups.setdefault(key, []).append(index)
    return groups


class Pool:
    """Candidates with equal designs but another id, or other labels, are different candidates.

    Attributes:
        candidates: One for each row of the user's table, with any knobs at their targets.
        costs: The known cost of each, or NaN. With no source, a cost is the target source's.
        descriptors: A matrix for each `Descriptors` parameter, with no row twice. A design
            holds the number of its row.
    """

    def __init__(
        self,
        definition: Definition,
        candidates: Sequence[Candidate],
        costs: Sequence[float] | np.ndarray | None = None,
        descriptors: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.definition, self.candidates = definition, list(candidates)
        self.costs = np.full(len(candidates), np.nan) if costs is None else np.array(costs, float)
        self.descriptors = dict(descriptors or {})
        names = (name for c in candidates for name in c.labels)
        self.labels = list(dict.fromkeys([*filter(None, [definition.id]), *names]))
        # The candidates that a told row could stand for: those of one id, or else one design.
        self._groups = _groups(self._key(c.design, c.labels) for c in candidates)
        self.packed: dict[str, Any] = {}  # The descriptors as the file holds them, once known.
        self._last: tuple[Sequence[Run], list[int]] = (), []

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, Pool):
            return self is other
        return self.definition == other.definition and self.has_same_candidates(other)

    def has_same_candidates(self, other: "Pool") -> bool:
        return (
            self.candidates == other.candidates
            and np.array_equal(self.costs, other.costs, equal_nan=True)
            and self.descriptors.keys() == other.descriptors.keys()
            and all(np.array_equal(m, other.descriptors[k]) for k, m in self.descriptors.items())
        )

    def _key(self, design: Design, labels: Mapping[str, Level]) -> Hashable:
        if self.definition.id is None:
            return self.definition.with_knobs(design, None)
        return id_text(labels.get(self.definition.id, ""))

    @cached_property
    def identities(self) -> np.ndarray:
        """For each candidate, the index of the first that is the same thing on any source."""
        identities = np.arange(len(self.candidates))
        for group in (group for group in self._groups.values() if len(group) > 1):
            sources = {self.candidates[i].source for i in group}
            is_one = self.definition.id or (len(sources) == len(group) and None not in sources)
            first: dict[Hashable, int] = {}
            for i in group:
                labels = () if is_one else self.candidates[i].labels.items()
                identities[i] = first.setdefault(frozenset(labels), i)
        return identities

    @cached_property
    def _sources(self) -> np.ndarray:
        index = {name: i for i, name in enumerate([None, *self.definition.source_names], start=-1)}
        return np.array([index[c.source] for c in self.candidates], dtype=int)

    def off_offer(self, design: Design) -> str | None:
        """Why a candidate will not be suggested; None if it may be."""
        for i, p in self.definition.numeric.items():
            if design[i] is not None and _is_between_steps(p, design[i]):
                return f"{p.name} is {design[i]:g}, which is between two steps"
        return off_offer(self.definition, design)

    @cached_property
    def allowed(self) -> np.ndarray:
        """For each candidate, whether it lies in the space that is searched."""
        definition, designs = self.definition, [c.design for c in self.candidates]
        allowed = definition.rules.allowed(designs)
        for i, p in enumerate(definition.parameters):
            barred = set(definition.retired.get(p.name, ()))
            if isinstance(p, Numeric):
                values = {design[i] for design in designs} - {None}
                barred = {v for v in values if not p.holds(v) or _is_between_steps(p, v)}
            if barred:
                allowed &= [design[i] not in barred for design in designs]
        for constraint in definition.linear:
            allowed &= np.array([definition.meets(constraint, d) for d in designs], dtype=bool)
        return allowed

    @cached_property
    def offered(self) -> np.ndarray:
        """`sources x candidates`: the pairs that could be suggested to an empty campaign."""
        sources = np.arange(len(self.definition.sources))[:, None]
        return ((self._sources == sources) | (self._sources < 0)) & self.allowed

    @cached_property
    def ranked(self) -> np.ndarray:
        """The identities of the candidates that the target could run, each once."""
        return np.unique(self.identities[self.offered[self.definition.target]])

    def costs_at(self, source: str) -> np.ndarray:
        """The known cost of each candidate on this source, or NaN."""
        payers = np.where(self._sources < 0, self.definition.target, self._sources)
        return np.where(payers == self.definition.source_names.index(source), self.costs, np.nan)

    def cost(self, source: str, index: int) -> float | None:
        payer = self.candidates[index].source or self.definition.target_source
        cost = float(self.costs[index])
        return cost if payer == source and cost == cost else None

    @cached_property
    def _blind(self) -> dict[str | None, dict[Any, list[int]]]:
        """For each source that ignores inputs, the candidates by the design that it sees."""
        designs = [c.design for c in self.candidates]
        sources = (source.name for source in self.definition.sources if source.ignores)
        return {s: self._grouped(self.definition.all_blanked(designs, s)) for s in sources}

    def _grouped(self, designs: Sequence[Design]) -> dict[Design, list[int]]:
        return _groups(self.definition.with_knobs(design, None) for design in designs)

    def index(self, run: Run) -> int | None:
        return self.locate(run.source, run.design, run.labels)

    def identity(self, run: Run) -> int:
        """The identity of the run's candidate; -1 if it is not in the pool."""
        return -1 if (index := self.index(run)) is None else int(self.identities[index])

    def identities_of(self, runs: Sequence[Run]) -> np.ndarray:
        """Only the runs that are new since the last call are looked up."""
        before, known = self._last
        found = [
            i if a is b else self.identity(b) for a, b, i in zip(before, runs, known, strict=False)
        ]
        self._last = tuple(runs), found + [self.identity(run) for run in runs[len(found) :]]
        return np.array(self._last[1], dtype=int)

    def locate(self, source: str | None, design: Design, labels: Mapping[str, Level]) -> int | None:
        """The index of the candidate that a run stands for, by its id or else its design."""
        key = self._key(design, labels)
        group = self._groups.get(key)
        if group is None and source in self._blind:
            group = self._blind[source].get(key)
        return None if group is None else self._best_fit(group, source, labels)

    def _best_fit(self, group: list[int], source: str | None, labels: Mapping[str, Level]) -> int:
        if len(group) == 1:
            return group[0]

        def fit(index: int) -> tuple[bool, bool, int, int]:
            own, _, theirs = self.candidates[index]
            same = [
                labels[k] == v or cells.match(labels[k], [v]) is not None
                for k, v in theirs.items()
                if k in labels
            ]
            return all(same), own in (None, source), sum(same), -len(theirs)

        return max(group, key=fit)

    def named(self, value: Any, source: str | None) -> int | None:
        """The index of the candidate with this id, even after a spreadsheet made 007 into 7."""
        text = id_text(value)
        if text not in self._groups:
            text = self._numbered.get(cells.as_number(value)) or text.removeprefix("'")
        return self.locate(source, (), {str(self.definition.id): text})

    @cached_property
    def _numbered(self) -> dict[float | None, str]:
        """By number, the id that reads as it, if only one does."""
        ids = list(map(str, self._groups))
        groups = _groups(map(cells.plain_number, ids))
        return {n: ids[same[0]] for n, same in groups.items() if n is not None and len(same) == 1}

    def descriptor_row(self, name: str, values: Sequence[float]) -> int | None:
        """The row of a descriptors' matrix that holds these values."""
        told, matrix = np.array(values) + 0.0, self.descriptors[name]
        with np.errstate(all="ignore"):
            row = self._rows[name].get(row_key(told.astype(matrix.dtype)))
        return row if row is not None and np.allclose(matrix[row], told) else None

    @cached_property
    def _rows(self) -> dict[str, dict[bytes, int]]:
        return {
            name: {row_key(row): i for i, row in enumerate(matrix)}
            for name, matrix in self.descriptors.items()
        }

    def has(self, design: Design) -> bool:
        return self.definition.with_knobs(design, None) in self._by_design

    @cached_property
    def _by_design(self) -> dict[Any, list[int]]:
        designs = [c.design for c in self.candidates]
        return self._groups if self.definition.id is None else self._grouped(designs)

    def find(self, source: str | None, design: Design, labels: Mapping[str, Level]) -> int | None:
        """The candidate for a told design that has no id, and may have been rounded."""
        design = self.definition.with_knobs(design, None)
        if source in self._blind and design in self._blind[source]:
            return self._best_fit(self._blind[source][design], source, labels)
        if design not in self._by_design:
            near = self._grouped([self.candidates[i].design for i in self._near(design)])
            rounded = [exact for exact in near if all(map(_shows, design, exact))]
            if len(rounded) != 1:
                return None
            design = rounded[0]
        return self._best_fit(self._by_design[design], source, labels)

    @cached_property
    def _reals(self) -> tuple[list[int], np.ndarray, np.ndarray]:
        reals = {i: p for i, p in enumerate(self.definition.parameters) if isinstance(p, Real)}
        values = np.array([[c.design[i] for i in reals] for c in self.candidates], dtype=float)
        return list(reals), values, np.array([p.high - p.low for p in reals.values()])

    def _near(self, design: Design) -> list[int]:
        columns, values, spans = self._reals
        gap = np.abs(values - np.array([design[i] for i in columns], dtype=float))
        return np.flatnonzero(~(gap > 0.01 * spans).any(axis=1)).tolist() if columns else []


def inputs(definition: Definition, pool: Pool | None, run: Run) -> dict[str, Any]:
    """What carrying out a run takes: the id, the parameters, and descriptors that have no id.

    An input that does not apply is left out.
    """
    named: dict[str, Any] = {}
    if definition.id is not None and definition.id in run.labels:
        named[definition.id] = run.labels[definition.id]
    for i, (name, value) in enumerate(zip(definition.names, run.design, strict=True)):
        if value is None:
            continue
        if i not in definition.descriptors:
            named[name] = value
        elif pool is not None and definition.id is None:
            values = pool.descriptors[name][int(value)].tolist()
            named |= zip(definition.descriptors[i].columns, values, strict=True)
    return named


def _is_between_steps(p: Numeric, value: float) -> bool:
    stepped = getattr(p, "step", None) and p.holds(value)
    return bool(stepped) and not cells.same_number(float(value), p.snap(value))


def _shows(told: Level, exact: Level) -> bool:
    both_real = isinstance(told, float) and isinstance(exact, float)
    return told == exact or (both_real and cells.is_rounding(float(told), float(exact)))
