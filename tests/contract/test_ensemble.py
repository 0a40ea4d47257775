"""The parts of BoTorch's contract that apply to an ensemble, for `MultiSourceGP`."""

import copy
import inspect
import io
import pickle

import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorMean,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.multi_objective import logei
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelList
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.sampling import ListSampler
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.transforms import is_ensemble
from torch.testing import assert_close

from mfbo_uq import InputError, MultiSourceGP
from tests.contract.helpers import (
    BOUNDS,
    NEW_X,
    NEW_Y,
    NOISE_SD,
    PEAK,
    SEARCH,
    SMALL_X,
    SMALL_Y,
    SOURCES,
    TARGET_X,
    TEST_X,
    TRAIN_X,
    TRAIN_Y,
    assert_batch_equals_loop,
    assert_gradient,
    assert_healthy,
    assert_valid_candidates,
    at_source,
    close,
    noise_of,
    points,
    sampler,
    tensor,
    to_target,
    true_noise,
    truth,
)


@pytest.fixture(scope="module")
def preset():
    """An ensemble has none, so each test here runs once."""


def fit(X=SMALL_X, Y=SMALL_Y, **options):
    return MultiSourceGP(X, Y, **options).fit(seed=0)


@pytest.fixture(scope="module")
def model():
    return fit(TRAIN_X, TRAIN_Y)


@pytest.fixture(scope="module")
def sparse():
    return fit()


@pytest.fixture(scope="module")
def known_noise():
    """Known noise rules out a warp, so its members are Gaussian in the outcome's units."""
    return fit(train_Yvar=true_noise(SMALL_X))


@pytest.fixture(scope="module")
def pair(sparse):
    return ModelList(sparse, fit(SMALL_X[3:], SMALL_X[3:, :1] + 0.3 * SMALL_Y[3:]))


def moments(model, X=TEST_X, **options):
    posterior = model.posterior(X, **options)
    return posterior.mean.detach(), posterior.variance.detach()


def assert_same(found, expected):
    for noisy in (False, True):
        close(moments(found, observation_noise=noisy), moments(expected, observation_noise=noisy))


def rmse(model, X, expected=None):
    error = model.posterior(X).mixture_mean - (truth(X) if expected is None else expected)
    return error.square().mean().sqrt().item()


class TestPosterior:
    @pytest.mark.parametrize("shape", [(1,), (4,), (5, 1), (2, 3, 4), (18,)])
    @pytest.mark.parametrize("noisy", [False, True])
    def test_shapes(self, sparse, shape, noisy):
        assert (is_ensemble(sparse), sparse.num_outputs) == (True, 1)
        assert sparse.batch_shape == (sparse.members,)
        posterior = sparse.posterior(points(*shape), observation_noise=noisy)
        whole = (*shape[:-1], sparse.members, shape[-1], 1)
        assert posterior.mean.shape == posterior.variance.shape == whole
        assert posterior.mixture_mean.shape == posterior.mixture_variance.shape == (*shape, 1)
        assert (
            posterior.rsample(torch.Size([7])).shape == sampler(7)(posterior).shape == (7, *whole)
        )

    def test_batch_equals_loop_and_marginals_ignore_the_other_points(self, sparse):
        X = points(3, 4)
        mean, variance = moments(sparse, X, observation_noise=True)
        for i, x in enumerate(X):
            alone = moments(sparse, x.unsqueeze(1), observation_noise=True)
            close((mean[i], variance[i]), tuple(part[:, :, 0].transpose(0, 1) for part in alone))

    def test_draws_have_the_mixtures_moments(self, sparse):
        posterior = sparse.posterior(torch.cat([at_source(BOUNDS[1:], s) for s in SOURCES]))
        draws, sd = sampler(512)(posterior).reshape(-1, 3), posterior.mixture_variance[:, 0].sqrt()
        assert ((draws.mean(dim=0) - posterior.mixture_mean[:, 0]).abs() < 0.03 * sd).all()
        assert_close(draws.std(dim=0), sd, rtol=0.05, atol=0)

    def test_sources_are_correlated_but_distinct(self, model):
        X = torch.cat([at_source(2 * BOUNDS[1:] - BOUNDS[:1], source) for source in SOURCES])
        correlations = sampler(64)(model.posterior(X)).reshape(-1, 3).T.corrcoef()
        assert 0.05 < correlations[0, 1:].max() < 0.9999

    @pytest.mark.parametrize("part", ["mean", "variance", "draws"])
    def test_gradient(self, sparse, part):
        def value(X):
            posterior = sparse.posterior(X)
            return sampler(2)(posterior) if part == "draws" else getattr(posterior, part)

        assert_gradient(value, points(2, 3))

    def test_gradient_at_training_and_repeated_points(self, sparse):
        assert_healthy(sparse, SMALL_X[[0, 0, 1]])

    def test_posterior_transform(self, sparse):
        transform = ScalarizedPosteriorTransform(tensor([-2.0]), offset=1.0)
        mean, variance = moments(sparse)
        close(moments(sparse, posterior_transform=transform), (1 - 2 * mean, 4 * variance))

    def test_the_only_output(self, sparse):
        close(moments(sparse, output_indices=[0]), moments(sparse.subset_output([0])))
        with pytest.raises(InputError, match="one output"):
            sparse.posterior(TEST_X, output_indices=[1])

    def test_arguments_are_not_modified(self):
        X, Y, query = SMALL_X.clone(), SMALL_Y.clone(), TEST_X.clone()
        fit(X, Y).fantasize(query, sampler(2))
        assert_close((X, Y, query), (SMALL_X, SMALL_Y, TEST_X), rtol=0, atol=0)

    def test_round_off_does_not_change_the_source(self, sparse):
        close(moments(sparse, TEST_X - tensor([0, 0, 1e-12])), moments(sparse))

    @pytest.mark.parametrize("source", SOURCES)
    def test_every_source_is_recovered(self, model, source):
        X = at_source(TARGET_X, source)
        posterior = model.posterior(X)
        alone = fit(*(part[TRAIN_X[:, 2] == 0] for part in (TRAIN_X, TRAIN_Y)))
        assert rmse(model, X) < (0.12 if source else min(NOISE_SD[0], rmse(alone, X)))
        z = (posterior.mixture_mean - truth(X)) / posterior.mixture_variance.sqrt()
        assert (z.abs() < 3).double().mean() > 0.8


