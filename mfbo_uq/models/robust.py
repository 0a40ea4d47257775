"""The default kernel: the latent map, made safe for sources that nobody has vetted."""

import math

import torch
from torch import Tensor

from mfbo_uq.models.kernels import Encoded, LatentMapKernel, exp_, exponent, gaussian, pairs, spiral

# Without a floor, a weak input is written off as irrelevant and never explored.
WEIGHT_FLOOR = 0.01
OFFSET_VARIANCE = 4.0
LEVEL_SPREAD = 0.4
DETAIL = 16  # The fine part of g has a quarter of its length scales.


class RobustKernel(LatentMapKernel):
    """The covariance of y_s(x) = m_s + a_s g(x, z_s) + b_s d_s(x), for standardised sources.

    g is the latent-map process plus a finer copy of itself, d_s a process private to the source,
    and m_s an offset that is integrated out. Each categorical input also has a matching kernel,
    exp(-w [t ≠ t']). A source's `turn` is an angle that moves its size from g (cosine) to its own
    process (sine): at 0 it follows the others, at π/2 it is unrelated, and at π it mirrors them.
    The arguments are those of `LatentMapKernel`.
    """

    orientation: Tensor
    usual_gain: Tensor
    gain_doubt: Tensor
    weight_floor: Tensor
    margin: Tensor

    def _add_parameters(self, numeric: int, levels: int, sources: int) -> None:
        inputs = numeric + len(self.columns.levels)
        log_inputs = math.log10(max(inputs, 1))
        each = torch.ones(sources, 1, dtype=torch.float64)
        one = each[:1]
        # Name: (start, prior mean, prior sd). The more inputs, the likelier that only a few matter.
        table = {
            "omega": (-log_inputs * one.expand(1, inputs), -log_inputs, 0.4 + 0.4 * log_inputs),
            "omega_level": (log_inputs / 2 * one, 0.05 + log_inputs / 2, 0.4),
            "category_map": (spiral(levels, 0.1), 0, 0.3),
            "source_map": (spiral(sources, 0.2), 0, 0.4),
            "log_scale": (0 * one, 0, 2.5),
            "gain": (0 * each, 0, 1),
            "turn": (0.2 * each, 0, 1),
            "private_omega": ((0.9 - log_inputs) * each.expand(-1, inputs), 0.9 - log_inputs, 0.5),
            "private_level": (0 * one, 0, 1),
            "private_log_gain": (0 * each, 0, 0.35),
            "log_detail": (-5 * one, -5, 3),
        }
        for name, entry in table.items():
            self._add(name, *entry)
        # `LMGP` sets the first three from its data, and `fit_lmgp` the last two.
        buffers = {
            "orientation": each,
            "usual_gain": each,
            "gain_doubt": 0.2 * each,
            "weight_floor": WEIGHT_FLOOR * one.expand(1, numeric + levels),
            "margin": one,
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.expand(*self.batch_shape, -1, -1).clone())

    def _features(self, scaled: Tensor, levels: Tensor) -> Tensor:
        # Two different levels' indicators lie a squared distance of 2 apart.
        return torch.cat([scaled, levels * math.sqrt(0.5)], dim=-1) if levels.shape[-1] else scaled

    def root_weights(self, omega: Tensor) -> Tensor:
        weights: Tensor = (10**omega).index_select(-1, self.columns.input_of_feature)
        return (weights + self.weight_floor).sqrt()

    def sizes(self, log_scale: Tensor, gain: Tensor) -> Tensor:
        """Each source's size. Through sinh, a normal prior holds it close, but clear data win."""
        return self.usual_gain * (log_scale + self.gain_doubt * gain.sinh()).exp()

    def own_sizes(self, level: Tensor, log_gain: Tensor) -> Tensor:
        """The size of each private process before any turn. Flawless sources can make it tiny."""
        return (LEVEL_SPREAD * level.sinh() - 1.6 + log_gain).exp()

    def source_covariance(self) -> Tensor:
        a: Tensor = self.sizes(self.log_scale, self.gain) * self.orientation * self.turn.cos()
        return a * a.mT * self._closeness()

    def constants(self) -> list[Tensor]:
        turned = self.sizes(self.log_scale, self.gain) * self.turn.sin()
        b = turned.hypot(self.own_sizes(self.private_level, self.private_log_gain))
        roots = [self.root_weights(w) for w in (self.private_omega, self.omega + self.omega_level)]
        return [
            b,
            self.log_detail.exp(),
            *roots,
            self.category_map.clone(),
            self.source_covariance(),
        ]

    def _parts(self, rows: Encoded, *constants: Tensor) -> list[Tensor]:
        b, detail, roots, *shared = constants
        private = [rows.sources * b.mT, rows.features * (rows.sources @ roots)]
        return [*private, detail, *super()._parts(rows, *shared)]

    def between(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        S, F = self.columns.num_sources, len(self.columns.input_of_feature)
        widths = [S, F, 1, S, S, a.shape[-1] - 3 * S - F - 1]
        a_scale, a_private, detail, a_source, a_mixed, U = a.split(widths, dim=-1)
        b_scale, b_private, _, b_source, _, V = b.split(widths, dim=-1)
        broad = exponent(U, V, diag=diag)
        fine = exp_(DETAIL * broad)
        g = exp_(broad).addcmul(fine, detail.squeeze(-1) if diag else detail)
        offset = pairs(OFFSET_VARIANCE * a_source, b_source, diag)
        private = gaussian(a_private, b_private, diag=diag)
        return offset.addcmul(pairs(a_mixed, b_source, diag), g).addcmul(
            pairs(a_scale, b_scale, diag), private
        )
