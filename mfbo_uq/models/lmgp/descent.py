"""Adam on a batch of starts, and a BFGS finish for the winner."""

import torch
from torch import Tensor

from mfbo_uq.models.optimizers import Function, bfgs

_ROUND = 20  # Adam steps between two looks at the losses, which are the only synchronisations.
_TOLERANCE = 0.01  # A round that gains less than this a step, in log density, has converged.
_FINISH_ROUND = 10  # Trials of the finish between two looks. Together they must gain that much.


class Descent:
    """The state of a batch of starts. Each remembers its best point, so none can end worse.

    torch.optim is not used because starts leave the batch, and their moments with them.
    """

    def __init__(self, function: Function, starts: Tensor) -> None:
        self.function, self.theta, self.best = function, starts, starts
        self.best_parts = starts.new_full((len(starts), 3), torch.inf)
        self._moments = starts.new_zeros(2, *starts.shape)
        self._steps = 0

    def adam(self, steps: int, lr: float) -> bool:
        """Run up to `steps`, dropping the worse half of the starts after each round."""
        for done in range(0, steps, _ROUND):
            leader = self.best_parts[:, 0].min().item()
            for _ in range(min(_ROUND, steps - done)):
                self._step(lr)
            if len(self.theta) == 1 and not leader - self.best_parts[0, 0] > _TOLERANCE * _ROUND:
                return True
            self.keep((len(self.theta) + 1) // 2)
        return False

    def _step(self, lr: float) -> None:
        parts, gradient = self.function(self.theta)
        self._record(self.theta, parts)
        self._steps += 1
        sound = (parts[:, :1] + gradient.sum(dim=1, keepdim=True)).isfinite()
        gradient = gradient.where(sound, 0.0)
        first, second = self._moments
        first.lerp_(gradient, 0.2).mul_(sound)
        # A short memory: gradients shrink by orders of magnitude on the way down.
        second.lerp_(gradient.square(), 0.1)
        size = (second / (1 - 0.9**self._steps)).sqrt() + 1e-8
        moved = self.theta.addcdiv(first, size, value=-lr / (1 - 0.8**self._steps))
        self.theta = moved.where(sound, self.best)

    def _record(self, theta: Tensor, parts: Tensor) -> None:
        better = parts[:, :1] < self.best_parts[:, :1]
        self.best = theta.where(better, self.best)
        self.best_parts = parts.where(better, self.best_parts)

    def keep(self, count: int) -> None:
        order = self.best_parts[:, 0].argsort(stable=True)[:count]
        self.theta, self.best = self.theta[order], self.best[order]
        self.best_parts, self._moments = self.best_parts[order], self._moments[:, order]

    def finish(self, function: Function, evaluations: int) -> bool:
        """Polish the best start with BFGS on `function`, which may see more rows."""
        self.keep(1)
        if function is not self.function:
            self.best_parts = torch.full_like(self.best_parts, torch.inf)
        losses: list[Tensor] = []

        def evaluate(theta: Tensor) -> tuple[Tensor, Tensor]:
            parts, gradient = function(theta)
            self._record(theta, parts)
            losses.append(self.best_parts[0, 0])
            return parts[:, 0], gradient

        def has_converged() -> bool:
            if len(losses) <= _FINISH_ROUND or (len(losses) - 1) % _FINISH_ROUND:
                return False
            return not losses[-1 - _FINISH_ROUND] - losses[-1] > _TOLERANCE

        bfgs(evaluate, self.best, evaluations, first=0.1, until=has_converged)
        return has_converged()
