"""A model's loss as a function of one flat vector of hyperparameters, θ."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from gpytorch.means import ZeroMean
from gpytorch.models import ExactGP
from torch import Tensor

from mfbo_uq.kernels.latent_map import has_components
from mfbo_uq.models.lmgp.likelihood import SourceLikelihood
from mfbo_uq.models.lmgp.loss import Loss, lmgp_loss
from mfbo_uq.models.lmgp.model import LMGP, EstimatedMean


def takes_batches(model: ExactGP) -> bool:
    """Whether each part is known to allow a further dimension in front of its parameters."""
    if not isinstance(model, LMGP) or type(model).forward is not LMGP.forward:
        return False
    parts = ("covar_module.", "likelihood.", "mean_module.")
    names = [name for name, _ in model.named_parameters()]
    priors = {"nugget_prior", *(f"{name}_prior" for name in names)}
    return (
        has_components(model.covar_module)
        and type(model.mean_module) in (ZeroMean, EstimatedMean)
        and type(model.likelihood) is SourceLikelihood
        and all(name.startswith(parts) for name in names)
        and all(name in priors for name, *_ in model.named_priors())
    )


class _LossModule(torch.nn.Module):
    """`functional_call` swaps a module's parameters only while it calls that module."""

    def __init__(self, model: ExactGP, loss: Callable[[ExactGP], Loss]) -> None:
        super().__init__()
        self.model, self.loss = model, loss

    def forward(self) -> Loss:
        return self.loss(self.model)


class MapObjective:
    """`lmgp_loss` with these options, for all starts in one batch if the model allows it."""

    def __init__(self, model: ExactGP, rows: Tensor | None = None, **options: Any) -> None:
        self.size = model.train_targets.shape[-1] if rows is None else len(rows)
        self.parameters = {n: p for n, p in model.named_parameters() if p.requires_grad}
        self._frozen = {n: p for n, p in model.named_parameters() if not p.requires_grad}
        self._module = _LossModule(model, partial(lmgp_loss, rows=rows, **options))
        self._takes_batches = takes_batches(model)

    def read(self) -> Tensor:
        """The model's present θ."""
        return torch.cat([p.detach().flatten() for p in self.parameters.values()])

    def write(self, theta: Tensor) -> None:
        for name, value in self.by_name(theta).items():
            self.parameters[name].data.copy_(value)

    def by_name(self, theta: Tensor) -> dict[str, Tensor]:
        pieces = theta.split([p.numel() for p in self.parameters.values()], dim=-1)
        pairs = zip(self.parameters.items(), pieces, strict=True)
        return {name: piece.view((*theta.shape[:-1], *p.shape)) for (name, p), piece in pairs}

    @torch.enable_grad()
    def __call__(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """From `starts x p`: the `starts x 3` parts of `Loss`, and the `starts x p` gradient."""
        if self._takes_batches and len(theta) > 1:
            return self._evaluate(theta)
        parts, gradients = zip(*map(self._evaluate, theta), strict=True)
        return torch.stack(parts), torch.stack(gradients)

    def _evaluate(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        theta, starts = theta.detach().requires_grad_(), theta.shape[:-1]
        frozen = {name: p.expand((*starts, *p.shape)) for name, p in self._frozen.items()}
        values = {f"model.{name}": p for name, p in (self.by_name(theta) | frozen).items()}
        loss = torch.func.functional_call(self._module, values, tie_weights=not self._takes_batches)
        (gradient,) = torch.autograd.grad(loss.total.sum(), theta)
        return torch.stack(loss, dim=-1).detach().view(*starts, -1, 3).sum(dim=-2), gradient
