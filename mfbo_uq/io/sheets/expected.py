"""What is known of a table before it is read. It settles what the file alone leaves open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import pandas as pd

from mfbo_uq.study import Definition, Run, fold
from mfbo_uq.study.cells import as_number
from mfbo_uq.study.specs import Categorical


@dataclass(frozen=True)
class Expected:
    names: Sequence[str] = ()  # Of columns.
    levels: Sequence[object] = ()  # Of categories and sources.
    results: Sequence[str] = ()
    sizes: Mapping[str, Sequence[float]] = field(default_factory=dict)  # By numeric column.
    runs: Literal["none", "results", "rows"] = "none"  # What counts towards the limit on runs.
    units: Mapping[str, tuple[str, float]] = field(default_factory=dict)  # As in `Definition`.
    aliases: Mapping[str, str] = field(default_factory=dict)  # What a source's column stands for.
    is_factors: bool = False  # Each column is a list of its own, so a row means nothing.

    @classmethod
    def by(cls, definition: Definition, runs: Sequence[Run] = ()) -> "Expected":
        categories = [p for p in definition.parameters if isinstance(p, Categorical)]
        levels = [*definition.source_names, *(level for p in categories for level in p.levels)]
        sizes = {"cost": [], **{p.name: [p.low, p.high] for p in definition.numeric.values()}}
        for name in definition.measured:
            known = definition.outcome(name)
            told = [run.outcomes[name] for run in runs if name in run.outcomes]
            sizes[name] = told or [end for end in (known.low, known.high) if end]
        sizes |= {header: sizes[name] for name, header in definition.error_columns.items()}
        wide = [column for p in definition.descriptors.values() for column in p.columns]
        expected = cls([*definition.columns, *wide], levels, definition.measured, sizes)
        expected = replace(expected, units=definition.units)
        return expected.with_sources(definition.source_names, definition.target_source)

    def with_sources(self, sources: Sequence[str], target: str | None) -> "Expected":
        """A column that is named after a source may hold results too."""
        held = {source: (source, self.results[0]) for source in sources if source not in self.names}
        held |= {f"{source}:{name}": (source, name) for source in sources for name in self.results}
        sizes = {header: self.sizes.get(name, ()) for header, (_, name) in held.items()}
        # A cheap source may well report in a unit of its own.
        aliases = {fold(h): y if s == target else f"{s}:{y}" for h, (s, y) in held.items()}
        results = [*self.results, *held]
        return replace(self, results=results, sizes={**sizes, **self.sizes}, aliases=aliases)

    def after(self, table: pd.DataFrame) -> "Expected":
        """With the names, sizes and units of a table that was read before."""
        seen = {
            str(name): [number for number in map(as_number, column) if number is not None]
            for name, column in table[:100].items()
        }
        sizes = {name: values for name, values in seen.items() if values} | dict(self.sizes)
        known = replace(self, names=[*self.names, *seen], sizes=sizes)
        return replace(known, units={**known.units_of(table), **self.units})

    def numeric_column(self, header: str) -> str | None:
        """The name under which a header's sizes and unit are kept, if it is known to be numeric."""
        if header in self.sizes and fold(header) not in self.aliases:
            return header
        key = fold(header).replace(" :", ":").replace(": ", ":")
        return self.aliases.get(key) or self._numeric.get(key)

    def units_of(self, table: pd.DataFrame) -> dict[str, tuple[str, float]]:
        """The unit and scale in which each numeric column of a file's table was read."""
        units = table.attrs.get("units", {})
        return {name: units[h] for h in units if (name := self.numeric_column(h))}

    @cached_property
    def _numeric(self) -> dict[str, str]:
        return {fold(name): name for name in self.sizes}

    @cached_property
    def words(self) -> set[str]:
        return {fold(word) for word in (*self.names, *self.levels)}
