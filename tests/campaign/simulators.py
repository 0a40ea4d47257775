"""Functions that worker processes import. They need no torch, so workers start quickly."""

import os
import random
import signal
import time
from pathlib import Path


def bowl(p):
    return (p["x"] - 0.3) ** 2


def noisy(p):
    return random.SystemRandom().random()


def crashes(p):
    if p["x"] == 0.5:
        os._exit(1)
    return bowl(p)


def names_its_process(p):
    return crashes(p) + os.getpid()


def calls(folder, p):
    """Count this call, in a way that outlives the process."""
    with Path(folder, f"{p['x']}.calls").open("a") as file:
        file.write(".")
        return file.tell()


def crashes_beside_another(folder, p):
    """Until the crash has been tried alone, the other run stays on the worker to die with it."""
    count = calls(folder, p)
    if p["x"] == 0.5:
        while not Path(folder, "0.1.calls").exists():
            time.sleep(0.01)
        os._exit(1)
    time.sleep(60 * (count == 1))
    return bowl(p)


def waits(folder, p):
    calls(folder, p)
    while p["x"] > 0.2 and not Path(folder, "go").exists():
        time.sleep(0.01)
    return bowl(p)


def is_preempted_once(folder, p):
    if calls(folder, p) == 1:
        os.kill(os.getpid(), signal.SIGUSR2)
        time.sleep(60)
    return bowl(p)
