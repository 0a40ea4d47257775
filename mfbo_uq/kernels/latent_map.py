"""The paper's one term: B[s, s'] exp(-Σ w_i (x_i - x'_i)²) exp(-|z(t) - z(t')|²).

A row is a design (numeric part x, categorical part t) and a source s. z(t) is t's grouped one-hot
code times `category_map`, and B[s, s'] = a_s a_s' exp(-|z(s) - z(s')|²).
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from mfbo_uq.kernels.base import Encoded, Named, Parts, Term, Value, gaussian, gaussian_slope, pairs
from mfbo_uq.kernels.columns import Columns
from mfbo_uq.kernels.hyper import AboutOrigin, Hyper

CATEGORY_STARTS = AboutOrigin(0.15, "levels")
SOURCE_STARTS = AboutOrigin(0.3, "sources")


def spiral(n: int, radius: float) -> Tensor:
    """Distinct starting positions: coincident points would feel no gradient to part them."""
    k = torch.arange(n, dtype=torch.float64)
    angle = k * math.pi * (3 - math.sqrt(5))
    distance = radius * ((k + 0.5) / max(n, 1)).sqrt()
    return distance[:, None] * torch.stack([angle.cos(), angle.sin()], 1)


class MappedTerm(Term):
    """What both presets' latent-map terms share, given √w for each feature and the sizes a."""

    def __init__(self, p: Mapping[str, Tensor], columns: Columns, roots: Tensor, a: Tensor) -> None:
        super().__init__(p, columns)
        self.roots, self.a = roots, a
        # Copies, so that a cached term neither tracks gradients nor follows a later fit.
        self.category_map, self.z = p["category_map"].clone(), p["source_map"].clone()
        self.closeness = gaussian(self.z.unsqueeze(-2), self.z.unsqueeze(-3), diag=True)
        self.B = a * a.mT * self.closeness

    def embed(self, rows: Encoded) -> Parts:
        U = rows.features * self.roots
        if self.columns.levels:
            U = torch.cat([U, rows.levels @ self.category_map], dim=-1)
        return rows.sources, rows.sources @ self.B, U

    def map_slopes(self, rows: Encoded, U: Tensor, dB: Tensor, W: Tensor) -> tuple[Named, Tensor]:
        """The slopes of both maps and of the scale, and dL/d log √w, from dL/dB and U's W."""
        dz, sums = gaussian_slope(dB * self.B, self.z)
        dU, _ = gaussian_slope(W, U)
        slopes = {"source_map": dz, "log_scale": 2 * sums.sum(dim=1, keepdim=True)}
        if self.columns.levels:
            slopes["category_map"] = rows.levels.T @ dU[..., -2:]
        return slopes, (dU * U).sum(dim=1, keepdim=True)[..., : rows.features.shape[-1]]


class LatentMap(MappedTerm):
    """With the paper's priors, w = 10^ω, and one size σ for all sources."""

    def __init__(self, p: Mapping[str, Tensor], columns: Columns) -> None:
        super().__init__(p, columns, 10 ** (p["omega"] / 2), p["log_scale"].exp())

    @staticmethod
    def declare(columns: Columns) -> dict[str, Hyper]:
        numeric = len(columns.numeric)
        return {
            "omega": Hyper(torch.full((1, numeric), -math.log10(max(numeric, 1))), -3, 3),
            "category_map": Hyper(spiral(len(columns.level_code), 0.5), 0, 3, CATEGORY_STARTS),
            "source_map": Hyper(spiral(columns.num_sources, 0.3), 0, 3, SOURCE_STARTS),
            "log_scale": Hyper(torch.zeros(1, 1), 0, 3, log=True),
        }

    def between(self, a: Parts, b: Parts, diag: bool) -> Value:
        (_, mixed, U), (sources, _, V) = a, b
        return Value(pairs(mixed, sources, diag), gaussian(U, V, diag=diag))

    def slopes(self, rows: Encoded, parts: Parts, value: Value, G: Tensor) -> Named:
        assert value.designs is not None
        dB = rows.sources.T @ (value.designs.mul_(G) @ rows.sources)
        slopes, dlog_roots = self.map_slopes(rows, parts[2], dB, value.designs.mul_(value.sources))
        return slopes | {"omega": dlog_roots * (math.log(10) / 2)}

    def gaussians(self, rows: Encoded) -> list[tuple[Tensor, Tensor]]:
        place = torch.cat([self.embed(rows)[2], rows.sources @ self.z], dim=-1)
        return [(self.a, place)]
