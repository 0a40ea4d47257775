"""The cache of fits, and the warm starts that a campaign's file keeps."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from mfbo_uq.errors import InputError
from mfbo_uq.io.store.schema import Memory, WarmStart
from mfbo_uq.planning.encoder import Encoder
from mfbo_uq.planning.records import Records
from mfbo_uq.study.definition import Definition

SUCCESS = "status"  # The outcome that is 1 for a completed run and -1 for a failed one.
_FRESH_GROWTH = 1.2  # Fresh starts join the warm one each time the rows have grown by this much.
T = TypeVar("T")
State = dict[str, list[float]]


def measured(
    definition: Definition, records: Records, outcome: str
) -> tuple[np.ndarray, np.ndarray]:
    """Which runs have a value of the outcome, and the values."""
    if outcome == SUCCESS:
        return records.has("completed", "failed"), np.where(records.has("failed"), -1.0, 1.0)
    y = records.outcomes[:, definition.outcomes.index(outcome)]
    if np.isnan(y).all():
        raise InputError(f"No completed run has a value of {outcome!r} yet. Tell a result first.")
    return np.isfinite(y), y


class Start(NamedTuple):
    state: State  # The last fit's result, or nothing.
    same: bool = False  # It was fitted to just this, so it needs no more steps.
    fresh: bool = True  # It is old enough that other starts should be tried too.
    model: Any = None  # The last fit itself, if it is still at hand.


# Rows, their results, whatever else a fit depends on, and the fit itself.
Fitting = tuple[Tensor, Tensor, object, Callable[[Start], tuple[T, State]]]


class Fits:
    """A fit depends only on its data, its settings and `memory`, which only `remember` moves on.

    So looking at a campaign never changes its course, and neither does saving and loading it.
    """

    def __init__(self, encoder: Encoder, memory: Memory) -> None:
        self._memory, self._cache = memory, dict[str, tuple[Any, WarmStart]]()
        self._versions: dict[str, object] = {}
        space = (encoder.bounds.tolist(), encoder.log, encoder.categorical, encoder.settings)
        self._space = repr(space).encode()

    def get(self, name: str, records: Records, prepare: Callable[[], Fitting[T]]) -> T:
        """The fit of this name. Its data are looked at again only if a result has changed."""
        if self._versions.get(name) is not records.version:
            self._refresh(name, *prepare())
            self._versions[name] = records.version
        found: T = self._cache[name][0]
        return found

    def _refresh(
        self,
        name: str,
        X: Tensor,
        y: Tensor,
        settings: object,
        fit: Callable[[Start], tuple[Any, State]],
    ) -> None:
        setting = hashlib.sha256(self._space + repr(settings).encode()).hexdigest()[:6]
        rows = hashlib.sha256(X.cpu().numpy().tobytes() + y.cpu().numpy().tobytes())
        key = setting + rows.hexdigest()[:12]
        if name not in self._cache or self._cache[name][1].data != key:
            model, warm = self._cache.pop(name, (None, None))
            start, fresh_at = Start({}), len(y)
            if (last := self._memory.get(name)) is not None:
                is_recent = last.fresh_at <= len(y) < _FRESH_GROWTH * last.fresh_at
                is_recent &= last.data.startswith(setting) and last.fresh_at < len(y)
                start = Start(
                    last.values,
                    last.data == key,
                    not is_recent,
                    model if warm is last else None,
                )
                fresh_at = last.fresh_at if is_recent or start.same else len(y)
            fitted, state = fit(start)
            self._cache[name] = (
                fitted,
                WarmStart.model_construct(data=key, fresh_at=fresh_at, values=state),
            )

    def remember(self, models: Sequence[object]) -> None:
        """Start later fits from these, and from no others."""
        used = {n: warm for n, (fit, warm) in self._cache.items() if any(fit is m for m in models)}
        self._memory.clear()
        self._memory.update(sorted(used.items()))
