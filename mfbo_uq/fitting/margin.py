"""A margin on the `robust` model's uncertainty, for what fitting to few target rows hides."""

import copy

import torch
from gpytorch.models import ExactGP

from mfbo_uq.models.lmgp import LMGP
from mfbo_uq.models.robust import LEVEL_SPREAD, WEIGHT_FLOOR, RobustKernel


@torch.no_grad()
def set_margin(model: ExactGP, *, on: bool) -> None:
    """Make the signal's and the target's noise variance 1.3 + 20 / n times the fitted ones.

    Hyperparameters fitted to n target rows explain those rows better than new ones. Scaling
    variances together widens the intervals but leaves the mean nearly as it is, and the model
    stays a plain GP. A level with c rows is placed on the map no better than those rows allow,
    so its matching weight also rises, by 8 / (1 + c)^1.5.
    """
    if not isinstance(model, LMGP) or not isinstance(kernel := model.covar_module, RobustKernel):
        return
    rows = model.likelihood.sources(model.train_inputs[0])[..., model.target_source].sum(dim=-1)
    margin = 1 + on * (0.3 + 20 / rows.clamp_min(3)[..., None, None])
    shift = (margin / kernel.margin).log()
    kernel.margin = margin
    if kernel.columns.levels:
        counts = kernel.columns.indicators(model.train_inputs[0]).sum(dim=-2, keepdim=True)
        kernel.weight_floor[..., -counts.shape[-1] :] = WEIGHT_FLOOR + on * 8 / (1 + counts) ** 1.5
    noise = model.likelihood.log_noise
    row = min(model.target_source, noise.shape[-2] - 1)
    level, target_noise = kernel.private_level, noise[..., row : row + 1, :]
    changes = [
        (kernel.log_scale, shift / 2),
        (level, (level.sinh() + shift / (2 * LEVEL_SPREAD)).asinh() - level),
        (target_noise, shift),
    ]
    for value, change in changes:
        if value.requires_grad:
            value += change


def without_margin(model: LMGP) -> LMGP:
    """The model as it was fitted: a copy if it has a margin, and otherwise itself."""
    if not isinstance(model.covar_module, RobustKernel) or (model.covar_module.margin == 1).all():
        return model
    twin = copy.deepcopy(
        model, {id(data): data for data in (model.train_inputs, model.train_targets)}
    )
    set_margin(twin, on=False)
    return twin
