"""The paper's kernel, on which `RobustKernel` builds.

A row is a design (numeric part x, categorical part t) and a source s. The kernel is

    B[s, s'] exp(-Σ w_i (x_i - x'_i)²) exp(-|z(t) - z(t')|²),

where z(t) is t's grouped one-hot code times `category_map`, and B is `source_covariance`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import LogNormalPrior, NormalPrior
from torch import Tensor

from mfbo_uq.models.columns import Columns
from mfbo_uq.models.priors import add_parameter

# Below this exponent the result is nothing, and subnormal numbers would slow the algebra.
MIN_EXPONENT = -80.0


def exponent(U: Tensor, V: Tensor, *, diag: bool = False) -> Tensor:
    """-|U_i - V_j|² without an `n x m x d` tensor, or just its `i = j` entries."""
    if diag:
        return (U - V).square().sum(dim=-1).neg()
    result = (2 * U) @ V.mT
    result -= U.square().sum(dim=-1, keepdim=True)
    result -= V.square().sum(dim=-1).unsqueeze(-2)
    return result


def exp_(values: Tensor) -> Tensor:
    return values.clamp_(min=MIN_EXPONENT).exp_()


def gaussian(U: Tensor, V: Tensor, *, diag: bool = False) -> Tensor:
    return exp_(exponent(U, V, diag=diag))


def pairs(U: Tensor, V: Tensor, diag: bool) -> Tensor:
    """U_i · V_j, or just its `i = j` entries."""
    return (U * V).sum(dim=-1) if diag else U @ V.mT


def _doubles(*values: float) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def spiral(n: int, radius: float) -> Tensor:
    """Distinct starting positions: coincident points would feel no gradient to part them."""
    k = torch.arange(n, dtype=torch.float64)
    angle = k * math.pi * (3 - math.sqrt(5))
    return (
        radius
        * ((k + 0.5) / max(n, 1)).sqrt()[:, None]
        * torch.stack([angle.cos(), angle.sin()], 1)
    )


class Encoded(NamedTuple):
    """Rows as the kernels see them, before any hyperparameter acts."""

    features: Tensor  # batch x n x F: what the weights w act on
    levels: Tensor  # batch x n x L
    sources: Tensor  # batch x n x S


class LatentMapKernel(Kernel):
    """The paper's kernel and priors: w = 10^ω and B = σ² exp(-|z(s) - z(s')|²).

    Args:
        width: The number of columns of X, the source's included.
        num_sources: S; the source column holds 0 to S - 1.
        source_feature: The source's column.
        categorical_levels: The number of levels of each categorical column, coded from 0.
        bounds: `batch x 2 x width`. Numeric columns are scaled by it, inside the kernel.
        log_features: Numeric columns whose logarithm is used; these need `bounds`.
    """

    low: Tensor
    span: Tensor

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
        super().__init__(batch_shape=torch.Size(batch_shape))
        self.columns = Columns(width, num_sources, source_feature, categorical_levels or {})
        numeric = self.columns.numeric.tolist()
        self.logged = [numeric.index(column % width) for column in log_features]
        ends = torch.tensor([[0.0], [1.0]]).expand(2, width) if bounds is None else bounds
        low, high = self._warp(ends.detach().cpu().double()[..., numeric]).split(1, dim=-2)
        span = torch.where(high > low, high - low, low.abs().where(low != 0, 1.0))
        for name, value in (("low", low), ("span", span)):
            self.register_buffer(name, value.expand(*batch_shape, 1, -1).clone())
        self._add_parameters(len(numeric), len(self.columns.level_code), num_sources)

    def _add_parameters(self, numeric: int, levels: int, sources: int) -> None:
        self._add("omega", torch.full((1, numeric), -math.log10(max(numeric, 1))), -3, 3)
        self._add("category_map", spiral(levels, 0.5), 0, 3)
        self._add("source_map", spiral(sources, 0.3), 0, 3)
        start = torch.zeros(*self.batch_shape, 1, 1, dtype=torch.float64)
        add_parameter(self, "log_scale", start, LogNormalPrior(*_doubles(0, 3)), prior_on_exp=True)

    def _add(self, name: str, start: Tensor, mean: float, sd: float) -> None:
        prior = NormalPrior(*_doubles(mean, sd))
        value = start.double().expand(*self.batch_shape, *start.shape)
        add_parameter(self, name, value, prior if start.numel() else None)
        getattr(self, name).requires_grad_(start.numel() > 0)

    def _warp(self, x: Tensor) -> Tensor:
        if self.logged:
            x = x.clone()
            x[..., self.logged] = x[..., self.logged].log()
        return x

    def encode(self, X: Tensor) -> Encoded:
        x = self._warp(X.index_select(-1, self.columns.numeric))
        # Centring keeps |U|² small, and with it the round-off in `gaussian`.
        scaled = (x - self.low) / self.span - 0.5
        levels = self.columns.indicators(X).expand(*scaled.shape[:-1], -1)
        return Encoded(self._features(scaled, levels), levels, self.columns.sources(X))

    def _features(self, scaled: Tensor, levels: Tensor) -> Tensor:
        return scaled

    def root_weights(self, omega: Tensor) -> Tensor:
        """√w for each feature, from ω for each input."""
        return 10 ** (omega / 2)

    def source_covariance(self) -> Tensor:
        """B, as `batch x S x S`."""
        return (2 * self.log_scale).exp() * self._closeness()

    def _closeness(self) -> Tensor:
        return gaussian(self.source_map.unsqueeze(-2), self.source_map.unsqueeze(-3), diag=True)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        constants = self.constants()
        first = self.embed(x1, constants)
        return self.between(first, first if x2 is x1 else self.embed(x2, constants), diag)

    # `forward` in three stages, so that a search can reuse the first two.
    def constants(self) -> list[Tensor]:
        """What depends on the hyperparameters alone."""
        return [self.root_weights(self.omega), self.category_map.clone(), self.source_covariance()]

    def embed(self, X: Tensor, constants: Sequence[Tensor]) -> Tensor:
        """Each row as `between` takes it."""
        parts = self._parts(self.encode(X), *constants)
        return torch.cat([part.expand(*parts[-1].shape[:-1], -1) for part in parts], dim=-1)

    def _parts(self, rows: Encoded, *constants: Tensor) -> list[Tensor]:
        roots, category_map, B = constants
        mapped = [rows.levels @ category_map] if self.columns.levels else []
        return [rows.sources, rows.sources @ B, *mapped, rows.features * roots]

    def between(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        S = self.columns.num_sources
        across = pairs(a[..., S : 2 * S], b[..., :S], diag)
        return across * gaussian(a[..., 2 * S :], b[..., 2 * S :], diag=diag)
