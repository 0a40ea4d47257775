"""What is known of a table before it is read. It settles what the file alone leaves open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from mfbo_uq.study.definition import Definition
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Categorical, fold


@dataclass(frozen=True)
class Expected:
    names: Sequence[str] = ()  # Of columns.
    levels: Sequence[object] = ()  # Of categories and sources.
    results: Sequence[str] = ()
    sizes: Mapping[str, Sequence[float]] = field(default_factory=dict)  # By numeric column.
    runs: Literal["none", "results", "rows"] = "none"  # What counts towards the limit on runs.

    @classmethod
    def by(cls, definition: Definition, runs: Sequence[Run] = ()) -> "Expected":
        categories = [p for p in definition.parameters if isinstance(p, Categorical)]
        levels = [*definition.source_names, *(level for p in categories for level in p.levels)]
        sizes = {"cost": [], **{p.name: [p.low, p.high] for p in definition.numeric.values()}}
        for name in definition.measured:
            known = definition.outcome(name)
            told = [run.outcomes[name] for run in runs if name in run.outcomes]
            sizes[name] = told or [end for end in (known.low, known.high) if end]
        wide = [column for p in definition.descriptors.values() for column in p.columns]
        expected = cls([*definition.columns, *wide], levels, definition.measured, sizes)
        return expected.with_sources(definition.source_names)

    def with_sources(self, sources: Sequence[str]) -> "Expected":
        """A column that is named after a source may hold results too."""
        held = {source: self.results[0] for source in sources if source not in self.names}
        held |= {f"{source}:{name}": name for source in sources for name in self.results}
        sizes = {header: self.sizes.get(name, ()) for header, name in held.items()}
        return replace(self, results=[*self.results, *held], sizes={**sizes, **self.sizes})

    @cached_property
    def words(self) -> set[str]:
        return {fold(word) for word in (*self.names, *self.levels)}
