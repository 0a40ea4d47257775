"""A sign of life on standard error: a bar on a terminal or in a notebook, and lines in a log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

_QUIET_SECONDS, _TICK_SECONDS = 3.0, 0.5
# A log's lines come at doubling intervals, from the first of these up to the second.
_LINE_SECONDS, _LONGEST_SECONDS = 30.0, 3600.0

_is_open = ContextVar("is_open", default=False)


@dataclass
class Progress:
    """How far the work has got. Set the fields; they are drawn twice a second."""

    total: float | None = None
    done: float = 0
    facts: str = ""

    def __call__(self) -> None:
        """Count one more step as done."""
        self.done += 1


@contextmanager
def progress(what: str, total: float | None = None, *, show: bool = True) -> Iterator[Progress]:
    """Show how long the block has taken, once that is a few seconds, and with `total` a bar.

    Of nested blocks only the outermost is shown, so `show=False` silences the inner ones too.
    """
    state, is_over = Progress(total), threading.Event()
    # A thread draws, since one fit can take minutes and reports no steps.
    clock = threading.Thread(target=_draw, args=(what, state, is_over), daemon=True)
    if show := show and not _is_open.get():
        clock.start()
    token = _is_open.set(True)
    try:
        yield state
    finally:
        _is_open.reset(token)
        is_over.set()
        if show:
            clock.join()


def _draw(what: str, state: Progress, is_over: threading.Event) -> None:
    began, due = time.monotonic(), _LINE_SECONDS
    if is_over.wait(_QUIET_SECONDS):
        return
    from tqdm.auto import tqdm

    # With disable=None, redirected output gets no bar.
    with tqdm(total=state.total, bar_format=what, leave=False, disable=None) as bar:
        while not is_over.is_set():
            seconds, total = time.monotonic() - began, state.total
            count = f"{state.done:.5g}/{total:g}" if total else ""
            text = ", ".join(filter(None, [count, tqdm.format_interval(seconds), state.facts]))
            if not bar.disable:
                bar.bar_format = "{desc} |{bar}|" if total else "{desc}"
                bar.total, bar.n = total, min(state.done, total or 0)
                bar.set_description_str(f"{what}: {text}")
            elif seconds >= due:
                due += min(due, _LONGEST_SECONDS)
                print(f"{what}: {text}", file=sys.stderr)
            is_over.wait(_TICK_SECONDS)
