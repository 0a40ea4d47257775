"""The kernel of one source: a sum of terms, each with its derivative beside it.

A term's parameters are logarithms, with normal priors. All terms share one weight for each input.
"""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.beliefs.space import Pair, Space

# From a loss's slopes in the term's matrix to those in its parameters and in the log weights.
Backward = Callable[[Tensor], tuple[list[Tensor], Tensor | float]]
OFFSET = 1.0  # The variance of a standardised source's constant.


class Term(Protocol):
    @property
    def prior(self) -> Sequence[tuple[float, float]]:
        """The mean and sd of each parameter's logarithm."""

    def __call__(
        self, pair: Pair, weights: Tensor, values: Sequence[Tensor]
    ) -> tuple[Tensor, Backward]: ...


def matern(distances: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
    """Matérn's 5/2 kernel of squared distances, and its slope in them."""
    r = (5 * distances).sqrt_()
    decay = r.neg().clamp_min_(-80).exp_()  # Subnormal numbers would slow the algebra.
    near = r.add_(1).mul_(decay)
    return near.addcmul(distances, decay, value=5 / 3), lambda: near * (-5 / 6)


class Smooth:
    """The main process: a Matérn kernel and a smoother, Gaussian one."""

    prior = ((-0.5, 2), (-1, 2))

    def __call__(
        self, pair: Pair, weights: Tensor, values: Sequence[Tensor]
    ) -> tuple[Tensor, Backward]:
        distances = pair.distances(weights)
        rough, slope = matern(distances)
        smooth = distances.mul_(-0.5).clamp_min_(-80).exp_().mul_(values[1])
        rough *= values[0]

        def backward(G: Tensor) -> tuple[list[Tensor], Tensor]:
            pull = slope().mul_(values[0]).sub_(smooth, alpha=0.5).mul_(G)
            return [(G * rough).sum(), (G * smooth).sum()], pair.distance_slopes(weights, pull)

        return rough + smooth, backward


class MainEffects:
    """What each input does by itself. It carries further than the main process does."""

    prior = ((-2.5, 2.5),)

    def __call__(
        self, pair: Pair, weights: Tensor, values: Sequence[Tensor]
    ) -> tuple[Tensor, Backward]:
        owner = pair.space.input_of_effect
        weighted = pair.b.effects * (values[0] * weights[..., None, owner])

        def backward(G: Tensor) -> tuple[list[Tensor], Tensor]:
            each = (weighted * (G @ pair.a.effects)).sum(dim=0)
            return [each.sum()], torch.zeros_like(weights).index_add_(0, owner, each)

        return pair.dot(pair.a.effects, weighted), backward


class Candidate:
    """What a pool's inputs do not tell of a candidate. Unlike noise, a second run repeats it."""

    prior = ((-4.0, 3.0),)

    def __call__(
        self, pair: Pair, weights: Tensor, values: Sequence[Tensor]
    ) -> tuple[Tensor, Backward]:
        own = pair.same_candidate() * values[0]
        return own, lambda G: ([(G * own).sum()], 0.0)


class KnobBias:
    """A bias that shrinks as a power of each knob's distance from its target."""

    prior = ((-2.5, 2.0), (-1.0, 2.0), (0.3, 0.5))  # Its variance, its constant's, power

    def __call__(
        self, pair: Pair, weights: Tensor, values: Sequence[Tensor]
    ) -> tuple[Tensor, Backward]:
        za, zb = pair.a.knobs, pair.b.knobs
        a, b = za ** values[2], zb ** values[2]
        apart = pair.dot(za, 2 * zb) - pair.dot(za * za, zb**0) - pair.dot(za**0, zb * zb)
        alike = apart.exp()  # Settings far apart may err in different ways.
        reach = pair.dot(a, b) * alike
        shape, slope = matern(pair.distances(weights))
        size = values[0] * shape + values[1]

        def backward(G: Tensor) -> tuple[list[Tensor], Tensor]:
            pull = G * reach
            power = 2 * values[2] * (torch.xlogy(a, za) * ((G * alike * size) @ b)).sum()
            own = [values[0] * (pull * shape).sum(), values[1] * pull.sum(), power]
            return own, pair.distance_slopes(weights, values[0] * pull * slope())

        return reach * size, backward


class Kernel:
    """The terms that a space calls for. θ holds the log weights, and then each term's values."""

    def __init__(self, space: Space, *, knobs: bool) -> None:
        self.space = space
        self.terms: list[Term] = [Smooth(), MainEffects()]
        self.terms += [Candidate()] if space.is_pool else []
        self.terms += [KnobBias()] if knobs else []
        # Two designs at random lie about one length scale apart, however many inputs there are.
        usual = [math.log(0.67 / (gap * space.inputs)) for gap in space.typical_gap]
        prior = [(mean, 1.3) for mean in usual] + [p for t in self.terms for p in t.prior]
        self.prior_mean, self.prior_sd = np.array(prior).T

    def __call__(self, pair: Pair, values: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The covariances for `batch x p` values of exp(θ).

        Without a batch, the function that comes with them turns a loss's slopes in the
        covariances into those in θ.
        """
        weights, parts = values[..., : self.space.inputs], []
        rest = iter(values[..., self.space.inputs :, None, None].unbind(-3))
        for term in self.terms:
            parts.append(term(pair, weights, [next(rest) for _ in term.prior]))
        K = parts[0][0].add_(OFFSET)
        for matrix, _ in parts[1:]:
            K += matrix

        def backward(G: Tensor) -> Tensor:
            own, shared = zip(*(slopes(G) for _, slopes in parts), strict=True)
            return torch.cat(
                [sum(shared, torch.zeros_like(weights)), *(x.view(1) for part in own for x in part)]
            )

        return K, backward
