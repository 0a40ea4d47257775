"""Sequential Monte Carlo for a standard normal prior (Del Moral, Doucet and Jasra 2006)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

_STAGES, _STAGE_MOVES = 14, 5  # The most temperatures on the way from the prior, and moves at each.
_EFFECTIVE_SHARE = 0.6  # Of the particles, the effective sample that reweighting leaves.


class Particles(NamedTuple):
    normal: Tensor  # N x size
    log_likelihood: Tensor  # N

    def take(self, index: Tensor | slice) -> "Particles":
        return Particles(self.normal[index], self.log_likelihood[index])


def effective_size(log_weights: Tensor) -> Tensor:
    return 1 / log_weights.softmax(dim=-1).square().sum(dim=-1)


class Sampler:
    """`groups` says which numbers tend to move together. Every device sees the same draws."""

    def __init__(
        self, log_likelihood: Callable[[Tensor], Tensor], groups: Tensor, seed: int
    ) -> None:
        self.log_likelihood, self.groups = log_likelihood, groups
        self.generator = torch.Generator("cpu").manual_seed(seed % 2**63)
        self._group_count = int(groups.max()) + 1

    def _draw(self, draw: Callable[..., Tensor], *shape: int) -> Tensor:
        values = draw(shape, generator=self.generator, dtype=torch.float32, device="cpu")
        return values.to(self.groups.device, torch.float64, non_blocking=True)

    def prior(self, count: int) -> Tensor:
        return self._draw(torch.randn, count, len(self.groups))

    def even_prior(self, count: int) -> Tensor:
        """From a Sobol sequence, so that the first few draws already stand for the prior."""
        seed = self.generator.initial_seed()
        with torch.device("cpu"):
            unit = SobolEngine(len(self.groups), scramble=True, seed=seed).draw(count)
        return torch.special.ndtri(unit.double().clamp(1e-7, 1 - 1e-7)).to(self.groups.device)

    @torch.inference_mode()
    def temper(self, normal: Tensor) -> Particles:
        """From draws of the prior to the posterior."""
        particles = Particles(normal, self.log_likelihood(normal))
        power = normal.new_zeros(())
        for left in reversed(range(_STAGES)):
            # However sharp the likelihood is, the last stages must be at its full power.
            least = (1 - power) * 0.2 ** max(left - 1, 0)
            step = self._safe_power(particles.log_likelihood, 1 - power).maximum(least)
            particles = particles.take(self._resample(step * particles.log_likelihood, len(normal)))
            particles = self.move(particles, _STAGE_MOVES, power := power + step)
            if step < 1e-9:
                break
        return particles

    @torch.inference_mode()
    def update(self, old: Particles, count: int, moves: int) -> Particles:
        """From the posterior under another likelihood, whose values `old` holds.

        Weights that would leave too few particles are flattened, and the moves do the rest.
        """
        new = Particles(old.normal, self.log_likelihood(old.normal))
        change = new.log_likelihood - old.log_likelihood
        chosen = self._resample(self._safe_power(change, change.new_ones(())) * change, count)
        return self.move(new.take(chosen), moves)

    def _safe_power(self, log_weights: Tensor, most: Tensor) -> Tensor:
        """About the highest power, up to `most`, that leaves a healthy effective sample."""
        powers = most * torch.logspace(-8, 0, 65, dtype=most.dtype, device=most.device)
        sizes = effective_size(powers[:, None] * log_weights)
        return powers.where(sizes >= _EFFECTIVE_SHARE * len(log_weights), powers[0]).max()

    def _resample(self, log_weights: Tensor, count: int) -> Tensor:
        """Systematic resampling, which keeps each particle once if the weights are equal."""
        ticks = torch.arange(count, device=log_weights.device) + self._draw(torch.rand, 1)
        total = log_weights.softmax(dim=0).cumsum(dim=0)
        return torch.searchsorted(total, ticks / count).clamp_max(len(total) - 1)

    def move(self, particles: Particles, count: int, power: Tensor | float = 1.0) -> Particles:
        """Preconditioned Crank-Nicolson steps (Cotter et al. 2013) on some of the numbers.

        They keep the prior, so the likelihood alone decides. A step may redraw a whole group,
        which is how a particle jumps to another view of a source.
        """
        normal, current = particles
        N, size = normal.shape
        share, length, luck = self._draw(torch.rand, 3, count, N, 1)
        draws = self._draw(torch.rand, count, N, self._group_count)
        in_group = (draws < 1 / self._group_count) | (draws == draws.amin(dim=-1, keepdim=True))
        chosen = in_group[..., self.groups] & (self._draw(torch.rand, count, N, size) < 0.5 + share)
        steps = chosen * (2 * 10**-length).clamp_max(1)
        kept, added = (1 - steps * steps).sqrt(), steps * self._draw(torch.randn, count, N, size)
        for keep, add, bar in zip(kept, added, luck[..., 0].log() / power, strict=True):
            moved = add.addcmul(keep, normal)
            found = self.log_likelihood(moved)
            accept = found - current > bar
            normal, current = moved.where(accept[:, None], normal), found.where(accept, current)
        return Particles(normal, current)
