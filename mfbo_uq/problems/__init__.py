"""Test problems with known optima, and loaders of public data."""

from collections.abc import Callable
from pathlib import Path

from mfbo_uq.errors import InputError
from mfbo_uq.problems.engineering import borehole, wing
from mfbo_uq.problems.problem import Problem
from mfbo_uq.problems.public import cofs, dns_rom, hoip, hoip_coded, nta
from mfbo_uq.problems.synthetic import (
    branin_flipped,
    halves,
    hartmann_good,
    hartmann_junk,
    styblinski,
    wave,
)

__all__ = ["NAMES", "Problem", "dns_rom", "load"]

_BUILT_IN: dict[str, Callable[[], Problem]] = {
    make.__name__: make
    for make in (
        wave,
        borehole,
        wing,
        hartmann_good,
        hartmann_junk,
        halves,
        branin_flipped,
        styblinski,
    )
}
_FROM_FILES: dict[str, Callable[[str | Path], Problem]] = {
    make.__name__: make for make in (hoip, hoip_coded, cofs, nta)
}
NAMES = (*_BUILT_IN, *_FROM_FILES)


def load(name: str, data: str | Path | None = None) -> Problem:
    """One of the problems in `NAMES`; `data` is the folder of published files, where needed."""
    if name in _BUILT_IN:
        return _BUILT_IN[name]()
    if name not in _FROM_FILES:
        raise InputError(f"Unknown problem {name!r}. Choose from {', '.join(NAMES)}.")
    if data is None:
        raise InputError(f"{name} needs public data: name the folder that holds it (--data).")
    return _FROM_FILES[name](data)
