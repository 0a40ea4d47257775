"""Transforms that know about the source column."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from mfbo_uq.errors import InputError
from mfbo_uq.kernels.columns import one_hot_source
from mfbo_uq.models.adapter import DeclaredTransform, is_linear

if TYPE_CHECKING:
    from mfbo_uq.models.lmgp.model import LMGP


def _moments(Y: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
    """Each group's mean and sd, `batch x S x 1`; NaN where the rows do not define them."""
    count = groups.sum(dim=-2, keepdim=True)
    mean = (Y * groups).sum(dim=-2, keepdim=True) / count
    deviation = (Y - mean).where(groups > 0, 0.0)
    sd = (deviation.square().sum(dim=-2, keepdim=True) / (count - 1)).sqrt()
    round_off = 16 * torch.finfo(Y.dtype).eps * (Y * groups).abs().amax(dim=-2, keepdim=True)
    return mean.mT, sd.where(sd > round_off, torch.nan).mT


class SourceStandardize(DeclaredTransform):
    """Standardises each source by itself or, if `pooled`, all together, at any magnitude.

    A source with too few rows to say borrows from the target, or else from the other sources.
    """

    means: Tensor
    stdvs: Tensor
    train_sources: Tensor

    def __init__(
        self, train_X: Tensor, train_Y: Tensor, source_feature: int, num_sources: int,
        *, target_source: int, pooled: bool,
    ) -> None:  # fmt: skip
        super().__init__()
        self.source_feature, self.num_sources = source_feature, num_sources
        sources = one_hot_source(train_X, source_feature, num_sources)
        mean, sd = _moments(train_Y, torch.ones_like(sources) if pooled else sources)
        size = train_Y.abs().amax(dim=-2, keepdim=True)
        for name, value in (("means", mean), ("stdvs", sd)):
            target = value[..., target_source, None, :]
            for fallback in (
                target,
                value.nanmean(dim=-2, keepdim=True),
                size.where(size > 0, 1.0),
            ):
                value = value.where(~value.isnan(), fallback)
            self.register_buffer(name, value)
        self.register_buffer("train_sources", sources, persistent=False)

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        mean, sd = self._by_row(X)
        rows = mean.shape[:-1]
        if Y.shape[-len(rows) :] == rows and Y.shape[-mean.ndim :] != mean.shape:
            mean, sd = mean.squeeze(-1), sd.squeeze(-1)  # ModelListGP drops the output dimension.
        return (Y - mean) / sd, None if Yvar is None else Yvar / sd.square()

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        mean, sd = self._by_row(X)
        return mean + sd * Y, None if Yvar is None else Yvar * sd.square()

    def untransform_posterior(
        self, posterior: GPyTorchPosterior, X: Tensor | None = None
    ) -> GPyTorchPosterior:
        mean, sd = self._by_row(X)
        inner = posterior.distribution
        covariance = to_linear_operator(inner.covariance_matrix * (sd * sd.mT))
        return GPyTorchPosterior(
            MultivariateNormal((mean + sd * posterior.mean)[..., 0], covariance)
        )

    def _by_row(self, X: Tensor | None) -> tuple[Tensor, Tensor]:
        if X is None:  # Only loo_cv passes no inputs; its folds are the training rows.
            sources = self.train_sources
            return (sources @ self.means).unsqueeze(-1), (sources @ self.stdvs).unsqueeze(-1)
        sources = one_hot_source(X, self.source_feature, self.num_sources)
        return sources @ self.means, sources @ self.stdvs


class Mirrored(DeclaredTransform):
    """For outcomes -y, what `inner` is for y: it only ever sees y, so it may be a logarithm."""

    def __init__(self, inner: OutcomeTransform) -> None:
        super().__init__()
        self.inner, self.linear = inner, is_linear(inner)

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        Y, Yvar = self.inner(-Y, Yvar, X=X)
        return -Y, Yvar

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        Y, Yvar = self.inner.untransform(-Y, Yvar, X=X)
        return -Y, Yvar

    def untransform_posterior(self, posterior: Posterior, X: Tensor | None = None) -> Posterior:
        return _negated(self.inner.untransform_posterior(_negated(posterior), X=X))


def _negated(posterior: Posterior) -> Posterior:
    if isinstance(posterior, GPyTorchPosterior):
        normal = posterior.distribution
        return GPyTorchPosterior(MultivariateNormal(-normal.mean, normal.lazy_covariance_matrix))
    return TransformedPosterior(posterior, torch.neg, lambda mean, _: -mean, lambda _, var: var)


def mirror(model: "LMGP") -> "LMGP":
    """Turn an unfitted model of y into the model of -y, in place, whatever its transform."""
    transform = getattr(model, "outcome_transform", None)
    if type(transform) is SourceStandardize:
        transform.means = -transform.means
    elif transform is not None:
        model.outcome_transform = Mirrored(transform).eval()
    model.train_targets = -model.train_targets
    model.forget()
    return model


class KeepCodes(InputTransform):
    """Applies a transform but restores the columns that hold codes: the source and categories."""

    def __init__(self, inner: InputTransform, columns: Sequence[int]) -> None:
        super().__init__()
        self.inner, self.columns = inner, list(columns)
        self.transform_on_train = self.transform_on_eval = self.transform_on_fantasize = True
        self.is_one_to_many = inner.is_one_to_many

    def transform(self, X: Tensor) -> Tensor:
        return self._restore(self.inner(X), X)

    def preprocess_transform(self, X: Tensor) -> Tensor:
        return self._restore(self.inner.preprocess_transform(X), X)

    def untransform(self, X: Tensor) -> Tensor:
        return self._restore(self.inner.untransform(X), X)

    def _restore(self, new: Tensor, old: Tensor) -> Tensor:
        if new.shape[-1] != old.shape[-1]:
            raise InputError("LMGP's input_transform must keep the number of columns.")
        copies = new.shape[-2] // max(old.shape[-2], 1)
        new = new.clone()
        new[..., self.columns] = old[..., self.columns].repeat_interleave(copies, dim=-2)
        return new