class TestNoise:
    def test_noise_is_learned_per_source(self, model):
        added = noise_of(model, to_target(TEST_X)).median().sqrt()
        assert 0.5 < added / NOISE_SD[0] < 2
        assert (model.noise_std / NOISE_SD).log().abs().max() < 0.7

    def test_train_yvar_is_reported_per_source(self, known_noise):
        expected = true_noise(TEST_X).expand(known_noise.members, -1, -1)
        assert_close(noise_of(known_noise, TEST_X), expected, rtol=1e-3, atol=0)

    @pytest.mark.parametrize("shape", [(2, 3, 1), (3, 1), (1, 1)])
    def test_a_tensor_replaces_the_sources_noise(self, known_noise, shape):
        noise = 0.1 + torch.rand(shape, dtype=torch.float64)
        added = noise_of(known_noise, points(2, 3), noise)
        close(added, noise.unsqueeze(-3).expand_as(added))

    def test_train_yvar_is_honoured_per_row(self):
        X, Y = torch.cat([SMALL_X, PEAK]), torch.cat([SMALL_Y, tensor([[2.6]])])
        sure, unsure = (
            fit(X, Y, train_Yvar=torch.cat([true_noise(SMALL_X), tensor([[variance]])]))
            for variance in (1e-5, 1e4)
        )
        assert rmse(sure, PEAK, 2.6) < 0.05
        assert rmse(unsure, PEAK) < 0.3

    def test_zero_train_yvar_interpolates(self):
        Y = truth(SMALL_X)
        assert rmse(fit(Y=Y, train_Yvar=torch.zeros_like(Y)), SMALL_X) < 0.01


