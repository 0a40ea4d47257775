"""BoTorch's model interface on top of `Conditional`."""

import copy
from typing import Any, Self

import torch
from botorch import settings
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from mfbo_uq.errors import InputError
from mfbo_uq.models.adapter import RawInputGP
from mfbo_uq.models.checks import check_further_results, check_query
from mfbo_uq.models.conditional import Conditional
from mfbo_uq.models.lmgp.kernels import ModulePrior
from mfbo_uq.models.lmgp.likelihood import SourceLikelihood
from mfbo_uq.models.transforms import SourceStandardize


def _compact(tensor: Tensor) -> Tensor:
    """Undo `expand` on the batch dimensions, so fantasies at one X share one factorisation."""
    for dim in range(tensor.ndim - 2):
        if tensor.stride(dim) == 0:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor


def _append(old: Tensor, new: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(old.shape[:-2], new.shape[:-2])
    return torch.cat([part.expand(*batch, -1, -1) for part in (old, new)], dim=-2)


class SourceGP(RawInputGP):
    """An exact GP with a `SourceLikelihood`, whose `train_inputs` stay raw in both modes.

    It predicts and fantasizes through `Conditional`: GPyTorch's fantasy strategy detaches
    gradients, loses per-row noise and mis-shapes nested batches.
    """

    target_source: int
    likelihood: SourceLikelihood
    train_inputs: tuple[Tensor]
    _first: Conditional | None = None  # given the rows there were before any conditioning
    _all: Conditional | None = None

    def forward(self, X: Tensor) -> MultivariateNormal:
        X = self.transform_inputs(X)
        return MultivariateNormal(self.mean_module(X), self.covar_module(X))

    def conditional(self, *, margin: bool = True) -> Conditional:
        """The posterior process, on transformed inputs and in transformed outcomes.

        Without the `margin` that a fit added, it is factorised afresh: keep the result.
        """
        if self.training:
            self.eval()
        factor = getattr(self.covar_module, "margin", None)
        if not margin and factor is not None and (factor != 1).any():
            with torch.no_grad():
                prior = Conditional(ModulePrior(self.mean_module, self.covar_module, margin=False))
                return self._given_the_rest(prior, margin=False)
        X = self.train_inputs[0]
        live = torch.is_grad_enabled() and (
            X.requires_grad or (settings.propagate_grads.on() and self.train_targets.requires_grad)
        )
        if self._all is not None and not live:
            return self._all
        with torch.set_grad_enabled(live):
            process = self._first or Conditional(ModulePrior(self.mean_module, self.covar_module))
            process = self._given_the_rest(process, margin=True)
        if not live:
            self._first, self._all = self._first or process, process
        return process

    def _given_the_rest(self, process: Conditional, *, margin: bool) -> Conditional:
        if (done := process.size) == self.train_inputs[0].shape[-2]:
            return process
        X = _compact(self.train_inputs[0])[..., done:, :]
        if hasattr(self, "input_transform"):
            X = self.input_transform.preprocess_transform(X)
        noise = self.likelihood.train_noise(margin=margin)[..., done:]
        return process.given(X, self.train_targets[..., done:], noise)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at `batch x q x (d + 1)` rows, in the outcome's units.

        `observation_noise=True` adds each row's source's noise. A tensor replaces that noise,
        and is in the units that the outcome transform leaves.
        """
        if output_indices is not None and list(output_indices) != [0]:
            raise InputError(f"This model has one output, so {output_indices=} cannot be served.")
        self.check_inputs(X)
        process = self.conditional()
        X = self.transform_inputs(X)
        points = process.at(X)
        covariance = process.covariance(points, points)
        if observation_noise is not False:
            own = observation_noise is True
            noise = (
                self.likelihood.noise_at(X)
                if own
                else torch.as_tensor(observation_noise, device=X.device)[..., 0]
            )
            covariance = covariance + torch.diag_embed(noise.expand(*noise.shape[:-1], X.shape[-2]))
        batch = torch.broadcast_shapes(points.mean.shape[:-1], covariance.shape[:-2])
        lazy = to_linear_operator(covariance.expand(*batch, -1, -1))
        posterior = GPyTorchPosterior(MultivariateNormal(points.mean.expand(*batch, -1), lazy))
        if hasattr(self, "outcome_transform"):
            posterior = self.outcome_transform.untransform_posterior(posterior, X=X)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def check_inputs(self, X: Tensor) -> None:
        sources = self.likelihood.source_feature, self.likelihood.num_sources
        check_query(X, self.train_inputs[0], *sources, log=getattr(self, "log_features", ()))

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> Self:
        """A copy that also knows `batch x q x 1` outcomes; `noise` is in transformed units."""
        self.check_inputs(X)
        check_further_results(X, Y, noise)
        self.eval()
        if hasattr(self, "outcome_transform"):
            Y, _unused = self.outcome_transform(Y, X=X)
        return self.get_fantasy_model(X, Y[..., 0], noise=None if noise is None else noise[..., 0])

    def get_fantasy_model(
        self, inputs: Tensor | list[Tensor], targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """As above, from raw inputs and transformed `batch x q` targets, for ModelListGP."""
        X = inputs if isinstance(inputs, Tensor) else inputs[0]
        self.conditional()
        all_X = _append(_compact(self.train_inputs[0]), _compact(X))
        all_y = _append(self.train_targets.unsqueeze(-1), targets.unsqueeze(-1))[..., 0]
        batch = torch.broadcast_shapes(all_X.shape[:-2], all_y.shape[:-1])
        shared = (self.train_inputs, self.train_targets, self.prediction_strategy)
        twin = copy.deepcopy(self, {id(item): item for item in shared})
        twin.train_inputs = (all_X.expand(*batch, -1, -1),)
        twin.train_targets = all_y.expand(*batch, -1)
        twin.bind_rows(self._known_with(X, noise))
        if self._first is not None and isinstance(prior := self._first.prior, ModulePrior):
            twin._first = self._first.using(prior.of(twin.mean_module, twin.covar_module))
        return twin

    def _known_with(self, X: Tensor, noise: Tensor | None) -> Tensor | None:
        old, by_source = self.likelihood.known, self.likelihood.known_by_source()
        if noise is not None:
            new = noise.expand(*noise.shape[:-1], X.shape[-2]).unsqueeze(-1)
        elif by_source is not None:
            new = self.likelihood.noise_at(X).unsqueeze(-1)
            learned = self.likelihood.sources(X) @ by_source.isnan().to(X.dtype) > 0
            new = new.masked_fill(learned, torch.nan)
        else:
            return None
        if old is None:
            old = X.new_full((self.train_targets.shape[-1], 1), torch.nan)
        return _append(old, _compact(new))

    def bind_rows(self, known: Tensor | None) -> None:
        # loo_cv calls the likelihood and the outcome transform without the inputs.
        self.likelihood.set_rows(_compact(self.train_inputs[0]), known)
        if isinstance(transform := getattr(self, "outcome_transform", None), SourceStandardize):
            transform.train_sources = self.likelihood.sources(_compact(self.train_inputs[0]))
        self.forget()

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace the rows. With known noise, their number cannot change."""
        known = self.likelihood.known
        if inputs is not None:
            X = inputs if isinstance(inputs, Tensor) else inputs[0]
            self.check_inputs(X)
            if known is not None and known.shape[-2] != X.shape[-2]:
                raise InputError("This model has a train_Yvar for each row: build a new one.")
        super().set_train_data(inputs, targets, strict)
        self.bind_rows(known)

    def forget(self) -> None:
        super().forget()
        self._first = self._all = None

    # Copies and pickles rebuild the factorisation, which may be large.
    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_first": None, "_all": None, "prediction_strategy": None}
