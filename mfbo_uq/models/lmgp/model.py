"""The latent-map Gaussian process."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import torch
from botorch import settings
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.utils.types import DEFAULT
from gpytorch.distributions import MultivariateNormal
from gpytorch.means import Mean, ZeroMean
from gpytorch.models import ExactGP
from gpytorch.priors import NormalPrior
from linear_operator import to_linear_operator
from torch import Tensor

from mfbo_uq.errors import InputError
from mfbo_uq.kernels.hyper import add_parameter
from mfbo_uq.kernels.latent_map import LatentMapKernel
from mfbo_uq.kernels.robust import RobustKernel
from mfbo_uq.models.adapter import DefaultType, RawInputGP
from mfbo_uq.models.checks import check_further_results, check_query, check_results, read_columns
from mfbo_uq.models.conditional import Conditional
from mfbo_uq.models.lmgp import paths
from mfbo_uq.models.lmgp.frozen import FrozenPrior
from mfbo_uq.models.lmgp.guesses import set_guesses
from mfbo_uq.models.lmgp.likelihood import LogHalfHorseshoePrior, SourceLikelihood
from mfbo_uq.models.transforms import KeepCodes, SourceStandardize
from mfbo_uq.threads import threads_for

_KERNELS = {"robust": RobustKernel, "paper": LatentMapKernel}


class LMGP(RawInputGP):
    """A GP over designs and unranked sources, with BoTorch's model interface.

    It predicts and fantasizes through `Conditional`: GPyTorch's fantasy strategy detaches
    gradients, loses per-row noise and mis-shapes nested batches.

    Args:
        train_X: `batch x n x (d + 1)` inputs; one column holds the source, 0 to S - 1.
        train_Y: `batch x n x 1` outcomes.
        source_feature: The source's column.
        train_Yvar: Known noise variances, shaped like `train_Y`. NaN leaves a row's to be learned.
        categorical_features: Columns that hold unordered levels, coded from 0.
        target_source: The source whose optimum is sought.
        num_sources: S, if some source has no rows yet.
        input_transform: By default the kernel scales numeric columns by `bounds`. A transform
            replaces that, and cannot change the source or a category. None does neither.
        outcome_transform: By default `robust` standardises each source by itself, and `paper`
            all of them together.
        preset: `"robust"` or `"paper"`.
        shared_noise: Learn one noise variance for all sources.
        bounds: `2 x (d + 1)`: the design space, which also declares levels that have no rows
            yet. The default is the range of `train_X`.
        log_features: Positive numeric columns to model by their logarithm.
    """

    likelihood: SourceLikelihood
    train_inputs: tuple[Tensor]
    _first: Conditional | None = None  # given the rows there were before any conditioning
    _all: Conditional | None = None

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        source_feature: int = -1,
        train_Yvar: Tensor | None = None,
        categorical_features: Sequence[int] | None = None,
        target_source: int = 0,
        num_sources: int | None = None,
        input_transform: InputTransform | DefaultType | None = DEFAULT,
        outcome_transform: OutcomeTransform | DefaultType | None = DEFAULT,
        *,
        preset: str = "robust",
        shared_noise: bool = False,
        bounds: Tensor | None = None,
        log_features: Sequence[int] = (),
    ) -> None:
        if preset not in _KERNELS:
            raise InputError(f"Unknown preset {preset!r}. Choose 'robust' or 'paper'.")
        check_results(train_X, train_Y, train_Yvar)
        width, batch = train_X.shape[-1], train_X.shape[:-2]
        source, num_sources, levels = read_columns(
            train_X, source_feature, num_sources, target_source, categorical_features, bounds,
            log_features, transformed=input_transform is not DEFAULT,
        )  # fmt: skip

        if outcome_transform is DEFAULT:
            outcome_transform = SourceStandardize(
                train_X,
                train_Y,
                source,
                num_sources,
                target_source=target_source,
                pooled=preset == "paper",
            )
        if isinstance(outcome_transform, OutcomeTransform):
            train_Y, train_Yvar = outcome_transform.train()(train_Y, train_Yvar, X=train_X)
            outcome_transform.eval()
        if isinstance(outcome_transform, SourceStandardize):
            # A fit magnifies round-off; dropping it here makes the fit the same in any units.
            train_Y = (train_Y * 2**36).round() / 2**36
        likelihood = SourceLikelihood(
            num_sources,
            source_feature=source,
            shared=shared_noise,
            noise_prior=_noise_prior(1 if shared_noise else num_sources, target_source)
            if preset == "robust"
            else None,
            batch_shape=batch,
        )
        if preset == "robust":
            likelihood.margin = torch.ones_like(likelihood.log_noise)
        ExactGP.__init__(self, train_X, train_Y.squeeze(-1), likelihood)
        self.preset, self.target_source = preset, target_source
        self.categorical_features, self.log_features = list(levels), list(log_features)
        if bounds is None:
            bounds = torch.stack(tuple(train_X.detach().aminmax(dim=-2)), dim=-2)
        self.covar_module = _KERNELS[preset](
            width,
            num_sources,
            source_feature=source,
            categorical_levels=levels,
            bounds=bounds if input_transform is DEFAULT else None,
            log_features=log_features,
            batch_shape=batch,
        )
        self.mean_module: Mean = ZeroMean() if preset == "robust" else EstimatedMean(batch)
        if preset == "paper":
            self.register_prior(
                "nugget_prior", LogHalfHorseshoePrior(), _log_nugget, _set_log_nugget
            )
        if isinstance(outcome_transform, OutcomeTransform):
            self.outcome_transform = outcome_transform
        if isinstance(input_transform, InputTransform):
            self.input_transform = KeepCodes(input_transform, [source, *levels])
        self.to(train_X)
        self.bind_rows(train_Yvar)
        # Fresh starts scatter about these, however far a fit has moved the parameters since.
        self.initial_values = {name: p.tolist() for name, p in self.named_parameters()}
        with torch.no_grad(), threads_for(0):  # The guesses look at few rows.
            rows = self.covar_module.encode(self.transform_inputs(train_X))
            if preset == "robust":
                set_guesses(self.covar_module, rows, self.train_targets, target_source)

    @property
    def source_feature(self) -> int:
        return self.likelihood.source_feature

    @property
    def num_sources(self) -> int:
        return self.likelihood.num_sources

    @property
    def latent_positions(self) -> Tensor:
        """`batch x S x 2`: the map of sources, with the target at the origin."""
        z: Tensor = self.covar_module.source_map.detach()
        return z - z[..., self.target_source, None, :]

    def category_positions(self, X: Tensor) -> Tensor:
        """`batch x n x 2`: where the rows' combinations of levels lie on the categorical map."""
        z: Tensor = self.covar_module.columns.indicators(X) @ self.covar_module.category_map
        return z.detach()

    @property
    def noise_std(self) -> Tensor:
        """`batch x S`: each source's noise sd in its outcome's units, without any margin."""
        sd = self.likelihood.by_source(margin=False).detach().sqrt().unsqueeze(-1)
        X = self.train_inputs[0][..., :1, :].repeat_interleave(self.num_sources, dim=-2)
        X[..., self.source_feature] = torch.arange(self.num_sources, device=X.device)
        return (self.to_outcome_units(sd / 2, X) - self.to_outcome_units(-sd / 2, X)).squeeze(-1)

    def to_outcome_units(self, Y: Tensor, X: Tensor) -> Tensor:
        """`batch x n x 1` values of the modelled process at rows `X`, in the outcome's units."""
        if hasattr(self, "outcome_transform"):
            Y, _ = self.outcome_transform.untransform(Y, X=X)
        return Y

    def forward(self, X: Tensor) -> MultivariateNormal:
        X = self.transform_inputs(X)
        return MultivariateNormal(self.mean_module(X), self.covar_module(X))

    def conditional(self, *, margin: bool = True) -> Conditional:
        """The posterior process, on transformed inputs and in transformed outcomes.

        Without the `margin` that a fit added, it is factorised afresh: keep the result.
        """
        if self.training:
            self.eval()
        if not margin and self.preset == "robust":
            with torch.no_grad():
                return self._given_the_rest(None, margin=False)
        X = self.train_inputs[0]
        live = torch.is_grad_enabled() and (
            X.requires_grad or (settings.propagate_grads.on() and self.train_targets.requires_grad)
        )
        if self._all is not None and not live:
            return self._all
        with torch.set_grad_enabled(live):
            process = self._given_the_rest(self._first, margin=True)
        if not live:
            self._first, self._all = self._first or process, process
        return process

    def _given_the_rest(self, process: Conditional | None, *, margin: bool) -> Conditional:
        if process is None:
            process = Conditional(FrozenPrior(self.mean_module, self.covar_module, margin=margin))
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
            if observation_noise is True:
                noise = self.likelihood.noise_at(X)
            else:
                noise = torch.as_tensor(observation_noise, device=X.device)[..., 0]
            covariance = covariance + torch.diag_embed(noise.expand(*noise.shape[:-1], X.shape[-2]))
        batch = torch.broadcast_shapes(points.mean.shape[:-1], covariance.shape[:-2])
        lazy = to_linear_operator(covariance.expand(*batch, -1, -1))
        posterior = GPyTorchPosterior(MultivariateNormal(points.mean.expand(*batch, -1), lazy))
        if hasattr(self, "outcome_transform"):
            posterior = self.outcome_transform.untransform_posterior(posterior, X=X)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def check_inputs(self, X: Tensor) -> None:
        sources = self.source_feature, self.num_sources
        check_query(X, self.train_inputs[0], *sources, log=self.log_features)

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
        twin._first = self._first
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


