import io
from contextlib import redirect_stderr

import pytest

from mfbo_uq import optimize, progress
from tests.runners.helpers import queued, until


@pytest.fixture(autouse=True)
def quick_clock(monkeypatch):
    for name in ("_QUIET_SECONDS", "_TICK_SECONDS", "_LINE_SECONDS"):
        monkeypatch.setattr(progress, name, 0.01)


def stream(is_terminal):
    text = io.StringIO()
    text.isatty = lambda: is_terminal
    return redirect_stderr(text)


def test_the_clock_ticks_through_a_fit_that_reports_nothing():
    with stream(True) as screen, progress.progress("Fitting"):
        until(lambda: screen.getvalue().count("Fitting: ") > 1)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_the_loop_shows_a_bar_on_a_terminal_and_lines_in_a_log(is_terminal):
    def simulate(p):
        until(lambda: p["x"] == 0.1 or "best=7" in shown.getvalue())
        return 7.0

    with stream(is_terminal) as shown:
        campaign = optimize(queued(0.1, 0.2, 0.3), {"HF": simulate})
    assert campaign.runs["y"].tolist() == [7, 7, 7]
    assert "Running: 3/3, " in shown.getvalue()
    assert ("\r" in shown.getvalue()) == is_terminal


def test_only_the_outermost_block_is_shown():
    with stream(True) as screen, progress.progress("Outer", 9) as bar, progress.progress("Inner"):
        bar()
        until(lambda: screen.getvalue().count("Outer: 1/9") > 2)
    assert "Inner" not in screen.getvalue()
