"""Which run on record a row with no `run_id` repeats or corrects.

A run has three parts: its design on a source, its results and its labels. A row that agrees in all
three repeats the run. A row that differs in just one may be a correction of it.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from mfbo_uq.study.labels import same_label
from mfbo_uq.study.runs import ENDED, Run

if TYPE_CHECKING:
    from mfbo_uq.study.study import Study


class Pairing(NamedTuple):
    """The `run` on record, the part in which the row `differs`, and any run that fits as well."""

    run: Run
    differs: str | None
    rival: Run | None


def same_labels(a: Run, b: Run) -> bool:
    """A label that only one of them has tells nothing."""
    return all(same_label(v, b.labels[k]) for k, v in a.labels.items() if k in b.labels)


class Matcher:
    """Pairs each of the `told` runs with at most one on record, and each of those only once."""

    def __init__(self, study: "Study", told: Sequence[Run]) -> None:
        self._study, sources = study, {run.source for run in told}
        self._told = dict(enumerate(told))
        self._free = {run.run_id: run for run in study.runs if run.source in sources}
        self._holders: dict[tuple[str, str], list[int]] = {}
        for run in self._free.values():
            for label in self._own(run):
                self._holders.setdefault(label, []).append(run.run_id)

    def repeats(self) -> dict[int, Pairing]:
        """By the place of a told run, the run that it repeats. Call this first."""
        return self._paired(None, self._reading, same_labels)

    def corrections(self, places: Sequence[int]) -> dict[int, Pairing]:
        """By the place of a told run among these, the run that it may correct."""
        self._told = {i: self._told[i] for i in places if self._told[i].status in ENDED}
        self._free = {key: run for key, run in self._free.items() if run.status in ENDED}
        return (
            self._paired("result", self._design, same_labels)
            | self._paired("design", self._named_results, same_labels)
            | self._paired("labels", self._reading, lambda *_: True)
        )

    def named(self, run: Run) -> int | None:
        """The id of the only run on record with one of these labels, such as a vial's name."""
        ids = (self._holders.get(label, []) for label in self._own(run))
        return min((found[0] for found in ids if len(found) == 1), default=None)

    def _paired(
        self, differs: str | None, key: Callable[[Run], Hashable], fits: Callable[[Run, Run], bool]
    ) -> dict[int, Pairing]:
        """Pair those that fit each other and have the same key, unless that is None."""
        groups: dict[Hashable, dict[int, Run]] = {}
        for run in self._free.values() if self._told else ():
            groups.setdefault(key(run), {})[run.run_id] = run
        groups.pop(None, None)

        def first(told: Run) -> Run | None:
            return next((r for r in groups.get(key(told), {}).values() if fits(told, r)), None)

        pairs = {}
        for i, told in list(self._told.items()) if groups else ():
            if found := first(told):
                del groups[key(told)][found.run_id], self._free[found.run_id], self._told[i]
                pairs[i] = told, found
        return {
            i: Pairing(found, differs, first(told) if differs else None)
            for i, (told, found) in pairs.items()
        }

    def _own(self, run: Run) -> set[tuple[str, str]]:
        """The labels that came with the result, not with the candidate."""
        theirs = self._study.pool.labels if self._study.pool else ()
        return {(k, str(v).removesuffix(".0")) for k, v in run.labels.items() if k not in theirs}

    def _design(self, run: Run) -> Hashable:
        definition = self._study.definition
        name = run.labels.get(definition.id or "")
        return run.source, name, _shortened(definition.blanked(run.design, run.source))

    def _results(self, run: Run) -> Hashable:
        status = "completed" if run.status == "excluded" else run.status
        return run.source, status, _shortened([*map(run.written, self._study.definition.measured)])

    def _named_results(self, run: Run) -> Hashable:
        return None if (name := self.named(run)) is None else (name, self._results(run))

    def _reading(self, run: Run) -> Hashable:
        return self._design(run), self._results(run)


def _shortened(values: Sequence[object]) -> Hashable:
    """To the digits that every spreadsheet keeps."""
    return tuple(f"{v:.6g}" if isinstance(v, float) else v for v in values)
