"""Functions that worker processes import. They need no torch, so workers start quickly."""

import os
import random


def bowl(p):
    return (p["x"] - 0.3) ** 2


def noisy(p):
    return random.SystemRandom().random()


def crashes(p):
    if p["x"] == 0.5:
        os._exit(1)
    return bowl(p)
