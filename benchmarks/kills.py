"""Kill `mfbo-uq run` at random moments, resume it, and audit what it recorded. Linux only.

Each campaign's audit is appended to the results file, so this benchmark can itself be resumed.
"""

import argparse
import json
import multiprocessing
import os
import random
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from multiprocessing.connection import wait
from pathlib import Path

import psutil
from tqdm.auto import tqdm

from mfbo_uq import Campaign, Real, Source

COSTS, BUDGET = {"fine": 4, "coarse": 1}, 50
WAYS = ("SIGKILL to the loop", "SIGKILL to every process", "SIGINT", "SIGTERM")
FAULTS = ("lost", "charged_twice", "run_again", "wrong", "unfinished")
# Arguments: the run, a, b, a bias and the log. It fails where a > 0.9.
SOLVER = """
echo "start $1" >> "$5"
sleep 0.$(( $1 * 7 % 5 + 1 ))
awk -v a="$2" -v b="$3" -v c="$4" \\
    'BEGIN { if (a > 0.9) exit 1; printf "%.17g\\n", (a - 0.3)^2 + (b - 0.7)^2 + c * a }'
code=$?
echo "end $1" >> "$5"
exit $code
"""
BIASES = {"fine": 0.0, "coarse": 0.2}


def run_command(folder: Path) -> None:
    from mfbo_uq.cli import main

    tqdm.set_lock(threading.RLock())  # Its own lock would leak a semaphore at each kill.
    signal.signal(signal.SIGINT, signal.default_int_handler)  # Ignored, if started with &.
    os.setsid()
    os.chdir(folder)
    os.dup2(os.open("messages", os.O_WRONLY | os.O_CREAT | os.O_APPEND), sys.stderr.fileno())
    log = folder / "log"
    commands = [
        f"--command={name}=sh solve.sh {{run_id}} {{a}} {{b}} {bias} {log}"
        for name, bias in BIASES.items()
    ]
    main(["run", "c.json", "--workers=3", *commands])


def kill(pid: int, way: str) -> None:
    with suppress(psutil.NoSuchProcess):
        loop = psutil.Process(pid)
        victims = [loop, *loop.children(recursive=True)] if way == WAYS[1] else [loop]
        for victim in victims:
            with suppress(psutil.NoSuchProcess):
                victim.send_signal(getattr(signal, way.split()[0]))


def events(folder: Path, kind: str) -> Counter[int]:
    lines = (line.split() for line in (folder / "log").read_text().splitlines())
    return Counter(int(run_id) for word, run_id in lines if word == kind)


def is_right(run) -> bool:
    a, b = run.design
    if a > 0.9:
        return run.status == "failed"
    truth = (a - 0.3) ** 2 + (b - 0.7) ** 2 + BIASES[run.source] * a
    return run.status == "completed" and abs(run.outcomes["y"] - truth) < 1e-12


def trial(seed: int, most: int, folder: Path, context) -> dict:
    """One campaign, killed up to `most` times and then left to finish."""
    rng, path = random.Random(seed), folder / "c.json"
    Campaign(
        [Real("a", 0, 1), Real("b", 0, 1)],
        [Source(name, cost) for name, cost in COSTS.items()],
        target_source="fine",
        objective="y",
        direction="minimize",
        budget=BUDGET,
        seed=seed,
    ).save(path)
    (folder / "solve.sh").write_text(SOLVER)
    (folder / "log").touch()
    ways, recorded, starts_when_ended, rescued = Counter(), [], {}, set()
    while True:
        loop = context.Process(target=run_command, args=(folder,))
        loop.start()
        if wait([loop.sentinel], rng.uniform(0.1, 2.0) if ways.total() < most else None):
            loop.join()
            break
        kill(loop.pid, way := rng.choice(WAYS))
        loop.join()
        ways[way] += loop.exitcode != 0
        time.sleep(rng.choice([0, 0.6]))  # Resume while runs are still going, or once they ended.
        settled = [run for run in Campaign.load(path)._study.runs if run.status != "pending"]
        ended = {int(p.parent.name.partition(".")[0]) for p in folder.glob("c.runs/*/ended.json")}
        rescued |= ended - {run.run_id for run in settled}
        starts = events(folder, "start")
        for run_id in ended | {run.run_id for run in settled}:
            starts_when_ended.setdefault(run_id, starts[run_id])
        recorded += settled
    campaign, starts = Campaign.load(path), events(folder, "start")
    ledger = campaign._study.runs
    return {
        "seed": seed,
        "kills": dict(ways),
        "runs": len(ledger),
        "rescued": len(rescued),
        "restarted": sum(count > 1 for count in starts.values()),
        "solved_twice": sum(count > 1 for count in events(folder, "end").values()),
        "lost": len({run.run_id for run in recorded if run not in ledger}),
        "charged_twice": sum(run.cost != COSTS[run.source] for run in ledger)
        + len(ledger)
        - len({(run.source, run.design) for run in ledger})
        + (campaign.spent > BUDGET),
        "run_again": sum(starts[run_id] > n for run_id, n in starts_when_ended.items()),
        "wrong": sum(not is_right(run) for run in ledger),
        "unfinished": int(loop.exitcode != 0),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results/kills.jsonl")
    parser.add_argument("--again", action="store_true", help="replace the results on file")
    options = parser.parse_args()
    if options.again:
        options.out.unlink(missing_ok=True)
    # Each loop is forked with its imports done, so that kills fall on its work and not on those.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["mfbo_uq.cli", "mfbo_uq.runners.loop", "mfbo_uq.planning.planner"]
    )
    lines = options.out.read_text().splitlines() if options.out.exists() else []
    trials = [json.loads(line) for line in lines]
    while (ways := sum((Counter(t["kills"]) for t in trials), Counter())).total() < options.kills:
        with tempfile.TemporaryDirectory() as folder:
            trials.append(trial(len(trials), options.kills - ways.total(), Path(folder), context))
        with options.out.open("a") as file:
            print(json.dumps(trials[-1]), file=file)
    print(f"{ways.total()} kills in {len(trials)} campaigns: {dict(ways)}")
    for name in ("runs", "rescued", "restarted", "solved_twice", *FAULTS):
        print(f"{name}: {sum(t[name] for t in trials)}")
    sys.exit(any(t[name] for t in trials for name in FAULTS))


if __name__ == "__main__":
    main()
