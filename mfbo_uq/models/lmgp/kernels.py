"""The paper's kernel, on which `RobustKernel` builds. The formulas are in `mfbo_uq.kernels`."""

import copy
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any, ClassVar

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo_uq.kernels.base import Encoded, Named, Sum, Term
from mfbo_uq.kernels.columns import Columns
from mfbo_uq.kernels.hyper import Hyper, add_parameter
from mfbo_uq.kernels.latent_map import LatentMap, MappedTerm


class LatentMapKernel(Kernel):
    """The paper's kernel and priors.

    Between rows with numeric inputs x, categorical inputs t and a source s, it is
    σ² exp(-Σ 10^ω_i (x_i - x'_i)²) exp(-|z(t) - z(t')|²) exp(-|z(s) - z(s')|²).

    Args:
        width: The number of columns of X, the source's included.
        num_sources: S; the source column holds 0 to S - 1.
        source_feature: The source's column.
        categorical_levels: The number of levels of each categorical column, coded from 0.
        bounds: `batch x 2 x width`. Numeric columns are scaled by it, inside the kernel.
        log_features: Numeric columns whose logarithm is used; these need `bounds`.
    """

    terms: ClassVar[tuple[type[Term], ...]] = (LatentMap,)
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
        for name, hyper in self.declared().items():
            value = hyper.start.double().expand(*batch_shape, *hyper.start.shape)
            prior = hyper.prior() if value.numel() else None
            add_parameter(self, name, value, prior, scatter=hyper.scatter, prior_on_exp=hyper.log)
            getattr(self, name).requires_grad_(value.numel() > 0)

    def declared(self) -> dict[str, Hyper]:
        return {name: h for term in self.terms for name, h in term.declare(self.columns).items()}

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

    def values(self, *, margin: bool = True) -> Named:
        """The parameters and buffers by name, as the terms take them."""
        return dict(chain(self.named_parameters(recurse=False), self.named_buffers(recurse=False)))

    def evaluated(self, p: Named | None = None) -> Sum:
        """The kernel at its present values, or at `p`: what a search computes only once."""
        p = self.values() if p is None else p
        return Sum([term(p, self.columns) for term in self.terms])

    def source_covariance(self) -> Tensor:
        """`batch x S x S`: the covariance of the sources' latent-map processes at one design."""
        return next(term.B for term in self.evaluated().terms if isinstance(term, MappedTerm))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        total = self.evaluated()
        first = total.embed(self.encode(x1))
        return total.between(first, first if x2 is x1 else total.embed(self.encode(x2)), diag)

    # The rest is for programs that call the stages of `forward`; the package uses `evaluated`.
    def constants(self) -> Sum:
        """What depends on the hyperparameters alone."""
        return self.evaluated()

    def embed(self, X: Tensor, constants: Sum) -> Tensor:
        """Each row as `between` takes it."""
        return constants.embed(self.encode(X))

    def between(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        """The covariance of two results of `embed`."""
        total = self.evaluated()
        self.embed(a.new_ones(1, self.columns.width), total)  # It learns the parts' widths.
        return total.between(a, b, diag)

    def root_weights(self, omega: Tensor) -> Tensor:
        """√w for each feature, from ω for each input."""
        return 10 ** (omega / 2)


def is_sum_of_terms(kernel: Kernel) -> bool:
    """Whether the kernel's terms say all there is to say, so that it need not be called."""
    return type(kernel).forward is LatentMapKernel.forward and kernel.active_dims is None


class ModulePrior:
    """A GPyTorch mean and kernel, as `Conditional` takes them."""

    def __init__(
        self, mean: Callable[[Tensor], Tensor], kernel: Kernel, *, margin: bool = True
    ) -> None:
        self._mean, self._kernel, self._sum = mean, kernel, None
        if is_sum_of_terms(kernel):
            with torch.no_grad():
                self._sum = kernel.evaluated(kernel.values(margin=margin))

    def embed(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return X if self._sum is None else self._sum.embed(self._kernel.encode(X)), self._mean(X)

    def between(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        if self._sum is not None:
            prior: Tensor = self._sum.between(a, b, diag)
            return prior
        with settings.lazily_evaluate_kernels(False):
            prior = self._kernel(a, b, diag=diag).to_dense()
        return prior

    def of(self, mean: Callable[[Tensor], Tensor], kernel: Kernel) -> "ModulePrior":
        """The same prior on equal copies of the modules, for a copy of the model."""
        twin = copy.copy(self)
        twin._mean, twin._kernel = mean, kernel
        return twin
