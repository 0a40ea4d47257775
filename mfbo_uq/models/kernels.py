"""The two presets' kernels.

A row is a design (numeric part x, categorical part t) and a source s. Both kernels start from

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
K = dict(om=-.3,oms=.8,cat=.3,floor=.01,ld=3.,z=.5,sm=0,ss=2,gain=.42,turn=1.5,pom=.5,poms=.75,bm=-1.0,bs=1.0,bd=.35,tbm=0,tbd=.35,tnm=-4.5,tns=1.75,tpom=0,tpoms=.75,nm=-6,ns=2.,lam=16,kappa=15,ug=1.,em=-3.,es=2.)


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


def _pairs(U: Tensor, V: Tensor, diag: bool) -> Tensor:
    return (U * V).sum(dim=-1) if diag else U @ V.mT


def _doubles(*values: float) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def _spiral(n: int, radius: float) -> Tensor:
    """Distinct starting positions: coincident points would feel no gradient to part them."""
    k = torch.arange(n, dtype=torch.float64)
    angle = k * math.pi * (3 - math.sqrt(5))
    return radius * ((k + 0.5) / max(n, 1)).sqrt()[:, None] * torch.stack([angle.cos(), angle.sin()], 1)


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
        target_source: The source of truth, to which `RobustKernel` gives priors of its own.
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
        target_source: int = 0,
        categorical_levels: Mapping[int, int] | None = None,
        bounds: Tensor | None = None,
        log_features: Sequence[int] = (),
        batch_shape: Sequence[int] = (),
    ) -> None:
        super().__init__(batch_shape=torch.Size(batch_shape))
        self.columns = Columns(width, num_sources, source_feature, categorical_levels or {})
        self.target_source = target_source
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
        self._add("category_map", _spiral(levels, 0.5), 0, 3)
        self._add("source_map", _spiral(sources, 0.3), 0, 3)
        start = torch.zeros(*self.batch_shape, 1, 1, dtype=torch.float64)
        add_parameter(self, "log_scale", start, LogNormalPrior(*_doubles(0, 3)), prior_on_exp=True)

    def _add(self, name: str, start: Tensor, mean: float | Tensor, sd: float | Tensor) -> None:
        prior = NormalPrior(*(torch.as_tensor(v, dtype=torch.float64) for v in (mean, sd)))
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
        across = _pairs(a[..., S : 2 * S], b[..., :S], diag)
        return across * gaussian(a[..., 2 * S :], b[..., 2 * S :], diag=diag)


class RobustKernel(LatentMapKernel):
    """The covariance of y_s(x) = m_s + a_s g(x, z_s) + b_s d_s(x), for standardised sources.

    g is the latent-map process, d_s a process private to the source, and m_s an offset that is
    integrated out. Each categorical input also has a matching kernel, exp(-w [t ≠ t']).
    Between two sources, B is multiplied by c_s c_s', with c = `orientation` cos(`turn`): so a
    fit can take a correlation through zero to the other sign, with no barrier on the way.
    The arguments are those of `LatentMapKernel`.
    """

    offset_variance = 4.0
    orientation: Tensor
    usual_gain: Tensor
    gain_doubt: Tensor
    weight_floor: Tensor

    def _add_parameters(self, numeric: int, levels: int, sources: int) -> None:
        inputs = numeric + len(self.columns.levels)
        omega = -math.log10(max(inputs, 1))
        each = torch.ones(sources, 1, dtype=torch.float64)
        is_target = (torch.arange(sources)[:, None] == self.target_source).double()
        self._add("omega", torch.full((1, inputs), omega), omega+K["om"], K["oms"])
        self._add("category_map", _spiral(levels, 0.1), 0, K["cat"])
        self._add("source_map", _spiral(sources, 0.2), 0, K["z"])
        self._add("log_scale", torch.zeros(1, 1), K["sm"], K["ss"])
        self._add("gain", 0 * each, 0, 1.0)
        self._add("turn", 0.2 * each, 0, K["turn"])
        self._add("private_omega", omega * each.expand(-1, inputs), omega+K["pom"] + is_target * K["tpom"] * torch.ones(inputs), K["poms"] + is_target * (K["tpoms"] - K["poms"]))
        self._add("private_log_scale", torch.full((1, 1), K["bm"]), K["bm"], K["bs"])
        self._add("private_log_gain", is_target * K["tbm"], is_target * K["tbm"], K["bd"] + is_target * (K["tbd"] - K["bd"]))
        self._add("log_detail", torch.full((1, 1), K["em"]), K["em"], K["es"])
        # Without a floor, a weak input is written off as irrelevant and never explored.
        self.register_buffer("weight_floor", torch.full((*self.batch_shape, 1, numeric + levels), K["floor"], dtype=torch.float64))
        for name in ("orientation", "usual_gain", "gain_doubt"):
            self.register_buffer(name, each.expand(*self.batch_shape, -1, -1).clone())

    def _features(self, scaled: Tensor, levels: Tensor) -> Tensor:
        # Two different levels' indicators lie a squared distance of 2 apart.
        return torch.cat([scaled, levels * math.sqrt(0.5)], dim=-1) if levels.shape[-1] else scaled

    def root_weights(self, omega: Tensor) -> Tensor:
        return ((10**omega).index_select(-1, self.columns.input_of_feature) + self.weight_floor).sqrt()

    def gains(self, log_scale: Tensor, gain: Tensor) -> Tensor:
        """The size of a_s. Through sinh, a normal prior holds it close but lets clear data win."""
        return self.usual_gain * (log_scale + self.gain_doubt * gain.sinh()).exp()

    def source_covariance(self) -> Tensor:
        a = self.gains(self.log_scale, self.gain) * self.orientation * self.turn.cos()
        return a * a.mT * self._closeness()

    def constants(self) -> list[Tensor]:
        turned = self.gains(self.log_scale, self.gain) * self.turn.sin()
        b = turned.hypot((self.private_log_scale + self.private_log_gain).exp())
        return [self.root_weights(self.private_omega), b, self.log_detail.exp(), *super().constants()]

    def _parts(self, rows: Encoded, *constants: Tensor) -> list[Tensor]:
        roots, scale, detail, *shared = constants
        private = [rows.sources * scale.mT, rows.features * (rows.sources @ roots)]
        return [*private, detail, *super()._parts(rows, *shared)]

    def between(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        S, F = self.columns.num_sources, len(self.columns.input_of_feature)
        sizes = [S, F, 1, S, S, a.shape[-1] - 3 * S - F - 1]
        a_scale, a_private, detail, a_source, a_mixed, U = a.split(sizes, dim=-1)
        b_scale, b_private, _, b_source, _, V = b.split(sizes, dim=-1)
        broad = exponent(U, V, diag=diag)
        fine = exp_(K["lam"] * broad)
        g = exp_(broad).addcmul(fine, detail.squeeze(-1) if diag else detail)
        total = _pairs(self.offset_variance * a_source, b_source, diag).addcmul(_pairs(a_mixed, b_source, diag), g)
        return total.addcmul(_pairs(a_scale, b_scale, diag), gaussian(a_private, b_private, diag=diag))
