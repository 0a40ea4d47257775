"""No run is carried out twice, and no lock bars a colleague."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from mfbo_uq import Campaign, InputError
from mfbo_uq.io.store import storage
from tests.runners.helpers import finish, queued, until
from tests.runners.test_programs import WAITS, background, calls, cli, runs, solver

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs sh, links and file modes")


@pytest.mark.parametrize(
    ("link", "name"),
    [(None, "c.json"), (os.symlink, "d.json"), (os.link, "d.json"), (os.link, "far/d.json")],
)
def test_a_second_loop_is_refused_under_any_name(link, name):
    command, refusals = solver("echo 1", 0.1)[2:], []
    Path("far").mkdir()

    def start_others(p):
        if link:
            link("c.json", name)
        refusals.append(cli("run", name, *command, "--folder", "other", "--budget", "9").exit_code)
        with pytest.raises(InputError, match=r"at work|hard link"):
            finish(Campaign.load(name), lambda p: 2.0, checkpoint=name)
        return 3.0

    finish(Campaign.load("c.json"), start_others, checkpoint="c.json")
    assert (refusals, calls(), runs()["y"].tolist()) == ([1], [], [3])


def test_a_hard_link_stays_claimed_after_a_save_has_parted_it():
    queued(0.1, 0.2).save("c.json")
    os.link("c.json", "d.json")

    def start_another(p):
        with pytest.raises(InputError, match="at work"):
            finish(Campaign.load("d.json"), lambda p: 2.0, checkpoint="d.json")
        return 3.0

    finish(Campaign.load("c.json"), start_another, checkpoint="c.json")
    assert runs()["y"].tolist() == [3, 3]


def test_two_campaigns_do_not_share_a_folder():
    arguments = solver("echo 1", 0.1)
    Path("c.runs/.locks").mkdir(parents=True)
    with storage.file_lock(Path("c.runs/.locks/loop.lock")):
        assert "at work in c.runs" in cli(*arguments).stderr
    assert not calls()


def test_a_killed_loops_run_is_collected_from_its_own_folder():
    arguments = solver(WAITS, 0.1)
    with background(*arguments, "--folder", "first") as loop:
        until(calls)
        os.killpg(loop.pid, signal.SIGKILL)
    try:
        with pytest.raises(InputError, match=r"left run 1 under way in .*first"):
            finish(Campaign.load("c.json"), lambda p: 2.0, checkpoint="c.json")
    finally:
        Path("go0.1").touch()
    until(Path("first/1/ended.json").exists)
    cli(*arguments, "--folder", "second")
    assert (runs()["y"].tolist(), len(calls())) == ([0.1], 1)


def test_locks_are_open_to_whoever_is_given_the_campaign_later():
    before = os.umask(0o077)
    try:
        cli(*solver("echo 1", 0.1))
    finally:
        os.umask(before)
    assert [lock.stat().st_mode & 0o066 for lock in Path().glob("*.lock")] == [0o066] * 2


def test_a_lock_file_that_cannot_be_written_is_replaced():
    Path("c.json.lock").touch(0o444)
    Path().chmod(0o777)
    code = (
        "import os, pathlib; from mfbo_uq.io.store import storage\n"
        "with storage.locked(pathlib.Path('loads_the_modules')): pass\n"
        "if os.geteuid() == 0: os.chroot('.'); os.seteuid(12345)\n"
        "storage.write(pathlib.Path('c.json'), b'new', None, overwrite=False)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    assert Path("c.json").read_bytes() == b"new"


def left_by_a_dead_loop(script):
    """Run 1 has ended but is pending in the file, and no lock file is left."""
    arguments = solver(script, 0.1)
    before = Path("c.json").read_bytes()
    cli(*arguments, "--folder", "first")
    Path("c.json").write_bytes(before)
    Path("first/1/recorded.json").rename("first/1/ended.json")
    shutil.rmtree("first/.locks")
    return arguments


@pytest.mark.parametrize("by_command", [True, False])
def test_a_finished_run_is_collected_without_its_lock_file(by_command):
    arguments = left_by_a_dead_loop("echo 4")
    if by_command:
        cli(*arguments, "--folder", "second")
    else:
        finish(Campaign.load("c.json"), lambda p: 2.0, checkpoint="c.json")
    assert (runs()["y"].tolist(), len(calls())) == ([4], 1)
    assert Path("first/1/recorded.json").exists()


@pytest.mark.filterwarnings("ignore:Every run")
def test_a_function_retries_a_run_that_a_program_left_failed():
    left_by_a_dead_loop("exit 3")
    finish(Campaign.load("c.json"), lambda p: 2.0, checkpoint="c.json", retries=1)
    assert runs()["y"].tolist() == [2]
