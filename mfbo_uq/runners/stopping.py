"""When the loop stops, and why."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from mfbo_uq.campaign import Campaign
from mfbo_uq.runners.tasks import StoppedError
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.runs import Run, front, is_target_run
from mfbo_uq.study.study import Study

_CHEAP_RUNS_PER_CHECK = 5  # The chance of a better design costs as much as a few steps.
# Failures in a row after which a source is broken, if it has never worked, or checked, if it has.
_NEVER_WORKED, _ONCE_WORKED = 8, 9
# Fewer are enough if it has never worked and they have cost this share of the budget.
_COSTLY, _SHARE = 5, 0.4
_SUSPECT = 3


@dataclass(frozen=True)
class Ending:
    """Why `optimize` ended: `kind` is for programs, and `message` for people."""

    kind: Literal["budget", "exhausted", "patience", "tolerance", "error", "interrupted"]
    message: str

    def __str__(self) -> str:
        return self.message


def stale_steps(definition: Definition, runs: Sequence[Run]) -> int:
    """The steps since the front last changed. Only the runs decide, so a resume keeps count.

    A run that merely equals an earlier one is no change.
    """
    first: dict[tuple[float, ...], int] = {}
    for run in front(definition, runs):
        scores = tuple(goal.score(run.outcomes[goal.name]) for goal in definition.objectives)
        first.setdefault(scores, run.run_id)
    return sum(
        (run.status, run.origin)
        in (("completed", "search"), ("failed", "search"), ("failed", "start"))
        for run in runs[max(first.values(), default=0) :]
    )


class ToleranceRule:
    """Whether a design that is better by `by` has become unlikely."""

    def __init__(self, definition: Definition, by: float | Mapping[str, float]) -> None:
        from mfbo_uq.analysis.prospects import margins

        margins(definition, by)  # Refuses a bad tolerance before any run.
        self._by, self._unchecked = by, _CHEAP_RUNS_PER_CHECK

    def saw(self, definition: Definition, run: Run) -> None:
        if run.status == "completed":
            self._unchecked += _CHEAP_RUNS_PER_CHECK if is_target_run(definition, run) else 1

    def ending(self, campaign: Campaign) -> Ending | None:
        from mfbo_uq.analysis.prospects import UNLIKELY, NoResultError

        study = campaign._study
        if self._unchecked < _CHEAP_RUNS_PER_CHECK or not front(study.definition, study.runs):
            return None
        self._unchecked = 0
        try:
            chance = campaign.chance_of_better(self._by)
        except NoResultError:  # The results are all equal, or the model finds none feasible.
            return None
        if chance > UNLIKELY:
            return None
        return Ending(
            "tolerance",
            f"The chance that a design beats the best by more than {self._by} is {chance:.1%}.",
        )


def last_success(study: Study, source: str) -> Run | None:
    """Only a run that began afresh can be repeated as it was."""
    runs = (run for run in reversed(study.runs) if run.continues is None)
    return next((run for run in runs if run.source == source and run.status == "completed"), None)


def last_failure(run: Run) -> str:
    """A clause with the run's note, which is an exception's text or else a sentence."""
    note = run.note.rstrip(".")
    return f"the last with {note}" if re.match(r"\w+:", note) else f'the last said "{note}"'


class Streaks:
    """Each source's failures in a row. A new loop starts at none, as the cause may be mended.

    A source that has worked may only have met a region in which it crashes. It is broken if a
    control run, which repeats a design that worked, fails too.
    """

    def __init__(self) -> None:
        self._failed: dict[str, list[Run]] = defaultdict(list)
        self._details: dict[str, str] = {}
        self.controls: dict[str, int] = {}  # The id of each source's control run under way.

    def saw(self, campaign: Campaign, run: Run, details: str) -> StoppedError | None:
        """An error, if this run shows that its source is broken."""
        if run.status != "failed":
            self._failed.pop(run.source, None)
            self.controls.pop(run.source, None)
            return None
        failed, budget = self._failed[run.source], campaign.budget
        failed.append(run)
        self._details[run.source] = details
        if last_success(campaign._study, run.source):
            is_broken = self.controls.get(run.source) == run.run_id
        else:
            is_costly = budget is not None and sum(run.cost for run in failed) > _SHARE * budget
            is_broken = len(failed) >= (_COSTLY if is_costly else _NEVER_WORKED)
        return self.error(campaign._study, run.source) if is_broken else None

    def in_need_of_a_control(self) -> list[str]:
        streaks = self._failed.items()
        return [s for s, runs in streaks if len(runs) >= _ONCE_WORKED and s not in self.controls]

    def is_awaiting_verdict(self, under_way: Sequence[str]) -> bool:
        """Whether the runs under way will settle that a source is broken, or that it is not."""
        return any(
            len(runs) >= _SUSPECT and len(runs) + under_way.count(source) >= _NEVER_WORKED
            for source, runs in self._failed.items()
            if source in under_way
        )

    def error(self, study: Study, source: str) -> StoppedError:
        failed, details = self._failed[source], self._details[source]
        which = f"The last {len(failed)} runs" if last_success(study, source) else "Every run"
        error = StoppedError(
            f"{which} of {source!r} failed; {last_failure(failed[-1])}. "
            "Stopped, to save the budget."
        )
        ids = ", ".join(str(run.run_id) for run in failed)
        error.add_note(
            f"{details.strip()}\nIf the designs were not to blame, tell runs {ids} as cancelled, "
            "with overwrite, or the search will avoid them.".strip()
        )
        return error
