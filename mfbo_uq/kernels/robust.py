"""The default kernel: the latent map, made safe for sources that nobody has vetted."""

import math

import torch
from torch import Tensor

from mfbo_uq.kernels.base import Component
from mfbo_uq.kernels.hyper import Draw, Scatter
from mfbo_uq.kernels.latent_map import (
    CATEGORY_STARTS,
    SOURCE_STARTS,
    Encoded,
    LatentMapKernel,
    spiral,
)

# Without a floor, a weak input is written off as irrelevant and never explored.
WEIGHT_FLOOR = 0.01
_OFFSET_SD = 2.0
_FINE = 4  # The fine part of g has a quarter of its length scales.


class RobustKernel(LatentMapKernel):
    """The covariance of y_s(x) = m_s + a_s g(x, z_s) + b_s d_s(x), for standardised sources.

    g is the latent-map process plus a finer copy of itself, d_s a process private to the source,
    and m_s an offset that is integrated out. Each categorical input also has a matching kernel,
    exp(-w [t ≠ t']). A source's `turn` is an angle that moves its size from a_s (cosine) to b_s
    (sine): at 0 it follows the others, at π/2 it is unrelated, and at π it mirrors them.
    In eval mode the kernel carries the margin that `fit_lmgp` gave it.
    The arguments are those of `LatentMapKernel`.
    """

    orientation: Tensor
    usual_gain: Tensor
    gain_doubt: Tensor
    weight_floor: Tensor
    margin: Tensor

    def add_parameters(self) -> None:
        columns, by_source = self.columns, Scatter(rows="sources")
        d, S = len(columns.numeric) + len(columns.levels), columns.num_sources
        size = math.log10(max(d, 1))
        # The more inputs, the likelier that only a few matter.
        self.declare("omega", _full(1, d, -size), -size, 0.4 + 0.4 * size)
        self.declare("omega_level", _full(1, 1, size / 2), 0.05 + size / 2, 0.4, _Rougher())
        self.declare("category_map", spiral(len(columns.level_code), 0.1), 0, 0.3, CATEGORY_STARTS)
        self.declare("source_map", spiral(S, 0.2), 0, 0.4, SOURCE_STARTS)
        self.declare("log_scale", _full(1, 1, 0), 0, 2.5)
        self.declare("gain", _full(S, 1, 0), 0, 1, by_source)
        self.declare("turn", _full(S, 1, 0.2), 0, 1, _Views(rows="sources"))
        self.declare("private_omega", _full(S, d, 0.9 - size), 0.9 - size, 0.5, by_source)
        self.declare("private_level", _full(1, 1, 0), 0, 1)
        self.declare("private_log_gain", _full(S, 1, 0), 0, 0.35, by_source)
        self.declare("log_detail", _full(1, 1, -5), -5, 3)
        # `LMGP` sets the first three from its data, and `fit_lmgp` the last two.
        buffers = {
            "orientation": _full(S, 1, 1),
            "usual_gain": _full(S, 1, 1),
            "gain_doubt": _full(S, 1, 0.2),
            "weight_floor": _full(1, len(columns.input_of_feature), WEIGHT_FLOOR),
            "margin": _full(1, 1, 1),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.expand(*self.batch_shape, -1, -1).clone())

    def components(self, rows: Encoded) -> list[Component]:
        features, sources = rows.features, rows.sources
        # Through sinh, a normal prior holds a size close, but clear data win.
        size = self.usual_gain * (self.log_scale + self.gain_doubt * self.gain.sinh()).exp()
        own = (0.4 * self.private_level.sinh() - 1.6 + self.private_log_gain).exp()
        a, b = size * self.orientation * self.turn.cos(), own.hypot(size * self.turn.sin())
        if not self.training:
            a, b = a * self.margin.sqrt(), b * self.margin.sqrt()
        a, z = sources @ a, sources @ self.source_map
        u = self.with_categories(features * self._roots(self.omega + self.omega_level), rows)
        return [
            Component(a, torch.cat([u, z], dim=-1)),
            Component(a * (self.log_detail / 2).exp(), torch.cat([_FINE * u, z], dim=-1)),
            Component(sources * b.mT, features * (sources @ self._roots(self.private_omega))),
            Component(_OFFSET_SD * sources, sources[..., :0]),
        ]

    def _roots(self, omega: Tensor) -> Tensor:
        """√w for each feature, where w is 10^ω of the feature's input plus a floor."""
        floor = WEIGHT_FLOOR if self.training else self.weight_floor
        return (self.columns.by_feature(10**omega) + floor).sqrt()


def _full(rows: int, columns: int, value: float) -> Tensor:
    return torch.full((rows, columns), value, dtype=torch.float64)


class _Rougher(Scatter):
    """From too smooth a start, the private processes take over."""

    def starts(self, centre: Tensor, steps: Tensor, draw: Draw) -> Tensor:
        steps[2:] += 0.8
        return super().starts(centre, steps, draw)


class _Views(Scatter):
    """Views of the sources, between which a fit rarely moves by itself.

    The first start is open-minded and the second doubts every source. The others trust them
    all, or all but one cheap source. A turn of exactly 0 is stationary, so it stays.
    """

    def starts(self, centre: Tensor, steps: Tensor, draw: Draw) -> Tensor:
        if (cheap := draw.cheap) is None:
            return super().starts(centre, steps, draw)
        turns = torch.zeros_like(steps)
        turns[:1], turns[1:2] = 0.2, 1.0
        first = int(torch.randint(2**30, (), generator=draw.generator, device="cpu"))
        for k, start in enumerate(range(3, len(turns), 2) if cheap else ()):
            turns[start, cheap[(first + k) % len(cheap)]] = 1.4
        return turns
