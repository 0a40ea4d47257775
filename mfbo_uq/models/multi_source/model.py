"""`MultiSourceGP`: the default model, with BoTorch's interface."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import Posterior
from botorch.utils.types import DEFAULT
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.errors import InputError
from mfbo_uq.kernels.space import Rows, Space
from mfbo_uq.models.adapter import DefaultType, RawInputEnsemble
from mfbo_uq.models.checks import check_further_results, check_query, check_results, read_columns
from mfbo_uq.models.multi_source.ensemble import Ensemble
from mfbo_uq.models.multi_source.gaussian import GaussianView
from mfbo_uq.models.multi_source.posterior import WarpedPosterior
from mfbo_uq.models.multi_source.results import Results
from mfbo_uq.models.multi_source.source import State
from mfbo_uq.models.multi_source.training import Knowledge, Training
from mfbo_uq.models.predictive import MIN_VARIANCE
from mfbo_uq.models.transforms import KeepCodes
from mfbo_uq.models.warps import Bounded, LogWarps, Transformed, Warp
from mfbo_uq.threads import threads_for

_ENTRIES = 20_000_000  # Of all members' Cholesky factors together.
TELLING_ROWS = 3  # With this many target results, units and signs are left to the data.
_LAYOUT = 2.0  # Of a fit's state. Raise it when that changes: one of another layout is ignored.
_USUAL_DESIGNS = 128  # They stand for the whole space, when a cheap source is standardised.


class MultiSourceGP(RawInputEnsemble):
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
        same_units: Expect a source to rise with the target and to have its units, until the
            results say otherwise. That helps a search. Without it, a source's sign, scale and
            offset change nothing. By default it holds until the third target row.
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
            self.outcome_transform = outcome_transform
        bounds = (
            torch.stack(tuple(train_X.aminmax(dim=0))) if bounds is None else bounds.to(train_X)
        )
        if isinstance(input_transform, InputTransform):
            self.input_transform = KeepCodes(
                input_transform, [self.source_feature, *self.categorical_levels]
            )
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
        kept = warm_start.training_ if isinstance(warm_start, MultiSourceGP) else None
        last = warm_start.state if isinstance(warm_start, MultiSourceGP) else warm_start or {}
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
            self._training = self._train(*self._fitted, None)
        return self._training

    def train(self, mode: bool = True) -> Self:
        """It changes nothing: the transforms learn from the training rows alone, in `fit`."""
        super().train(False)
        self.training = mode
        return self

    @torch.no_grad()
    @threads_for(0)
    def _train(self, seed: int, last: State, kept: Training | None) -> Training:
        bounds, knowledge = self.bounds.double(), self.knowledge
        if hasattr(self, "input_transform"):
            low, high = self.input_transform.train()(self.train_X).double().aminmax(dim=0)
            self.input_transform.eval()
            bounds = torch.stack([low.clamp_max(0), high.clamp_min(1)])  # The unit cube at least.
        X, space = self._inputs(self.train_X), knowledge.space
        if space is None or space.bounds.device != X.device or hasattr(self, "input_transform"):
            columns = self.source_feature, self.categorical_levels, self.log_features
            space = Space(bounds, *columns, space.roles if space else None)
        every, sources = self._results(space.rows(X)), self.row_sources
        told = {
            s: every.take((sources == s).nonzero()[:, 0]) for s in dict.fromkeys(sources.tolist())
        }
        if space.roles.is_screen:
            told = {source: _believed(results) for source, results in told.items()}
        wanted = range(self.num_sources) if knowledge.sources is None else knowledge.sources
        unseen = [s for s in wanted if s not in told and s != self.target_source]
        rows = int((sources == self.target_source).sum())
        expects = rows < TELLING_ROWS if self.same_units is None else self.same_units or not rows
        with threads_for(0 if space.is_pool else len(X)):
            listed = X if knowledge.candidates is None else knowledge.candidates.to(X)
            usual = space.rows(space.spread(listed, _USUAL_DESIGNS))
            data = space, knowledge, self.target_source, told, unseen, usual, expects
            layout = [_LAYOUT, float(len(space.inputs))]
            training = Training(*data).run(seed, last if last.get("layout") == layout else {}, kept)
        training.state["layout"] = layout
        return training

    def _results(self, rows: Rows) -> Results:
        """The training rows, after any outcome transform."""
        y, knowledge = self.train_Y.double()[:, 0], self.knowledge
        known = y * torch.nan if self.train_Yvar is None else self.train_Yvar.double()[:, 0]
        side = torch.zeros_like(y) if knowledge.side is None else knowledge.side.to(y)
        # A result at the end of the outcome's range says only that it would have gone further.
        side = side.where(side != 0, (y >= knowledge.high).to(y) - (y <= knowledge.low).to(y))
        if hasattr(self, "outcome_transform"):
            t, _ = self.outcome_transform.train()(self.train_Y, X=self.train_X)
            if not t.isfinite().all():
                raise InputError("The outcome_transform is undefined for some of the results.")
            slopes = Transformed(self.outcome_transform.eval(), self.train_X).log_slope(y)
            y, known = t.double()[:, 0], known * (2 * slopes).exp()
        return Results(rows, y, known.nan_to_num(0.0), known.isnan().to(y), side)

    @property
    def row_sources(self) -> Tensor:
        return self.train_X[:, self.source_feature].round().long()

    def _inputs(self, X: Tensor) -> Tensor:
        if hasattr(self, "input_transform"):
            X = self.input_transform(X.to(self.train_X.dtype))
        return X.double()

    def _rows(self, X: Tensor) -> Rows:
        return self.training_.space.rows(self._inputs(X))

    def _outer(self, warps: LogWarps, sources: Tensor) -> Warp:
        """These warps from the outcome's own units, and within its range."""
        warp: Warp = warps
        if hasattr(self, "outcome_transform"):
            X = self.train_X[0].repeat(*sources.shape, 1)
            X[..., self.source_feature] = sources
            warp = Transformed(self.outcome_transform, X, warps)
        ends = self.knowledge.low, self.knowledge.high
        return Bounded(warp, *ends) if any(map(math.isfinite, ends)) else warp

    @property
    def members(self) -> int:
        """How many members its posteriors have. All have as many, so they can share a list."""
        return constants.MEMBERS

    @property
    def _held(self) -> int:
        """How many of them fit in memory: fewer with over 500 target rows."""
        rows = max(int((self.row_sources == self.target_source).sum()), 1)
        return min(1 << max(_ENTRIES // rows**2, 1).bit_length() - 1, constants.MEMBERS)

    @property
    def distinct_members(self) -> int:
        """How many of them differ: fewer with over 40 target rows, and the others repeat."""
        return self._held if self._observed else min(len(self.training_.particles), self._held)

    def predictive(self, members: int | None = None) -> Ensemble:
        """The ensemble, or up to that many of its members."""
        return self._ensemble(min(members or self.distinct_members, self.distinct_members))

    def _ensemble(self, count: int) -> Ensemble:
        if count not in self._ensembles:
            training = self.training_
            with threads_for(len(training.results.y)), torch.no_grad():
                cheap = {source: training.cheap[source] for source in training.sources}
                columns = self.source_feature, self.target_source
                found = Ensemble(training.process(count), cheap, *columns, self._rows, self._outer)
            for observed in self._observed:
                found = self._given(found, *observed)
            self._ensembles[count] = found
        return self._ensembles[count]

    def gaussian(self) -> GaussianView:
        """One Gaussian process with the ensemble's means and variances, for code that needs one."""
        return GaussianView(self, self._ensemble(self._held))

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
    def noise_std(self) -> Tensor:
        """`S`: each source's noise sd at a typical result, in the outcome's units."""
        return torch.cat([self.noise_quantiles(s, [0.5]) for s in range(self.num_sources)]).to(
            self.train_X
        )

    def noise_quantiles(self, source: int, chances: Sequence[float]) -> Tensor:
        """Of a source's noise sd; NaN if it has no rows."""
        training, p = self.training_, self.bounds.new_tensor(chances, dtype=torch.float64)
        if source not in training.fitted:
            return p * torch.nan
        fitted, ensemble = training.fitted[source], self.predictive()
        typical = self.train_Y[self.row_sources == source].double().quantile(0.5)
        slope = ensemble.warp(source).log_slope(typical[None])
        sds = (ensemble.noise(source).sqrt() / slope.exp()).quantile(p)
        if source == self.target_source or not fitted.results.learned.any() or (p == 0.5).all():
            return sds
        return sds * fitted.mode.noise_factors(p).sqrt().where(p != 0.5, 1.0)

    @property
    def outliers(self) -> Tensor:
        """`n`: the training rows that the fit leaves out."""
        sources = self.row_sources
        found = torch.zeros_like(sources, dtype=torch.bool)
        for source, fitted in self.training_.fitted.items():
            found[sources == source] = fitted.outliers
        return found

    @torch.no_grad()
    def suspects(self) -> tuple[list[int], list[float]]:
        """The rows that their source's other rows contradict, and the values that those suggest.

        Unlike `outliers`, they include the high results that the fit keeps in case they are peaks.
        """
        rows, values = [], []
        for source in self.training_.fitted:
            mask, expected = self.training_.suspects(source)
            rows += (found := (self.row_sources == source).nonzero()[mask, 0]).tolist()
            if hasattr(self, "outcome_transform"):
                expected = Transformed(self.outcome_transform, self.train_X[found]).inverse(
                    expected
                )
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
        ensemble, inputs = self._ensemble(self._held), X.double()
        points, repeating = ensemble.at(inputs), copy.copy(ensemble)
        repeating.outer = lambda warps, at: self._outer(LogWarps(*map(_repeated, warps)), at)
        mean, warp = _repeated(points.mean), repeating.warp_at(inputs)
        covariance = _repeated(ensemble.covariance(points, points), -3)
        floor = constants.NOISE_FLOOR * covariance.diagonal(dim1=-2, dim2=-1).detach().abs()
        noise = floor + MIN_VARIANCE
        if isinstance(observation_noise, Tensor):
            noise = noise + _warped(observation_noise.unsqueeze(-3), warp, warp.inverse(mean))
        elif observation_noise:
            noise = noise + _repeated(ensemble.noise_at(inputs))
        covariance = covariance + torch.diag_embed(noise)
        batch = torch.broadcast_shapes(mean.shape[:-1], covariance.shape[:-2])
        lazy = to_linear_operator(covariance.expand(*batch, -1, -1))
        normal = MultivariateNormal(mean.expand(*batch, -1), lazy)
        if isinstance(affine := posterior_transform, ScalarizedPosteriorTransform):
            # BoTorch applies this one to Gaussians only.
            return WarpedPosterior(
                normal, warp, X.dtype, float(affine.weights), float(affine.offset)
            )
        posterior = WarpedPosterior(normal, warp, X.dtype)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def _given(self, ensemble: Ensemble, X: Tensor, Y: Tensor, noise: Tensor | None) -> Ensemble:
        X, own = X.to(self.train_X.device, torch.float64), slice(ensemble.members)
        y, noise = Y[..., own, :, 0].to(X), None if noise is None else noise[..., own, :, :]
        warp, usual = ensemble.warp_at(X), ensemble.noise_at(X)
        if noise is not None:
            usual = _warped(noise.nan_to_num(), warp, y).where(~noise[..., 0].isnan(), usual)
        return ensemble.given(ensemble.at(X), warp.forward(y), usual)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> Self:
        """A copy whose members also know `batch x q x 1` outcomes; they are not weighed again.

        With more dimensions than `X` has, as in a draw, `Y` is `batch x members x q x 1`.
        """
        self.check_inputs(X)
        check_further_results(X, Y, noise)
        if Y.ndim <= X.ndim or Y.shape[-3] not in (1, self.members):
            Y = Y.unsqueeze(-3)
        observed = X, Y, noise if noise is None or noise.ndim > X.ndim else noise.unsqueeze(-3)
        twin, whole = copy.copy(self), self._ensemble(self._held)
        twin._training, twin._observed = self._training, [*self._observed, observed]
        twin._buffers, twin._modules = dict(self._buffers), dict(self._modules)
        twin._ensembles = {whole.members: self._given(whole, *observed)}
        return twin


def _believed(results: Results) -> Results:
    """In a screen a reading is the candidate's value, unless replicates show that it is noisy."""
    identity = results.rows.identity
    has_replicates = len(identity[identity >= 0].unique()) < (identity >= 0).sum()
    return results if has_replicates else results._replace(learned=0 * results.learned)


def _repeated(values: Tensor, dim: int = -2) -> Tensor:
    """Values by member, with the members repeated to their full number."""
    if values.shape[dim] == constants.MEMBERS:
        return values
    every = torch.arange(constants.MEMBERS, device=values.device)
    return values.index_select(dim, every % values.shape[dim])


def _warped(variance: Tensor, warp: Warp, y: Tensor) -> Tensor:
    """`... x q x 1` variances of results near `y`, in the members' units."""
    return variance[..., 0].to(y) * (2 * warp.log_slope(y)).exp()
