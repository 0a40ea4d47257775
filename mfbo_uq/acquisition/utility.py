"""How much a design is expected to add to a set of results: improvement, or hypervolume."""

import math
from collections.abc import Sequence

import torch
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.models.predictive import normal_cdf, softened
from mfbo_uq.models.warps import Warp

MAX_OBJECTIVES = 4
_MOST_POINTS = {2: 24, 3: 12, 4: 8}  # Of a front; its boxes multiply with more.


def improvement(gap: Tensor, sd: Tensor) -> Tensor:
    """E[max(0, gap + sd Z)] for a standard normal Z. BoTorch's log EI is too slow here."""
    # Where nothing can be gained, the doubt alone ranks designs. That spreads a batch.
    z = softened(gap / sd).clamp_min(-11)
    return sd * ((z * z * -0.5).exp() * (2 * math.pi) ** -0.5).addcmul(z, normal_cdf(z))


class _Edges:
    """One objective's side of every box, in each member's units."""

    def __init__(self, match: float | None, warp: Warp, lower: Tensor, upper: Tensor) -> None:
        self.match, self.bounded = match, upper.isfinite()
        self.is_open = not self.bounded.any()
        levels = lower if self.is_open else torch.cat([lower, upper.where(self.bounded, lower)], 1)
        if match is not None:
            centre = levels.new_full((1, 1), match)
            self.centre, self.slope = warp.forward(centre), warp.log_slope(centre).exp()
            self.levels = (-levels).clamp_min(0) * self.slope
            return
        self.levels = warp.forward(levels)
        self.slope = warp.log_slope(lower).exp()
        if not self.is_open:
            rise = self.levels[:, lower.shape[1] :] - self.levels[:, : lower.shape[1]]
            self.slope = (rise / (upper - lower)).where(self.bounded & (rise > 0), self.slope)

    def lengths(self, mean: Tensor, sd: Tensor) -> Tensor:
        """`members x n x boxes`: how far the score is expected to reach into each box."""
        levels, sd = self.levels[:, None], sd[..., None]
        if self.match is None:
            excess = improvement(mean[..., None] - levels, sd)
        else:  # A tent around the value is three hinges.
            off = (mean - self.centre).abs()[..., None]
            hinges = improvement(levels - off, sd) + improvement(-levels - off, sd)
            excess = (hinges - 2 * improvement(-off, sd)).clamp_min(0)
        if not self.is_open:
            lower, upper = excess.chunk(2, dim=-1)
            excess = (lower - upper * self.bounded[:, None]).clamp_min(0)
        return excess / self.slope[:, None]


class Utility:
    """The expected gain on `members x n x objectives` scores, in the objectives' own units.

    What the scores do not dominate is cut into boxes. One objective has just one.
    """

    def __init__(
        self,
        matches: Sequence[float | None],
        warps: Sequence[Warp],
        scores: Tensor,
        reference: Tensor,
    ) -> None:
        lower, upper = _boxes(scores, reference)
        self.boxes = lower.shape[1]
        sides = zip(matches, warps, lower.unbind(-1), upper.unbind(-1), strict=False)
        self._edges = [_Edges(*side) for side in sides]

    def __call__(self, means: Sequence[Tensor], sds: Sequence[Tensor]) -> Tensor:
        """`members x n`, from each objective's moments."""
        lengths = [edges.lengths(*two) for edges, *two in zip(self._edges, means, sds, strict=True)]
        return math.prod(lengths[1:], start=lengths[0]).sum(dim=-1)


def _boxes(scores: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    members, _, count = scores.shape
    corner = reference.expand(members, 1, count)
    if count == 1:
        lower = torch.cat([scores, corner], dim=1).amax(dim=1, keepdim=True)
        return lower, torch.full_like(lower, math.inf)
    scores = scores[:, _front(scores.mean(dim=0), reference)].maximum(corner)
    if count > 2:
        lower, upper = FastNondominatedPartitioning(
            reference, scores.mean(dim=0)
        ).get_hypercell_bounds()
        return lower[None], upper[None]
    # A staircase: between two points' first scores, the bar is the best second score further on.
    first, order = scores[..., 0].sort(dim=1)
    second = scores[..., 1].gather(1, order).flip(1).cummax(dim=1).values.flip(1)
    endless = torch.full_like(corner[..., 0], math.inf)
    lows = [torch.cat([corner[..., 0], first], dim=1), torch.cat([second, corner[..., 1]], dim=1)]
    highs = [torch.cat([first, endless], dim=1), endless.expand(-1, first.shape[1] + 1)]
    return torch.stack(lows, dim=-1), torch.stack(highs, dim=-1)


def _front(scores: Tensor, reference: Tensor) -> Tensor:
    """The rows that matter. A large front loses those that another point nearly dominates."""
    rows = (scores > reference).all(dim=1).nonzero()[:, 0]
    rows = rows[is_non_dominated(scores[rows])]
    if len(rows) > (most := _MOST_POINTS[scores.shape[1]]):
        unit = (scores[rows] - reference) / (scores[rows].amax(dim=0) - reference)
        lead = (unit[:, None] - unit).amax(dim=-1).fill_diagonal_(math.inf)
        kept = torch.ones_like(rows, dtype=torch.bool)
        for _ in range(len(rows) - most):
            gone = lead.amin(dim=1).argmin()
            kept[gone], lead[gone], lead[:, gone] = False, math.inf, math.inf
        rows = rows[kept]
    return rows


def reference_point(thresholds: Sequence[float | None], scores: Tensor, feasible: Tensor) -> Tensor:
    """The scores below which nothing is of interest: by default, a little beyond the front."""
    low, high = scores.aminmax(dim=0)
    whole = (high - low).where(high > low, high.abs().where(high != 0, 1.0))
    if len(thresholds) > 1 and feasible.any():
        low, high = scores[feasible][is_non_dominated(scores[feasible])].aminmax(dim=0)
    reference = low - constants.BEYOND_FRONT * (high - low).maximum(constants.BEYOND_FRONT * whole)
    for i, threshold in enumerate(thresholds):
        if threshold is not None:
            reference[i] = threshold
    return reference
