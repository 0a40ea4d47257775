"""The real submitit, over stand-ins for Slurm's commands that run each job on this machine."""

import os
import signal
import threading
from pathlib import Path

import psutil
import pytest

from mfbo_uq.runners import slurm
from tests.runners.helpers import until
from tests.runners.test_programs import calls, cli, runs, solver

submitit = pytest.importorskip("submitit")
pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs sh and signals")

# A job's state is in state.N, and stays in the hands of a test that has changed it.
COMMANDS = {
    "sbatch": """
        cd "$CLUSTER"; cat "$1" > script; echo . >> jobs; id=$(($(wc -l < jobs)))
        tasks=$(sed -n 's/.*ntasks-per-node=//p' script)
        export SLURM_JOB_ID=$id SLURM_NTASKS=${tasks:-1}
        cp script script.$id; echo RUNNING > state.$id
        (bash script.$id; grep -q RUNNING state.$id && echo COMPLETED > state.$id) > log 2>&1 &
        echo Submitted batch job $id""",
    "srun": """
        until [ "$2" = -u ]; do shift; done
        for rank in $(seq $SLURM_NTASKS); do SLURM_PROCID=$((rank - 1)) "$@" & done; wait""",
    "sacct": """
        echo 'JobID|State|NodeList'
        for id; do [ -e "$CLUSTER/state.$id" ] && echo "$id|$(cat "$CLUSTER/state.$id")|a"; done
        true""",
    "scancel": 'echo "$1" >> "$CLUSTER/cancelled"',
}
# The first call ends as Slurm ends a job: the state changes, and its processes get SIGTERM.
ENDED = """
test $(wc -l < "$2/calls") -gt {times} && echo 5 && exit
echo '{state}' > "$2/state.$SLURM_JOB_ID"; kill $PPID; sleep 60
"""


@pytest.fixture(autouse=True)
def cluster(tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    for name, script in COMMANDS.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    monkeypatch.setenv("CLUSTER", str(tmp_path))
    watcher = type(submitit.SlurmJob.watcher)(delay_s=0.1)
    monkeypatch.setattr(submitit.SlurmJob, "watcher", watcher)
    monkeypatch.setattr(submitit.SlurmJob, "_results_timeout_s", 0)
    monkeypatch.setattr(slurm, "REFRESH_SECONDS", 0.05)
    monkeypatch.setattr(slurm, "LAG_SECONDS", 0.2)
    monkeypatch.setattr(slurm, "SETTLE_SECONDS", 0.5)


def submit(script, *options, timeout=60):
    flags = ["--slurm", f"--timeout={timeout}", *(f"--slurm-option={o}" for o in options)]
    return cli(*solver(script, 0.1), *flags)


def jobs():
    return len(Path("jobs").read_text().split()) if Path("jobs").exists() else 0


def test_a_suspended_job_is_waited_for_and_its_clock_stands_still():
    def suspend():
        until(lambda: Path("pid").exists() and Path("pid").read_text())
        supervisor = psutil.Process(int(Path("pid").read_text()))
        supervisor.send_signal(signal.SIGSTOP)
        Path("state.1").write_text("SUSPENDED\n")
        threading.Event().wait(3)
        Path("state.1").write_text("RUNNING\n")
        supervisor.send_signal(signal.SIGCONT)
        threading.Event().wait(0.1)
        Path("go").touch()

    threading.Thread(target=suspend).start()
    submit('echo $PPID > "$2/pid"; until test -e "$2/go"; do sleep 0.05; done; echo 5', timeout=2.5)
    assert (runs()["y"].tolist(), jobs(), len(calls())) == ([5], 1, 1)


def test_a_cancelled_job_stops_the_loop_and_leaves_its_run_pending():
    result = submit(ENDED.format(times=1, state="CANCELLED by 7"))
    assert (result.exit_code, runs()["status"][0], jobs()) == (1, "pending", 1)
    assert "job 1 was cancelled" in result.stderr


def test_a_design_is_not_blamed_however_often_its_job_is_preempted():
    submit(ENDED.format(times=2, state="PREEMPTED"))
    assert (runs()["y"].tolist(), jobs()) == ([5], 3)
    assert Path("cancelled").read_text().split() == ["1", "2"]


def test_a_job_that_slurm_requeues_is_not_submitted_again():
    def requeue():
        until(lambda: list(Path("c.runs/.slurm").glob("*result.pkl")))
        threading.Event().wait(1)
        Path("state.1").write_text("RUNNING\n")
        os.system("SLURM_JOB_ID=1 SLURM_NTASKS=1 bash script.1; echo COMPLETED > state.1")

    (scheduler := threading.Thread(target=requeue)).start()
    submit(ENDED.format(times=1, state="REQUEUE_HOLD"))
    scheduler.join()
    assert (runs()["y"].tolist(), jobs()) == ([5], 1)


def test_a_run_that_is_out_of_memory_twice_has_failed():
    submit("", 'slurm_setup=echo OUT_OF_MEMORY > "state.$SLURM_JOB_ID"; exit 1')
    assert (runs()["status"][0], jobs()) == ("failed", 2)
    assert "OUT_OF_MEMORY" in runs()["note"][0]


def test_options_reach_the_script_and_a_job_of_two_tasks_runs_the_program_once():
    options = [
        *("tasks_per_node=2", "mem_gb=1.5", "slurm_account=007", "slurm_exclusive=false"),
        *("slurm_setup=A=4", "slurm_setup=export B=${A}2", "slurm_srun_args=--mpi=pmix -v"),
        "slurm_additional_parameters=licenses=solver:1",
    ]
    submit("echo $B; exit $SLURM_PROCID", *options)
    assert (runs()["y"].tolist(), len(calls())) == ([42], 1)
    assert not Path("c.runs/1.1").exists()
    script = Path("script").read_text()
    for words in ("--mem=1536MB", "--account=007", " --mpi=pmix -v ", "--licenses=solver:1"):
        assert words in script
    assert "exclusive" not in script


@pytest.mark.parametrize("option", ["mem_gb=much", "slurm_use_srun=maybe", "slurm_colour=red"])
def test_a_bad_option_is_named_before_any_job(option):
    result = submit("echo 1", option)
    assert (result.exit_code, jobs()) == (1, 0)
    assert option.partition("=")[0] in result.stderr


def without_accounts(squeue='for id; do :; done; cat "$CLUSTER/state.$id"'):
    Path("bin/sacct").write_text("#!/bin/sh\necho Accounting is disabled >&2; exit 1\n")
    Path("bin/squeue").write_text(f"#!/bin/sh\n{squeue}\n")
    Path("bin/squeue").chmod(0o755)


@pytest.mark.parametrize(
    "squeue", ["echo FAILED", "true", "echo 'error: Invalid job id specified' >&2; exit 1"]
)
def test_without_accounts_a_job_that_dies_is_noticed(squeue):
    without_accounts(squeue)
    submit("", "slurm_setup=exit 1")
    assert (runs()["status"][0], jobs()) == ("failed", 2)


def test_without_accounts_a_preempted_job_is_submitted_again():
    without_accounts()
    submit(ENDED.format(times=2, state="PREEMPTED"))
    assert (runs()["y"].tolist(), jobs()) == ([5], 3)


def test_a_job_is_not_given_up_while_the_controller_is_out_of_reach():
    without_accounts("echo 'Unable to contact slurm controller' >&2; exit 1")
    submit("sleep 1; echo 5")
    assert (runs()["y"].tolist(), jobs()) == ([5], 1)
