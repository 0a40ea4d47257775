"""Fits one source, leaves out its outliers, and keeps what the next fit starts from."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.models.multi_source import outliers
from mfbo_uq.models.multi_source.members import Hyperprior
from mfbo_uq.models.multi_source.mode import Mode
from mfbo_uq.models.multi_source.process import SourcePrior
from mfbo_uq.models.multi_source.results import Results

State = dict[str, list[float]]
logger = logging.getLogger(__name__)
_COLD_STEPS, _WARM_STEPS = 20, 6
_FEWEST = 4  # With fewer results, the mode is the prior's.


class FittedSource(NamedTuple):
    """`results` are those that the model uses: no outliers, and stand-ins for bounds."""

    mode: Mode
    results: Results
    outliers: Tensor
    state: State
    has_peak: bool  # Whether a result was kept only because it may be a peak.


@dataclass(frozen=True)
class SourceFitter:
    """One source's results, and all else that its fit depends on.

    Attributes:
        odds: Of each of `Mode`'s relations to the parent.
        robust: Whether results may be warped, and left out as outliers.
        height: In ranges of the other results, the highest that may be a real peak.
    """

    prior: SourcePrior
    hyperprior: Hyperprior
    results: Results
    odds: Tensor
    robust: bool
    height: float

    def fit(self, last: State, *, is_same: bool) -> FittedSource:
        """θ stays that of the `last` fit until there are more results, or a new outlier."""
        n, (moved_at, left_out) = len(self.results.y), last.get("rows", (0.0, 0.0))
        if is_same or moved_at < n < constants.REFIT_GROWTH * moved_at:
            fitted = self._fit(last, 0)
            if is_same or fitted.outliers.sum() <= left_out:
                return fitted._replace(state=fitted.state | {"rows": [moved_at, left_out]})
        steps = _WARM_STEPS if _FEWEST <= moved_at <= n < 2 * moved_at else _COLD_STEPS
        fitted = self._fit(last, steps * (n >= _FEWEST))
        return fitted._replace(state=fitted.state | {"rows": [n, float(fitted.outliers.sum())]})

    def _mode(self, results: Results) -> Mode:
        return Mode(self.prior, self.hyperprior, results, self.odds, self.robust)

    def _spared(self, some: Results, kept: list[Tensor]) -> Callable[[Tensor], Tensor]:
        """A screen's readings are believed. Elsewhere only a peak is, and then `kept` notes it."""
        space = self.prior.space
        is_exact = space.is_pool or not (some.learned.any() or some.known.any())

        def spared(doubted: Tensor) -> Tensor:
            if space.roles.is_screen:
                return outliers.believable(some.y, doubted, constants.WILD)
            peaks = outliers.peaks(None if is_exact else some.rows.features, some.y, doubted)
            kept.append(
                peaks & outliers.believable(some.y, doubted, self.height) & (self.height > 0)
            )
            return kept[-1]

        return spared

    def _fit(self, last: State, steps: int) -> FittedSource:
        results, which = self.results, self.results.subset(constants.FIT_ROWS)
        is_whole, state, peaks = len(which) == len(results.y), State(), list[Tensor]()
        some = results if is_whole else results.take(which)

        def fit(left_out: Tensor) -> Mode:
            name = f"mode{len(state)}"
            mode = self._mode(some.without(left_out))
            state[name] = mode.fit(last.get(name, state.get("mode0", ())), steps).state
            return mode

        left_out = torch.zeros_like(results.y, dtype=torch.bool)
        if not self.robust or results.side.any():
            mode = whole = fit(left_out[which])
            if not is_whole and results.side.any():
                whole = self._mode(results).fit(mode.state, 0)
            results = whole.results if results.side.any() else results
        else:
            mode, left_out[which] = outliers.explain(some.y, fit, self._spared(some, peaks))
        if left_out.any():
            if not is_whole:  # Rows that the fit did not see go the way of those on their side.
                far, above = outliers.beyond_gap(results.y), results.y > results.y.median()
                for side in (far & above, far & ~above):
                    left_out |= side & left_out[which][side[which]].all() & side[which].any()
            logger.info("%d of a source's %d results are outliers.", left_out.sum(), len(left_out))
        has_peak = any(map(torch.any, peaks))
        return FittedSource(mode, results.without(left_out), left_out, state, has_peak)
