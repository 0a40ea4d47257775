"""The default kernel over designs, and how a knob's error varies with its setting."""

from functools import cached_property

import torch
from torch import Tensor

from mfbo_uq.kernels.space import Rows, Space

_NEAR, _FAR = 1e-18, 150.0  # Squared distances. Further out, subnormal numbers would be slow.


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
        total = (a * a @ each.mT + (weighted * b).sum(dim=-1).unsqueeze(-2)).sub(
            a @ weighted.mT, alpha=2
        )
        for i, distances in enumerate(self._tables, start=-len(self._tables)):
            total = total.addcmul(weights[:, i, None, None], distances)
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

    @cached_property
    def same_blocks(self) -> Tensor:
        """`batch x n x m x kinds of block`."""
        a, b = self.a.blocks.unsqueeze(-2), self.b.blocks.unsqueeze(-2 if self.diagonal else -3)
        return ((a == b) & (a >= 0)).to(a)

    @cached_property
    def knob_correlation(self) -> Tensor:
        """Settings far apart may err differently. A smoother kernel would be sure of the limit."""
        a, b = self.a.knobs.unsqueeze(-2), self.b.knobs.unsqueeze(-2 if self.diagonal else -3)
        return (a - b).abs().sum(dim=-1).neg().exp().unsqueeze(-3)


def surface(pair: Pair, weights: Tensor, smooth: Tensor) -> Tensor:
    """A mixture of Matérn's 5/2 kernel and, with `members x 1` shares, a Gaussian one."""
    if pair.diagonal:
        return weights.new_ones(1, 1)
    distances = pair.distances(weights).clamp(_NEAR, _FAR)
    r = (5 * distances).sqrt()
    rough = (1 + r).add(distances, alpha=5 / 3) * (-r).exp()
    return rough.lerp((distances * -0.5).exp(), smooth[..., None])


def main_effects(pair: Pair, sizes: Tensor) -> Tensor:
    """What each input does by itself. It carries further than the surface does.

    The parabolas are correlated, so a few poor runs at the edges tell of all the edges.
    """
    sizes = sizes[:, None, pair.space.input_of_effect]
    shared, effects = sizes.sqrt() * pair.space.shared_effect, pair.b.effects.unsqueeze(-3)
    weighted = (effects * sizes).addcmul(effects @ shared.mT, shared)
    return pair.dot(pair.a.effects.unsqueeze(-3), weighted)


def variation(space: Space, weights: Tensor, sizes: Tensor) -> Tensor:
    """`members x 1`: roughly, the variance over the space of a draw of those two kernels."""
    distance = weights @ space.gaps[:, None]
    return distance / (distance + 1.5) + sizes @ space.effect_variances[:, None]
