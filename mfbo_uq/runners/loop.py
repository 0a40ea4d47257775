"""`optimize`: the one loop, for sources that are functions or programs."""

import math
import statistics
import sys
import time
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

from mfbo_uq.campaign import Campaign, PathLike
from mfbo_uq.errors import DataWarning, InputError
from mfbo_uq.progress import Progress
from mfbo_uq.progress import progress as show_progress
from mfbo_uq.runners import results
from mfbo_uq.runners.claims import Claim, claimed
from mfbo_uq.runners.functions import Call, Function, LimitedCall
from mfbo_uq.runners.programs import Program, earlier_result
from mfbo_uq.runners.stopping import (
    Ending,
    Streaks,
    ToleranceRule,
    last_failure,
    last_success,
    stale_steps,
)
from mfbo_uq.runners.tasks import Runner, RunResult, RunTask, StoppedError
from mfbo_uq.runners.workers import Workers
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.runs import Run, front, is_target_run
from mfbo_uq.study.specs import Level, finite, whole
from mfbo_uq.study.study import Study

_UNBOUNDED_PATIENCE = 50  # With no budget and no pool, something has to end the loop.
_IDLE_SHARE = 0.02  # Workers may wait this share of their time for suggestions.


def optimize(
    campaign: Campaign,
    functions: Mapping[str, Function | Program],
    /,
    *,
    executor: Any = None,
    max_pending: int = 1,
    patience: int | None = None,
    tolerance: float | Mapping[str, float] | None = None,
    timeout: float | None = None,
    retries: int = 0,
    cost: str | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Campaign:
    """Run a campaign until its budget, its pool, the patience or the tolerance ends it.

    Runs that are already pending are carried out first, which is how a checkpoint resumes.

    Args:
        campaign: The campaign, which is changed in place.
        functions: For each queryable source, a function from a dict of parameters to the
            objective, or to a dict of outcomes that may also have `cost`, `note` and
            `status="failed"`. An exception or a value that is not finite makes a failed run.
            With a resumable knob, its dict also has `run_id` and, if it carries a run on,
            `continues`, and an outcome may be a curve.
        executor: Anything whose `submit` returns jobs with `done`, `result` and `cancel`.
        max_pending: How many runs to keep in flight.
        patience: Stop after this many steps that did not change the best or the front, and then
            confirm the best guess at the target. The default is 50 for `method="paper"` or
            where nothing else would end the loop, and otherwise no limit.
        tolerance: Stop once `campaign.chance_of_better(tolerance)` is at most 0.05. With
            several objectives it may be a dict by objective.
        timeout: The seconds after which an attempt is ended, with all processes that it started.
            Each attempt then calls a copy of the function in a new process.
        retries: How often a run that raised, crashed or timed out is tried again.
        cost: `"seconds"` charges the time that each run took, with all its attempts.
        checkpoint: A file that is saved after every change, and on Ctrl-C. What other processes
            save there meanwhile is merged, and a second loop on it is refused.
        progress: Show a progress bar, or a few lines in a log, and print why the loop ended.

    Returns:
        The campaign. Its `ending` has the reason as `kind` and `message`.

    Raises:
        RuntimeError: A source keeps failing, or the executor does. No result is lost, and the
            runs that did not finish stay pending.
    """
    _check_functions(campaign._study.definition, functions)
    if cost not in (None, "seconds"):
        raise InputError(f"cost must be 'seconds' or None, not {cost!r}.")
    if timeout is not None and (timeout := finite(timeout, "timeout")) <= 0:
        raise InputError(f"timeout must be a positive number of seconds, not {timeout:g}.")
    loop = _Loop(
        campaign,
        {name: _runner(function, name, timeout) for name, function in functions.items()},
        Workers(executor, whole(max_pending, 1, "max_pending")),
        patience=_patience(campaign, patience),
        tolerance=None
        if tolerance is None
        else ToleranceRule(campaign._study.definition, tolerance),
        timeout=timeout,
        retries=whole(retries, 0, "retries"),
        by_time=cost == "seconds",
        blocks=campaign._study.new_blocks(),
    )
    with ExitStack() as stack:
        if checkpoint is not None and not isinstance(checkpoint, Claim):
            checkpoint = stack.enter_context(claimed(checkpoint, campaign))
        loop.checkpoint = checkpoint
        bar = stack.enter_context(show_progress("Running", campaign.budget, show=progress))
        campaign.ending = None
        try:
            campaign.ending = loop.run(bar)
        except KeyboardInterrupt:
            campaign.ending = Ending("interrupted", "Interrupted. Unfinished runs stay pending.")
            raise
        except Exception as error:
            campaign.ending = Ending("error", str(error))
            raise
    if progress:
        print(campaign.ending, file=sys.stderr)
    _warn_of_barren_sources(campaign, functions)
    return campaign


def _check_functions(definition: Definition, functions: Mapping[str, Function | Program]) -> None:
    if not isinstance(functions, Mapping):
        raise InputError("functions must be a dict from each source's name to its function.")
    for name in (name for name in functions if name not in definition.source_names):
        raise InputError(
            f"functions names an unknown source {name!r}. This campaign has "
            f"{cells.listing(definition.source_names)}."
        )
    for source in definition.sources:
        if source.queryable and not callable(functions.get(source.name)):
            raise InputError(
                f"Source {source.name!r} has no function. Add one, or set queryable=False."
            )


def _runner(function: Function | Program, source: str, timeout: float | None) -> Runner:
    if isinstance(function, Program):
        return function
    return Call(function) if timeout is None else LimitedCall(function, source)


def _patience(campaign: Campaign, patience: int | None) -> float:
    if patience is None:
        endless = campaign.budget is None and campaign._study.pool is None
        patience = campaign._planner.surrogates.method.patience or (
            _UNBOUNDED_PATIENCE if endless else None
        )
    return math.inf if patience is None else whole(patience, 1, "patience")


def _warn_of_barren_sources(campaign: Campaign, sources: Iterable[str]) -> None:
    worked = {run.source for run in campaign._study.runs if run.status == "completed"}
    failed = {run.source: run for run in campaign._study.runs if run.status == "failed"}
    for source in (source for source in sources if source in failed and source not in worked):
        message = f"Every run of {source!r} failed; {last_failure(failed[source])}."
        warnings.warn(message, DataWarning, stacklevel=3)


@dataclass
class _Pace:
    """How many runs to suggest ahead of need, so that a worker that is free can start at once.

    Such a run is chosen with one result fewer in hand, so there is none unless runs are short.
    """

    asks: deque[float] = field(default_factory=lambda: deque(maxlen=9))
    runs: deque[float] = field(default_factory=lambda: deque(maxlen=20))

    def spare(self, workers: int) -> int:
        if workers == 1 or not self.asks or not any(self.runs):
            return 0
        share = statistics.median(self.asks) / statistics.fmean(self.runs)
        return 0 if share < _IDLE_SHARE else min(math.ceil(2 * workers * share), workers)


@dataclass
class _Loop:
    campaign: Campaign
    runners: Mapping[str, Runner]
    workers: Workers
    patience: float
    tolerance: ToleranceRule | None
    timeout: float | None
    retries: int
    by_time: bool
    blocks: Mapping[str, Level]  # All the runs of one loop are one block.
    checkpoint: Claim | None = None
    streaks: Streaks = field(default_factory=Streaks)
    pace: _Pace = field(default_factory=_Pace)
    arrived: list[tuple[RunTask, RunResult]] = field(default_factory=list)
    verdict: Ending | None = None  # Once set, no more runs are suggested.
    refusal: Ending | None = None  # Why the last ask gave no run. A new result lifts it.

    @property
    def study(self) -> Study:
        return self.campaign._study

    def run(self, bar: Progress) -> Ending:
        with self._shared():
            self._resume()
        try:
            while self._step(bar):
                pass
        except KeyboardInterrupt:
            # Ctrl-C reaches the workers too; runs that it killed stay pending.
            with suppress(KeyboardInterrupt):
                self.arrived += [(t, o) for t, o in self.workers.collect() if o.error is None]
            raise
        except OSError:  # The disk may be full. Ending the runs under way would waste them.
            self._await_running()
            raise
        finally:
            self.workers.close()
            self._last_save()
        if self.workers.fault is not None:
            raise self.workers.fault
        return self.verdict or self.refusal or self._out_of_patience()

    def _show(self, bar: Progress) -> None:
        definition, runs = self.study.definition, self.study.runs
        best, names = front(definition, runs), definition.objective_names
        facts: dict[str, float] = {"runs": len(runs)}
        if best:
            facts |= {"front": len(best)} if names[1:] else {"best": best[0].outcomes[names[0]]}
        if failed := sum(run.status == "failed" for run in runs):
            facts["failed"] = failed
        bar.total, bar.done = self.campaign.budget, self.campaign.spent
        bar.facts = ", ".join(f"{name}={value:.5g}" for name, value in facts.items())

    def _await_running(self) -> None:
        with suppress(StoppedError):
            while self.workers.wait(most=1.0):
                self.arrived += [(t, o) for t, o in self.workers.collect() if o.error is None]

    def _resume(self) -> None:
        pending = [r for r in self.study.runs if r.status == "pending"]
        for task in (self._task(run) for run in pending if run.source in self.runners):
            if task.folder and not isinstance(task.runner, Program) and task.folder.is_under_way():
                raise InputError(
                    f"mfbo-uq run left run {task.run_id} under way in {task.folder.path}. Start "
                    "again once it has ended, or give that command again to wait for it."
                )
            if result := earlier_result(task):
                self._accept(task, result)
            else:
                self.workers.add(task)
        was_confirming = len(pending) == 1 and is_target_run(self.study.definition, pending[0])
        if was_confirming and not self._is_patient():
            self.verdict = self._out_of_patience()

    def _step(self, bar: Progress) -> bool:
        """Record what has ended, start what can start, and then suggest one run or wait."""
        self._receive()
        self._show(bar)
        for source in self.streaks.in_need_of_a_control():
            if self.workers.fault is None:
                self._add_control(source)
        self.workers.dispatch()
        if self._wants_a_run() and self._ask():
            return True
        return self.workers.wait(most=1.0) or self._confirm()

    def _receive(self) -> None:
        for task, result in self.workers.collect():
            self._accept(task, result)
        if self.arrived:
            self._record_and_save()

    def _accept(self, task: RunTask, result: RunResult) -> None:
        if result.error is not None and result.attempt <= self.retries:
            again = replace(task, attempt=result.attempt + 1, seconds=result.seconds)
            self.workers.add(again, first=True)
        else:
            self.arrived.append((task, result))
            self.pace.runs.append(result.seconds)

    def _record_and_save(self) -> None:
        folders = [task.folder for task, _ in self.arrived if task.folder]
        with self._shared():
            self._record()
        for folder in folders:
            folder.mark_recorded()

    def _record(self) -> None:
        while self.arrived:
            task, result = self.arrived[0]
            run = results.record(self.campaign, task, result, by_time=self.by_time)
            del self.arrived[0]
            self.refusal = None
            if run is None:
                continue
            if self.tolerance is not None:
                self.tolerance.saw(self.study.definition, run)
            if error := self.streaks.saw(self.campaign, run, result.details):
                self.workers.halt(error)

    def _add_control(self, source: str) -> None:
        """Repeat a design that worked. If that cannot be paid for, spare the waiting runs."""
        campaign, worked = self.campaign, last_success(self.study, source)
        if worked and (campaign.budget is None or campaign.spent + worked.cost <= campaign.budget):
            with self._shared():
                control = results.repeat(campaign, worked, self.blocks)
            self.streaks.controls[source] = control.run_id
            self.workers.add(self._task(control), first=True)
        elif any(task.source == source for task in self.workers.waiting):
            self.workers.halt(self.streaks.error(self.study, source))

    def _last_save(self) -> None:
        try:
            self._record_and_save()
        finally:
            self._record()  # If the file cannot be had, the results still reach the campaign.

    def _wants_a_run(self) -> bool:
        under_way = [task.source for task in self.workers.tasks]
        if (
            len(under_way) >= self.workers.size + self.pace.spare(self.workers.size)
            or any((self.verdict, self.refusal, self.workers.fault))
            or self.streaks.is_awaiting_verdict(under_way)
        ):
            return False
        if self.tolerance is not None:
            self.verdict = self.tolerance.ending(self.campaign)
        return self.verdict is None and self._is_patient()

    def _is_patient(self) -> bool:
        definition, runs = self.study.definition, self.study.runs
        return len(runs) < self.patience or stale_steps(definition, runs) < self.patience

    def _out_of_patience(self) -> Ending:
        return Ending("patience", f"No better result came in the last {self.patience} steps.")

    def _confirm(self) -> bool:
        """With nothing under way and the patience gone, measure the best guess at the target."""
        if any((self.verdict, self.refusal, self.workers.fault)):
            return False
        definition, self.verdict = self.study.definition, self._out_of_patience()
        return not is_target_run(definition, self.study.runs[-1]) and self._ask(confirm=True)

    def _ask(self, *, confirm: bool = False) -> bool:
        began = time.perf_counter()
        with self._shared():
            source = self.study.definition.target_source if confirm else None
            run = next(iter(self.campaign._suggest(source=source, blocks=self.blocks)), None)
        self.pace.asks.append(time.perf_counter() - began)
        if run is None:
            self.refusal = self._why_none()
        elif run.source not in self.runners:
            self.workers.halt(
                StoppedError(f"There is no way to run the new source {run.source!r}.")
            )
        else:
            self.workers.add(self._task(run))
        return run is not None

    def _why_none(self) -> Ending:
        campaign, decision = self.campaign, self.campaign._last_decision
        assert decision is not None
        if not decision.over_budget:
            return Ending("exhausted", decision.reason)
        return Ending(
            "budget", f"{decision.reason} Spent: {campaign.spent:g} of {campaign.budget:g}."
        )

    def _task(self, run: Run) -> RunTask:
        arguments, runner = results.arguments(self.campaign, run), self.runners[run.source]
        folder = self.checkpoint.folder(run.run_id) if self.checkpoint else None
        earlier = self.checkpoint.find(run.continues) if self.checkpoint and run.continues else None
        return RunTask(run.run_id, run.source, arguments, runner, self.timeout, folder, earlier)

    @contextmanager
    def _shared(self) -> Iterator[None]:
        """Merge, let the block work, and save. Others may have told or edited a waiting run."""
        if self.checkpoint is None:
            yield
            return
        with self.campaign._sharing(self.checkpoint):
            yield
        runs = self.study.runs
        for task in self.workers.tasks:
            run = runs[task.run_id - 1]
            is_edited = results.arguments(self.campaign, run) != task.arguments
            if run.status != "pending":
                self.workers.withdraw(run.run_id)
            elif is_edited and self.workers.withdraw(run.run_id):
                self.workers.add(self._task(run))
