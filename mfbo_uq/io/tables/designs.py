"""Which design, and which candidate, a row stands for."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from mfbo_uq.errors import InputError
from mfbo_uq.io.tables.rows import Row, Table, read_rows
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import Pool, id_text
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import (
    Categorical,
    Descriptors,
    Design,
    Fidelity,
    Level,
    Numeric,
    Parameter,
    Real,
)


@dataclass(slots=True)
class Point:
    """What a row says of its design, as typed values. Each cell is parsed once, here."""

    row: Row
    source: str
    inputs: dict[int, Level]  # By the parameter's index. One that is blank is absent.
    labels: dict[str, Level]  # The candidate's id is one of them.


class Location(NamedTuple):
    source: str
    design: Design
    labels: Mapping[str, Level]
    candidate: int | None


def read_id(value: Any) -> Level:
    if cells.is_blank(value):
        raise InputError("it is blank. Fill in the candidate's id")
    value = cells.plain(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def read_inputs(
    row: Row, definition: Definition, knobs: Collection[int], unread: Collection[str] = ()
) -> dict[int, Level]:
    """The inputs that are filled in, but for descriptors. Knobs not listed are at their targets."""
    inputs: dict[int, Level] = {}
    for i, p in enumerate(definition.parameters):
        if isinstance(p, Fidelity) and i not in knobs:
            inputs[i] = p.target
        elif isinstance(p, Descriptors) or p.name in unread:
            continue
        elif not _is_absent(p, row.values.get(p.name), definition):
            inputs[i] = row.read(p.name, partial(cells.parameter_value, p))
    return inputs


def _is_absent(p: Parameter, value: Any, definition: Definition) -> bool:
    """Where an input may be left out, n/a leaves it out too, unless that is one of its levels."""
    if cells.is_blank(value):
        return True
    if not (isinstance(p, Fidelity) or p.name in definition.optional):
        return False
    levels = p.levels if isinstance(p, Categorical) else ()
    return cells.is_missing(value) and cells.match(value, levels) is None


def read_point(row: Row, definition: Definition, source: str, *, whole: bool = False) -> Point:
    """Only a `whole` point has the inputs that its source ignores."""
    labels, name = dict(row.labels), definition.id
    if name is not None and row.has(name):
        labels[name] = row.read(name, read_id)
    if row.design is not None:
        return Point(row, source, {}, labels)
    unread = () if whole else definition.source(source).ignores
    inputs = read_inputs(row, definition, definition.knobs_of(source), unread)
    return Point(row, source, inputs, labels)


def whole_design(
    row: Row, definition: Definition, inputs: Mapping[int, Level | None], source: str | None
) -> Design:
    """Blank where a `when` is false. A knob that is left out is at its target."""
    design = tuple(map(inputs.get, range(len(definition.parameters))))
    if None in design:
        knobs, absent = definition.knobs, definition.absent(design, source)
        design = tuple(
            knobs[i].target if v is None and i in knobs else v for i, v in enumerate(design)
        )
        for i in (i for i, value in enumerate(design) if value is None and i not in absent):
            p = definition.parameters[i]
            if isinstance(p, Descriptors) or not _is_left_out(row, p, definition):
                raise _lacking(row, p, definition)
            return whole_design(row, definition, {**inputs, i: cells.parameter_value(p, 0)}, source)
    return definition.blanked(design)


def _is_left_out(row: Row, p: Parameter, definition: Definition) -> bool:
    """People leave the cell of an unused ingredient blank, in a row that gives the others."""
    groups = (names for names in definition.ingredients if p.name in names)
    is_given = p.name in row.values and any(row.has(name) for names in groups for name in names)
    return is_given and isinstance(p, Numeric) and p.snap(0) == 0


def _lacking(row: Row, p: Parameter, definition: Definition) -> InputError:
    if p.name not in row.values:
        return row.missing(p.name)
    if p.when is not None:
        return row.error(p.name, f"it is blank, but applies when {p.when}. Fill it in")
    if others := [source.name for source in definition.sources if p.name in source.ignores]:
        return row.error(p.name, f"it is blank, as only {cells.listing(others)} allows. Fill it in")
    wanted = f"one of {cells.listing(p.levels)}" if isinstance(p, Categorical) else "a number"
    return row.error(
        p.name,
        f"it is blank. Fill in {wanted}. If it does not apply here, the campaign needs when= or "
        "ignores= (--when, --source-ignores)",
    )


@dataclass
class Locator:
    definition: Definition
    pool: Pool | None

    def new(self, point: Point) -> Location:
        """For a row that names no run. The design may hold inputs that the source ignores."""
        source, design = point.source, point.row.design
        if design is not None and self.pool is not None:
            index = self.pool.locate(source, design, point.labels)
        elif (index := self._named(point)) is not None and self.pool is not None:
            design = self._as_run(point, self.pool.candidates[index].design, exact=True)
        else:
            inputs = point.inputs | self._descriptors(point)
            design = whole_design(point.row, self.definition, inputs, source)
        return self._in_pool(source, design, point.labels, index)

    def as_seen(self, found: Location) -> Location:
        """Without the inputs that the source ignores."""
        design = self.definition.blanked(found.design, found.source)
        return found if design is found.design else found._replace(design=design)

    def changed(self, point: Point, old: Run, *, settled: bool) -> Location:
        """For a row about a run on record, which is `settled` if its design should not change."""
        pool, name, base = self.pool, self.definition.id, old.design
        source, told = point.source, dict(point.labels)
        index = None if pool is None else pool.locate(source, old.design, old.labels)
        moved = False
        if name in told and pool is not None:
            before = old.labels.get(name)
            named = pool.named(told[name], source)
            if (named is not None and named == index) or id_text(told[name]) == id_text(before):
                del told[name]
            else:
                index, moved = self._named(point), True
                if index is not None:
                    base = self._with_knobs(pool.candidates[index].design, base)
        if source != old.source and pool is not None and index is not None:
            listed = pool.candidates[index].design  # It has what the old source ignored.
            base = tuple(b if a is None else a for a, b in zip(base, listed, strict=True))
        design = self._as_run(point, base, exact=settled or pool is not None)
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
        return self.as_seen(self._in_pool(source, design, labels, index))

    def _with_knobs(self, design: Design, of: Design) -> Design:
        return tuple(of[i] if i in self.definition.knobs else v for i, v in enumerate(design))

    def _named(self, point: Point) -> int | None:
        """The candidate with the row's id. Without one, the row must spell out its design."""
        definition, name, row = self.definition, self.definition.id, point.row
        if name is None or self.pool is None:
            return None
        if row.has(name) and (index := self.pool.named(row.values[name], point.source)) is not None:
            return index
        if definition.descriptors or point.inputs.keys() <= definition.knobs.keys():
            value = row.read(name, read_id)
            raise row.error(
                name,
                f"no candidate is named {cells.shown(value)}. Check its spelling and letter case, "
                "or add it to the candidates",
            )
        return None

    def _descriptors(self, point: Point) -> dict[int, Level]:
        """The pool's rows of the descriptors that the row spells out."""
        given: dict[int, Level] = {}
        row = point.row
        for i, p in self.definition.descriptors.items():
            if p.name in self.definition.optional and not any(map(row.has, p.columns)):
                continue
            values = [row.read(column, _descriptor) for column in p.columns]
            if (found := self.pool.descriptor_row(p.name, values) if self.pool else None) is None:
                raise row.error(p.name, "no candidate has these descriptors. Add it to the pool")
            given[i] = found
        return given

    def _as_run(self, point: Point, base: Design, *, exact: bool) -> Design:
        """The design that was run: the row's, unless that is just `base` rounded.

        Rounding by hand is a real change to a pending design in a box, but not to an `exact` one.
        """
        definition = self.definition
        lacking = definition.knobs.keys() - definition.knobs_of(point.source).keys()
        given = dict(enumerate(base)) | point.inputs
        told = list(whole_design(point.row, definition, given, point.source))
        only_rounded = True
        for i, p in enumerate(definition.parameters):
            if told[i] == base[i]:
                continue
            if i in lacking or None in (told[i], base[i]) or not isinstance(p, Real | Fidelity):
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
    ) -> Location:
        if self.pool is None:
            return Location(source, design, labels, None)
        if index is None and self.definition.id not in labels:
            index = self.pool.find(source, design, labels)
            if index is not None:
                design = self._with_knobs(self.pool.candidates[index].design, design)
        if index is None:
            return Location(source, design, labels, None)
        theirs = self.pool.candidates[index].labels
        shared = theirs if labels.keys() <= theirs.keys() else {**labels, **theirs}
        return Location(source, design, shared, index)


