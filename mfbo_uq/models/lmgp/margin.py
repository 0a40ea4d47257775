"""A margin on the `robust` model's uncertainty, for what fitting to few target rows hides.

It is kept in buffers beside the fitted parameters, and acts in eval mode only.
"""

import torch
from torch import Tensor

from mfbo_uq.models.lmgp.robust import WEIGHT_FLOOR, RobustKernel
from mfbo_uq.models.lmgp.source_gp import SourceGP


@torch.no_grad()
def set_margin(model: SourceGP, *, on: bool) -> None:
    """Make the signal's and the target's noise variance 1.3 + 20 / n times the fitted ones.

    Hyperparameters fitted to n target rows explain those rows better than new ones. Scaling
    variances together widens the intervals but leaves the mean nearly as it is, and the model
    stays a plain GP. A level with c rows is placed on the map no better than those rows allow,
    so its matching weight also rises, by 8 / (1 + c)^1.5.
    """
    if not isinstance(kernel := model.covar_module, RobustKernel):
        return
    rows = model.likelihood.sources(model.train_inputs[0])[..., model.target_source].sum(dim=-1)
    kernel.margin = 1 + on * (0.3 + 20 / rows.clamp_min(3)[..., None, None])
    model.likelihood.margin = _on_noise(model, kernel.margin)
    if kernel.columns.levels:
        counts = kernel.columns.indicators(model.train_inputs[0]).sum(dim=-2, keepdim=True)
        kernel.weight_floor[..., -counts.shape[-1] :] = WEIGHT_FLOOR + on * 8 / (1 + counts) ** 1.5


def _on_noise(model: SourceGP, margin: Tensor) -> Tensor:
    """The factor on each learned noise: the target's only, and none that the user has frozen."""
    log_noise = model.likelihood.log_noise
    factors = torch.ones_like(log_noise)
    if log_noise.requires_grad:
        factors[..., min(model.target_source, log_noise.shape[-2] - 1), :] = margin[..., 0, :]
    return factors
