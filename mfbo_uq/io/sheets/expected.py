"""What is known of a table before it is read. It settles what the file alone leaves open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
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
        for name in definition.outcomes:
            sizes[name] = [run.outcomes[name] for run in runs if name in run.outcomes]
        wide = [column for p in definition.descriptors.values() for column in p.columns]
        return cls([*definition.columns, *wide], levels, definition.outcomes, sizes)

    @cached_property
    def words(self) -> set[str]:
        return {fold(word) for word in (*self.names, *self.levels)}
