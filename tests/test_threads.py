import threading
from types import SimpleNamespace

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from mfbo_uq import (
    LMGP,
    ExpectedGain,
    MultiSourceGP,
    ValueOfInformation,
    fit_lmgp,
    optimize_over_sources,
)
from mfbo_uq.threads import threads_for


def blas_counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def machine():
    """Torch is set to four threads."""
    machine, before = SimpleNamespace(), torch.get_num_threads()
    torch.set_num_threads(4)
    with threadpool_limits(2, user_api="blas"):
        machine.blas = blas_counts()
        yield machine
    torch.set_num_threads(before)


def test_blocks_nest_and_restore_even_after_an_error(machine):
    with threads_for(50):
        assert torch.get_num_threads() == 1
        assert blas_counts() <= {1}
        with pytest.raises(ZeroDivisionError), threads_for(10_000):
            torch.get_num_threads() == 4 and 1 / 0
        assert torch.get_num_threads() == 1
    assert (torch.get_num_threads(), blas_counts()) == (4, machine.blas)


@pytest.mark.parametrize("count", [1, 3])
def test_large_work_gets_torchs_own_setting(machine, count):
    torch.set_num_threads(count)
    assert threads_for(10_000)(torch.get_num_threads)() == count
    assert threads_for(50)(torch.get_num_threads)() == 1


def test_blocks_that_overlap_in_two_python_threads_restore_the_settings(machine):
    entered, may_leave, seen = threading.Event(), threading.Event(), []

    def other():
        with threads_for(50):
            entered.set()
            may_leave.wait(30)
        seen.append(torch.get_num_threads())

    thread = threading.Thread(target=other)
    with threads_for(50):
        thread.start()
        entered.wait(30)
    may_leave.set()
    thread.join()
    assert (seen, torch.get_num_threads(), blas_counts()) == ([4], 4, machine.blas)


@pytest.mark.parametrize("kind", [LMGP, MultiSourceGP])
def test_a_small_fit_and_search_run_on_one_thread(machine, monkeypatch, kind):
    seen, solve = set(), torch.linalg.solve_triangular
    factorise = torch.linalg.cholesky_ex
    for name, function in (("solve_triangular", solve), ("cholesky_ex", factorise)):

        def spy(*args, function=function, **options):
            seen.add(torch.get_num_threads())
            return function(*args, **options)

        monkeypatch.setattr(torch.linalg, name, spy)
    X = torch.tensor([[0.1, 0], [0.5, 0], [0.3, 1], [0.9, 1]], dtype=torch.float64)
    model = kind(X, X[:, :1].sin())
    if kind is LMGP:
        fit_lmgp(model, seed=0, max_steps=2, finish_steps=2)
        acquisition = ValueOfInformation(model, [5, 1])
    else:
        acquisition = ExpectedGain(model.fit(seed=0), [5, 1])
    optimize_over_sources(acquisition, torch.tensor([[0.0, 0], [1, 1]]), raw_samples=16)
    assert (seen, torch.get_num_threads()) == ({1}, 4)
