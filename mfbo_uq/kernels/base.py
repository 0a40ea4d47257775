"""What a kernel term is, their sum, and the Gaussian algebra that they share.

G is dL/dK for a loss L. For K = exp(-|U_i - U_j|²) and W = G ∘ K, dL/dU = 4 (W U - rowsum(W) U),
so no `n x n x d` tensor is ever made.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo_uq.kernels.columns import Columns
from mfbo_uq.kernels.hyper import Hyper

Named = dict[str, Tensor]
Parts = Sequence[Tensor]

# Below this exponent the result is nothing, and subnormal numbers would slow the algebra.
MIN_EXPONENT = -80.0
_MANY_ROWS = 64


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


def exp_(values: Tensor) -> Tensor:
    return values.clamp_(min=MIN_EXPONENT).exp_()


def gaussian(U: Tensor, V: Tensor, *, diag: bool = False) -> Tensor:
    return exp_(exponent(U, V, diag=diag))


def gaussian_slope(W: Tensor, U: Tensor) -> tuple[Tensor, Tensor]:
    """dL/dU for `gaussian(U, U)`, and the row sums of W."""
    sums = W.sum(dim=-1, keepdim=True)
    return torch.baddbmm(sums * U, W, U, beta=-4, alpha=4), sums


def pairs(U: Tensor, V: Tensor, diag: bool) -> Tensor:
    """U_i · V_j, or just its `i = j` entries."""
    return (U * V).sum(dim=-1) if diag else U @ V.mT


class Encoded(NamedTuple):
    """Rows as the kernels see them, before any hyperparameter acts."""

    features: Tensor  # batch x n x F: what the weights w act on
    levels: Tensor  # batch x n x L
    sources: Tensor  # batch x n x S


class Value(NamedTuple):
    """A term between two sets of rows: the product of its first two entries."""

    sources: Tensor
    designs: Tensor | None = None  # None stands for 1.
    kept: Parts = ()  # Whatever else `slopes` needs.


class Term:
    """One summand of a kernel, at the hyperparameters `p`.

    `p` holds the kernel's parameters and buffers by name, with any batch dimensions first; in a
    fit, those are its starts. What depends on `p` alone is computed once, on construction.
    """

    def __init__(self, p: Mapping[str, Tensor], columns: Columns) -> None:
        self.p, self.columns = p, columns

    @staticmethod
    def declare(columns: Columns) -> dict[str, Hyper]:
        """The parameters that this term adds to the kernel. It may also read other terms'."""
        return {}

    def embed(self, rows: Encoded) -> Parts:
        """`batch x n x e` tensors: all that `between` needs to know of each row."""
        raise NotImplementedError

    def between(self, a: Parts, b: Parts, diag: bool) -> Value:
        """The term between all pairs of rows or, with `diag`, between like-numbered ones."""
        raise NotImplementedError

    def slopes(self, rows: Encoded, parts: Parts, value: Value, G: Tensor) -> Named:
        """dL/dp through this term, for a `starts x n x n` G. It may overwrite `value`."""
        raise NotImplementedError

    def gaussians(self, rows: Encoded) -> list[tuple[Tensor, Tensor]]:
        """The term as a sum of (h · h') exp(-|u - u'|²): pairs (h, u), for drawing paths."""
        raise NotImplementedError


class Sum:
    """A kernel at fixed hyperparameters. The first term must have both factors."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        self._counts: list[int] = []
        self._widths: list[int] = []

    def embed(self, rows: Encoded) -> Tensor:
        """Every term's parts side by side, so that a search can index and join rows at once."""
        groups = [term.embed(rows) for term in self.terms]
        parts = [part for group in groups for part in group]
        self._counts, self._widths = [len(g) for g in groups], [p.shape[-1] for p in parts]
        # A part has the rows' batch shape, or that broadcast with the hyperparameters'.
        shape = max((part.shape[:-1] for part in parts), key=lambda s: (len(s), s))
        return torch.cat(
            [p if p.shape[:-1] == shape else p.expand(*shape, -1) for p in parts], dim=-1
        )

    def between(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        """The covariance of two results of `embed`."""
        first = a.split_with_sizes(self._widths, dim=-1)
        second = first if b is a else b.split_with_sizes(self._widths, dim=-1)
        total, done = None, 0
        for term, count in zip(self.terms, self._counts, strict=True):
            own = slice(done, done := done + count)
            total = _add(total, term.between(first[own], second[own], diag))
        assert total is not None
        return total

    def matrix(self, rows: Encoded) -> tuple[Tensor, Callable[[Tensor], Named]]:
        """The covariance K of the rows, and a function from dL/dK to dL/dp, for one call."""
        K, tape = None, []
        for term in self.terms:
            parts = term.embed(rows)
            value = term.between(parts, parts, False)
            K = _add(K, value)
            tape.append((term, parts, value))

        def backward(G: Tensor) -> Named:
            total: Named = {}
            for term, parts, value in tape:
                for name, slope in term.slopes(rows, parts, value, G).items():
                    total[name] = total[name] + slope if name in total else slope
            return total

        assert K is not None
        return K, backward


def _add(total: Tensor | None, value: Value) -> Tensor:
    if total is None:
        assert value.designs is not None
        return value.sources * value.designs
    if value.designs is None:
        return total.add_(value.sources)
    return total.addcmul_(value.sources, value.designs)


def sum_of_products(lefts: Iterable[Tensor], rights: Iterable[Tensor]) -> Tensor:
    """For a few large tensors, where `einsum` would first copy them."""
    (left, right), *others = zip(lefts, rights, strict=True)
    total = left * right
    for left, right in others:
        total = total.addcmul(left, right)
    return total
