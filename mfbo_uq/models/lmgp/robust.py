"""The default kernel: the latent map, made safe for sources that nobody has vetted."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from mfbo_uq.kernels.base import Named
from mfbo_uq.kernels.hyper import Hyper
from mfbo_uq.kernels.robust import (
    LEVEL_SPREAD,
    Offset,
    Private,
    Shared,
    Weights,
    own_sizes,
    source_sizes,
)
from mfbo_uq.models.lmgp.kernels import LatentMapKernel

# Without a floor, a weak input is written off as irrelevant and never explored.
WEIGHT_FLOOR = 0.01


def scaled(p: Mapping[str, Tensor], factor: Tensor) -> Named:
    """The parameters that make every variance but the offsets' `factor` times as large."""
    shift = factor.log() / 2
    level = (p["private_level"].sinh() + shift / LEVEL_SPREAD).asinh()
    return {"log_scale": p["log_scale"] + shift, "private_level": level}


class RobustKernel(LatentMapKernel):
    """The covariance of y_s(x) = m_s + a_s g(x, z_s) + b_s d_s(x), for standardised sources.

    g is the latent-map process plus a finer copy of itself, d_s a process private to the source,
    and m_s an offset that is integrated out. Each categorical input also has a matching kernel,
    exp(-w [t ≠ t']). In eval mode the kernel carries the margin that `fit_lmgp` gave it.
    The arguments are those of `LatentMapKernel`.
    """

    terms = (Shared, Private, Offset)
    warm_buffers = ("orientation", "weight_floor", "margin")
    orientation: Tensor
    usual_gain: Tensor
    gain_doubt: Tensor
    weight_floor: Tensor
    margin: Tensor

    def __init__(
        self,
        width: int,
        num_sources: int,
        *,
        source_feature: int = -1,
        categorical_levels: Mapping[int, int] | None = None,
        bounds: Tensor | None = None,
        log_features: Sequence[int] = (),
        batch_shape: Sequence[int] = (),
    ) -> None:
        super().__init__(
            width,
            num_sources,
            source_feature=source_feature,
            categorical_levels=categorical_levels,
            bounds=bounds,
            log_features=log_features,
            batch_shape=batch_shape,
        )
        each = torch.ones(self.columns.num_sources, 1, dtype=torch.float64)
        # `LMGP` sets the first three from its data, and `set_margin` the last two.
        buffers = {
            "orientation": each,
            "usual_gain": each,
            "gain_doubt": 0.2 * each,
            "weight_floor": WEIGHT_FLOOR * each[:1].expand(1, len(self.columns.input_of_feature)),
            "margin": each[:1],
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.expand(*self.batch_shape, -1, -1).clone())

    def declared(self) -> dict[str, Hyper]:
        # The order decides each parameter's random starts. This one keeps version 0.1.0's fits.
        return dict(sorted(super().declared().items(), key=lambda item: item[0] == "log_detail"))

    def _features(self, scaled: Tensor, levels: Tensor) -> Tensor:
        # Two different levels' indicators lie a squared distance of 2 apart.
        return torch.cat([scaled, levels * math.sqrt(0.5)], dim=-1) if levels.shape[-1] else scaled

    def values(self, *, margin: bool = True) -> Named:
        p = super().values()
        if margin and not self.training:
            return p | scaled(p, self.margin)
        return p | {"weight_floor": torch.full_like(self.weight_floor, WEIGHT_FLOOR)}

    def root_weights(self, omega: Tensor) -> Tensor:
        return Weights(omega, self.weight_floor, self.columns).roots

    def sizes(self, log_scale: Tensor, gain: Tensor) -> Tensor:
        """Each source's size at these values."""
        return source_sizes(self.values() | {"log_scale": log_scale, "gain": gain})

    def own_sizes(self, level: Tensor, log_gain: Tensor) -> Tensor:
        """Each private process's size at these values, before any turn."""
        return own_sizes(level, log_gain)

    def adapt(self, saved: Named, prefix: str) -> None:
        """New rows may have flipped a source's guessed sign; keep the sign that was fitted."""
        turn, same = saved[f"{prefix}turn"], saved[f"{prefix}orientation"] == self.orientation
        saved[f"{prefix}turn"] = turn.where(same, (-turn.cos()).acos())
        saved[f"{prefix}orientation"] = self.orientation