class PendingRuns:
    """The pending runs, for rows that name one by its candidate's id or its design."""

    def __init__(self, definition: Definition, pool: Pool | None, runs: Sequence[Run]) -> None:
        self._definition, self._pool = definition, pool
        self._runs: dict[Hashable, list[Run]] = {}
        for run in (run for run in runs if run.status == "pending"):
            self._runs.setdefault(self._key(run), []).append(run)

    def _key(self, run: Run) -> Hashable:
        name = self._definition.id
        return id_text(run.labels[name]) if name and name in run.labels else run.design

    def sources(self, row: Row) -> set[str]:
        """The sources on which the row's id is pending."""
        name, pool = self._definition.id, self._pool
        if not self._runs or name is None or pool is None or not row.has(name):
            return set()
        index = pool.named(row.values[name], None)
        key = None if index is None else id_text(pool.candidates[index].labels[name])
        return {run.source for run in self._runs.get(key, ())}

    def twin(self, point: Point, run: Run) -> Run | None:
        """The pending run that the row is about. A knob that it leaves out may be at any value."""
        if not self._runs:
            return None
        told = self._definition.knobs.keys() & point.inputs.keys()
        for other in self._runs.get(self._key(run), ()):
            pairs = ((run.design[i], other.design[i]) for i in told)
            same = (None in pair or cells.is_rounding(*pair) for pair in pairs)
            if other.source == run.source and all(same):
                return other
        return None

    def remove(self, run: Run) -> None:
        self._runs[self._key(run)].remove(run)


def _descriptor(value: Any) -> float:
    return float(value) if isinstance(value, bool) else cells.number(value)


def read_designs(
    points: Table, definition: Definition, pool: Pool | None, source: str
) -> list[tuple[Design, Mapping[str, Level]]]:
    """The design and the labels of each row of a table to predict.

    Only an id or descriptors are looked up in the pool. Other designs are taken as they stand.
    """
    by_name = definition.id is not None or definition.descriptors
    locator = Locator(definition, pool if by_name else None)
    rows = read_rows(points, definition, pool.labels if pool else (), keep_empty=True)
    found = (locator.new(read_point(row, definition, source, whole=True)) for row in rows)
    return [(location.design, location.labels) for location in found]
