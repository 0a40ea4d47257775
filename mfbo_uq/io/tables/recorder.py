"""Results into runs, all or nothing."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mfbo_uq.errors import InputError
from mfbo_uq.io.tables import headers
from mfbo_uq.io.tables.designs import Location, Locator, PendingRuns
from mfbo_uq.io.tables.frames import label_names
from mfbo_uq.io.tables.limits import MAX_RUNS, too_many_runs
from mfbo_uq.io.tables.results import Result, deciding, read_result
from mfbo_uq.io.tables.rows import Row, Table, read_rows
from mfbo_uq.io.tables.tiers import told_rows
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import Pool
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Real


def room(definition: Definition, pool: Pool | None, runs: Sequence[Run]) -> int:
    """How many more runs fit. Known cheap values of a pool's candidates take no room."""
    return max(MAX_RUNS - _counted(definition, pool, runs), 0)


def _counted(definition: Definition, pool: Pool | None, runs: Sequence[Run]) -> int:
    if pool is None:
        return len(runs)
    target = definition.target_source
    told = np.array([run.origin == "outside" and run.source != target for run in runs], dtype=bool)
    return len(runs) - int((told & (pool.identities_of(runs) >= 0)).sum())


@dataclass
class Recorder:
    """Works on a copy of the runs, so an error in any row changes nothing."""

    definition: Definition
    pool: Pool | None
    runs: list[Run]
    overwrite: bool
    _doubts: dict[str, list[str]] = field(default_factory=dict)  # The rows of each warning.

    def __post_init__(self) -> None:
        self._locator = Locator(self.definition, self.pool)
        self._labels = label_names(self.pool, self.runs)
        self._is_table = True

    @property
    def warnings(self) -> list[str]:
        return [
            f"{places[0]}{f' and {len(places) - 1} more' if len(places) > 1 else ''}: {problem}."
            for problem, places in self._doubts.items()
        ]

    def _warn(self, row: Row, problem: str) -> None:
        self._doubts.setdefault(problem, []).append(row.place)

    def tell(self, results: Table, *, replicates: bool) -> None:
        definition, pool = self.definition, self.pool
        rows = read_rows(results, definition, self._labels, tiers=True, are_runs=pool is None)
        self._is_table = not (isinstance(results, Mapping) and len(rows) == 1)
        headers.drop_explanations(rows, self.definition)
        self._settle_ids(rows)
        self.record(told_rows(rows, definition, pool), replicates=replicates)

    def record(self, rows: Sequence[Row], *, replicates: bool = False) -> None:
        updated: dict[int, Run] = {}
        for row in (row for row in rows if row.has("run_id")):
            old = self.runs[row.read("run_id", self._index)]
            source = row.source(self.definition) if row.has("source") else old.source
            run = self._updated(old, read_result(row, self.definition, source))
            if updated.setdefault(run.run_id, run) != run:
                raise row.error("run_id", f"run {run.run_id} is here twice, with different results")
        for run in updated.values():
            self.runs[run.run_id - 1] = run
        if outside := [row for row in rows if not row.has("run_id")]:
            self._add(outside, skip_repeats=self._is_table and not replicates)

    def _settle_ids(self, rows: Sequence[Row]) -> None:
        """A column like `Run ID` becomes a label if it cannot be about this campaign's runs."""
        if not (named := headers.unlike_runs(rows, self.definition, self.runs)):
            return
        numbered = [row for row in rows if row.has("run_id")]
        header = str(numbered[0].id_header)
        if all(run and (run.status == "pending" or self.overwrite) for run in named):
            problem = (
                f"{header!r} was taken for run_id, though the designs differ from those runs'. "
                "For numbers of your own, use another column name"
            )
        else:
            problem = f"{header!r} does not name this campaign's runs, so it is a label"
            for row in numbered:
                row.labels[header] = cells.plain(row.values.pop("run_id"))
        self._warn(numbered[0], problem)

    def _index(self, value: Any) -> int:
        run_id = cells.number(value)
        if run_id % 1 or not 1 <= run_id <= len(self.runs):
            raise InputError(
                f"this campaign has no run {cells.shown(value)}. Leave run_id blank for outside "
                "data"
            )
        return int(run_id) - 1

    def _check_outcomes(self, result: Result, old: Run | None = None) -> None:
        """Refuse a row that lacks a result which it needs."""
        definition, needed = self.definition, deciding(self.definition)
        row, status, outcomes = result.point.row, result.status, result.outcomes
        # What is on record need not be told again, but a row must say something.
        on_record = old is not None and old.status in ("completed", "excluded") and old.outcomes
        if on_record and (status or any(name in row.values for name in definition.measured)):
            return
        present = [name for name in needed if name in row.values]
        unmeasured = status == "completed" and not any(name in outcomes for name in needed)
        if unmeasured or (status is None and not present):
            row.read((present or needed)[0], cells.number)
        if status == "completed" and result.point.source == definition.target_source:
            for name in (name for name in definition.measured if name not in row.values):
                if len(definition.objectives) == 1:
                    row.read(name, cells.number)
                if strange := [label for label in row.labels if label not in self._labels]:
                    self._warn(row, f"no column {name!r}; {strange[0]!r} was kept as a label")

    def _usual_cost(self, found: Location, status: str) -> float:
        """The candidate's known cost, or else the source's."""
        if status == "cancelled":
            return 0.0
        known = None
        if self.pool is not None and found.candidate is not None:
            known = self.pool.cost(found.source, found.candidate)
        return self.definition.source(found.source).cost if known is None else known

    def _location(self, run: Run) -> Location:
        index = self.pool.locate(run.source, run.design, run.labels) if self.pool else None
        return Location(run.source, run.design, run.labels, index)

    def _updated(self, old: Run, result: Result) -> Run:
        row, status, told = result.point.row, result.status, result.outcomes
        settled = old.status != "pending" and not self.overwrite
        found = self._locator.changed(result.point, old, settled=settled)
        self._check_outcomes(result, old)
        self._check_inputs(result, found)
        outcomes = self._merged(old.outcomes, told)
        censored = {k: v for k, v in old.censored.items() if k not in told} | result.censored
        changed = {
            k
            for k, v in old.outcomes.items()
            if not cells.same_number(outcomes[k], v) or censored.get(k) != old.censored.get(k)
        }
        kept = {k: v for k, v in old.errors.items() if k not in changed}
        errors = self._merged(kept, result.errors)
        stays_out = old.status == "excluded" and old.outcomes and not (changed or result.has_status)
        if status is None or stays_out or (status == "pending" and not self.overwrite):
            status = old.status
        if status == "pending" != old.status:
            outcomes, censored = told, result.censored
        new = replace(
            old,
            source=found.source,
            design=found.design,
            labels=found.labels,
            status=status,
            outcomes=outcomes,
            censored=censored,
            errors={k: v for k, v in errors.items() if k in outcomes},
            cost=self._cost(old, found, status, result.cost),
            note=result.note or old.note,
        )
        if settled:
            self._refuse_conflict(old, new, row)
        if new.design != old.design:
            self._refuse_mangled(old, new, row)
            self._check_ranges([(row, new)])
        self._check_headers(row, new)
        if status == "pending" and not result.has_status and result.may_have_failed:
            self._warn(row, "no result, so the run stays pending. If it failed, say so in status")
        return new

    def _merged(self, old: Mapping[str, float], told: Mapping[str, float]) -> dict[str, float]:
        """A number that a spreadsheet has merely shortened keeps its digits."""
        return dict(old) | {
            k: v
            for k, v in told.items()
            if k not in old or self.overwrite or not cells.same_number(v, old[k])
        }

    def _check_inputs(self, result: Result, found: Location) -> None:
        for i in result.point.inputs if self.definition.optional else ():
            if found.design[i] is None and i not in self.definition.knobs:
                problem = f"{self.definition.names[i]} does not apply, so its value was left out"
                self._warn(result.point.row, problem)

    def _check_headers(self, row: Row, run: Run) -> None:
        own = self.pool.labels if self.pool else ()
        if pair := headers.renamed_input(row, run, self.definition, own, is_table=self._is_table):
            self._warn(
                row,
                f"there is no column {pair[0]!r}, and {pair[1]!r} was kept only as a label. If it "
                "is that input, rename it and tell it with its run_id and overwrite=True "
                "(--overwrite)",
            )

    def _cost(self, old: Run, found: Location, status: str, told: float | None) -> float:
        # A cost that is merely the one on record is not a statement: exported runs carry it.
        if told is not None and not cells.same_number(told, old.cost):
            return told
        before = self._location(old)
        if old.status == "pending" and old.origin != "outside":  # The planner's expectation.
            same = (found.source, found.candidate) == (before.source, before.candidate) and all(
                found.design[i] == old.design[i] for i in self.definition.knobs
            )
            stands = same and status != "cancelled"
        else:
            stands = self._is_stated(old) or (
                found == before and "cancelled" not in (status, old.status)
            )
        return old.cost if stands else self._usual_cost(found, status)

    def _is_stated(self, run: Run) -> bool:
        """Whether the run's cost was told. What a source cost before a new price is not known."""
        if run.run_id < self.definition.priced_from.get(run.source, 0):
            return False
        return run.cost != self._usual_cost(self._location(run), run.status)

    def _refuse_mangled(self, old: Run, new: Run, row: Row) -> None:
        """A spreadsheet in another locale can turn 12.345678 into 12345678."""
        for i, p in self.definition.numeric.items():
            if (value := new.design[i]) is None:
                continue
            far = abs(float(value) - (p.low + p.high) / 2) > 2 * (p.high - p.low)
            if isinstance(p, Real) and far and value != old.design[i]:
                problem = (
                    f"{value} is far outside {p.low:g} to {p.high:g}. Check the decimal mark, or "
                    "tell it without a run_id"
                )
                raise row.error(p.name, problem)

    def _refuse_conflict(self, old: Run, new: Run, row: Row) -> None:
        facts: list[tuple[str, object, object]] = [
            ("source", old.source, new.source),
            ("status", old.status, new.status),
        ]
        if (name := self.definition.id) is not None and name in old.labels:
            facts.append((name, old.labels[name], new.labels.get(name)))
        facts += zip(self.definition.names, old.design, new.design, strict=True)
        facts += [(name, old.written(name), new.written(name)) for name in old.outcomes]
        columns = self.definition.error_columns
        facts += [(columns[k], v, new.errors.get(k)) for k, v in old.errors.items()]
        if self._is_stated(old):
            facts.append(("cost", old.cost, new.cost))
        for column, before, after in facts:
            if before != after:
                raise row.error(
                    column,
                    f"run {old.run_id} already has {before!r}, not {after!r}. To correct it, "
                    "tell with overwrite=True (--overwrite)",
                )

    def _new_run(self, row: Row, pending: PendingRuns) -> tuple[Result, Run, Location]:
        """An id that is pending on one source needs no `source`."""
        sources = set() if row.has("source") else pending.sources(row)
        source = sources.pop() if len(sources) == 1 else row.source(self.definition)
        result = read_result(row, self.definition, source)
        found = self._locator.as_seen(self._locator.new(result.point))
        status = result.status or "pending"
        self._check_outcomes(result)
        self._check_inputs(result, found)
        run = Run(
            run_id=0,
            source=source,
            design=found.design,
            labels=found.labels,
            origin="outside",
            status=status,
            outcomes=result.outcomes,
            censored=result.censored,
            errors={k: v for k, v in result.errors.items() if k in result.outcomes},
            cost=self._usual_cost(found, status) if result.cost is None else result.cost,
            note=result.note or "",
        )
        return result, run, found

    def _signature(self, run: Run) -> Hashable:
        """What makes two outside rows one, to the digits that every spreadsheet keeps."""
        values = (*run.design, *map(run.written, self.definition.measured))
        return (
            run.source,
            "completed" if run.status == "excluded" else run.status,
            run.labels.get(self.definition.id or ""),
            *(f"{v:.6g}" if isinstance(v, float) else v for v in values),
        )

    def _add(self, rows: Sequence[Row], *, skip_repeats: bool) -> None:
        pending = PendingRuns(self.definition, self.pool, self.runs)
        told = [self._new_run(row, pending) for row in rows]
        is_pool = self._lists_pool([found for _, _, found in told])
        sources = {run.source for _, run, _ in told}
        earlier = Counter(self._signature(run) for run in self.runs if run.source in sources)
        added = []
        for result, run, found in told:
            row, is_open = result.point.row, run.status == "pending" and not result.has_status
            by_name = found.candidate is not None and (is_pool or self.definition.id is not None)
            if is_open and by_name and (is_pool or pending.twin(result.point, run)):
                continue
            if earlier and earlier[signature := self._signature(run)] > 0:
                earlier[signature] -= 1
                fate = _SKIPPED if skip_repeats else "added again as a replicate"
                self._warn(row, f"already in the campaign, and {fate}")
                if skip_repeats:
                    continue
            if (twin := pending.twin(result.point, run)) is not None:
                pending.remove(twin)
                if by_name or row.headers:  # A column for each source leaves no room for run ids.
                    self.runs[twin.run_id - 1] = self._updated(twin, result)
                    continue
                # A sheet with no ids that is imported again, with a blank now filled in.
                if twin.origin == "outside" and run.status != "pending":
                    self.runs[twin.run_id - 1] = replace(run, run_id=twin.run_id)
                    continue
                self._warn(
                    row,
                    f"the design of pending run {twin.run_id} but no run_id, so that run stays "
                    "pending",
                )
            if is_open:
                hint = ". If it failed, say so in status" * result.may_have_failed
                self._warn(row, f"no {self.definition.sought[0]}, so recorded as pending{hint}")
            if self.pool is not None and found.candidate is not None:
                listed = self.pool.candidates[found.candidate].design
                seen = self.definition.blanked(listed, run.source)
                if self.definition.at_target(run.design) != seen:
                    self._warn(row, "the inputs differ from the candidate's, and were kept as told")
            self._check_headers(row, run)
            added.append((row, run))
            self.runs.append(replace(run, run_id=len(self.runs) + 1))
        if len(self.runs) > MAX_RUNS < (count := _counted(self.definition, self.pool, self.runs)):
            raise too_many_runs(count)
        self._check_ranges(added)

    def _lists_pool(self, places: Sequence[Location]) -> bool:
        """Whether the table is the pool's own sheet, whose blank rows are not runs but open."""
        if self.pool is None or len(places) < 2:
            return False
        listed = [found.candidate for found in places if found.candidate is not None]
        identities = self.pool.identities
        return 2 * len(set(identities[listed].tolist())) > len(np.unique(identities))

    def _check_ranges(self, told: Sequence[tuple[Row, Run]]) -> None:
        beyond = [(row, self.definition.outside_ranges(run.design)) for row, run in told]
        names = cells.listing(dict.fromkeys(name for _, names in beyond for name in names))
        for row in (row for row, names in beyond if names):
            self._warn(row, f"outside the range of {names}; kept, as old data")


_SKIPPED = "skipped. To add such rows as replicates, tell with replicates=True (--replicates)"
