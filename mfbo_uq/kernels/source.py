"""The default kernel over designs, and how a knob's error varies with its setting."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from mfbo_uq.kernels.space import Rows, Space

_NEAR, _FAR = 5e-18, 750.0  # Squared distances. Further out, subnormal numbers would be slow.


class Pair:
    """Each row of `a` with each of `b` or, with `diagonal`, each with its like, as a column.

    It holds what all members share. Results are `batch x members x n x m`.
    """

    def __init__(self, space: Space, a: Rows, b: Rows, *, diagonal: bool = False) -> None:
        self.space, self.diagonal, self.a, self.b = space, diagonal, a, b

    @cached_property
    def _tables(self) -> list[Tensor]:
        return [
            table.distances(self.a.codes[..., i], self.b.codes[..., i]).unsqueeze(-3)
            for i, table in enumerate(self.space.tables.values(), start=1)
        ]

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(dim=-1, keepdim=True) if self.diagonal else a @ b.mT

    def outer(self, a: Tensor, b: Tensor) -> Tensor:
        return a.unsqueeze(-1) * b.unsqueeze(-1 if self.diagonal else -2)

    def distances(self, weights: Tensor) -> Tensor:
        """Squared distances, from `members x inputs` weights."""
        a, b = self.a.features.unsqueeze(-3), self.b.features.unsqueeze(-3)
        each = weights[:, None, self.space.input_of_feature]
        weighted = b * each
        total = (a @ (-2 * weighted).mT).add_(a * a @ each.mT)
        total.add_((weighted * b).sum(dim=-1).unsqueeze(-2))
        for i, distances in enumerate(self._tables, start=-len(self._tables)):
            total.addcmul_(weights[:, i, None, None], distances)
        return total

    @cached_property
    def same_candidate(self) -> Tensor:
        """A design from outside the pool is the same as itself alone."""
        a, b, like = self.a.identity[..., None], self.b.identity[..., None, :], self.a.features
        if self.diagonal:
            return like.new_ones(1, 1)
        same = (a == b) & (a >= 0)
        if self.b is self.a:
            same |= torch.eye(a.shape[-2], dtype=torch.bool, device=a.device)
        return same.unsqueeze(-3).to(like)

    def blocks(self, centred: Sequence[Tensor]) -> Tensor:
        """`batch x n x m x kinds`: offsets of a variance of 1. The `centred` ones add up to 0."""
        a, b = self.a.blocks.unsqueeze(-2), self.b.blocks.unsqueeze(-2 if self.diagonal else -3)
        means = [
            torch.isin(a[..., i], codes)
            * torch.isin(b[..., i], codes)
            / a.new_tensor(max(len(codes), 1))
            for i, codes in enumerate(centred)
        ]
        return ((a == b) & (a >= 0)).to(a) - torch.stack(means, dim=-1)

    @cached_property
    def knob_gaps(self) -> Tensor:
        a, b = self.a.knobs.unsqueeze(-2), self.b.knobs.unsqueeze(-2 if self.diagonal else -3)
        return (a - b).abs().sum(dim=-1).unsqueeze(-3)


def matern(pair: Pair, weights: Tensor) -> Tensor:
    """Matérn's 5/2 kernel. It works in place, as new memory costs more than the arithmetic."""
    if pair.diagonal:
        return weights.new_ones(1, 1)
    r = pair.distances(5 * weights).clamp_(_NEAR, _FAR).sqrt_()
    return r.addcmul(r, r, value=1 / 3).add_(1).mul_(r.neg().exp_())


def main_effects(pair: Pair, sizes: Tensor) -> Tensor:
    """What each input does by itself. It carries further than the Matérn kernel does.

    The parabolas are correlated, so a few poor runs at the edges tell of all the edges.
    """
    sizes = sizes[:, None, pair.space.input_of_effect]
    shared, effects = sizes.sqrt() * pair.space.shared_effect, pair.b.effects.unsqueeze(-3)
    weighted = (effects * sizes).addcmul(effects @ shared.mT, shared)
    return pair.dot(pair.a.effects.unsqueeze(-3), weighted)


def over_designs(pair: Pair, weights: Tensor, effects: Tensor) -> Tensor:
    """The sum of those two, scaled so that a draw has a variance of about 1 over the space."""
    distance, sizes = weights @ pair.space.gaps, weights * effects
    variance = distance / (distance + 1.5) + sizes @ pair.space.effect_variances
    return main_effects(pair, sizes).add_(matern(pair, weights)).mul_(1 / variance[:, None, None])
