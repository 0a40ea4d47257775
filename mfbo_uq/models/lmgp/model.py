"""The latent-map Gaussian process."""

from collections.abc import Sequence

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from gpytorch.means import Mean, ZeroMean
from gpytorch.models import ExactGP
from gpytorch.priors import NormalPrior
from torch import Tensor

from mfbo_uq.errors import InputError
from mfbo_uq.kernels.hyper import add_parameter
from mfbo_uq.models.adapter import DefaultType
from mfbo_uq.models.checks import check_results, read_columns
from mfbo_uq.models.lmgp import paths
from mfbo_uq.models.lmgp.guesses import set_guesses
from mfbo_uq.models.lmgp.kernels import LatentMapKernel
from mfbo_uq.models.lmgp.likelihood import SourceLikelihood
from mfbo_uq.models.lmgp.priors import LogHalfHorseshoePrior
from mfbo_uq.models.lmgp.robust import RobustKernel
from mfbo_uq.models.lmgp.source_gp import SourceGP
from mfbo_uq.models.transforms import KeepCodes, SourceStandardize
from mfbo_uq.threads import threads_for

_KERNELS = {"robust": RobustKernel, "paper": LatentMapKernel}


class LMGP(SourceGP):
    """A GP over designs and unranked sources, with BoTorch's model interface.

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


paths.register()


class EstimatedMean(Mean):
    """The paper's constant mean β, with its prior."""

    def __init__(self, batch_shape: torch.Size) -> None:
        super().__init__()
        add_parameter(
            self,
            "constant",
            torch.zeros(*batch_shape, 1),
            NormalPrior(*torch.tensor([0.0, 1.0]).double()),
        )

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
