"""A margin on the `robust` model's uncertainty, for what fitting to few target rows hides."""

import torch
from gpytorch.models import ExactGP

from mfbo_uq.models.kernels import K, RobustKernel
from mfbo_uq.models.lmgp import LMGP


@torch.no_grad()
def shift_margin(model: ExactGP, sign: int) -> None:
    """Multiply (+1) or divide (-1) the signal's and the target's noise variance by 1 + 15 / n.

    Hyperparameters fitted to n target rows explain those rows better than new ones. Scaling
    variances together widens the intervals and leaves the mean and the correlations nearly
    as they are, and the model stays a plain GP.
    """
    if not isinstance(model, LMGP) or not isinstance(kernel := model.covar_module, RobustKernel):
        return
    rows = model.likelihood.sources(model.train_inputs[0])[..., model.target_source].sum(dim=-1)
    shift = sign * (K["kappa"] / rows.clamp_min(3)).log1p()[..., None, None]
    noise = model.likelihood.log_noise
    row = min(model.target_source, noise.shape[-2] - 1)
    for value, share in ((kernel.log_scale, 0.5), (kernel.private_log_scale, 0.5), (noise[..., row : row + 1, :], 1)):
        if value.requires_grad:
            value += share * shift
