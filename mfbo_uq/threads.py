"""How many threads the algebra gets: one for small matrices, and torch's own setting otherwise.

On small matrices threads cost more than they save, and a thread that has to share its core with
a running solver holds up all the others at every operation.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  Loads NumPy's and SciPy's BLAS before `_blas` looks for them.
import torch
from threadpoolctl import ThreadpoolController

_SMALL_ROWS = 1000

_lock = threading.Lock()
_open_blocks: list[int] = []  # The Python thread of each.
_saved: dict[Any, int] = {}  # Each library's threads before the first of those blocks opened.


@contextmanager
def threads_for(rows: int) -> Iterator[None]:
    """Set the threads for work on a `rows x rows` matrix, and put the user's settings back.

    Blocks may nest, and each chooses afresh.
    """
    thread = threading.get_ident()
    with _lock:
        if not _open_blocks:
            _saved.update({library: library.get_num_threads() for library in (torch, *_blas())})
        before = {torch: torch.get_num_threads()} if thread in _open_blocks else dict(_saved)
        _open_blocks.append(thread)
    try:
        # Torch does the large algebra. The threads of NumPy's BLAS would only spin beside it.
        _set(dict.fromkeys(before, 1) | {torch: 1 if rows < _SMALL_ROWS else _saved[torch]})
        yield
    finally:
        with _lock:
            _set(before)
            _open_blocks.remove(thread)


def _set(counts: dict[Any, int]) -> None:
    for library, count in counts.items():
        if library.get_num_threads() != count:
            library.set_num_threads(count)


@cache
def _blas() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
