"""The default kernel of one source: a constant plus terms, each with its derivative beside it.

A term's parameters have log-normal priors. All terms share one weight for each input.
"""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.constants import LogNormal
from mfbo_uq.kernels.space import Pair, Space

# From a loss's slopes in the term's matrix to those in its log parameters and the log weights.
Backward = Callable[[Tensor], tuple[list[Tensor], Tensor | float]]
_FAR = 150.0  # Beyond this squared distance a correlation is nothing; subnormals would be slow.


class Term(Protocol):
    def priors(self) -> Sequence[LogNormal]: ...

    def __call__(
        self, pair: Pair, weights: Tensor, values: Sequence[Tensor]
    ) -> tuple[Tensor, Backward]: ...


def matern(distances: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
    """Matérn's 5/2 kernel of squared distances above zero, and its slope in them."""
    r = distances.sqrt()
    decay = (r * -math.sqrt(5)).exp_()
    near = decay.addcmul(r, decay, value=math.sqrt(5))
    return near.addcmul(distances, decay, value=5 / 3), lambda: near * (-5 / 6)


def _total(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(dim=(1, 2))


class Smooth:
    """The surface: a Matérn kernel and a smoother, Gaussian one."""

    def priors(self) -> Sequence[LogNormal]:
        return constants.MATERN, constants.GAUSSIAN

    def __call__(
        self, pair: Pair, weights: Tensor, values: Sequence[Tensor]
    ) -> tuple[Tensor, Backward]:
        distances = pair.distances(weights).clamp_(1e-24, _FAR)
        rough, slope = matern(distances)
        smooth = (distances * -0.5).add_(values[1].log()).exp_()

        def backward(G: Tensor) -> tuple[list[Tensor], Tensor]:
            pull = slope().mul_(values[0]).sub_(smooth, alpha=0.5).mul_(G)
            own = [values[0].flatten() * _total(G, rough), _total(G, smooth)]
            return own, pair.distance_slopes(weights, pull)

        return smooth.addcmul(rough, values[0]), backward


class MainEffects:
    """What each input does by itself. It carries further than the surface does.

    The parabolas are correlated, so a few poor runs at the edges tell of all the edges.
    """

    def priors(self) -> Sequence[LogNormal]:
        return (constants.MAIN_EFFECTS,)

    def __call__(
        self, pair: Pair, weights: Tensor, values: Sequence[Tensor]
    ) -> tuple[Tensor, Backward]:
        owner = pair.space.input_of_effect
        sizes = values[0] * weights[:, None, owner]
        shared = sizes.sqrt() * pair.space.shared_effect
        weighted = (pair.b.effects * sizes).addcmul_(pair.b.effects @ shared.mT, shared)

        def backward(G: Tensor) -> tuple[list[Tensor], Tensor]:
            each = (weighted * (G @ pair.a.effects)).sum(dim=1)
            return [each.sum(dim=1)], torch.zeros_like(weights).index_add_(1, owner, each)

        return pair.dot(pair.a.effects, weighted), backward


class Candidate:
    """What a pool's inputs do not tell of a candidate. Unlike noise, a second run repeats it."""

    def priors(self) -> Sequence[LogNormal]:
        return (constants.CANDIDATE,)

    def __call__(
        self, pair: Pair, weights: Tensor, values: Sequence[Tensor]
    ) -> tuple[Tensor, Backward]:
        own = pair.same_candidate() * values[0]
        return own, lambda G: ([_total(G, own)], 0.0)


class KnobBias:
    """A bias that shrinks as a power of a knob's distance from its target (Tuo et al. 2014)."""

    def priors(self) -> Sequence[LogNormal]:
        return constants.KNOB_BIAS, constants.KNOB_OFFSET, constants.KNOB_POWER

    def __call__(
        self, pair: Pair, weights: Tensor, values: Sequence[Tensor]
    ) -> tuple[Tensor, Backward]:
        za, zb = pair.a.knobs, pair.b.knobs
        a, b = (z.clamp_min(1e-100) ** values[2] * (z > 0) for z in (za, zb))
        apart = pair.dot(za, 2 * zb) - pair.dot(za * za, zb**0) - pair.dot(za**0, zb * zb)
        # Settings far apart may err differently. A smoother kernel would be sure of the limit.
        alike = apart.neg().clamp_min(1e-14).sqrt().neg().exp()
        reach = pair.dot(a, b) * alike
        shape, slope = matern(pair.distances(weights).clamp_(1e-24, _FAR))
        size = values[0] * shape + values[1]

        def backward(G: Tensor) -> tuple[list[Tensor], Tensor]:
            pull = G * reach
            power = _total(2 * values[2] * torch.xlogy(a, za), (G * alike * size) @ b)
            own = [_total(pull, values[0] * shape), _total(pull, values[1]), power]
            return own, pair.distance_slopes(weights, values[0] * pull * slope())

        return reach * size, backward


class SourceKernel:
    """The terms that a space calls for. θ holds the log weights, and then each term's values."""

    def __init__(self, space: Space, *, knobs: bool = True) -> None:
        self.space = space
        self.terms: list[Term] = [MainEffects(), Smooth()]
        self.terms += [Candidate()] if space.is_pool else []
        self.terms += [KnobBias()] if knobs and space.roles.knobs else []
        median, sd = constants.DISTANCE
        weights = space.usual_weights()
        self._usual_weights = space.bounds.new_tensor(weights)
        self.priors = [LogNormal(median * weight, sd) for weight in weights]
        self.priors += [prior for term in self.terms for prior in term.priors()]

    def __call__(self, pair: Pair, values: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The covariances for `kernels x p` values of exp(θ).

        For unbatched rows, the function that comes with them turns a loss's slopes in the
        covariances into those in θ.
        """
        weights = values[:, : self.space.inputs]
        rest = iter(values[:, self.space.inputs :, None, None].unbind(1))
        parts = [term(pair, weights, [next(rest) for _ in term.priors()]) for term in self.terms]
        K = parts[0][0].add_(1.0)
        for matrix, _ in parts[1:]:
            K += matrix

        def backward(G: Tensor) -> Tensor:
            own, shared = zip(*(slopes(G) for _, slopes in parts), strict=True)
            others = torch.stack([slope for part in own for slope in part], dim=1)
            return torch.cat([sum(shared[1:], shared[0]), others], dim=1)

        return K, backward

    def variation(self, values: Tensor) -> Tensor:
        """`kernels x 1`: roughly, a draw's variance over the space. A knob's bias is left out."""
        weights, terms = values.tensor_split([self.space.inputs], dim=1)
        main, rough, smooth, *rest = terms.split(1, dim=1)
        distance = (weights / self._usual_weights).mean(dim=1, keepdim=True)
        own = rest[0] if self.space.is_pool else 0.0
        return main * distance + (rough + smooth) * distance / (distance + 2) + own


def log_moments(priors: Sequence[LogNormal], like: Tensor) -> tuple[Tensor, Tensor]:
    """The means and the sds of the logarithms."""
    medians, sds = like.new_tensor(priors).view(-1, 2).T
    return medians.log(), sds
