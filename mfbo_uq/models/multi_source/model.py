"""`MultiSourceGP`: the default model, with BoTorch's interface."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import Posterior
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.types import DEFAULT
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.errors import InputError
from mfbo_uq.kernels.space import Space
from mfbo_uq.models import ax
from mfbo_uq.models.adapter import DefaultType, RawInputEnsemble
from mfbo_uq.models.checks import check_further_results, check_query, check_results, read_columns
from mfbo_uq.models.multi_source.data import Results
from mfbo_uq.models.multi_source.posterior import WarpedPosterior
from mfbo_uq.models.multi_source.source import FittedSource, State
from mfbo_uq.models.multi_source.target import Ensemble, Layout
from mfbo_uq.models.multi_source.training import Knowledge, Training
from mfbo_uq.models.predictive import MIN_VARIANCE, levels_of
from mfbo_uq.models.transforms import KeepCodes
from mfbo_uq.models.warps import Warps
from mfbo_uq.threads import threads_for

_ENTRIES = 20_000_000  # Of all members' Cholesky factors together.


class MultiSourceGP(RawInputEnsemble, FantasizeMixin):
    """Co-kriging of unranked sources, as an ensemble over how the target follows the others.

    Call `fit` first. Like BoTorch's fully Bayesian models, its posteriors are
    `batch x members x q x 1`, and acquisition functions average over the members. It computes in
    double precision, on the data's device. Larger outcomes are better.

    Args:
        train_X: `n x (d + 1)` inputs; one column holds the source, 0 to S - 1.
        train_Y: `n x 1` outcomes.
        source_feature: The source's column.
        train_Yvar: Known noise variances, shaped like `train_Y`. NaN leaves a row's to be learned.
        categorical_features: Columns that hold unordered levels, coded from 0.
        target_source: The source whose optimum is sought.
        num_sources: S, if some source has no rows yet.
        input_transform: It replaces the scaling by `bounds`, and cannot change the source or a
            category.
        outcome_transform: One to apply first. The model standardises and warps each source anyway.
        bounds: `2 x (d + 1)`: the design space, which also declares levels that have no rows
            yet. The default is the range of `train_X`.
        log_features: Positive numeric columns to model by their logarithm.
        same_units: Bet that a source rises with the target and has its units, until the results
            say otherwise. That helps a search. Without the bet, a source's sign, scale and offset
            change nothing. By default it ends at the third target row.
        knowledge: For a campaign's own use.
    """

    train_X: Tensor
    train_Y: Tensor
    train_Yvar: Tensor | None
    bounds: Tensor
    _training: Training | None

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
        bounds: Tensor | None = None,
        log_features: Sequence[int] = (),
        same_units: bool | None = None,
        knowledge: Knowledge | None = None,
    ) -> None:
        super().__init__()
        self.knowledge = knowledge = knowledge or Knowledge()
        is_pool = knowledge.space is not None and knowledge.space.is_pool
        check_results(train_X, train_Y, train_Yvar, limited=not is_pool)
        if train_X.ndim != 2:
            raise InputError("MultiSourceGP takes no batches of data: train_X must be n x (d + 1).")
        self.source_feature, self.num_sources, self.categorical_levels = read_columns(
            train_X, source_feature, num_sources, target_source, categorical_features, bounds,
            log_features, transformed=input_transform is not DEFAULT,
        )  # fmt: skip
        self.target_source, self.same_units = target_source, same_units
        self.categorical_features, self.log_features = (
            list(self.categorical_levels),
            list(log_features),
        )
        if isinstance(outcome_transform, OutcomeTransform):
            train_Y, train_Yvar = outcome_transform.train()(train_Y, train_Yvar, X=train_X)
            self.outcome_transform = outcome_transform.eval()
        bounds = (
            torch.stack(tuple(train_X.aminmax(dim=0))) if bounds is None else bounds.to(train_X)
        )
        if isinstance(input_transform, InputTransform):
            self.input_transform = KeepCodes(
                input_transform, [self.source_feature, *self.categorical_levels]
            )
            self.input_transform.train()(train_X)
        for name, value in (
            ("train_X", train_X),
            ("train_Y", train_Y),
            ("train_Yvar", train_Yvar),
            ("bounds", bounds),
        ):
            self.register_buffer(name, None if value is None else value.detach(), persistent=False)
        self._fitted: tuple[int, State] | None = None
        self._observed: list[tuple[Tensor, Tensor, Tensor | None]] = []
        self.forget()
        self.eval()

    @classmethod
    def construct_inputs(
        cls,
        training_data: SupervisedDataset,
        fidelity_features: Sequence[int] | None = None,
        **options: Any,
    ) -> dict[str, Any]:
        """The constructor's arguments from a data set; a fidelity feature is the source."""
        return {
            **super().construct_inputs(training_data),
            **ax.options(training_data, fidelity_features, options),
        }

    def fit(
        self, seed: int | None = None, *, warm_start: "MultiSourceGP | State | None" = None
    ) -> Self:
        """Fit the cheap sources and sample the members, in place.

        Args:
            seed: Seeds the sampler; without one it follows torch's global generator.
            warm_start: A fitted model of fewer rows, whose members are moved on. That is several
                times faster than starting from the prior.
        """
        seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
        if isinstance(warm_start, MultiSourceGP):
            last, kept = warm_start.state, warm_start.training_.fitted
        else:
            last, kept = warm_start or {}, {}
        self._absorb_observations()
        self.forget()
        self._training = self._train(seed, last, kept)
        self._fitted = seed, self._training.state
        return self

    def _absorb_observations(self) -> None:
        """The results that the model was conditioned on become training rows."""
        if any(X.ndim > 2 or Y.numel() > len(X) for X, Y, _ in self._observed):
            raise InputError(
                "A model with batches of observations, or fantasies, cannot be fitted."
            )
        for X, Y, noise in self._observed:
            Y = Y.reshape(-1, 1).to(self.train_Y)
            old = self.train_Y * torch.nan if self.train_Yvar is None else self.train_Yvar
            new = Y * torch.nan if noise is None else noise.reshape(-1, 1).to(Y).expand_as(Y)
            self.train_X = torch.cat([self.train_X, X.detach().to(self.train_X)])
            self.train_Y, self.train_Yvar = torch.cat([self.train_Y, Y]), torch.cat([old, new])
            if (side := self.knowledge.side) is not None:
                self.knowledge = replace(self.knowledge, side=torch.cat([side, 0 * Y[:, 0]]))
        self._observed = []

    @property
    def state(self) -> State:
        """The fit as plain numbers."""
        return self.training_.state

    def forget(self) -> None:
        self._training = None
        self._ensembles: dict[int, Ensemble] = {}

    # The fit is kept as its state, from which the same data rebuild it without a step.
    def get_extra_state(self) -> Any:
        return self._fitted

    def set_extra_state(self, state: Any) -> None:
        self.forget()
        self._fitted = state

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_training": None, "_ensembles": {}}

    @property
    def training_(self) -> Training:
        if self._fitted is None:
            raise InputError("This MultiSourceGP is not fitted yet. Call its fit() first.")
        if self._training is None:
            self._training = self._train(*self._fitted, {})
        return self._training

    @torch.no_grad()
    @threads_for(0)
    def _train(self, seed: int, last: State, kept: Mapping[int, FittedSource]) -> Training:
        X, y, knowledge = self._inputs(self.train_X), self.train_Y.double()[:, 0], self.knowledge
        bounds = self.bounds.double()
        if hasattr(self, "input_transform"):
            bounds = torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])])
        space = knowledge.space
        if space is None or space.bounds.device != X.device:
            space = Space(
                bounds,
                self.source_feature,
                self.categorical_levels,
                self.log_features,
                None if space is None else space.roles,
            )
        known = (
            torch.full_like(y, torch.nan)
            if self.train_Yvar is None
            else self.train_Yvar.double()[:, 0]
        )
        side = torch.zeros_like(y) if knowledge.side is None else knowledge.side.to(y)
        # A result at the end of the outcome's range says only that it would have gone further.
        side = side.where(side != 0, (y >= knowledge.high).to(y) - (y <= knowledge.low).to(y))
        every = Results(
            space.rows(X), y, known.nan_to_num(0.0), known.isnan().to(y), side, knowledge.plain
        )
        self.row_levels = self._levels(X, space)
        results = {
            level: every.take((self.row_levels == level).nonzero()[:, 0])
            for level in dict.fromkeys(self.row_levels.tolist())
        }
        wanted = (
            range(self.num_sources + bool(space.roles.knobs))
            if knowledge.levels is None
            else knowledge.levels
        )
        unseen = [s for s in wanted if s not in results and s != self.target_source]
        rows = int((self.row_levels == self.target_source).sum())
        bets = (
            rows < constants.TELLING_ROWS
            if self.same_units is None
            else self.same_units or not rows
        )
        with threads_for(min(len(y), constants.POOL_ROWS) if space.is_pool else len(y)):
            listed = X if knowledge.candidates is None else knowledge.candidates.to(X)
            usual = space.rows(space.spread(listed, constants.USUAL_DESIGNS))
            return Training(
                space, results, unseen, self.target_source, self.num_sources, usual, knowledge,
                bets, seed, last, kept,
            )  # fmt: skip

    def _levels(self, X: Tensor, space: Space) -> Tensor:
        return levels_of(
            X, self.source_feature, self.target_source, self.num_sources, space.roles.knobs
        )

    def _inputs(self, X: Tensor) -> Tensor:
        inputs: Tensor = self.transform_inputs(
            X.to(self.train_X.dtype) if hasattr(self, "input_transform") else X
        ).double()
        return inputs

    @property
    def members(self) -> int:
        """How many members there are: fewer with many target rows."""
        most = max(_ENTRIES // max(len(self.training_.results.y), 1) ** 2, 1)
        return min(most, constants.MEMBERS, len(self.training_.particles))

    def predictive(self, members: int | None = None) -> Ensemble:
        """The ensemble, or its first `members`, after any outcome transform."""
        training, count = self.training_, min(members or self.members, self.members)
        if count not in self._ensembles:
            noises = {s: training.noise(s) for s in training.places}
            layout = Layout(
                self.source_feature, self.target_source, self.num_sources,
                training.space.roles.knobs, training.places, noises, self._inputs,
            )  # fmt: skip
            with threads_for(len(training.results.y)), torch.no_grad():
                found = Ensemble(
                    training.prior.links, *training.members(count), training.results, layout
                )
            for observed in self._observed:
                found = self._given(found, *observed)
            self._ensembles[count] = found
        return self._ensembles[count]

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        """Any batch dimensions of later observations, and then the members."""
        shapes = [
            shape for X, Y, _ in self._observed for shape in ((*X.shape[:-2], 1), Y.shape[:-2])
        ]
        return torch.Size(np.broadcast_shapes((self.members,), *shapes))  # Torch's imports SymPy.

    @property
    def train_inputs(self) -> tuple[Tensor]:
        later = [X.to(self.train_X) for X, _, _ in self._observed if X.ndim == 2]
        return (torch.cat([self.train_X, *later]) if later else self.train_X,)

    @property
    def train_targets(self) -> Tensor:
        return self.train_Y[:, 0]

    @property
    def likelihood(self) -> None:
        """It has none apart from its members. BoTorch's `fantasize` asks."""

    @property
    def noise_std(self) -> Tensor:
        """`S`: each source's noise sd at a typical result, in the outcome's units."""
        return torch.cat([self.noise_quantiles(s, [0.5]) for s in range(self.num_sources)]).to(
            self.train_X
        )

    def noise_quantiles(self, level: int, chances: Sequence[float]) -> Tensor:
        """Of a source's noise sd; NaN if it has no rows."""
        training, p = self.training_, self.bounds.new_tensor(chances, dtype=torch.float64)
        if level not in training.fitted:
            return p * torch.nan
        fitted, ensemble = training.fitted[level], self.predictive()
        slope = ensemble.warp(level).log_slope(fitted.results.y.quantile(0.5)[None])
        sds = (ensemble.noise(level).sqrt() / slope.exp()).quantile(p)
        if level == self.target_source or not fitted.results.learned.any():
            return sds
        return sds * fitted.mode.noise_factors(p).sqrt().where(p != 0.5, 1.0)

    @property
    def outliers(self) -> Tensor:
        """`n`: the training rows that the fit leaves out."""
        fitted = self.training_.fitted
        found = torch.zeros_like(self.row_levels, dtype=torch.bool)
        for level, source in fitted.items():
            found[self.row_levels == level] = source.outliers
        return found

    def suspects(self) -> tuple[list[int], list[float]]:
        """The rows that their source's other rows contradict, and the values that those suggest.

        Unlike `outliers`, they include the high results that the fit keeps in case they are peaks.
        """
        rows, values = [], []
        for level in self.training_.fitted:
            mask, expected = self.training_.suspects(level)
            rows += (self.row_levels == level).nonzero()[mask, 0].tolist()
            values += expected.tolist()
        return rows, values

    def check_inputs(self, X: Tensor) -> None:
        check_query(
            X,
            self.train_X,
            self.source_feature,
            self.num_sources,
            self.categorical_levels,
            self.log_features,
        )

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at `batch x q x (d + 1)` rows of any sources, in the outcome's units.

        `observation_noise=True` adds each row's source's noise. A `batch x q x 1` tensor of
        variances replaces that noise.
        """
        if output_indices is not None and list(output_indices) != [0]:
            raise InputError(f"This model has one output, so {output_indices=} cannot be served.")
        self.check_inputs(X)
        ensemble, inputs = self.predictive(), X.double()
        points, (warps, usual) = ensemble.process.at(inputs), ensemble.by_row(inputs)
        covariance = ensemble.covariance(points, points)
        noise = (
            constants.NOISE_FLOOR * covariance.diagonal(dim1=-2, dim2=-1).detach().abs()
            + MIN_VARIANCE
        )
        if isinstance(observation_noise, Tensor):
            noise = noise + _warped(
                observation_noise.unsqueeze(-3), warps, warps.inverse(points.mean)
            )
        elif observation_noise:
            noise = noise + usual
        covariance = covariance + torch.diag_embed(noise)
        batch = torch.broadcast_shapes(points.mean.shape[:-1], covariance.shape[:-2])
        lazy = to_linear_operator(covariance.expand(*batch, -1, -1))
        normal = MultivariateNormal(points.mean.expand(*batch, -1), lazy)

        def to_outcome(t: Tensor) -> Tensor:
            Y = warps.inverse(t[..., 0]).unsqueeze(-1).to(X.dtype)
            if hasattr(self, "outcome_transform"):
                Y, _ = self.outcome_transform.untransform(Y, X=X.unsqueeze(-3))
            return Y

        if isinstance(affine := posterior_transform, ScalarizedPosteriorTransform):
            # BoTorch applies this one to Gaussians only.
            return WarpedPosterior(normal, lambda t: affine.evaluate(to_outcome(t), X)[..., None])
        posterior = WarpedPosterior(normal, to_outcome)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def _given(self, ensemble: Ensemble, X: Tensor, Y: Tensor, noise: Tensor | None) -> Ensemble:
        X, y = X.to(self.train_X.device, torch.float64), Y[..., 0].to(X.device, torch.float64)
        warps, usual = ensemble.by_row(X)
        if noise is not None:
            usual = _warped(noise.nan_to_num(), warps, y).where(~noise[..., 0].isnan(), usual)
        return ensemble.given(X, warps.forward(y), usual)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> Self:
        """A copy whose members also know `batch x q x 1` outcomes; they are not weighed again.

        With more dimensions than `X` has, as in a draw, `Y` is `batch x members x q x 1`.
        """
        self.check_inputs(X)
        check_further_results(X, Y, noise)
        if hasattr(self, "outcome_transform"):
            Y, noise = self.outcome_transform(Y, noise, X=X)
        if Y.ndim <= X.ndim or Y.shape[-3] not in (1, self.members):
            Y = Y.unsqueeze(-3)
        observed = X, Y, noise if noise is None or noise.ndim > X.ndim else noise.unsqueeze(-3)
        twin, whole = copy.copy(self), self.predictive()
        twin._training, twin._observed = self._training, [*self._observed, observed]
        twin._buffers, twin._modules = dict(self._buffers), dict(self._modules)
        twin._ensembles = {whole.members: self._given(whole, *observed)}
        return twin

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy of the model, whose only output is number 0."""
        if list(idcs) not in ([0], [-1]):
            raise InputError(f"This model has one output, so it has no outputs {list(idcs)}.")
        return copy.deepcopy(self)


def _warped(variance: Tensor, warps: Warps, y: Tensor) -> Tensor:
    """`... x q x 1` variances of results near `y`, in the members' units."""
    return variance[..., 0].to(y) * (2 * warps.log_slope(y)).exp()
