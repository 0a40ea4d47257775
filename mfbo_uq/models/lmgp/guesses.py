"""What the data suggest about each source's sign and size, before any fit."""

import torch
from torch import Tensor

from mfbo_uq.kernels.base import gaussian
from mfbo_uq.kernels.latent_map import Encoded
from mfbo_uq.kernels.robust import RobustKernel

_ROWS_A_SOURCE = 100


def set_guesses(kernel: RobustKernel, rows: Encoded, y: Tensor, target: int) -> None:
    kernel.orientation = _orientation(rows, y, target)
    kernel.usual_gain = _usual_gain(rows)
    # A few rows are often chosen for being extreme, so their sd says little about the source's.
    kernel.gain_doubt = 1.2 / rows.sources.sum(dim=-2).unsqueeze(-1).clamp(2, 25)


def _orientation(rows: Encoded, y: Tensor, target: int) -> Tensor:
    """`batch x S x 1` signs. Negating a source's outcomes negates its sign, and no other.

    The evidence is the slope of a fixed GP's log likelihood in the correlation between the
    source and the target, at zero. Where designs lie too far apart for that to say much,
    outcomes that are skewed the same way are taken to rise together.
    """
    early = (rows.sources.cumsum(dim=-2) * rows.sources).sum(dim=-1) <= _ROWS_A_SOURCE
    keep = early.reshape(-1, early.shape[-1]).any(dim=0)
    features, sources, y = rows.features[..., keep, :], rows.sources[..., keep, :], y[..., keep]
    count = sources.sum(dim=-2, keepdim=True)
    centred = sources * (y[..., None] - y[..., None, :] @ sources / count.clamp_min(1))
    spread = (centred.square().sum(dim=-2, keepdim=True) / count.clamp_min(1)).sqrt()
    z = centred / spread.where(spread > 1e-9 * y.abs().max(), torch.inf)

    U = features * (4 / max(features.shape[-1], 1)) ** 0.5
    K = gaussian(U, U)
    alone = K * (sources @ sources.mT) + 0.2 * torch.eye(
        K.shape[-1], dtype=K.dtype, device=K.device
    )
    weights = torch.linalg.solve(alone, z)
    skew = (z.pow(3).sum(dim=-2, keepdim=True) / count.clamp_min(1)).tanh()
    evidence = 0.5 * weights.mT @ K @ weights + 2 * skew.mT * skew

    # Until the target has a trend of its own, the source with the most rows stands in for it.
    has_trend = z[..., target].abs().sum(dim=-1, keepdim=True).unsqueeze(-1) > 0
    reference = torch.where(has_trend, target, count.argmax(dim=-1, keepdim=True))
    column = evidence.gather(-1, reference.expand(*evidence.shape[:-1], 1))
    return torch.ones_like(column).where(column >= 0, -1.0)


def _usual_gain(rows: Encoded) -> Tensor:
    """`batch x S x 1`: how much standardising has magnified each source, relative to the rest.

    Outcomes at designs that lie close together vary less, so their sd understates the source's.
    The correction is capped, since runs that crowd into a narrow optimum vary all the more.
    """
    count = rows.sources.sum(dim=-2).unsqueeze(-1)
    mean = rows.sources.mT @ rows.features / count.clamp_min(1)
    scatter = rows.sources.mT @ (rows.features - rows.sources @ mean).square().sum(
        dim=-1, keepdim=True
    )
    typical = scatter.sum(dim=-2, keepdim=True) / (count - 1).clamp_min(0).sum(dim=-2, keepdim=True)
    ratio = (typical * count / (scatter + typical)).nan_to_num(1.0).where(count > 1, 1.0)
    return ratio.pow(0.75).clamp(1 / 1.15, 1.15)
