"""Every use of a private name of BoTorch or GPyTorch. Check this file when either is upgraded."""

import copy
import sys
from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.acquisition import knowledge_gradient, max_value_entropy_search
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import _DefaultType
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP, ExactGP
from gpytorch.priors import Prior
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from mfbo_uq.errors import InputError
from mfbo_uq.models.ax import AxModel

DefaultType = _DefaultType
_NEED_GAUSSIAN = knowledge_gradient.__name__, max_value_entropy_search.__name__


class LogValued:
    """Tells BoTorch that an acquisition function returns logarithms."""

    _log = True


class PlainPrior(Prior):
    """A prior on a value as it stands, with no transform."""

    def __init__(self) -> None:
        torch.nn.Module.__init__(self)
        torch.distributions.Distribution.__init__(self, validate_args=False)
        self._transform = None


class DeclaredTransform(OutcomeTransform):
    """An outcome transform that says in `linear` whether it keeps a posterior Gaussian."""

    linear = True

    @property
    def _is_linear(self) -> bool:
        return self.linear


def is_linear(transform: OutcomeTransform) -> bool:
    return bool(transform._is_linear)


class RowNoise(_GaussianLikelihoodBase):
    """A Gaussian likelihood whose variances come from `variances`."""

    def __init__(self) -> None:
        super().__init__(noise_covar=None)

    def variances(self, rows: int, X: Tensor | None, *, training: bool) -> Tensor:
        """`batch x rows`. `training` says that `X` may be the training rows."""
        raise NotImplementedError

    def _shaped_noise_covar(
        self, base_shape: torch.Size, *params: Any, noise: Tensor | None = None, **_: Any
    ) -> DiagLinearOperator:
        # GPyTorch passes training inputs as a list or, in training mode, as a tensor;
        # BoTorch's loo_cv passes none. A tensor in eval mode is a query.
        listed = bool(params) and isinstance(params[0], list | tuple)
        X = params[0][0] if listed else next(iter(params), None)
        if noise is None:
            noise = self.variances(base_shape[-1], X, training=listed or self.training)
        return DiagLinearOperator(noise.expand(torch.broadcast_shapes(noise.shape, base_shape)))


class RawInputModel(AxModel):
    """A single-output model that keeps its `train_inputs` raw, and caches of its own."""

    def forget(self) -> None:
        """Drop whatever was computed from the rows or the hyperparameters."""

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy of the model, whose only output is number 0."""
        if list(idcs) not in ([0], [-1]):
            raise InputError(f"This model has one output, so it has no outputs {list(idcs)}.")
        return copy.deepcopy(self)

    # `to` would leave the caches on the old device, in the old precision.
    def _apply(self, fn: Callable[[Tensor], Tensor], *_: Any) -> Any:
        self.forget()
        return super()._apply(fn)

    # BoTorch swaps transformed inputs into `train_inputs` in eval mode, and ModelListGP and
    # MaxValueBase then mix them with raw ones. Here the model transforms in both modes.
    def _set_transformed_inputs(self) -> None:
        pass

    def _revert_to_original_inputs(self) -> None:
        pass


class _MembersNoise(RowNoise):
    def variances(self, rows: int, X: Tensor | None, *, training: bool) -> Tensor:
        raise InputError(
            "Each member of this model has its own noise. Read noise_std, or call posterior with "
            "observation_noise=True."
        )


def _check_caller() -> None:
    """Refuse the acquisitions that would mishandle an ensemble, and never ask if it is one.

    The knowledge gradient averages over the members twice, and entropy search takes them for
    fantasies. They ask nothing that other acquisitions do not, so they are known by their module.
    """
    if sys._getframe(2).f_globals.get("__name__") in _NEED_GAUSSIAN:
        raise InputError(
            "The knowledge gradient and entropy search need one Gaussian process, and a "
            "MultiSourceGP is an ensemble. Give them model.gaussian() as the model."
        )


class RawInputEnsemble(RawInputModel, GP, FantasizeMixin):
    """One whose posteriors have a dimension of members, and that has a `fit` of its own."""

    _is_ensemble = True
    _supports_cache_root = False  # That shortcut of noisy EI takes the posterior for a Gaussian.

    @property
    def num_outputs(self) -> int:
        _check_caller()
        return 1

    def fantasize(self, *arguments: Any, **options: Any) -> Self:
        """A copy whose members are conditioned on draws of their own."""
        _check_caller()
        twin: Self = super().fantasize(*arguments, **options)
        return twin

    @property
    def likelihood(self) -> RowNoise:
        """It has none apart from its members, but a marginal likelihood must be given one."""
        return _MembersNoise()

    def custom_fit(self, mll: MarginalLogLikelihood, **_: Any) -> MarginalLogLikelihood:
        """What `fit_gpytorch_mll` calls."""
        self.fit()
        return mll.eval()


class RawInputGP(RawInputModel, GPyTorchModel, ExactGP, FantasizeMixin):
    """One that is an exact GP."""

    _num_outputs = 1

    def forget(self) -> None:
        super()._clear_cache()

    def bind_rows(self, known: Tensor | None) -> None:
        """Take note of new training rows, and of their known noise variances."""
        raise NotImplementedError

    def _clear_cache(self) -> None:
        self.forget()

    # `load_state_dict` rescales known variances only for BoTorch's own likelihood.
    def _extract_targets_and_noise(self) -> tuple[Tensor, Tensor | None]:
        return self.train_targets.unsqueeze(-1), self.likelihood.known

    def _restore_targets_and_noise(self, Y: Tensor, Yvar: Tensor | None, strict: bool) -> None:
        self.train_targets = Y.squeeze(-1)
        self.bind_rows(Yvar)
