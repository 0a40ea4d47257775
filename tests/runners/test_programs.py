"""`mfbo-uq run`, with real processes."""

import json
import os
import shlex
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from mfbo_uq import Campaign, Categorical, Source
from mfbo_uq.cli import main
from mfbo_uq.runners import supervisor
from tests.campaign.helpers import make
from tests.runners.helpers import is_gone, queued, statuses, until
from tests.runners.test_executors import dask

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs sh and signals")


def solver(script, *xs):
    """The arguments that run a shell script, which gets x and the folder of the test."""
    if xs:
        queued(*xs).save("c.json")
    Path("solve.sh").write_text(f'echo "$1" >> "$2/calls"\n{script}\n')
    return ["run", "c.json", "--command", f"HF=sh solve.sh {{x}} {shlex.quote(os.getcwd())}"]


def cli(*arguments):
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def calls():
    return Path("calls").read_text().split() if Path("calls").exists() else []


def runs():
    return Campaign.load("c.json").runs


def background(*arguments):
    command = [sys.executable, "-m", "mfbo_uq", *arguments, "--patience", "99"]
    # A suite that a script started with & ignores Ctrl-C, and so would its children.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    return subprocess.Popen(command, start_new_session=True, preexec_fn=heed)


def test_each_run_has_a_folder_and_the_command_is_not_saved():
    pool = pd.DataFrame({"x": [0.1, 0.2], "name": ["a b", "$(c)"]})
    make(sources=[Source("HF", 1)], candidates=pool).save("c.json")
    Path("solve.sh").write_text('cp "$1" copy; echo "$2 $3"; echo oops >&2; echo \'{"y": 4}\'')
    line = "HF=sh solve.sh {input} {run_id} {name}"
    assert cli("run", "c.json", "--workers", "2", "--command", line).exit_code == 0
    assert runs()["y"].tolist() == [4, 4]
    for run in runs().itertuples():
        folder = Path("c.runs", str(run.run_id))
        assert json.loads((folder / "copy").read_text()) == {"x": run.x, "name": run.name}
        assert (folder / "stdout.txt").read_text().startswith(f"{run.run_id} {run.name}\n")
        assert (folder / "stderr.txt").read_text() == "oops\n"
    assert "solve" not in Path("c.json").read_text()


def test_a_process_that_a_success_leaves_behind_does_not_hold_up_the_result():
    cli(*solver('sleep 600 & echo $! > "$2/pid"; seq 300000', 0.1))
    os.kill(int(Path("pid").read_text()), signal.SIGKILL)
    assert runs()["y"].tolist() == [300000]
    assert len(Path("c.runs/1/stdout.txt").read_text().split()) == 300000


def test_a_candidates_label_never_becomes_code():
    pool = pd.DataFrame({"x": [0.1, 0.2], "name": ["a", "$(touch b)"]})
    make(sources=[Source("HF", 1)], candidates=pool).save("c.json")
    result = cli("run", "c.json", "--command", "HF=sh -c 'echo {name}; echo 1'")
    assert (result.exit_code, len(runs())) == (1, 0)
    assert "as code" in result.stderr


def test_a_failure_says_what_happened():
    script = "case $1 in 0.1) echo 1; echo diverged >&2; exit 3;; 0.2) kill -SEGV $$;; "
    cli(
        *solver(
            f"{script} 0.3) echo done;; 0.4) echo nan;; *) echo 1;; esac", 0.1, 0.2, 0.3, 0.4, 1
        )
    )
    assert runs()["status"].tolist() == ["failed"] * 4 + ["completed"]
    expected = ["Exit code 3: diverged", "SIGSEGV", "'done'", "not a number", ""]
    assert all(words in note for words, note in zip(expected, runs()["note"], strict=True))


def test_a_retry_starts_afresh_and_keeps_the_attempt_before():
    script = 'test -e mess && exit 1; touch mess; test $(wc -l < "$2/calls") -eq 2 && echo 7'
    cli(*solver(script, 0.1), "--retries", "5")
    assert (runs()["y"].tolist(), runs()["cost"].tolist(), len(calls())) == ([7], [1], 2)
    assert Path("c.runs/1.1/mess").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can follow a daemon")
def test_the_time_limit_ends_the_whole_tree():
    script = """
    (setsid sleep 600 & echo $! >> "$2/pids")
    trap '' TERM
    sleep 600 & echo $! $$ >> "$2/pids"
    wait
    """
    cli(*solver(script, 0.1), "--timeout", "1", "--cost", "seconds", "--budget", "0")
    assert runs()["note"][0] == "Ended at the time limit of 1 s."
    assert runs()["cost"][0] > 1
    assert [is_gone(pid) for pid in Path("pids").read_text().split()] == [True] * 3


WAITS = 'echo $$ > pid; until test -e "$2/go$1"; do sleep 0.02; done; echo $1'