class TestConditioning:
    def test_one_at_a_time_equals_all_at_once_and_leaves_the_original_alone(self, sparse):
        before, stepwise = moments(sparse), sparse
        for x, y in zip(NEW_X.split(1), NEW_Y.split(1), strict=True):
            stepwise = stepwise.condition_on_observations(x, y)
        assert type(stepwise) is MultiSourceGP
        assert_same(stepwise, sparse.condition_on_observations(NEW_X, NEW_Y))
        assert (moments(stepwise, NEW_X)[1].mean(0) < moments(sparse, NEW_X)[1].mean(0)).all()
        close(moments(sparse), before)

    def test_overwhelming_noise_changes_nothing(self, sparse):
        noise = torch.full_like(NEW_Y, 1e9)
        assert_same(sparse.condition_on_observations(NEW_X, NEW_Y + 1, noise=noise), sparse)

    @pytest.mark.parametrize("shape", [(3,), (2, 3)])
    def test_batch_equals_loop(self, sparse, shape):
        X = points(3, 2, seed=5)
        Y = truth(X) + 0.1 * torch.randn(*shape, 2, 1, dtype=torch.float64)
        batched = sparse.condition_on_observations(X, Y)
        assert batched.batch_shape == (*shape, sparse.members)
        last = (-1,) * len(shape)
        expected = moments(sparse.condition_on_observations(X[-1], Y[last]))
        close(tuple(part[last] for part in moments(batched)), expected)

    def test_the_result_can_be_refitted(self, sparse):
        X = points(12, seed=6)
        updated = sparse.condition_on_observations(X, truth(X)).fit(seed=0)
        assert len(updated.train_inputs[0]) == len(updated.train_targets) == 30
        assert rmse(updated, X) < 0.25

    @pytest.mark.parametrize("batch", [(), (1,), (3,), (2, 3)])
    def test_shapes_of_fantasies(self, sparse, batch):
        fantasy = sparse.fantasize(points(*batch, 2), sampler(4))
        assert fantasy.batch_shape == (4, *batch, sparse.members)
        assert fantasy.posterior(TEST_X).mean.shape == (*fantasy.batch_shape, 6, 1)
        nested = fantasy.fantasize(points(4, *batch, 1), sampler(2))
        assert nested.posterior(TEST_X).variance.shape == (2, *fantasy.batch_shape, 6, 1)

    def test_fantasies_keep_the_law_of_total_variance(self, known_noise):
        mean, variance = moments(known_noise, NEW_X)
        means, variances = moments(known_noise.fantasize(NEW_X, sampler(256)), NEW_X)
        assert (variances < variance).all()
        assert ((means.mean(dim=0) - mean).abs() < 0.05 * variance.sqrt()).all()
        assert_close(variances.mean(dim=0) + means.var(dim=0), variance, rtol=0.1, atol=0)

    def test_fantasies_with_explicit_noise(self, known_noise):
        fantasy = known_noise.fantasize(NEW_X, sampler(2), observation_noise=tensor([[1e9]]))
        assert_close(moments(fantasy)[0][0], moments(known_noise)[0], rtol=0, atol=1e-3)

    def test_gradient_in_the_points_of_a_fantasy(self, sparse):
        def value(X):
            return sparse.fantasize(X, sampler(2), propagate_grads=True).posterior(TEST_X).mean[0]

        assert_gradient(value, points(2, 2, seed=10))


class TestPersistence:
    def test_state_dict_round_trip(self, sparse):
        torch.save(sparse.state_dict(), buffer := io.BytesIO())
        used = MultiSourceGP(SMALL_X, SMALL_Y).fit(seed=1)
        used.posterior(TEST_X)
        used.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
        assert_same(used, sparse)

    def test_a_state_dict_is_a_warm_start_for_other_data(self, sparse):
        X, Y = torch.cat([SMALL_X, NEW_X]), torch.cat([SMALL_Y, NEW_Y])
        (loaded := MultiSourceGP(X, Y)).load_state_dict(sparse.state_dict())
        assert_same(loaded, MultiSourceGP(X, Y).fit(seed=0, warm_start=sparse))

    @pytest.mark.parametrize(
        "clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))], ids=["copy", "pickle"]
    )
    def test_copy_after_use(self, sparse, clone):
        sparse.posterior(TEST_X.clone().requires_grad_()).mean.sum().backward()
        for original in (sparse, sparse.condition_on_observations(NEW_X, NEW_Y)):
            assert_same(clone(original), original)

    def test_to_dtype_after_use(self, sparse):
        """Rounded rows are other rows, so the members move on."""
        twin, before = copy.deepcopy(sparse), sparse.posterior(TEST_X)
        for dtype in (torch.float32, torch.float64):
            found = twin.to(dtype).posterior(TEST_X.to(dtype))
            assert found.mean.dtype == found.variance.dtype == twin.train_inputs[0].dtype == dtype
            change = found.mixture_mean - before.mixture_mean
            assert (change.abs() < 0.4 * before.mixture_variance.sqrt()).all()

    def test_single_precision_data(self):
        model, X = fit(SMALL_X.float(), SMALL_Y.float()), TEST_X.float()
        assert_healthy(model, X)
        value = qLogExpectedImprovement(model, 1.0, sampler(4))(X[:, None])
        assert value.dtype == model.posterior(X).mean.dtype == torch.float32
        assert value.isfinite().all()


