"""The terms of y_s(x) = a_s g(x, z_s) + b_s d_s(x) + m_s, for standardised sources.

A source's `turn` is an angle that moves its size from g (cosine) to its own process d_s (sine):
at 0 it follows the others, at π/2 it is unrelated, and at π it mirrors them.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from mfbo_uq.kernels.base import (
    Encoded,
    Named,
    Parts,
    Term,
    Value,
    exp_,
    exponent,
    gaussian,
    gaussian_slope,
    pairs,
)
from mfbo_uq.kernels.columns import Columns
from mfbo_uq.kernels.hyper import Draw, Hyper, Scatter
from mfbo_uq.kernels.latent_map import CATEGORY_STARTS, SOURCE_STARTS, MappedTerm, spiral

LEVEL_SPREAD = 0.4
_OFFSET_SD = 2.0
_DETAIL = 16  # The fine part of g has a quarter of its length scales.
_BY_SOURCE = Scatter(rows="sources")


class Weights:
    """√w for each feature, where w is 10^ω of the feature's input plus a floor."""

    def __init__(self, omega: Tensor, floor: Tensor, columns: Columns) -> None:
        self._columns, self._power = columns, columns.by_feature(10**omega)
        self._weights = self._power + floor
        self.roots = self._weights.sqrt()

    def slope(self, dlog_roots: Tensor) -> Tensor:
        return self._columns.by_input(dlog_roots * self._power / self._weights) * (math.log(10) / 2)


def source_sizes(p: Mapping[str, Tensor]) -> Tensor:
    """Each source's size. Through sinh, a normal prior holds it close, but clear data win."""
    return p["usual_gain"] * (p["log_scale"] + p["gain_doubt"] * p["gain"].sinh()).exp()


def own_sizes(level: Tensor, log_gain: Tensor) -> Tensor:
    """Each private process's size before any turn. Flawless sources can make it tiny."""
    return (LEVEL_SPREAD * level.sinh() - 1.6 + log_gain).exp()


def _gain_slope(p: Mapping[str, Tensor], dlog_sizes: Tensor) -> Tensor:
    return dlog_sizes * p["gain_doubt"] * p["gain"].cosh()


def _inputs(columns: Columns) -> tuple[int, float]:
    count = len(columns.numeric) + len(columns.levels)
    return count, math.log10(max(count, 1))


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


class Shared(MappedTerm):
    """a_s g(x, z_s): the latent-map process, plus a finer copy of itself."""

    def __init__(self, p: Mapping[str, Tensor], columns: Columns) -> None:
        self.weights = Weights(p["omega"] + p["omega_level"], p["weight_floor"], columns)
        self.signed, self.detail = source_sizes(p) * p["orientation"], p["log_detail"].exp()
        super().__init__(p, columns, self.weights.roots, self.signed * p["turn"].cos())

    @staticmethod
    def declare(columns: Columns) -> dict[str, Hyper]:
        (inputs, size), S = _inputs(columns), columns.num_sources
        return {
            # The more inputs, the likelier that only a few matter.
            "omega": Hyper(_full(1, inputs, -size), -size, 0.4 + 0.4 * size),
            "omega_level": Hyper(_full(1, 1, size / 2), 0.05 + size / 2, 0.4, _Rougher()),
            "category_map": Hyper(spiral(len(columns.level_code), 0.1), 0, 0.3, CATEGORY_STARTS),
            "source_map": Hyper(spiral(S, 0.2), 0, 0.4, SOURCE_STARTS),
            "log_scale": Hyper(_full(1, 1, 0), 0, 2.5),
            "gain": Hyper(_full(S, 1, 0), 0, 1, _BY_SOURCE),
            "turn": Hyper(_full(S, 1, 0.2), 0, 1, _Views(rows="sources")),
            "log_detail": Hyper(_full(1, 1, -5), -5, 3),
        }

    def between(self, a: Parts, b: Parts, diag: bool) -> Value:
        (_, mixed, U), (sources, _, V) = a, b
        broad = exponent(U, V, diag=diag)
        fine = exp_(_DETAIL * broad)
        detail, g = self.detail.squeeze(-1) if diag else self.detail, exp_(broad)
        g = g.addcmul(fine, detail) if torch.is_grad_enabled() else g.addcmul_(fine, detail)
        return Value(pairs(mixed, sources, diag), g, [fine])

    def slopes(self, rows: Encoded, parts: Parts, value: Value, G: Tensor) -> Named:
        across, g, (fine,) = value
        assert g is not None
        dB = rows.sources.T @ (g.mul_(G) @ rows.sources)
        ddetail = fine.mul_(G).mul_(across).sum(dim=(1, 2), keepdim=True)
        W = g.mul_(across).addcmul_(fine, self.detail, value=_DETAIL - 1)
        slopes, dlog_roots = self.map_slopes(rows, parts[2], dB, W)
        domega, da = self.weights.slope(dlog_roots), 2 * (dB * self.closeness) @ self.a
        return slopes | {
            "omega": domega,
            "omega_level": domega.sum(dim=-1, keepdim=True),
            "gain": _gain_slope(self.p, da * self.a),
            "turn": -da * self.signed * self.p["turn"].sin(),
            "log_detail": ddetail * self.detail,
        }

    def gaussians(self, rows: Encoded) -> list[tuple[Tensor, Tensor]]:
        U, a, z = self.embed(rows)[2], rows.sources @ self.a, rows.sources @ self.z
        fine = a * self.detail.sqrt(), torch.cat([_DETAIL**0.5 * U, z], dim=-1)
        return [(a, torch.cat([U, z], dim=-1)), fine]


