"""Sums of squared-exponential kernels, which both of `LMGP`'s kernels are."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

# Below this exponent the result is nothing, and subnormal numbers would slow the algebra.
_MIN_EXPONENT = -80.0
_MANY_ROWS = 64


class Component(NamedTuple):
    """Rows, as the summand (h · h') exp(-|u - u'|²) of a kernel sees them."""

    h: Tensor  # batch x n x k
    u: Tensor  # batch x n x e


def exponent(U: Tensor, V: Tensor, *, diag: bool = False) -> Tensor:
    """-|U_i - V_j|² without an `n x m x d` tensor, or just its `i = j` entries."""
    if diag:
        return (U - V).square().sum(dim=-1).neg()
    u = U.square().sum(dim=-1, keepdim=True)
    v = u if V is U else V.square().sum(dim=-1, keepdim=True)
    if min(U.shape[-2], V.shape[-2]) < _MANY_ROWS:
        return ((2 * U) @ V.mT).sub_(u).sub_(v.mT)
    # Two more columns in the product cost less than two more passes over the result.
    left = torch.cat([2 * U, -u, -torch.ones_like(u)], dim=-1)
    return left @ torch.cat([V, torch.ones_like(v), v], dim=-1).mT


def gaussian(U: Tensor, V: Tensor, *, diag: bool = False) -> Tensor:
    values = exponent(U, V, diag=diag)
    values.detach().clamp_(min=_MIN_EXPONENT)  # The slope is nothing there too.
    return values.exp()


def covariance(first: Sequence[Component], second: Sequence[Component], *, diag: bool) -> Tensor:
    """Between all pairs of rows or, with `diag`, between like-numbered ones."""

    def summand(a: Component, b: Component) -> Tensor:
        sizes = (a.h * b.h).sum(dim=-1) if diag else a.h @ b.h.mT
        return sizes * gaussian(a.u, b.u, diag=diag) if a.u.shape[-1] else sizes

    return reduce(torch.add, map(summand, first, second))
