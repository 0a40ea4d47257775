"""A model's loss as a function of one flat vector of hyperparameters, θ."""

from dataclasses import dataclass

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from mfbo_uq.models.lmgp.loss import lmgp_loss


class Layout:
    """Where each trainable parameter of a model lies in θ."""

    def __init__(self, model: ExactGP) -> None:
        self.parameters = {n: p for n, p in model.named_parameters() if p.requires_grad}
        self.sizes = [p.numel() for p in self.parameters.values()]

    def read(self) -> Tensor:
        return torch.cat([p.detach().flatten() for p in self.parameters.values()])

    def write(self, theta: Tensor) -> None:
        for p, values in zip(self.parameters.values(), theta.split(self.sizes), strict=True):
            p.data.copy_(values.view(p.shape))


@dataclass
class Objective:
    """The plain path: autograd through the model's own modules, one start after another."""

    model: ExactGP
    interval_weight: float
    interval_reading: str
    rows: Tensor | None = None

    def __post_init__(self) -> None:
        self.layout = Layout(self.model)
        self.size = self.model.train_targets.shape[-1] if self.rows is None else len(self.rows)

    def __call__(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """From `starts x p`: the `starts x 3` parts of `Loss`, and the `starts x p` gradient."""
        parts, gradients = [], []
        for start in theta:
            self.layout.write(start)
            with torch.enable_grad():
                loss = lmgp_loss(
                    self.model,
                    interval_weight=self.interval_weight,
                    interval_reading=self.interval_reading,
                    rows=self.rows,
                )
                leaves = list(self.layout.parameters.values())
                slopes = torch.autograd.grad(loss.total.sum(), leaves, materialize_grads=True)
            parts.append(torch.stack([part.detach().sum() for part in loss]))
            gradients.append(torch.cat([slope.flatten() for slope in slopes]))
        return torch.stack(parts), torch.stack(gradients)
