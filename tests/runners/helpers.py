import time

import psutil

from mfbo_uq import Source, optimize
from tests.campaign.helpers import make


def queued(*xs, **options):
    """A campaign whose whole budget is pending, so that no model is ever fitted."""
    campaign = make(sources=[Source("HF", 1)], **{"budget": len(xs), **options})
    campaign.tell([{"x": x, "status": "pending"} for x in xs])
    return campaign


def finish(campaign, function, **options):
    return optimize(campaign, {"HF": function}, progress=False, **options).runs


def statuses(campaign):
    return [run.status for run in campaign._study.runs]


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def is_gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
