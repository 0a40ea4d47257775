"""How many threads the algebra gets: one, unless the matrices are large and cores are idle.

On small matrices threads cost more than they save, and a thread that has to share its core with
a running solver holds up all the others at every operation.
"""

import math
import os
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import psutil
import scipy.linalg  # noqa: F401  Loads NumPy's and SciPy's BLAS before `_blas` looks for them.
import torch
from threadpoolctl import ThreadpoolController

Counts = dict[Any, int]  # By library: torch, or threadpoolctl's controller of a BLAS.

_ROWS_A_THREAD = 250
_WATCH_SECONDS = 0.05  # The system counts idle time in hundredths of a second.
_TRUST_SECONDS = 1.0
_TORCH_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")
_BLAS_VARIABLES = (
    *_TORCH_VARIABLES, "OPENBLAS_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"
)  # fmt: skip


@contextmanager
def threads_for(rows: int) -> Iterator[None]:
    """Set the threads for work on a `rows x rows` matrix, and put the user's settings back.

    Blocks may nest, and each chooses afresh. Nothing is changed for a library whose threads the
    user chose, by a variable such as `OMP_NUM_THREADS` or by `torch.set_num_threads`. A count
    equal to torch's default cannot be told from no choice, so it is only an upper limit.
    """
    before = _SETTINGS.open()
    try:
        if (most := _SETTINGS.users.get(torch)) is not None:
            count = min(most, rows // _ROWS_A_THREAD)
            _set(torch, max(min(count, _SETTINGS.idle_cores()), 1) if count > 1 else 1)
        # Torch does the large algebra. The BLAS's threads would only spin beside it.
        for library in before.keys() - {torch}:
            _set(library, 1)
        yield
    finally:
        for library, count in before.items():
            _set(library, count)
        _SETTINGS.close()


class _Settings:
    """The user's settings, as they were before any block opened in any Python thread."""

    def __init__(self) -> None:
        self.users: Counts = {}  # Only the libraries whose threads are ours to choose.
        self._lock = threading.Lock()
        self._open: list[int] = []  # The Python thread of each open block.
        self._idle, self._watched_at = 1, -math.inf

    def open(self) -> Counts:
        """The counts that a new block must go back to."""
        with self._lock:
            if not self._open:
                ours: list[Any] = [] if _any_set(_BLAS_VARIABLES) else list(_blas())
                if not _any_set(_TORCH_VARIABLES) and torch.get_num_threads() in _default_counts():
                    ours.append(torch)
                self.users = _counts(ours)
            before = _counts(self.users) if threading.get_ident() in self._open else self.users
            self._open.append(threading.get_ident())
            return before

    def close(self) -> None:
        with self._lock:
            self._open.remove(threading.get_ident())

    def idle_cores(self) -> int:
        if time.monotonic() - self._watched_at > _TRUST_SECONDS:
            self._idle, self._watched_at = _watch_cores(), time.monotonic()
        return self._idle


_SETTINGS = _Settings()


def _any_set(variables: tuple[str, ...]) -> bool:
    return any(os.environ.get(name) for name in variables)


def _counts(libraries: Iterable[Any]) -> Counts:
    return {library: library.get_num_threads() for library in libraries}


def _set(library: Any, count: int) -> None:
    if library.get_num_threads() != count:
        library.set_num_threads(count)


@cache
def _blas() -> tuple[Any, ...]:
    return tuple(ThreadpoolController().select(user_api="blas").lib_controllers)


def _allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


@cache
def _default_counts() -> set[int]:
    """What torch starts with: the logical or the physical cores, of the machine or of our share."""
    logical, allowed = os.cpu_count() or 1, len(_allowed_cores())
    physical = psutil.cpu_count(logical=False) or logical
    # Torch's second pool starts at its own count of cores, which leaves out slow ones on a Mac.
    own = torch.get_num_interop_threads()
    return {logical, physical, own, allowed, allowed * physical // logical}


def _watch_cores() -> int:
    """The cores that other programs leave free just now, within a container's quota."""
    start, own = time.monotonic(), time.process_time()
    first = psutil.cpu_times(percpu=True)
    time.sleep(_WATCH_SECONDS)
    pairs = enumerate(zip(first, psutil.cpu_times(percpu=True), strict=False))
    allowed = _allowed_cores()
    idle = sum(after.idle - before.idle for core, (before, after) in pairs if core in allowed)
    # Torch's own threads go on spinning for a while after their last operation.
    free = (idle + time.process_time() - own) / (time.monotonic() - start)
    return round(min(free, _quota()))


def _quota() -> float:
    try:
        allowance, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return int(allowance) / int(period)
    except (OSError, ValueError):  # No container, or "max".
        return math.inf
