"""Gaussian noise whose variance depends on the source, and the paper's prior on it."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import constraints

from mfbo_uq.errors import InputError
from mfbo_uq.kernels.columns import one_hot_source
from mfbo_uq.kernels.hyper import Scatter, add_parameter
from mfbo_uq.models.adapter import PlainPrior, RowNoise


def noise_floor(dtype: torch.dtype) -> float:
    """The least variance of a standardised outcome; it keeps repeated designs factorisable."""
    return 1e-6 if dtype == torch.float64 else 1e-4


class SourceLikelihood(RowNoise):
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
    margin: Tensor | None  # Factors on the learned variances in eval mode, if `LMGP` has any.

    def __init__(
        self,
        num_sources: int,
        *,
        source_feature: int = -1,
        shared: bool = False,
        noise_prior: Prior | None = None,
        batch_shape: Sequence[int] = (),
    ) -> None:
        super().__init__()
        self.num_sources, self.source_feature = num_sources, source_feature
        shape = (*batch_shape, 1 if shared else num_sources, 1)
        start, scatter = torch.full(shape, -5.0).double(), Scatter(1.5, "sources")
        add_parameter(self, "log_noise", start, noise_prior, scatter=scatter)
        self.register_buffer("margin", None)
        for name in ("train_sources", "known"):
            self.register_buffer(name, None, persistent=False)

    def set_rows(self, train_X: Tensor, train_Yvar: Tensor | None = None) -> None:
        """Name the training rows, and their `batch x n x 1` known variances (NaN: learn it)."""
        self.train_sources = self.sources(train_X)
        self.known = None if train_Yvar is None else train_Yvar.detach()

    @property
    def noise(self) -> Tensor:
        """`batch x S`: the variance of a new run of each source."""
        return self.by_source()

    def by_source(self, *, margin: bool = True) -> Tensor:
        return self._or_learned(self.known_by_source(), None, margin).squeeze(-1)

    def known_by_source(self) -> Tensor | None:
        """`batch x S x 1` means of the known variances; NaN where a source's is learned."""
        if self.known is None or self.train_sources is None:
            return None
        mine = self.train_sources > 0
        return (self.known.where(mine, 0.0).sum(dim=-2) / mine.sum(dim=-2)).unsqueeze(-1)

    def noise_at(self, X: Tensor, *, margin: bool = True) -> Tensor:
        """`batch x n`: the variance of a new run at each row."""
        return (self.sources(X) @ self.by_source(margin=margin).unsqueeze(-1)).squeeze(-1)

    def train_noise(self, *, margin: bool = True) -> Tensor:
        """`batch x n`: the variance of each training row."""
        if self.train_sources is None:
            raise InputError("SourceLikelihood needs the inputs: call likelihood(output, X).")
        return self._or_learned(self.known, self.train_sources, margin).squeeze(-1)

    def sources(self, X: Tensor) -> Tensor:
        return one_hot_source(X, self.source_feature, self.num_sources)

    def _or_learned(self, known: Tensor | None, sources: Tensor | None, margin: bool) -> Tensor:
        floor = noise_floor(self.log_noise.dtype)
        learned: Tensor = self.log_noise.exp()
        if margin and self.margin is not None and not self.training:
            learned = learned * self.margin
        learned = (learned + floor).expand(*learned.shape[:-2], self.num_sources, 1)
        if sources is not None:
            learned = sources @ learned
        return learned if known is None else learned.where(known.isnan(), known.clamp_min(floor))

    def variances(self, rows: int, X: Tensor | None, *, training: bool) -> Tensor:
        has_rows = self.known is not None and self.known.shape[-2] == rows
        return self.train_noise() if X is None or (training and has_rows) else self.noise_at(X)


class LogHalfHorseshoePrior(PlainPrior):
    """The paper's prior on the logarithm u of a nugget δ.

    The horseshoe has no closed form. This is the usual approximation, log(1 + 3 (scale / δ)²),
    unnormalised and times the Jacobian δ.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real
    scale: Tensor

    def __init__(self, scale: float = 0.01) -> None:
        super().__init__()
        self.register_buffer("scale", torch.tensor(scale, dtype=torch.float64))

    def log_prob(self, u: Tensor) -> Tensor:
        log_ratio = math.log(3) + 2 * (self.scale.log() - u)
        return torch.logaddexp(log_ratio, torch.zeros_like(u)).log() + u

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        draw = self.scale.new_empty(sample_shape)
        return (self.scale * draw.clone().cauchy_() * draw.normal_()).abs().log()
