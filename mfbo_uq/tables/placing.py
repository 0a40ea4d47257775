"""Which design, and which candidate, a row stands for."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from mfbo_uq.errors import InputError
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import Pool, id_text
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Descriptors, Design, Fidelity, Level, Real
from mfbo_uq.tables.rows import Row, Table, read_rows


class Place(NamedTuple):
    source: str
    design: Design
    labels: Mapping[str, Level]
    candidate: int | None


def read_id(value: Any) -> Level:
    if cells.is_blank(value):
        raise InputError("it is blank. Fill in the candidate's id")
    value = cells.plain(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def told_design(
    row: Row,
    definition: Definition,
    default: Design | None = None,
    given: Mapping[int, Level] | None = None,
) -> Design:
    """The row's design. `given` values are not read; blanks take `default` or a knob's target."""
    design: list[Level] = []
    for i, p in enumerate(definition.parameters):
        if given and i in given:
            design.append(given[i])
        elif default is not None and (isinstance(p, Descriptors) or not row.has(p.name)):
            design.append(default[i])
        elif isinstance(p, Fidelity) and cells.is_missing(row.values.get(p.name)):
            design.append(p.target)
        elif not isinstance(p, Descriptors):
            design.append(row.read(p.name, partial(cells.parameter_value, p)))
    return tuple(design)


@dataclass
class Placer:
    definition: Definition
    pool: Pool | None

    def new(self, row: Row, source: str) -> Place:
        """For a row that names no run."""
        if (index := self._named(row, source)) is not None and self.pool is not None:
            design = self._as_run(row, source, self.pool.candidates[index].design, exact=True)
        else:
            design = told_design(row, self.definition, given=self._given(row, source))
        return self._in_pool(source, design, self._labels(row), index)

    def changed(self, row: Row, source: str, old: Run, *, settled: bool) -> Place:
        """For a row about a run on record, which is `settled` if its design should not change."""
        pool, name, base = self.pool, self.definition.id, old.design
        told = self._labels(row)
        index = None if pool is None else pool.locate(source, old.design, old.labels)
        moved = False
        if name in told and pool is not None:
            before = old.labels.get(name)
            named = pool.named(told[name], source)
            if (named is not None and named == index) or id_text(told[name]) == id_text(before):
                del told[name]
            else:
                index, moved = self._named(row, source), True
                if index is not None:
                    found = enumerate(pool.candidates[index].design)
                    base = tuple(base[i] if i in self.definition.knobs else v for i, v in found)
        design = self._as_run(row, source, base, exact=settled or pool is not None)
        labels = dict(old.labels)
        labels |= {
            k: v
            for k, v in told.items()
            if k not in labels or k == name or cells.match(v, [labels[k]]) is None
        }
        if name is None:
            index, at_target = None, self.definition.at_target
            moved = at_target(design) != at_target(old.design)
        if moved and pool is not None:  # The old candidate's labels do not describe the new one.
            labels = {
                k: v for k, v in labels.items() if k not in pool.labels or v != old.labels.get(k)
            }
        return self._in_pool(source, design, labels, index)

    def _labels(self, row: Row) -> dict[str, Level]:
        name = self.definition.id
        if name is None or not row.has(name):
            return dict(row.labels)
        return {**row.labels, name: row.read(name, read_id)}

    def _named(self, row: Row, source: str) -> int | None:
        """The candidate with the row's id. Without one, the row must spell out its design."""
        definition, name = self.definition, self.definition.id
        if name is None or self.pool is None:
            return None
        if row.has(name) and (index := self.pool.named(row.values[name], source)) is not None:
            return index
        inputs = [n for i, n in enumerate(definition.names) if i not in definition.knobs]
        if definition.descriptors or not any(map(row.has, inputs)):
            value = row.read(name, read_id)
            raise row.error(
                name,
                f"no candidate is named {cells.shown(value)}. Check its spelling and letter case, "
                "or add it to the candidates",
            )
        return None

    def _given(self, row: Row, source: str) -> dict[int, Level]:
        """The knobs that the source lacks, and the rows of the descriptors that the row spells."""
        definition, own = self.definition, self.definition.knobs_of(source)
        given: dict[int, Level] = {i: p.target for i, p in definition.knobs.items() if i not in own}
        for i, p in definition.descriptors.items():
            values = [row.read(column, _descriptor) for column in p.columns]
            if (found := self.pool.descriptor_row(p.name, values) if self.pool else None) is None:
                raise row.error(p.name, "no candidate has these descriptors. Add it to the pool")
            given[i] = found
        return given

    def _as_run(self, row: Row, source: str, base: Design, *, exact: bool) -> Design:
        """The design that was run: the row's, unless that is just `base` rounded.

        Rounding by hand is a real change to a pending design in a box, but not to an `exact` one.
        """
        definition, own = self.definition, self.definition.knobs_of(source)
        lacking = {i: p.target for i, p in definition.knobs.items() if i not in own}
        told = list(told_design(row, definition, base, lacking))
        only_rounded = True
        for i, p in enumerate(definition.parameters):
            if told[i] == base[i]:
                continue
            if i in lacking or not isinstance(p, Real | Fidelity):
                only_rounded = False
                continue
            a, b = float(told[i]), float(base[i])
            shows = cells.is_rounding(a, b)
            slight = shows and not p.log and abs(a - b) <= 1e-5 * (p.high - p.low)
            if slight or cells.same_number(a, b):
                told[i] = base[i]
            elif not shows:
                only_rounded = False
        design = tuple(told)
        if only_rounded and exact and not (self.pool and design != base and self.pool.has(design)):
            return base
        return design

    def _in_pool(
        self, source: str, design: Design, labels: dict[str, Level], index: int | None
    ) -> Place:
        if self.pool is None:
            return Place(source, design, labels, None)
        if index is None and self.definition.id not in labels:
            index = self.pool.find(source, design, labels)
            if index is not None:
                found = enumerate(self.pool.candidates[index].design)
                design = tuple(design[i] if i in self.definition.knobs else v for i, v in found)
        if index is None:
            return Place(source, design, labels, None)
        theirs = self.pool.candidates[index].labels
        shared = theirs if labels.keys() <= theirs.keys() else {**labels, **theirs}
        return Place(source, design, shared, index)


def _descriptor(value: Any) -> float:
    return float(value) if isinstance(value, bool) else cells.number(value)


def read_designs(
    points: Table, definition: Definition, pool: Pool | None, source: str
) -> list[Design]:
    """The design of each row of a table to predict. Only an id is looked up in the pool."""
    rows, placer = read_rows(points, definition, keep_empty=True), Placer(definition, pool)
    if definition.id is None and not definition.descriptors:
        placer = Placer(definition, None)
    return [placer.new(row, source).design for row in rows]
