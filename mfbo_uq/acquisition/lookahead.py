"""What a cheap run adds to the gain of the best target run that could follow it.

This is a knowledge gradient (Frazier, Powell and Dayanik 2009; Poloczek, Wang and Frazier 2017)
over the run's own design and a few alternatives. The run's result moves each member's mean
everywhere. It also favours the members that predicted it, which is how it tells of its source.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor

Value = Callable[[Sequence[Tensor], Sequence[Tensor]], Tensor]  # Of means and variances.
_WIDER = 1.4  # Nodes for several outcomes spread this much further than a normal, for the tails.


class Run(NamedTuple):
    """One outcome of `q` cheap runs. All are `M x q`, but for the last, which is `M x q x J`."""

    mean: Tensor
    variance: Tensor  # With the noise.
    with_own: Tensor  # The covariance with the target at the run's design.
    with_others: Tensor | None  # And with the target at the alternatives.


class Alternatives(NamedTuple):
    """`M x J`: each one's gain, its slope in each outcome's mean, and each outcome's moments."""

    gain: Tensor
    slopes: Sequence[Tensor] = ()
    means: Sequence[Tensor] = ()
    variances: Sequence[Tensor] = ()

    @classmethod
    def of(
        cls, value: Value, means: Sequence[Tensor], variances: Sequence[Tensor]
    ) -> "Alternatives":
        slopes = []
        for k, variance in enumerate(variances):
            step = variance.sqrt() / 2
            up, down = (
                [m + sign * step * (i == k) for i, m in enumerate(means)] for sign in (1, -1)
            )
            slopes.append((value(up, variances) - value(down, variances)) / (2 * step))
        return cls(value(means, variances), slopes, means, variances)


@cache
def nodes(outcomes: int) -> tuple[Tensor, Tensor]:
    """`outcomes x N` values of a standard normal, and their log weights over its density."""
    with torch.inference_mode(False), torch.device("cpu"):
        if outcomes == 1:
            z = torch.linspace(-3.2, 3.2, 9, dtype=torch.float64)[None]
            return z, torch.zeros_like(z[0])
        z = draw_sobol_normal_samples(outcomes, 8, dtype=torch.float64, seed=0).T
        z = torch.cat([z, -z], dim=1)
        return _WIDER * z, z.square().sum(dim=0) / 2


def _beside(own: Tensor, leader: Tensor, others: Tensor | None = None) -> Tensor:
    """`M x q x 1 x 2`, with the leading alternative's value last; `M x q x 1 x 1` with none."""
    if others is None:
        return own[..., None, None]
    best = others.index_select(-1, leader).flatten(1)
    return torch.stack(torch.broadcast_tensors(own, best), dim=-1).unsqueeze(-2)


def knowledge_gradient(
    value: Value, means: Sequence[Tensor], variances: Sequence[Tensor],
    runs: Sequence[Run | None], alternatives: Alternatives,
) -> Tensor:  # fmt: skip
    """`q` values, from the target's `M x q` moments. A run of None tells nothing of its outcome."""
    told = {k: run for k, run in enumerate(runs) if run is not None}
    if not told:
        return torch.zeros_like(means[0][0])
    z, log_weights = (part.to(means[0]) for part in nodes(len(told)))
    surprises = {}
    for (k, run), node in zip(told.items(), z, strict=True):
        # The nodes span what all the members together expect of the run.
        centre = run.mean.mean(dim=0)
        spread = (run.variance + (run.mean - centre).square()).mean(dim=0).sqrt()
        offset = (centre - run.mean).unsqueeze(-1) + spread.unsqueeze(-1) * node
        surprises[k] = offset * run.variance.rsqrt().unsqueeze(-1)
        log_weights = log_weights - surprises[k].square() / 2
    chances = log_weights.softmax(dim=-1)  # M x q x N

    # The gain is exact at the run's design and at the best alternative, and a line at the others.
    leader = alternatives.gain.mean(dim=0).argmax(dim=0, keepdim=True)
    moved = [_beside(m, leader, *alternatives.means[k : k + 1]) for k, m in enumerate(means)]
    left = [_beside(v, leader, *alternatives.variances[k : k + 1]) for k, v in enumerate(variances)]
    others = chances.movedim(0, -1) @ alternatives.gain.expand(len(chances), -1)
    for k, run in told.items():
        surprise = surprises[k] - (chances * surprises[k]).sum(dim=-1, keepdim=True)
        per_sd = run.variance.rsqrt().unsqueeze(-1)
        move = _beside(run.with_own, leader, run.with_others) * per_sd.unsqueeze(-1)
        moved[k] = moved[k] + move * surprise.unsqueeze(-1)
        left[k] = (left[k] - move * move).clamp_min(1e-14)
        if run.with_others is not None:
            pull = run.with_others * per_sd * alternatives.slopes[k].unsqueeze(1)
            others = others + (chances * surprise).movedim(0, -1) @ pull.movedim(0, 1)
    shape = (*chances.shape[1:], moved[0].shape[-1])
    flat = [[part.expand(-1, *shape).flatten(1) for part in parts] for parts in (moved, left)]
    exact = (chances.unsqueeze(-1) * value(*flat).unflatten(1, shape)).sum(dim=0)
    if alternatives.means:
        others = others.index_fill(-1, leader, 0)
    own, options = exact[..., 0], torch.cat([exact, others], dim=-1) / len(chances)  # q x N x all
    found = options.amax(dim=-1).sum(dim=-1) - options.sum(dim=1).amax(dim=-1)
    # Where no node changes the choice, this keeps designs in order, and a slope to climb.
    share = sum(r.with_own.square() / (r.variance * variances[k]) for k, r in told.items())
    floor: Tensor = 1e-6 * own.sum(dim=-1) * share.mean(dim=0) / len(chances)  # type: ignore[union-attr]
    return found.where(found > 1e-13 * options.sum(dim=1).amax(dim=-1), 0.0) + floor
