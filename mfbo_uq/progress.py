"""A sign of life while a command computes: a bar on a terminal, and a rare line in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS, _TICK_SECONDS, _LINE_SECONDS = 3.0, 1.0, 30.0


@contextmanager
def progress(what: str, runs: int | None = None) -> Iterator[Callable[[], object]]:
    """Show the time that has passed and, with `runs`, a bar that the yielded function advances."""
    from tqdm import tqdm

    shape = {"total": runs, "unit": "run"} if runs else {"bar_format": "{desc}: {elapsed}"}
    began, done, steps = time.monotonic(), threading.Event(), 0
    # With disable=None, only a terminal gets the bar.
    with tqdm(
        desc=what, leave=False, delay=_QUIET_SECONDS, miniters=0, smoothing=0, disable=None, **shape
    ) as bar:

        def advance() -> None:
            nonlocal steps
            steps += 1
            bar.update()

        def tick() -> None:
            """One fit can take minutes, and reports no steps."""
            due = _LINE_SECONDS
            while not done.wait(_TICK_SECONDS):
                bar.update(0)
                if bar.disable and (seconds := time.monotonic() - began) >= due:
                    count, due = f"{steps} of {runs} runs, " if runs else "", due + _LINE_SECONDS
                    print(f"{what}: {count}{tqdm.format_interval(seconds)}", file=sys.stderr)

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield advance
        finally:
            done.set()
            clock.join()