class Private(Term):
    """b_s d_s(x): a process that belongs to one source, with its own length scales."""

    def __init__(self, p: Mapping[str, Tensor], columns: Columns) -> None:
        super().__init__(p, columns)
        self.weights = Weights(p["private_omega"], p["weight_floor"], columns)
        self.sizes = source_sizes(p)
        self.turned = self.sizes * p["turn"].sin()
        self.own = own_sizes(p["private_level"], p["private_log_gain"])
        self.b = self.turned.hypot(self.own)

    @staticmethod
    def declare(columns: Columns) -> dict[str, Hyper]:
        (inputs, size), S = _inputs(columns), columns.num_sources
        return {
            "private_omega": Hyper(_full(S, inputs, 0.9 - size), 0.9 - size, 0.5, _BY_SOURCE),
            "private_level": Hyper(_full(1, 1, 0), 0, 1),
            "private_log_gain": Hyper(_full(S, 1, 0), 0, 0.35, _BY_SOURCE),
        }

    def embed(self, rows: Encoded) -> Parts:
        return rows.sources * self.b.mT, rows.features * (rows.sources @ self.weights.roots)

    def between(self, a: Parts, b: Parts, diag: bool) -> Value:
        return Value(pairs(a[0], b[0], diag), gaussian(a[1], b[1], diag=diag))

    def slopes(self, rows: Encoded, parts: Parts, value: Value, G: Tensor) -> Named:
        assert value.designs is not None
        p, V = self.p, parts[1]
        dV, sums = gaussian_slope(value.designs.mul_(value.sources).mul_(G), V)
        twice = 2 * rows.sources.T @ sums / self.b.square()  # 2 dL/db²
        dturned, dlog_own = twice * self.turned, twice * self.own.square()
        dlog_sizes, dlevel = dturned * self.turned, dlog_own.sum(dim=1, keepdim=True)
        return {
            "private_omega": self.weights.slope(rows.sources.T @ (dV * V)),
            "private_log_gain": dlog_own,
            "private_level": dlevel * LEVEL_SPREAD * p["private_level"].cosh(),
            "log_scale": dlog_sizes.sum(dim=1, keepdim=True),
            "gain": _gain_slope(p, dlog_sizes),
            "turn": dturned * self.sizes * p["turn"].cos(),
        }

    def gaussians(self, rows: Encoded) -> list[tuple[Tensor, Tensor]]:
        sizes, V = self.embed(rows)
        return [(sizes, V)]


class Offset(Term):
    """m_s: each source's own constant, integrated out."""

    def embed(self, rows: Encoded) -> Parts:
        return [_OFFSET_SD * rows.sources]

    def between(self, a: Parts, b: Parts, diag: bool) -> Value:
        return Value(pairs(a[0], b[0], diag))

    def slopes(self, rows: Encoded, parts: Parts, value: Value, G: Tensor) -> Named:
        return {}

    def gaussians(self, rows: Encoded) -> list[tuple[Tensor, Tensor]]:
        return [(self.embed(rows)[0], rows.features[..., :0])]