paths.register(LMGP)


class EstimatedMean(Mean):
    """The paper's constant mean β, with its prior."""

    def __init__(self, batch_shape: torch.Size) -> None:
        super().__init__()
        prior = NormalPrior(*torch.tensor([0.0, 1.0]).double())
        add_parameter(self, "constant", torch.zeros(*batch_shape, 1), prior)

    def forward(self, X: Tensor) -> Tensor:
        constant: Tensor = self.constant
        return constant.expand(torch.broadcast_shapes(constant.shape, X.shape[:-1]))


def _noise_prior(count: int, target: int) -> NormalPrior:
    """On the log variance. The target's is narrower, or its few rows could pass for pure noise."""
    values = [(-5.5, 2.0) if source == target else (-6.0, 2.5) for source in range(count)]
    return NormalPrior(*torch.tensor(values, dtype=torch.float64).split(1, dim=1))


# The paper's noise variance is σ² δ, and its prior is on δ.
def _log_nugget(model: LMGP) -> Tensor:
    nugget: Tensor = model.likelihood.log_noise - _log_variance(model)
    return nugget


def _set_log_nugget(model: LMGP, value: Tensor) -> None:
    model.likelihood.log_noise.data.copy_(value + _log_variance(model))


def _log_variance(model: LMGP) -> Tensor | float:
    return 2 * getattr(model.covar_module, "log_scale", 0.0)


def _compact(tensor: Tensor) -> Tensor:
    """Undo `expand` on the batch dimensions, so fantasies at one X share one factorisation."""
    for dim in range(tensor.ndim - 2):
        if tensor.stride(dim) == 0:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor


def _append(old: Tensor, new: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(old.shape[:-2], new.shape[:-2])
    return torch.cat([part.expand(*batch, -1, -1) for part in (old, new)], dim=-2)