class TestAcquisition:
    def test_log_ei_is_the_mean_over_the_members(self, known_noise):
        X = PEAK + at_source(points(4, 1) - PEAK, 0) / 4
        mean, variance = (part[..., 0, 0] for part in moments(known_noise, X))
        z, normal = (mean - 1.8) / variance.sqrt(), torch.distributions.Normal(0.0, 1.0)
        expected = (variance.sqrt() * (z * normal.cdf(z) + normal.log_prob(z).exp())).mean(dim=1)
        close(LogExpectedImprovement(known_noise, tensor(1.8))(X).exp(), expected)
        sampled = qLogExpectedImprovement(known_noise, 1.8, sampler(1024))
        assert_close(sampled(X).exp(), expected, rtol=0.03, atol=0)

    @pytest.mark.parametrize("is_noisy", [False, True])
    def test_q_log_ei_in_batches_with_gradients_and_pending_runs(self, sparse, is_noisy):
        acquisition = (
            qLogNoisyExpectedImprovement(sparse, to_target(SMALL_X[:6]), sampler(32))
            if is_noisy
            else qLogExpectedImprovement(sparse, 1.5, sampler(32))
        )
        X = PEAK + 0.3 * at_source(torch.randn(3, 2, 3, dtype=torch.float64), 0)
        assert_batch_equals_loop(acquisition, X)
        assert_gradient(acquisition, X, step=1e-6)
        found, _ = optimize_acqf(
            acquisition, BOUNDS, q=2, fixed_features={2: 0.0}, sequential=True, **SEARCH
        )
        assert_valid_candidates(found, q=2)
        assert (found[0] - found[1]).norm() > 1e-3

    def test_max_posterior_sampling_chooses_for_each_member(self, model):
        chosen = MaxPosteriorSampling(model, replacement=False)(TARGET_X, num_samples=3)
        assert chosen.shape == (model.members, 3, 3)
        assert truth(chosen).quantile(0.05) > truth(TARGET_X).quantile(0.75)

    def test_optimize_acqf_finds_the_peak_and_the_best_source(self, model):
        mean, choices = PosteriorMean(model), [{2: float(source)} for source in SOURCES]
        found, _ = optimize_acqf(mean, BOUNDS, q=1, fixed_features={2: 0.0}, **SEARCH)
        assert truth(found) > 1.95
        found, _ = optimize_acqf_mixed(mean, BOUNDS, q=1, fixed_features_list=choices, **SEARCH)
        assert found[0, 2] == 1
        assert truth(found) > 2.15

    def test_optimize_acqf_discrete_equals_enumeration(self, sparse):
        acquisition, choices = LogExpectedImprovement(sparse, best_f=1.8), points(40)
        found, _ = optimize_acqf_discrete(acquisition, q=1, choices=choices, max_batch_size=16)
        close(found[0], choices[acquisition(choices.unsqueeze(1)).argmax()])


class TestModelList:
    def test_the_posterior_stacks_the_models(self, pair):
        joint = moments(pair, points(2, 3))
        for i, each in enumerate(pair.models):
            close(tuple(part[..., [i]] for part in joint), moments(each, points(2, 3)))

    def test_q_log_nehvi(self, pair, monkeypatch):
        # Use the Python path: BoTorch would otherwise compile a C++ extension.
        monkeypatch.setattr(logei, "_load_attempted", True, raising=False)
        acquisition = logei.qLogNoisyExpectedHypervolumeImprovement(
            pair, [0.0, -2.0], TARGET_X[:4], ListSampler(sampler(2), sampler(2, seed=1))
        )
        X = tensor([[[1.5, 14.0, 0.0]], [[2.2, 14.5, 0.0]], [[-1.9, 19.9, 0.0]]])
        values = acquisition(X)
        assert values[:2].min() > values[2] + 1
        assert_gradient(acquisition, X[:2])

    def test_a_constraint_moves_the_candidate(self, pair):
        acquisition = qLogExpectedImprovement(
            pair, 1.0, ListSampler(sampler(8), sampler(8, seed=1)),
            GenericMCObjective(lambda Y, X=None: Y[..., 0]), constraints=[lambda Y: Y[..., 1]],
        )  # fmt: skip
        found, _ = optimize_acqf(acquisition, BOUNDS, q=1, fixed_features={2: 0.0}, **SEARCH)
        assert found[0, 0] + 0.3 * truth(found) < 0.2  # 1.2 at the peak.
        assert truth(found) > 1.3