def test_runs_outlive_a_killed_loop_and_are_not_run_again():
    arguments = [*solver(WAITS, 0.1, 0.2), "--workers", "2"]
    with background(*arguments) as loop:
        until(lambda: len(calls()) == 2)
        os.killpg(loop.pid, signal.SIGKILL)
    Path("go0.1").touch()
    until(Path("c.runs/1/ended.json").exists)

    def release_the_second():
        until(lambda: statuses(Campaign.load("c.json"))[0] == "completed")
        Path("go0.2").touch()

    threading.Thread(target=release_the_second).start()
    assert (cli(*arguments).exit_code, runs()["y"].tolist(), len(calls())) == (0, [0.1, 0.2], 2)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_ends_the_programs_and_leaves_their_runs_pending(number):
    arguments = solver(WAITS, 0.1)
    with background(*arguments) as loop:
        until(lambda: Path("c.runs/1/pid").exists() and Path("c.runs/1/pid").read_text())
        os.killpg(loop.pid, number)
    assert (loop.returncode, runs()["status"][0]) == (130, "pending")
    assert is_gone(Path("c.runs/1/pid").read_text())
    Path("go0.1").touch()
    cli(*arguments)
    assert runs()["y"].tolist() == [0.1]


def test_a_program_that_finishes_as_it_is_stopped_keeps_its_result(tmp_path, monkeypatch):
    def stop_too_late(folder):
        if folder.stdout.exists():
            Path("go").touch()
            until(lambda: folder.stdout.read_text() and is_gone(folder.stdout.read_text()))
            raise KeyboardInterrupt

    monkeypatch.setattr(supervisor, "_obey", stop_too_late)
    monkeypatch.setattr(supervisor.processes, "end_tree", lambda _: None)
    command = ["sh", "-c", "until test -e ../go; do sleep 0.02; done; echo $$"]
    order = {"root": str(tmp_path), "run_id": 1, "source": "HF", "input": {}, "command": command}
    with suppress(KeyboardInterrupt):
        supervisor.supervise(order | {"timeout": None, "attempt": 1, "seconds": 0})
    assert json.loads(Path("1/ended.json").read_text())["exit_code"] == 0


def test_a_run_whose_supervisor_is_killed_is_done_again():
    cli(*solver('test $(wc -l < "$2/calls") -eq 1 && kill -KILL $PPID; echo 5', 0.1))
    assert (runs()["y"].tolist(), len(calls())) == ([5], 2)


@pytest.mark.parametrize(("x", "record"), [(0.1, "recorded.json"), (0.2, "ended.json")])
def test_a_new_campaign_does_not_take_an_old_ones_results(x, record):
    cli(*solver("echo 1", 0.1))
    Path("c.runs/1/recorded.json").rename(f"c.runs/1/{record}")
    Path("c.json").unlink()
    cli(*solver("echo 2", x))
    assert runs()["y"].tolist() == [2]


def test_a_program_that_cannot_start_fails_no_run():
    queued(0.1).save("c.json")
    Path("binary").write_bytes(b"\0\1")
    Path("binary").chmod(0o755)
    result = cli("run", "c.json", "--command", "HF=./binary")
    assert (result.exit_code, runs()["status"][0]) == (1, "pending")
    assert "format" in result.stderr


def test_a_broken_program_is_an_error_that_points_to_its_folder():
    make(sources=[Source("HF", 1)], budget=10).save("c.json")
    result = cli(*solver("echo no licence >&2; exit 1"))
    assert result.exit_code == 1
    assert "no licence" in result.stderr
    assert str(Path("c.runs", str(len(runs()))).resolve()) in result.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--command HF=./absent --command LF=true", "not found"),
        ("--command HF=true", "'LF' has no command"),
        ("--command HF=true --command HF=true", "two commands"),
        ("--command HF=true --command LF=true --tolerance z=1", "each objective: y"),
        ("--command true", "a source's name"),
        ("--command HF=true --command LF=true --slurm", "needs --timeout"),
    ],
)
def test_a_mistake_is_found_before_anything_is_charged(options, message):
    make(budget=50).save("c.json")
    result = cli("run", "c.json", *options.split())
    assert (result.exit_code, len(runs())) == (1, 0)
    assert message in result.stderr


def test_commands_go_to_dask():
    with dask() as client:
        cli(*solver("echo $1", 0.1), "--dask", client.scheduler.address)
        assert client.cluster.scheduler.n_tasks
    assert runs()["y"].tolist() == [0.1]


def test_commands_go_to_submitit_with_time_enough():
    pytest.importorskip("submitit")
    options = ["--slurm", "--slurm-option", "cluster=local", "--timeout", "7200"]
    cli(*solver("echo $SUBMITIT_LOCAL_TIMEOUT_S", 0.1), *options)
    assert runs()["y"][0] > 7200


def test_a_level_that_python_would_run_stops_the_command_before_any_run():
    levels = ["1", "exit(3)"]
    make([Categorical("grade", levels)], [Source("HF", 1)], budget=2).save("c.json")
    line = f"HF={shlex.quote(sys.executable)} -c 'print({{grade}})'"
    result = cli("run", "c.json", "--command", line)
    assert (result.exit_code, len(runs())) == (1, 0)
    assert "'exit(3)', a value of {grade}, as code" in result.stderr
