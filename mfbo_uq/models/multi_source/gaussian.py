"""An ensemble as one Gaussian process, for the parts of BoTorch that need one."""

import copy
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.errors import InputError
from mfbo_uq.models.adapter import RawInputEnsemble
from mfbo_uq.models.checks import check_further_results
from mfbo_uq.models.conditional import Conditional, Points
from mfbo_uq.models.multi_source.ensemble import Ensemble
from mfbo_uq.models.multi_source.posterior import outcome_moments
from mfbo_uq.models.predictive import MIN_VARIANCE, Marginals

if TYPE_CHECKING:
    from mfbo_uq.models.multi_source.model import MultiSourceGP


class _Linearised(NamedTuple):
    """Rows at which each member's warp is replaced by a line with the same mean and variance."""

    points: Points
    slope: Tensor  # batch x members x q
    deviation: Tensor  # Of each member's mean from the mixture's.

    def take(self, index: slice | Tensor) -> "_Linearised":
        return _Linearised(self.points.rows(index), *(part[..., index] for part in self[1:]))


class _Mixture(NamedTuple):
    """The ensemble's mean and covariance in the outcome's units, as a `Prior`."""

    ensemble: Ensemble

    def embed(self, X: Tensor) -> tuple[_Linearised, Tensor]:
        points = self.ensemble.at(X)
        own = self.ensemble.paired(points, points).clamp_min(MIN_VARIANCE)
        means, variances = outcome_moments(Marginals(points.mean, own, self.ensemble.warp_at(X)))
        slope, mean = (variances / own).clamp_min(1e-300).sqrt(), means.mean(dim=-2)
        return _Linearised(points, slope, means - mean.unsqueeze(-2)), mean

    def between(self, a: _Linearised, b: _Linearised, diag: bool) -> Tensor:
        if diag:
            within = a.slope * self.ensemble.paired(a.points, b.points) * b.slope
            return (within + a.deviation * b.deviation).mean(dim=-2)
        within = self.ensemble.covariance(a.points, b.points) * b.slope.unsqueeze(-2)
        among = a.deviation.mT @ b.deviation / self.ensemble.members
        return (a.slope.unsqueeze(-1) * within).mean(dim=-3) + among


class GaussianView(Model, FantasizeMixin):
    """A `MultiSourceGP`, as it is now, with Gaussian `batch x q x 1` posteriors.

    Means and variances are the mixture's, and covariances too unless a member is warped. Noise is
    in the outcome's units. Conditioning treats the whole as Gaussian, so a fantasy also shifts the
    belief in which sources are right.
    """

    likelihood = None  # `fantasize` asks.

    def __init__(self, model: "MultiSourceGP", ensemble: Ensemble) -> None:
        super().__init__()
        self.model, self._ensemble = model, ensemble
        self._process = Conditional(_Mixture(ensemble))
        self._batch_shape, self.train_inputs = model.batch_shape[:-1], model.train_inputs

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return self._batch_shape

    def _at(self, X: Tensor, noise: bool | Tensor) -> tuple[Points, Tensor]:
        """The rows, and the variance to add to each: a little at least, as rows may repeat."""
        self.model.check_inputs(X)
        points = self._process.at(X.double())
        rows = points.embedded
        added = constants.NOISE_FLOOR * self._process.prior.between(rows, rows, True)
        added = added + MIN_VARIANCE * rows.slope.square().mean(dim=-2)
        if noise is False:
            return points, added
        usual = (self._ensemble.noise_at(X.double()) * rows.slope.square()).mean(dim=-2)
        if isinstance(noise, Tensor):
            usual = noise[..., 0].to(usual).where(~noise[..., 0].isnan(), usual)
        return points, added + usual

    def forward(self, X: Tensor, noise: bool | Tensor = False) -> MultivariateNormal:
        points, added = self._at(X, noise)
        covariance = self._process.covariance(points, points) + torch.diag_embed(added)
        batch = torch.broadcast_shapes(points.mean.shape[:-1], covariance.shape[:-2])
        lazy = to_linear_operator(covariance.to(X.dtype).expand(*batch, -1, -1))
        return MultivariateNormal(points.mean.to(X.dtype).expand(*batch, -1), lazy)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The arguments are those of `MultiSourceGP.posterior`."""
        if output_indices is not None and list(output_indices) != [0]:
            raise InputError(f"This model has one output, so {output_indices=} cannot be served.")
        posterior = GPyTorchPosterior(self(X, observation_noise))
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> Self:
        """A copy that also knows `batch x q x 1` outcomes."""
        check_further_results(X, Y, noise)
        points, added = self._at(X, True if noise is None else noise)
        twin = copy.copy(self)
        twin._process = self._process.given(points, Y[..., 0].double(), added)
        twin._batch_shape = torch.broadcast_shapes(self.batch_shape, X.shape[:-2], Y.shape[:-2])
        return twin


@DrawMatheronPaths.register(GaussianView)
@DrawMatheronPaths.register(RawInputEnsemble)
def _no_paths(model: Model, **_: Any) -> NoReturn:
    raise InputError(
        "A MultiSourceGP has no sample paths. For Thompson sampling, use "
        "MaxPosteriorSampling(model.gaussian()) on a set of candidates, or an LMGP."
    )
