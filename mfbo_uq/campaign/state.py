"""What a campaign holds between calls, and the steps that change it."""

import math
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfbo_uq.campaign.checks import CUSTOM, check
from mfbo_uq.errors import InputError
from mfbo_uq.io.store import schema
from mfbo_uq.io.tables import limits
from mfbo_uq.io.tables.batches import read_batch
from mfbo_uq.study import Level, Row, Run, Study
from mfbo_uq.study.rows import warn_of_doubts
from mfbo_uq.study.specs import not_negative, whole

if TYPE_CHECKING:
    import torch

    from mfbo_uq.analysis.insight import Insight
    from mfbo_uq.planning.method import Method
    from mfbo_uq.planning.planner import Decision, Planner


class State:
    """The study, the budget and the seed, with a planner that is built on first use."""

    _study: Study
    _last_decision: "Decision | None" = None
    _engine: "Planner | None" = None
    _analysed: "Insight | None" = None

    def _begin(
        self,
        study: Study,
        budget: float | None,
        method: "str | Method",
        seed: int | None,
        device: "str | torch.device",
    ) -> None:
        if method not in ("robust", "paper") and not hasattr(method, "acquisition"):
            raise InputError(f"Unknown method {method!r}. Choose 'robust', 'paper' or a Method.")
        check(study, method)
        self._study, self._budget = study, not_negative(budget, "The budget")
        self._method, self._device = method, device
        self._seed = secrets.randbits(32) if seed is None else whole(seed, 0, "seed")
        self._memory: schema.Memory = {}
        self._seen: dict[Path, tuple[str, object]] = {}  # A file's digest, and the facts it held.
        if str(device) != "cpu":
            _ = self._planner  # Fails now, not at the first ask, if the device is missing.

    def _repeat(self, run: Run, count: int, blocks: Mapping[str, Level]) -> list[Run]:
        """Record as many of `count` replicates as the budget allows."""
        study = self._study
        first = study.replicate(run, len(study.runs) + 1, blocks)
        if self._budget is not None and first.cost:
            count = min(count, math.floor((self._budget - study.spent) / first.cost + 1e-9))
        new = [replace(first, run_id=first.run_id + i) for i in range(count)]
        self._study, self._last_decision = replace(study, runs=(*study.runs, *new)), None
        return new

    def _suggest(
        self, *, source: str | None = None, blocks: Mapping[str, Level] | None = None
    ) -> list[Run]:
        """`ask` for one run in these blocks, with no table and no progress bar."""
        batch = read_batch(1, source, self._study, self._budget)
        return self._choose(batch, {}, [], blocks or {}, lambda: None)[0]

    def _choose(
        self,
        batch: Sequence[tuple[str | None, int]],
        fixed: Mapping[int, Level],
        shared: Sequence[int],
        blocks: Mapping[str, Level],
        advance: Callable[[], object],
    ) -> tuple[list[Run], list[str]]:
        """Record a batch as pending, and return its runs and the reason for each."""
        runs, held, reasons = list(self._study.runs), dict(fixed), []
        if shared and (sources := [name for name, count in batch for _ in range(count)]):
            held |= self._planner.shared_values(runs, self._budget, sources, held, shared)
        for name, count in batch:
            for _ in range(count):
                decision = self._planner.decide(
                    runs, self._budget, name, held, imposed=bool(fixed), labels=blocks
                )
                self._last_decision = decision
                if decision.run is None:
                    break
                runs.append(replace(decision.run, batch=len(self._study.runs) + 1))
                reasons.append(decision.reason)
                advance()
        self._study = replace(self._study, runs=tuple(runs))
        return runs[len(runs) - len(reasons) :], reasons

    def _told(self, study: Study, rows: Sequence[Row], **options: bool) -> Study:
        after = study.tell(rows, **options)
        if len(after.runs) > max(len(study.runs), limits.MAX_RUNS) and limits.room(after) < 0:
            raise limits.too_many_runs(limits.MAX_RUNS - limits.room(after))
        check(after, self._method)
        warn_of_doubts(rows, stacklevel=3)
        return after

    def _note(self, **facts: Any) -> None:
        """Set the definition's `units` or `inferred`, which only the command line learns."""
        self._study = replace(self._study, definition=replace(self._study.definition, **facts))

    @property
    def _planner(self) -> "Planner":
        if self._engine is None:
            from mfbo_uq.planning.encoder import Encoder
            from mfbo_uq.planning.method import Method
            from mfbo_uq.planning.planner import Planner
            from mfbo_uq.planning.surrogates import Surrogates

            if self._method == CUSTOM:
                raise InputError(
                    "This campaign used its own Method. Pass it to Campaign.load as method=."
                )
            method = Method.named(self._method) if isinstance(self._method, str) else self._method
            encoder = Encoder(self._study.definition, self._study.pool, self._device)
            self._engine = Planner(Surrogates(encoder, method, self._seed, self._memory))
        return self._engine

    @property
    def _insight(self) -> "Insight":
        from mfbo_uq.analysis.insight import Insight

        last, runs = self._analysed, self._study.runs
        if last is None or last.planner is not self._planner or last.runs is not runs:
            last = self._analysed = Insight(self._planner, runs)
        return last

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_engine": None, "_analysed": None, "_last_decision": None}
