"""Results into runs, all or nothing."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from mfbo_uq.errors import InputError
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import Pool
from mfbo_uq.study.runs import STATUSES, Run
from mfbo_uq.study.specs import Design, Level, Real, fold
from mfbo_uq.tables.rows import Row

MAX_RUNS = 20_000


def _status(value: Any) -> str:
    return "cancelled" if fold(value) == "canceled" else cells.choice(value, STATUSES, "status")


def _identity(run: Run) -> Hashable:
    """What makes two outside rows one, to the digits that every spreadsheet keeps."""
    values = (*run.design, *(value for _, value in sorted(run.outcomes.items())))
    return run.source, run.status, *(f"{v:.6g}" if isinstance(v, float) else v for v in values)


@dataclass
class Telling:
    """Works on a copy of the runs, so an error in any row changes nothing."""

    definition: Definition
    pool: Pool | None
    runs: list[Run]
    overwrite: bool
    warnings: list[str] = field(default_factory=list)

    def tell(self, rows: Sequence[Row], *, skip_repeats: bool) -> None:
        outside = [row for row in rows if not row.has("run_id")]
        if len(outside) > MAX_RUNS:
            raise _too_many(len(outside))
        told: dict[int, Run] = {}
        for row in rows:
            if row.has("run_id"):
                index = row.read("run_id", self._index)
                run = self._updated(self.runs[index], row)
                if told.setdefault(index, run) != run:
                    raise row.error(
                        "run_id", f"run {run.run_id} is here twice, with different results"
                    )
        for index, run in told.items():
            self.runs[index] = run
        self._add([(row, self._outside(row)) for row in outside], skip_repeats)

    def _index(self, value: Any) -> int:
        run_id = cells.number(value)
        if run_id % 1 or not 1 <= run_id <= len(self.runs):
            raise InputError(
                f"this campaign has no run {cells.shown(value)}. Leave run_id blank for outside "
                "data"
            )
        return int(run_id) - 1

    def _results(self, row: Row, source: str) -> tuple[str | None, dict[str, float]]:
        """The status that a row states or implies, if any, and its outcomes."""
        objective = self.definition.objective
        status = row.read("status", _status) if row.has("status") else None
        if objective not in row.values and status in (None, "completed"):
            row.read(objective, cells.number)
        read = {name: row.optional_number(name) for name in self.definition.outcomes}
        outcomes = {name: value for name, value in read.items() if value is not None}
        if status == "completed":
            row.read(objective, cells.number)
        if objective in outcomes and status in (None, "pending"):
            status = "completed"
        if status == "completed" and source == self.definition.target_source:
            for name in (name for name in self.definition.outcomes if name not in row.values):
                row.read(name, cells.number)
        return status, outcomes

    def _cost(self, row: Row) -> float | None:
        if (cost := row.optional_number("cost")) is not None and cost < 0:
            raise row.error("cost", f"{cost:g} is negative")
        return cost

    def _placed(self, source: str, design: Design, labels: dict[str, Level]) -> dict[str, Any]:
        found = self.pool and self.pool.find(source, design, labels)
        if not found:
            return {"source": source, "design": design, "labels": labels}
        return {"source": source, "design": found.design, "labels": {**labels, **found.labels}}

    def _outside(self, row: Row) -> Run:
        source = row.source(self.definition)
        placed = self._placed(source, row.design(self.definition), row.labels)
        status, outcomes = self._results(row, source)
        cost = self._cost(row)
        return Run(
            **placed,
            run_id=0,
            origin="outside",
            status=status or "pending",
            outcomes=outcomes,
            cost=self._usual_cost(source, status or "pending") if cost is None else cost,
            note=str(row.values["note"]).strip() if row.has("note") else "",
        )

    def _design(self, old: Run, row: Row) -> Design:
        """The design that was run: the row's, unless that is just the old one rounded."""
        told = row.design(self.definition, old.design)
        pairs = [
            (p, float(a), float(b))
            for p, a, b in zip(self.definition.parameters, told, old.design, strict=True)
            if isinstance(p, Real)
        ]
        kept = {
            p.name
            for p, a, b in pairs
            if cells.same_number(a, b)
            or (cells.is_rounding(a, b) and not p.log and abs(a - b) <= 1e-5 * (p.high - p.low))
        }
        shown = {p.name for p, a, b in pairs if cells.is_rounding(a, b)}
        merged = tuple(
            b if name in kept else a
            for name, a, b in zip(self.definition.names, told, old.design, strict=True)
        )
        only_rounded = all(
            a == b or name in shown
            for name, a, b in zip(self.definition.names, merged, old.design, strict=True)
        )
        # Rounding by hand is a real change to a pending design in a box, and to nothing else.
        is_fixed = self.pool is not None or (old.status != "pending" and not self.overwrite)
        return (
            old.design
            if only_rounded and is_fixed and not (self.pool and self.pool.has(told))
            else merged
        )

    def _updated(self, old: Run, row: Row) -> Run:
        source = row.source(self.definition) if row.has("source") else old.source
        design = self._design(old, row)
        labels = {
            **old.labels,
            **{
                k: v
                for k, v in row.labels.items()
                if k not in old.labels or cells.match(v, [old.labels[k]]) is None
            },
        }
        if design != old.design and self.pool:
            labels = {
                k: v
                for k, v in labels.items()
                if k not in self.pool.labels or v != old.labels.get(k)
            }
        status, told = self._results(row, source)
        if status is None or (status == "pending" and not self.overwrite):
            status = old.status
        outcomes = {} if status == "pending" != old.status else dict(old.outcomes)
        outcomes |= {
            k: v
            for k, v in told.items()
            if k not in outcomes or (self.overwrite or not cells.same_number(v, outcomes[k]))
        }
        # A cost that is merely the one on record is not a statement: exported runs carry it.
        cost = self._cost(row)
        if cost is None or cells.same_number(cost, old.cost):
            stated = old.cost != self._usual_cost(old.source, old.status)
            cost = old.cost if stated else self._usual_cost(source, status)
        note = str(row.values["note"]).strip() if row.has("note") else old.note
        new = replace(
            old,
            **self._placed(source, design, labels),
            status=status,
            outcomes=outcomes,
            cost=cost,
            note=note,
        )
        if old.status != "pending" and not self.overwrite:
            self._refuse_conflict(old, new, row)
        if new.design != old.design:
            self._refuse_mangled(new, row)
            self._check_ranges([(row, new)])
        return new

    def _refuse_mangled(self, run: Run, row: Row) -> None:
        """A spreadsheet in another locale can turn 12.345678 into 12345678."""
        for p, value in zip(self.definition.parameters, run.design, strict=True):
            if isinstance(p, Real) and abs(float(value) - (p.low + p.high) / 2) > 2 * (
                p.high - p.low
            ):
                problem = (
                    f"{value} is far outside {p.low:g} to {p.high:g}. Check the decimal mark, or "
                    "tell it without a run_id"
                )
                raise row.error(p.name, problem)

    def _usual_cost(self, source: str, status: str) -> float:
        return 0.0 if status == "cancelled" else self.definition.source(source).cost

    def _refuse_conflict(self, old: Run, new: Run, row: Row) -> None:
        facts: list[tuple[str, object, object]] = [
            ("source", old.source, new.source),
            ("status", old.status, new.status),
        ]
        facts += zip(self.definition.names, old.design, new.design, strict=True)
        facts += [(name, value, new.outcomes[name]) for name, value in old.outcomes.items()]
        if old.cost != self._usual_cost(old.source, old.status):
            facts.append(("cost", old.cost, new.cost))
        for column, before, after in facts:
            if before != after:
                raise row.error(
                    column,
                    f"run {old.run_id} already has {before!r}, not {after!r}. To correct it, "
                    "tell with overwrite=True (--overwrite)",
                )

    def _add(self, told: Sequence[tuple[Row, Run]], skip_repeats: bool) -> None:
        if not told:
            return
        earlier = Counter(_identity(run) for run in self.runs)
        waiting = {(run.source, run.design): run for run in self.runs if run.status == "pending"}
        added, repeats = [], []
        for row, run in told:
            if earlier[_identity(run)] > 0:
                earlier[_identity(run)] -= 1
                repeats.append(row)
                if skip_repeats:
                    continue
            # A sheet with no ids that is imported again, with a blank now filled in.
            twin = waiting.pop((run.source, run.design), None)
            if twin is not None and twin.origin == "outside" and run.status != "pending":
                self.runs[twin.run_id - 1] = replace(run, run_id=twin.run_id)
                continue
            if twin is not None:
                self._warn(
                    [row],
                    f"the design of pending run {twin.run_id} but no run_id, so that run stays "
                    "pending",
                )
            added.append((row, run))
            self.runs.append(replace(run, run_id=len(self.runs) + 1))
        if len(self.runs) > MAX_RUNS:
            raise _too_many(len(self.runs))
        fate = "skipped. To add such rows as replicates, tell with replicates=True (--replicates)"
        self._warn(
            repeats,
            "already in the campaign, and "
            f"{fate if skip_repeats else 'added again as a replicate'}",
        )
        unmeasured = [
            row for row, run in added if run.status == "pending" and not row.has("status")
        ]
        self._warn(unmeasured, f"no {self.definition.objective}, so recorded as pending")
        self._check_ranges(added)

    def _check_ranges(self, told: Sequence[tuple[Row, Run]]) -> None:
        beyond = [(row, self.definition.outside_ranges(run.design)) for row, run in told]
        names = cells.listing(dict.fromkeys(name for _, names in beyond for name in names))
        self._warn(
            [row for row, names in beyond if names],
            f"outside the range of {names}; kept, as old data",
        )

    def _warn(self, rows: Sequence[Row], problem: str) -> None:
        if rows:
            more = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
            self.warnings.append(f"{rows[0].place}{more}: {problem}.")


def _too_many(count: int) -> InputError:
    return InputError(
        f"{count:,} runs are more than the {MAX_RUNS:,} that a campaign supports. "
        "Thin out the cheap sources' rows."
    )
