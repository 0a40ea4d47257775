"""Fits one source, leaves out its outliers, and keeps what the next fit starts from."""

import hashlib
import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.kernels.source import SourceKernel
from mfbo_uq.kernels.space import Rows
from mfbo_uq.models.multi_source import outliers
from mfbo_uq.models.multi_source.data import Results
from mfbo_uq.models.multi_source.mode import Fit, Mode, Parents

State = dict[str, list[float]]
logger = logging.getLogger(__name__)


class FittedSource(NamedTuple):
    """`results` are those that the model uses: no outliers, and stand-ins for bounds."""

    fit: Fit
    mode: Mode
    results: Results
    outliers: Tensor
    state: State
    has_peak: bool  # Whether a result was kept only because it may be a peak.


def digest(*parts: object) -> float:
    """A number that changes when any part does."""
    each = (p.cpu().numpy().tobytes() if isinstance(p, Tensor) else repr(p).encode() for p in parts)
    return float(int.from_bytes(hashlib.sha256(b"".join(each)).digest()[:6]))


class Key(NamedTuple):
    """What a fit rested on. It is kept as plain numbers."""

    family: float = 0.0  # A digest of which sources were its parents.
    data: float = 0.0  # A digest of its results and theirs.
    growth: float = 0.0  # The log of the product of their counts.
    moved_at: float = 0.0  # That growth when θ last moved.
    fresh_at: float = 0.0  # And when it also started from the prior.
    outliers: float = 0.0


def fit_source(
    kernel: SourceKernel, results: Results, parents_at: Callable[[Rows], Parents], last: State,
    key: Key, peak_height: float,
) -> FittedSource:  # fmt: skip
    """θ stays that of the `last` fit while the data have only grown a little, and show no surprise.

    High results within `peak_height` are no outliers.
    """
    old = Key(*last.get("key", ()))
    has_grown = key.family == old.family and key.growth > old.growth
    is_recent = has_grown and key.growth < old.fresh_at + math.log(constants.RESTART_GROWTH)
    if key[:2] == old[:2] or (
        is_recent and key.growth < old.moved_at + math.log(constants.REFIT_GROWTH)
    ):
        fitted = _fit(kernel, results, parents_at, last, 0, peak_height)
        if fitted.outliers.sum() <= old.outliers:
            fitted.state["key"] = [*key[:3], *old[3:]]
            return fitted
    steps = constants.WARM_STEPS if is_recent else constants.COLD_STEPS
    fitted = _fit(kernel, results, parents_at, last, steps, peak_height)
    fresh_at = old.fresh_at if is_recent else key.growth
    fitted.state["key"] = [*key[:3], key.growth, fresh_at, float(fitted.outliers.sum())]
    return fitted


def _fit(
    kernel: SourceKernel, results: Results, parents_at: Callable[[Rows], Parents], last: State,
    steps: int, peak_height: float,
) -> FittedSource:  # fmt: skip
    n, which = len(results.y), results.most()
    some, state = results.take(which), State()
    parents, peaks = parents_at(some.rows), list[Tensor]()

    def fit(left_out: Tensor) -> Mode:
        name, kept = f"theta{len(state)}", (~left_out).nonzero()[:, 0]
        mode = Mode(kernel, *((some.take(kept), parents.take(kept)) if state else (some, parents)))
        saved = last.get(name, state.get("theta0", ()))
        starts = [some.y.new_tensor(saved)] * (len(saved) == len(mode.centre))
        starts += mode.fresh_starts() * (not starts or steps == constants.COLD_STEPS)
        state[name] = mode.descend(torch.stack(starts), steps).theta.tolist()
        return mode

    def spared(doubted: Tensor) -> Tensor:
        is_exact = not (some.learned.any() or some.known.any()) or kernel.space.is_pool
        places = None if is_exact else some.rows.features
        peaks.append(outliers.peaks(places, some.y, doubted, peak_height) & (peak_height > 0))
        return peaks[-1]

    left_out = torch.zeros_like(results.y, dtype=torch.bool)
    if results.plain or results.side.any():
        whole = mode = fit(left_out[which])
        if n > len(which) and results.side.any():
            whole = Mode(kernel, results, parents_at(results.rows)).descend(mode.theta[None], 0)
        results = whole.gaussian_results() if results.side.any() else results
    else:
        mode, left_out[which] = outliers.explain(some.y, fit, spared)
    if left_out.any():
        if n > len(which):  # Rows that the fit did not see go the way of those on their side.
            far, above = outliers.beyond_gap(results.y), results.y > results.y.median()
            for side in (far & above, far & ~above):
                left_out |= side & left_out[which][side[which]].all() & side[which].any()
        logger.info("%d of a source's %d results are left out as outliers.", left_out.sum(), n)
        results = results.take((~left_out).nonzero()[:, 0])
    return FittedSource(mode.fit(), mode, results, left_out, state, any(map(torch.any, peaks)))
