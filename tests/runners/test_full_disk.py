"""A full disk cuts no result short, repeats no run and blames no design."""

import errno
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from mfbo_uq.io.store import storage
from tests.runners.helpers import finish, queued, statuses
from tests.runners.test_programs import calls, runs, solver

# The campaign and its runs go on a small disk, which each of the first two runs fills.
ON_A_SMALL_DISK = """
mkdir disk && mount -t tmpfs -o size=300k none disk && cp c.json disk || exit 77
"$@"; cp disk/c.json full.json; rm disk/filler; "$@"; cp disk/c.json .
"""
SOLVER = """
head -c 4092 /dev/zero | tr '\\0' '\\n'
test $(wc -l < "$2/calls") -le 2 && cat /dev/zero > "$2/disk/filler$(echo $1 | tr -d 0.1)"
test $1 = 0.2 && ! echo scratch > file && exit 1
echo 0.123456789
"""


@pytest.mark.skipif(not shutil.which("unshare"), reason="needs a small disk of its own")
def test_on_a_disk_that_really_fills():
    command = [sys.executable, "-m", "mfbo_uq", "run", "disk/c.json", *solver(SOLVER, 0.1, 0.2)[2:]]
    done = subprocess.run(
        ["unshare", "-rm", "sh", "-c", ON_A_SMALL_DISK, "sh", *command], capture_output=True
    )
    if not Path("full.json").exists():
        pytest.skip("this user may not mount a disk")
    assert done.stderr.count(b"No space left") == 2
    assert (runs()["status"].tolist(), calls()) == (["completed", "pending"], ["0.1", "0.2"])
    assert runs()["y"][0] == 0.123456789


def test_runs_under_way_are_finished_when_a_save_fails(monkeypatch):
    campaign, is_full = queued(0.1, 0.2, 0.3), threading.Event()

    def refuse(*_):
        is_full.set()
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def simulate(p):
        monkeypatch.setattr(storage, "replace_file", refuse)
        if p["x"] == 0.2:
            is_full.wait(60)
            threading.Event().wait(0.2)
        return 1.0

    with ThreadPoolExecutor(2) as pool, pytest.raises(OSError, match="space"):
        finish(campaign, simulate, executor=pool, max_pending=2, checkpoint="c.json")
    assert statuses(campaign) == ["completed", "completed", "pending"]
