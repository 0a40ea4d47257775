"""Gaussian noise whose variance depends on the source."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.priors import Prior
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from mfbo_uq.errors import InputError
from mfbo_uq.models.columns import one_hot_source
from mfbo_uq.models.priors import add_parameter


def noise_floor(dtype: torch.dtype) -> float:
    """The least variance of a standardised outcome; it keeps repeated designs factorisable."""
    return 1e-6 if dtype == torch.float64 else 1e-4


class SourceLikelihood(_GaussianLikelihoodBase):
    """One learned noise variance a source, one for all, or variances that are known.

    A learned variance is exp(`log_noise`) plus a small floor. Call the likelihood with the
    inputs, `likelihood(distribution, X)`, so that it can read each row's source.

    Args:
        num_sources: S; the source column holds 0 to S - 1.
        source_feature: The source's column.
        shared: Learn one variance for all sources.
        noise_prior: A prior on `log_noise`.
    """

    train_sources: Tensor | None
    known: Tensor | None

    def __init__(
        self,
        num_sources: int,
        *,
        source_feature: int = -1,
        shared: bool = False,
        noise_prior: Prior | None = None,
        batch_shape: Sequence[int] = (),
    ) -> None:
        super().__init__(noise_covar=None)
        self.num_sources, self.source_feature = num_sources, source_feature
        shape = (*batch_shape, 1 if shared else num_sources, 1)
        add_parameter(self, "log_noise", torch.full(shape, -5.0).double(), noise_prior)
        for name in ("train_sources", "known"):
            self.register_buffer(name, None, persistent=False)

    def set_rows(self, train_X: Tensor, train_Yvar: Tensor | None = None) -> None:
        """Name the training rows, and their `batch x n x 1` known variances (NaN: learn it)."""
        self.train_sources = self.sources(train_X)
        self.known = None if train_Yvar is None else train_Yvar.detach()

    @property
    def noise(self) -> Tensor:
        """`batch x S`: the variance of a new run of each source."""
        return self._or_learned(self.known_by_source(), None).squeeze(-1)

    def known_by_source(self) -> Tensor | None:
        """`batch x S x 1` means of the known variances; NaN where a source's is learned."""
        if self.known is None or self.train_sources is None:
            return None
        mine = self.train_sources > 0
        return (self.known.where(mine, 0.0).sum(dim=-2) / mine.sum(dim=-2)).unsqueeze(-1)

    def noise_at(self, X: Tensor) -> Tensor:
        """`batch x n`: the variance of a new run at each row."""
        return (self.sources(X) @ self.noise.unsqueeze(-1)).squeeze(-1)

    def train_noise(self) -> Tensor:
        """`batch x n`: the variance of each training row."""
        if self.train_sources is None:
            raise InputError("SourceLikelihood needs the inputs: call likelihood(output, X).")
        return self._or_learned(self.known, self.train_sources).squeeze(-1)

    def sources(self, X: Tensor) -> Tensor:
        return one_hot_source(X, self.source_feature, self.num_sources)

    def _or_learned(self, known: Tensor | None, sources: Tensor | None) -> Tensor:
        floor = noise_floor(self.log_noise.dtype)
        learned: Tensor = self.log_noise.exp() + floor
        learned = learned.expand(*learned.shape[:-2], self.num_sources, 1)
        if sources is not None:
            learned = sources @ learned
        return learned if known is None else learned.where(known.isnan(), known.clamp_min(floor))

    def _shaped_noise_covar(
        self, base_shape: torch.Size, *params: Any, noise: Tensor | None = None, **_: Any
    ) -> DiagLinearOperator:
        # GPyTorch passes training inputs as a list or, in training mode, as a tensor;
        # BoTorch's loo_cv passes none. A tensor in eval mode is a query.
        listed = bool(params) and isinstance(params[0], list | tuple)
        X = params[0][0] if listed else next(iter(params), None)
        if noise is None:
            has_rows = self.known is not None and self.known.shape[-2] == base_shape[-1]
            is_training = X is None or (has_rows and (listed or self.training))
            noise = self.train_noise() if X is None or is_training else self.noise_at(X)
        return DiagLinearOperator(noise.expand(torch.broadcast_shapes(noise.shape, base_shape)))
