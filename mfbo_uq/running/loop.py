"""`optimize`: the one loop, for sources that are functions."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from tqdm.auto import tqdm

from mfbo_uq.campaign import Campaign, PathLike, whole
from mfbo_uq.errors import DataWarning, InputError
from mfbo_uq.running.workers import Arguments, Failure, Function, Task, Workers
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.runs import Run, meets_limits

_UNBOUNDED_PATIENCE = 50  # With no budget and no pool, something has to end the loop.


def optimize(
    campaign: Campaign,
    functions: Mapping[str, Function],
    /,
    *,
    executor: Any = None,
    max_pending: int = 1,
    patience: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Campaign:
    """Run a campaign until its budget, its pool or the patience ends, and return it.

    Runs that are already pending are carried out first, which is how a checkpoint resumes.

    Args:
        campaign: The campaign, which is changed in place.
        functions: For each queryable source, a function from a dict of parameters to the
            objective, or to a dict of outcomes that may also have `cost` and `note`. An exception
            or a value that is not finite makes a failed run.
        executor: Anything whose `submit` returns jobs with `done`, `result` and `cancel`.
        max_pending: How many runs to keep in flight.
        patience: Stop after this many steps without a better target run, and then confirm the
            best guess at the target. The default is 50 for `method="paper"` or where nothing
            else would end the loop, and otherwise no limit.
        checkpoint: A file that is saved after every change, and on Ctrl-C.
        progress: Show a progress bar.
    """
    _check_functions(campaign.definition, functions)
    max_pending = whole(max_pending, 1, "max_pending")
    if patience is None:
        endless = campaign.budget is None and campaign.pool is None
        patience = campaign.planner.surrogates.method.patience or (
            _UNBOUNDED_PATIENCE if endless else None
        )
    limit = math.inf if patience is None else whole(patience, 1, "patience")
    with tqdm(
        total=campaign.budget, initial=campaign.spent, unit=" cost", disable=not progress
    ) as bar:
        _Loop(campaign, functions, Workers(executor), checkpoint, bar).run(max_pending, limit)
    failed = [run for run in campaign.ledger if run.status == "failed"]
    if failed and not any(
        run.status == "completed" for run in campaign.ledger if run.source == failed[-1].source
    ):
        message = f"Every run of {failed[-1].source!r} failed; the last with {failed[-1].note}"
        warnings.warn(message, DataWarning, stacklevel=2)
    return campaign


def _check_functions(definition: Definition, functions: Mapping[str, Function]) -> None:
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


class _Loop:
    def __init__(
        self,
        campaign: Campaign,
        functions: Mapping[str, Function],
        workers: Workers,
        checkpoint: PathLike | None,
        bar: Any,
    ) -> None:
        self.campaign, self.definition, self.functions = campaign, campaign.definition, functions
        self.workers, self.checkpoint, self.bar = workers, checkpoint, bar
        self.queue = [r for r in campaign.ledger if r.status == "pending" and r.source in functions]
        self.best = max(map(self._merit, campaign.ledger), default=-math.inf)
        self.stale_steps = 0

    def run(self, max_pending: int, patience: float) -> None:
        self._save()
        try:
            while self._refill(max_pending, may_ask=self.stale_steps < patience):
                self._collect()
            target = self.definition.target_source
            if self.stale_steps >= patience and self.campaign.ledger[-1].source != target:
                self._ask(target)
                while self._refill(1, may_ask=False):
                    self._collect()
        except KeyboardInterrupt:
            # Ctrl-C reaches the workers too; runs that it killed stay pending.
            with suppress(KeyboardInterrupt):
                self.workers.collect(
                    lambda i, result: (
                        None if isinstance(result, Failure) else self._record(i, result)
                    )
                )
            raise
        finally:
            self.workers.close()
            self._save()

    def _refill(self, max_pending: int, *, may_ask: bool) -> bool:
        """Start runs while there is room, and say whether any is in flight."""
        while len(self.workers) < max_pending and not self.workers.is_retrying:
            if not self.queue and not (may_ask and self._ask(None)):
                break
            run = self.queue.pop(0)
            arguments = Arguments(zip(self.definition.names, run.design, strict=True))
            arguments.labels = run.labels
            self.workers.submit(Task(run.run_id, self.functions[run.source], arguments))
        return len(self.workers) > 0

    def _ask(self, source: str | None) -> bool:
        if self.campaign.ask(source=source).empty:
            return False
        self.queue.append(self.campaign.ledger[-1])
        self._save()
        return True

    def _collect(self) -> None:
        self.workers.wait()
        self.workers.collect(self._record)
        self._save()
        best = {"best": self.definition.sign * self.best} if self.best > -math.inf else {}
        self.bar.set_postfix(best, runs=len(self.campaign.ledger), refresh=False)
        self.bar.update(min(self.campaign.spent, self.bar.total or math.inf) - self.bar.n)

    def _record(self, run_id: int, result: Any) -> None:
        if not isinstance(result, Failure):
            try:
                self.campaign.tell(
                    {**self._as_row(result), "run_id": run_id, "status": "completed"}
                )
            except InputError as error:
                result = Failure(
                    f"The result {cells.shown(result)} cannot be used. "
                    f"{str(error).partition(', ')[2]}"
                )
        if isinstance(result, Failure):
            self.campaign.tell({"run_id": run_id, "status": "failed", "note": result.reason})
        run = self.campaign.ledger[run_id - 1]
        if self._merit(run) > self.best:
            self.best, self.stale_steps = self._merit(run), 0
        elif run.origin == "search" or run.status == "failed":
            self.stale_steps += 1

    def _as_row(self, result: Any) -> dict[str, Any]:
        row = dict(result) if hasattr(result, "keys") else {self.definition.objective: result}
        for name, value in row.items():
            if hasattr(value, "shape"):  # One number in an array or a tensor is that number.
                row[name] = value.item() if math.prod(value.shape) == 1 else str(value)
            elif isinstance(value, list | tuple | dict | set):
                row[name] = str(value)
            if (
                name in self.definition.outcomes
                and value is not None
                and cells.is_missing(row[name])
            ):
                raise InputError(f"Here, {name} is not a number.")
        return row

    def _merit(self, run: Run) -> float:
        counts = run.status == "completed" and run.source == self.definition.target_source
        if not counts or not meets_limits(self.definition, run.outcomes):
            return -math.inf
        return self.definition.sign * run.outcomes[self.definition.objective]

    def _save(self) -> None:
        if self.checkpoint is not None:
            self.campaign.save(self.checkpoint)