class TestConstruction:
    def test_the_sources_column_may_be_anywhere(self, sparse):
        moved = fit(SMALL_X[:, [2, 0, 1]], source_feature=0)
        close(moments(moved, TEST_X[:, [2, 0, 1]]), moments(sparse))

    def test_categorical_feature(self):
        level = (torch.arange(45) // 3 % 3).double().unsqueeze(-1)
        X, Y = torch.cat([level, TRAIN_X[:45]], dim=-1), truth(TRAIN_X[:45]) + (level == 1)
        query = torch.cat([level[:9:3], PEAK.expand(3, -1)], dim=-1)
        assert rmse(fit(X, Y, categorical_features=[0]), query, 2 + (query[:, :1] == 1)) < 0.2

    def test_an_input_transform_replaces_the_bounds_and_cannot_rescale_the_source(self):
        transformed, plain = fit(input_transform=Normalize(3, bounds=BOUNDS)), fit(bounds=BOUNDS)
        assert_same(*(m.condition_on_observations(NEW_X, NEW_Y) for m in (transformed, plain)))

    def test_standardising_first_changes_nothing(self, known_noise):
        first = fit(train_Yvar=true_noise(SMALL_X), outcome_transform=Standardize(m=1))
        assert_same(*(m.condition_on_observations(NEW_X, NEW_Y) for m in (first, known_noise)))

    def test_log_outcome_transform(self, sparse):
        logged = fit(Y=SMALL_Y.exp(), outcome_transform=Log())
        close(sampler(4)(logged.posterior(TEST_X)), sampler(4)(sparse.posterior(TEST_X)).exp())

    def test_construct_inputs(self, known_noise):
        data = SupervisedDataset(
            SMALL_X,
            SMALL_Y,
            Yvar=true_noise(SMALL_X),
            feature_names=list("abs"),
            outcome_names=["y"],
        )
        inputs = MultiSourceGP.construct_inputs(data, fidelity_features=[2], target_source=0)
        assert_same(MultiSourceGP(**inputs).fit(seed=0), known_noise)
        assert {"input_transform", "outcome_transform"} <= {
            *inspect.getfullargspec(MultiSourceGP).args
        }


def spoiled(tensor, column, value):
    tensor = tensor.clone()
    tensor[1, column] = value
    return tensor


class TestBadTensors:
    @pytest.mark.parametrize(
        ("change", "cause"),
        [
            ({"train_X": SMALL_X.numpy()}, "torch tensor"),
            ({"train_X": spoiled(SMALL_X, 0, torch.inf)}, "Row 1 of train_X"),
            ({"train_X": spoiled(SMALL_X, 2, 0.5)}, "source"),
            ({"train_X": spoiled(SMALL_X, 2, 3), "num_sources": 3}, "source"),
            ({"train_X": SMALL_X[None], "train_Y": SMALL_Y[None]}, "no batches"),
            ({"train_X": SMALL_X[:0], "train_Y": SMALL_Y[:0]}, "at least 1"),
            ({"train_Y": SMALL_Y.flatten()}, "n x 1"),
            ({"train_Y": spoiled(SMALL_Y, 0, torch.nan)}, "Row 1 of train_Y"),
            ({"train_Y": SMALL_Y.float()}, "dtype"),
            ({"train_Y": SMALL_Y.to("meta")}, "device"),
            ({"train_Yvar": -SMALL_Y.abs()}, "train_Yvar"),
            ({"train_Yvar": SMALL_Y[:3].abs()}, "shape"),
            ({"train_Yvar": -SMALL_Y.abs().flatten()}, "shape"),
            ({"train_Yvar": 0.1}, "torch tensor"),
            ({"source_feature": 3}, "source_feature"),
            ({"target_source": 3, "num_sources": 3}, "target_source"),
            ({"categorical_features": [0]}, "Categorical column 0"),
            ({"categorical_features": [2]}, "source"),
            ({"log_features": [0]}, "above zero"),
            ({"log_features": [7]}, "column 7"),
            ({"log_features": [1], "bounds": spoiled(BOUNDS.flip(0), 1, 0).flip(0)}, "above zero"),
            ({"bounds": BOUNDS[:, :2]}, "bounds"),
            ({"bounds": BOUNDS.tolist()}, "bounds"),
            ({"bounds": BOUNDS.flip(0)}, "bounds"),
        ],
    )
    def test_in_the_constructor(self, change, cause):
        with pytest.raises(InputError, match=cause):
            MultiSourceGP(**{"train_X": SMALL_X, "train_Y": SMALL_Y, **change})

    @pytest.mark.parametrize(
        ("X", "cause"),
        [
            (TEST_X[0], "batch x q x 3"),
            (TEST_X[:, :2], "batch x q x 3"),
            (TEST_X.numpy(), "ndarray"),
            (TEST_X.to("meta"), "device"),
            (spoiled(TEST_X, 0, torch.nan), "nan"),
            (spoiled(TEST_X, 2, 3), "source"),
            (spoiled(TEST_X, 2, -1), "source"),
        ],
    )
    def test_in_a_query(self, sparse, X, cause):
        with pytest.raises(InputError, match=cause):
            sparse.posterior(X)
        with pytest.raises(InputError, match=cause):
            sparse.condition_on_observations(X, truth(TEST_X))

    @pytest.mark.parametrize(
        ("Y", "noise", "cause"),
        [
            (NEW_Y[:2], None, "4 x 1"),
            (spoiled(NEW_Y, 0, torch.nan), None, "finite"),
            (NEW_Y.to("meta"), None, "device"),
            (NEW_Y, -NEW_Y.abs(), "noise"),
            (NEW_Y, NEW_Y[:2].abs(), "noise"),
        ],
    )
    def test_in_further_results(self, sparse, Y, noise, cause):
        with pytest.raises(InputError, match=cause):
            sparse.condition_on_observations(NEW_X, Y, noise=noise)

    def test_a_query_below_zero_on_a_log_scale(self):
        with pytest.raises(InputError, match="above zero"):
            fit(log_features=[1]).posterior(spoiled(TEST_X, 1, -1))

    def test_a_model_that_is_not_fitted_says_so(self):
        with pytest.raises(InputError, match="fit"):
            MultiSourceGP(SMALL_X, SMALL_Y).posterior(TEST_X)


class TestStress:
    def test_exact_duplicates(self):
        X = SMALL_X.repeat(3, 1)
        model = fit(X, truth(X))
        assert rmse(model, SMALL_X) < 0.05
        assert_healthy(model.fantasize(X[[0, 0]], sampler(2)), X[:3])

    def test_conflicting_duplicates_become_noise(self):
        X, offset = SMALL_X.repeat(2, 1), 0.3 * (SMALL_X[:, 2:] == 2)
        noise = fit(X, truth(X) + torch.cat([offset, -offset])).noise_std
        assert 0.2 < noise[2] < 0.6
        assert noise[:2].max() < noise[2] / 3

    @pytest.mark.parametrize("value", [0.0, 0.1, -1e6])
    def test_constant_outcome(self, value):
        model = fit(Y=torch.full_like(SMALL_Y, value))
        assert rmse(model, TEST_X, value) < 0.02 * (abs(value) or 1)
        assert_healthy(model, TEST_X)

    def test_constant_input_column(self):
        X = SMALL_X.index_fill(1, torch.tensor(1), 14.0)
        model = fit(X, truth(X))
        assert rmse(model, X) < 0.1
        assert_healthy(model, TEST_X)

    @pytest.mark.parametrize("rows", [0, 1])
    @pytest.mark.parametrize("source", [0, 1])
    def test_a_source_with_hardly_any_rows(self, source, rows):
        keep = SMALL_X[:, 2] != source
        keep[source] = rows == 1
        model = fit(SMALL_X[keep], SMALL_Y[keep], num_sources=3)
        assert_healthy(model.fantasize(TEST_X, sampler(2)), TEST_X)

    def test_a_single_row(self):
        assert_healthy(fit(SMALL_X[:1], SMALL_Y[:1]), TARGET_X[:3])

    def test_far_extrapolation_is_uncertain(self, model):
        far = TEST_X * tensor([100, 100, 1])
        assert_healthy(model, far)
        assert (
            model.posterior(far).mixture_variance > model.posterior(TEST_X).mixture_variance
        ).all()
