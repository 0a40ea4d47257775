"""Runs along a resumable knob: which readings the model gets, and which run to carry on."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from mfbo_uq import constants
from mfbo_uq.acquisition.value import RunValue
from mfbo_uq.optim.candidates import Tier
from mfbo_uq.optim.search import Offer, Scored
from mfbo_uq.planning.costs import Costs
from mfbo_uq.planning.encoder import Encoder
from mfbo_uq.planning.records import Records
from mfbo_uq.study.specs import Fidelity

_STEP = 3  # Each rung is this many times the last, as in successive halving.
_MOST_RUNGS = 4  # An earlier look tells too little for its step.
_THINNING = 20  # Past `CURVE_ROWS`, one reading in this many is kept.
_OPTIONS = 48  # Of the new designs, and of the paused runs, the most that are weighed.


def rungs(knob: Fidelity) -> list[float]:
    """The settings at which a run is looked at again, with the target last."""
    count = np.clip(round(math.log(knob.target / knob.low, _STEP)), 1, _MOST_RUNGS - 1)
    spaced = np.maximum(knob.target / _STEP ** np.arange(1, count + 1), knob.low)
    return sorted({*(float(knob.snap(float(f"{s:.3g}"))) for s in spaced), float(knob.target)})


class Readings(NamedTuple):
    """Earlier readings of curves: each one's run, its setting of the knob, and its value."""

    runs: np.ndarray
    settings: np.ndarray
    y: np.ndarray


def thinned(
    encoder: Encoder, records: Records, outcome: str, which: np.ndarray, score: np.ndarray
) -> tuple[np.ndarray, Readings]:
    """The runs whose last readings are modelled, and the earlier readings that are.

    A curve gives the readings nearest to the rungs. Of very many, those at the longest settings go
    first, and of those the best by `score`. Results at the target are all kept.
    """
    column = encoder.definition.resumable
    assert column is not None
    steps, extra = np.log(rungs(encoder.definition.knobs[column])), []
    settings, starts = records.X[:, column].cpu().numpy(), records.start
    for i in np.flatnonzero(which).tolist():
        if curve := records.runs[i].curve.get(outcome):
            passed = steps[
                (steps > math.log(starts[i] or 1e-300)) & (steps < math.log(settings[i]))
            ]
            nearest = abs(np.log([setting for setting, _ in curve]) - passed[:, None]).argmin(
                axis=1
            )
            extra += [(i, *curve[j]) for j in sorted(set(nearest))]
    runs, at, y = np.array(extra, dtype=float).reshape(-1, 3).T
    every = np.r_[np.flatnonzero(which), runs.astype(int)]
    kept, count = which & records.is_target, which.sum()
    early = np.flatnonzero(~np.r_[kept[which], np.zeros(len(runs), dtype=bool)])
    best = np.lexsort([-score[every[early]], -settings[every[early]]]).argsort()
    latest = (-every[early]).argsort(kind="stable").argsort()
    # The latest keep a search from repeating itself, and the worst show where not to look.
    place = np.min([best, 2 * latest + 0.3, 2 * (len(best) - 1 - best) + 0.6], axis=0)
    most = constants.CURVE_ROWS + max(len(early) - constants.CURVE_ROWS, 0) // _THINNING
    is_kept = np.zeros(len(every), dtype=bool)
    is_kept[early[place.argsort()[:most]]] = True
    kept[every[:count][is_kept[:count]]] = True
    return kept, Readings(*(part[is_kept[count:]] for part in (runs.astype(int), at, y)))


def paused(encoder: Encoder, records: Records, held: Mapping[int, float]) -> np.ndarray:
    """The runs of the target source that can be carried on to the target."""
    column = encoder.definition.resumable
    is_free = records.has("completed") & ~records.is_outside & ~records.is_target
    is_free &= (records.source == encoder.definition.target) & records.is_offered
    carried = [r.continues for r in records.runs if r.continues and r.status != "cancelled"]
    is_free[np.array(carried, dtype=int) - 1] = False
    for other, value in {**encoder.settings, **held}.items():
        is_free &= (records.X[:, other] == value).cpu().numpy() | (other == column)
    return np.flatnonzero(is_free)


def best_stage(
    value: RunValue,
    costs: Costs,
    records: Records,
    stopped: np.ndarray,
    fresh: Scored,
    remaining: float,
) -> Offer | None:
    """The next stage of a `stopped` run or of a `fresh` design, on the way to the target.

    One more step is worth almost nothing by itself. So each option gets an index in the manner of
    Gittins: the most gain for the cost of running to some rung, and finishing only if the reading
    there is good. It then goes to its next rung. The end of the budget is kept to finish leaders.
    """
    encoder, column = costs.encoder, costs.encoder.definition.resumable
    assert column is not None
    full = encoder.at_target(records.X[stopped])
    if len(stopped) > _OPTIONS:
        best = value(full).topk(_OPTIONS).indices
        stopped, full = stopped[best.cpu().numpy()], full[best]
    fresh = fresh.take(fresh.values.topk(min(_OPTIONS, len(fresh.X))).indices)
    if not len(X := torch.cat([full, encoder.at_target(fresh.X)])):
        return None
    steps = X.new_tensor(rungs(encoder.definition.knobs[column]))
    start = torch.cat([records.X[stopped, column], X.new_zeros(len(fresh.X))])
    stages = X.repeat(len(steps), 1, 1)
    stages[..., column] = steps[:, None]
    prices = costs(stages.flatten(0, 1), start.repeat(len(steps))).view(len(steps), -1)
    is_ahead = steps[:, None] > start
    finishing = value(X).where(prices[-1] <= remaining * (1 + 1e-9), -math.inf)
    if finishing.max() == -math.inf:
        return None
    begun = finishing[: len(stopped)]
    leader = int((begun if begun.isfinite().any() else finishing).argmax())
    spare = remaining - float(prices[-1, leader])
    index = value.staged(stages, prices.clamp_min(1e-12)).where(is_ahead, -math.inf).amax(dim=0)
    rung = is_ahead.int().argmax(dim=0)
    can_pay = (prices.gather(0, rung[None])[0] <= spare) & (finishing > -math.inf)
    chosen = int(index.where(can_pay, -math.inf).argmax()) if can_pay.any() else leader
    x = stages[rung[chosen] if can_pay.any() else -1, chosen]
    is_target, new = bool(x[column] == steps[-1]), chosen - len(stopped)
    tier = Tier(encoder.definition.target, () if is_target else (column,), is_target)
    if new < 0:
        return Offer(tier, x, float(index[chosen]), None, int(stopped[chosen]) + 1)
    return Offer(
        tier, x, float(index[chosen]), None if fresh.places is None else int(fresh.places[new])
    )
