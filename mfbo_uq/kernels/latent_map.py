"""The paper's kernel, on which `RobustKernel` builds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard

import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import LogNormalPrior, NormalPrior
from torch import Tensor

from mfbo_uq.kernels.base import Component, covariance
from mfbo_uq.kernels.columns import Columns
from mfbo_uq.kernels.hyper import AboutOrigin, Scatter, add_parameter

CATEGORY_STARTS = AboutOrigin(0.15, "levels")
SOURCE_STARTS = AboutOrigin(0.3, "sources")


class Encoded(NamedTuple):
    """Rows before any hyperparameter acts."""

    numeric: Tensor  # batch x n x d, scaled and centred
    levels: Tensor  # batch x n x L indicators
    sources: Tensor  # batch x n x S indicators

    @property
    def features(self) -> Tensor:
        """The inputs, with two levels as far apart as the ends of a numeric range."""
        return torch.cat([self.numeric, self.levels * math.sqrt(0.5)], dim=-1)


def spiral(n: int, radius: float) -> Tensor:
    """Distinct starting positions: coincident points would feel no gradient to part them."""
    k = torch.arange(n, dtype=torch.float64)
    angle = k * math.pi * (3 - math.sqrt(5))
    distance = radius * ((k + 0.5) / max(n, 1)).sqrt()
    return distance[:, None] * torch.stack([angle.cos(), angle.sin()], 1)


class LatentMapKernel(Kernel):
    """The paper's kernel and priors.

    Between rows with numeric inputs x, categorical inputs t and a source s, it is
    σ² exp(-Σ 10^ω_i (x_i - x'_i)²) exp(-|z(t) - z(t')|²) exp(-|z(s) - z(s')|²).
    A subclass overrides `components`, and declares what that needs in `add_parameters`.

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
        self.add_parameters()

    def add_parameters(self) -> None:
        columns, d = self.columns, len(self.columns.numeric)
        self.declare("omega", torch.full((1, d), -math.log10(max(d, 1))), -3, 3)
        self.declare("category_map", spiral(len(columns.level_code), 0.5), 0, 3, CATEGORY_STARTS)
        self.declare("source_map", spiral(columns.num_sources, 0.3), 0, 3, SOURCE_STARTS)
        self.declare("log_scale", torch.zeros(1, 1), 0, 3, log=True)

    def components(self, rows: Encoded) -> list[Component]:
        """The kernel's summands. The parameters may have any batch dimensions in front."""
        design = self.with_categories(rows.numeric * 10 ** (self.omega / 2), rows)
        u = torch.cat([design, rows.sources @ self.source_map], dim=-1)
        return [Component(self.log_scale.exp().expand(*u.shape[:-1], 1), u)]

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        first = self.components(self.encode(x1))
        return covariance(first, first if x2 is x1 else self.components(self.encode(x2)), diag=diag)

    def declare(
        self, name: str, start: Tensor, mean: float, sd: float, scatter: Scatter | None = None,
        *, log: bool = False,
    ) -> None:  # fmt: skip
        """Add a parameter with a normal prior or, with `log`, a log-normal one on its exp."""
        start = start.double().expand(*self.batch_shape, *start.shape)
        kind, moments = LogNormalPrior if log else NormalPrior, start.new_tensor([mean, sd])
        prior = kind(*moments, validate_args=False) if start.numel() else None
        add_parameter(self, name, start, prior, scatter=scatter, prior_on_exp=log)

    def encode(self, X: Tensor) -> Encoded:
        x = self._warp(X.index_select(-1, self.columns.numeric))
        # Centring keeps |u|² small, and with it the round-off in the distances.
        numeric = (x - self.low) / self.span - 0.5
        codes = self.columns.indicators(X), self.columns.sources(X)
        return Encoded(numeric, *(code.expand(*numeric.shape[:-1], -1) for code in codes))

    def with_categories(self, u: Tensor, rows: Encoded) -> Tensor:
        """`u` followed by z(t), each row's place on the map of categories."""
        if not self.columns.levels:
            return u
        return torch.cat([u, rows.levels @ self.category_map], dim=-1)

    def _warp(self, x: Tensor) -> Tensor:
        if self.logged:
            x = x.clone()
            x[..., self.logged] = x[..., self.logged].log()
        return x


def has_components(kernel: Kernel) -> TypeGuard[LatentMapKernel]:
    """Whether `components` says all there is to say, so that the kernel need not be called."""
    return type(kernel).forward is LatentMapKernel.forward and kernel.active_dims is None
