"""Fits one source, leaves out its outliers, and keeps what the next fit starts from."""

import hashlib
import logging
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


def fit_source(
    kernel: SourceKernel, results: Results, parents_at: Callable[[Rows], Parents],
    last: State, key: tuple[float, float], peak_height: float,
) -> FittedSource:  # fmt: skip
    """`key` holds digests of which sources are parents, and of all the data that the fit rests on.

    With the `last` fit's data, nothing moves. High results within `peak_height` are no outliers.
    """
    n, which = len(results.y), results.most()
    some, state = results.take(which), State()
    parents, peaks = parents_at(some.rows), list[Tensor]()
    family, data, fresh_at = (last.get("key", []) + [0.0] * 3)[:3]
    is_fresh = family != key[0] or not fresh_at < n < constants.REFIT_GROWTH * fresh_at
    is_fresh &= family != key[0] or n != fresh_at

    def fit(left_out: Tensor) -> Mode:
        name, kept = f"theta{len(state)}", (~left_out).nonzero()[:, 0]
        mode = Mode(kernel, *((some.take(kept), parents.take(kept)) if state else (some, parents)))
        saved = last.get(name, last.get("theta0", ()))
        starts = [some.y.new_tensor(saved)] * (len(saved) == len(mode.centre))
        steps = constants.WARM_STEPS * (data != key[1])
        if not starts or (steps and is_fresh):
            starts, steps = [*starts, mode.centre], constants.COLD_STEPS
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
    state["key"] = [*key, float(n) if is_fresh and data != key[1] else fresh_at]
    return FittedSource(mode.fit(), mode, results, left_out, state, any(map(torch.any, peaks)))
