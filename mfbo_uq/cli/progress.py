"""A sign of life on the terminal while a command computes."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS, _TICK_SECONDS = 3.0, 1.0


@contextmanager
def progress(what: str, runs: int | None = None) -> Iterator[Callable[[], object]]:
    """Show the time that has passed and, with `runs`, a bar that the yielded function advances."""
    from tqdm import tqdm

    shape = {"total": runs, "unit": "run"} if runs else {"bar_format": "{desc}: {elapsed}"}
    done = threading.Event()
    # With disable=None, only a terminal gets the bar.
    with tqdm(
        desc=what, leave=False, delay=_QUIET_SECONDS, miniters=0, smoothing=0, disable=None, **shape
    ) as bar:

        def tick() -> None:
            """One fit can take minutes, and reports no steps."""
            while not done.wait(_TICK_SECONDS):
                bar.update(0)

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield bar.update
        finally:
            done.set()
            clock.join()
