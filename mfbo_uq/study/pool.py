"""A finite pool of candidates."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfbo_uq.study.cells import is_rounding, match
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Design, Level, Real


class Candidate(NamedTuple):
    source: str | None  # None: any source can run it.
    design: Design
    labels: Mapping[str, Level]


class Pool:
    """Candidates with equal designs but other labels are different candidates."""

    def __init__(self, definition: Definition, candidates: Sequence[Candidate]) -> None:
        self.definition, self.candidates = definition, list(candidates)
        self.labels = list(dict.fromkeys(name for c in candidates for name in c.labels))
        self._by_design: dict[Design, list[int]] = defaultdict(list)
        for index, candidate in enumerate(candidates):
            self._by_design[candidate.design].append(index)

    @cached_property
    def offered(self) -> np.ndarray:
        definition = self.definition
        allowed = np.array(
            [
                not definition.outside_ranges(c.design) and definition.meets_linear(c.design)
                for c in self.candidates
            ],
            dtype=bool,
        )
        mine = [
            [c.source in (None, name) for c in self.candidates] for name in definition.source_names
        ]
        return np.array(mine, dtype=bool) & allowed

    def available(self, runs: Sequence[Run]) -> np.ndarray:
        """`sources x candidates`: the pairs that are on offer and have not been taken."""
        available = self.offered.copy()
        for run in runs:
            if run.status != "cancelled":
                taken = self._agreeing(run.design, run.labels)
                available[self.definition.source_names.index(run.source), taken] = False
        return available

    def _agreeing(self, design: Design, labels: Mapping[str, Level]) -> list[int]:
        same = self._by_design.get(design, [])
        if len(same) < 2:
            return same

        def agrees(theirs: Mapping[str, Level]) -> bool:
            return all(match(labels[k], [v]) is not None for k, v in theirs.items() if k in labels)

        return [i for i in same if agrees(self.candidates[i].labels)] or same

    def has(self, design: Design) -> bool:
        return design in self._by_design

    def find(self, source: str, design: Design, labels: Mapping[str, Level]) -> Candidate | None:
        """The candidate that a told design stands for, even if its numbers were rounded."""
        if design not in self._by_design:
            near = {self.candidates[i].design for i in self._near(design)}
            rounded = [exact for exact in near if all(map(_shows, design, exact))]
            if len(rounded) != 1:
                return None
            design = rounded[0]
        found = [self.candidates[i] for i in self._agreeing(design, labels)]
        return next((c for c in found if c.source in (None, source)), found[0])

    @cached_property
    def _reals(self) -> tuple[list[int], np.ndarray, np.ndarray]:
        reals = {i: p for i, p in enumerate(self.definition.parameters) if isinstance(p, Real)}
        values = np.array([[c.design[i] for i in reals] for c in self.candidates], dtype=float)
        return list(reals), values, np.array([p.high - p.low for p in reals.values()])

    def _near(self, design: Design) -> list[int]:
        columns, values, spans = self._reals
        gap = np.abs(values - np.array([design[i] for i in columns], dtype=float))
        return np.flatnonzero((gap <= 0.01 * spans).all(axis=1)).tolist() if columns else []


def _shows(told: Level, exact: Level) -> bool:
    both_real = isinstance(told, float) and isinstance(exact, float)
    return told == exact or (both_real and is_rounding(float(told), float(exact)))
