"""BFGS on a batch of starts."""

from collections.abc import Callable

import torch
from torch import Tensor

Function = Callable[[Tensor], tuple[Tensor, Tensor]]


def bfgs(
    function: Function, theta: Tensor, steps: int, *, first: float = 1.0,
    until: Callable[[], bool] = lambda: False,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """The lowest of `steps` trials from each of `starts x p` points, and its loss.

    Each trial is one evaluation, and one that fails is shortened for the next. So all starts stay
    in one batch and nothing is read back from the device, which no library's line search allows.
    The inverse Hessian is `first` times the identity, plus `left`ᵀ `right`.
    It ends early once `until` returns True.
    """
    loss, gradient = function(theta)
    loss, gradient = loss.nan_to_num(torch.inf)[:, None], gradient.nan_to_num()
    left = right = theta.new_zeros(len(theta), 0, theta.shape[1])
    length = torch.ones_like(loss)

    def solved(v: Tensor) -> Tensor:
        return torch.baddbmm(v[:, None], v[:, None] @ right.mT, left, beta=first)[:, 0]

    for _ in range(steps):
        if until():
            break
        s = solved(gradient)
        s *= -length / s.abs().amax(dim=1, keepdim=True).clamp_min(1.0)
        trial, slope = function(theta + s)
        y, better = (slope - gradient).nan_to_num(0.0, 0.0, 0.0), trial[:, None] < loss
        Hy, curvature = solved(y), (s * y).sum(dim=1, keepdim=True)
        rho = curvature.reciprocal().where(better & (curvature > 1e-12), 0.0)
        v = rho * ((1 + rho * (y * Hy).sum(dim=1, keepdim=True)) / 2 * s - Hy)
        left = torch.cat([left, s[:, None], v[:, None]], dim=1)
        right = torch.cat([right, v[:, None], s[:, None]], dim=1)
        theta, loss = theta.addcmul(s, better), trial[:, None].where(better, loss)
        # Where the loss curves down, the update learns nothing, so the steps must grow.
        onward = (2 * length).where((curvature <= 0) | (length < 0.5), 1.0)
        gradient, length = slope.where(better, gradient), onward.where(better, 0.3 * length)
    return theta, loss[:, 0]
