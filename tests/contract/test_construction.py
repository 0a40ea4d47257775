import inspect

import pytest
import torch
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.outcome import StratifiedStandardize
from botorch.utils.datasets import SupervisedDataset

from tests.contract.helpers import (
    BOUNDS,
    INPUT_ERRORS,
    NEW_X,
    NEW_Y,
    OPTIONS,
    PEAK,
    SMALL_X,
    SMALL_Y,
    TEST_X,
    TRAIN_X,
    TRAIN_Y,
    assert_same_model,
    at_source,
    build,
    close,
    fit,
    moments,
    noise_of,
    rebuild,
    sampler,
    tensor,
    true_noise,
    truth,
)


class TestConstruction:
    @pytest.mark.parametrize(("order", "column"), [([2, 0, 1], 0), ([0, 2, 1], -2)])
    def test_source_column_anywhere(self, order, column):
        last = fit(build(SMALL_X, SMALL_Y), maxiter=3)
        moved = fit(build(SMALL_X[:, order], SMALL_Y, source_feature=column), maxiter=3)
        last = last.fantasize(NEW_X, sampler(2))
        moved = moved.fantasize(NEW_X[:, order], sampler(2))
        close(
            moments(moved, TEST_X[:, order], observation_noise=True),
            moments(last, TEST_X, observation_noise=True),
        )

    def test_row_order_is_irrelevant(self, sparse):
        assert_same_model(rebuild(sparse, SMALL_X.flip(0), SMALL_Y.flip(0)), sparse)

    def test_target_source_does_not_relabel_sources(self):
        model = fit(build(TRAIN_X[:45], TRAIN_Y[:45], target_source=2))
        assert noise_of(model, TEST_X[:3]).argmax() == 0

    def test_categorical_feature(self):
        level = (torch.arange(45) // 3 % 3).double().unsqueeze(-1)
        X = torch.cat([level, TRAIN_X[:45]], dim=-1)
        Y = truth(TRAIN_X[:45]) + (level == 1)
        model = fit(build(X, Y, categorical_features=[0]))
        low, middle, high = (
            model.posterior(torch.cat([tensor([[k]]), PEAK], dim=-1)).mean.item() for k in range(3)
        )
        assert middle - low == pytest.approx(1.0, abs=0.3)
        assert high - low == pytest.approx(0.0, abs=0.3)

    def test_input_transform_cannot_rescale_the_source(self):
        """Ax's default ``Normalize`` covers every column, fidelities included."""
        everything, design_only = (
            fit(build(SMALL_X, SMALL_Y, input_transform=transform), maxiter=3)
            for transform in (
                Normalize(d=3, bounds=BOUNDS),
                Normalize(d=3, bounds=BOUNDS, indices=[0, 1]),
            )
        )
        assert_same_model(everything, design_only)

    def test_input_transform_survives_conditioning_and_casting(self):
        def normalize():
            return Normalize(d=3, bounds=BOUNDS, indices=[0, 1])

        model = build(SMALL_X, SMALL_Y, input_transform=normalize())
        model.posterior(TEST_X)
        X, Y = torch.cat([SMALL_X, NEW_X]), torch.cat([SMALL_Y, NEW_Y])
        updated = model.condition_on_observations(NEW_X, NEW_Y)
        assert_same_model(updated, rebuild(model, X, Y, input_transform=normalize()))
        close(updated.float().train().train_inputs[0], X.float())

    def test_log_outcome_transform(self):
        logged = build(SMALL_X, SMALL_Y.exp(), outcome_transform=Log())
        plain = build(SMALL_X, SMALL_Y, outcome_transform=None).posterior(TEST_X)
        close(logged.posterior(TEST_X).mean, (plain.mean + plain.variance / 2).exp())

    def test_outcome_transform_per_source(self):
        def stratified(Y):
            transform = StratifiedStandardize(2, all_task_values=torch.arange(3))
            return build(SMALL_X, Y, outcome_transform=transform)

        units = tensor([1.0, 1e3, 1e-2])
        plain = stratified(SMALL_Y).fantasize(NEW_X, sampler(2))
        scaled = stratified(SMALL_Y * units[SMALL_X[:, 2:].long()])
        scaled = scaled.fantasize(NEW_X, sampler(2))
        factor = units[TEST_X[:, 2:].long()]
        close(scaled.posterior(TEST_X).mean / factor, plain.posterior(TEST_X).mean)
        close(noise_of(scaled, TEST_X) / factor**2, noise_of(plain, TEST_X))

    @pytest.mark.parametrize("with_yvar", [False, True])
    @pytest.mark.parametrize(
        "options", [{"fidelity_features": [0], "target_source": 0}, {"source_feature": 0}], ids=str
    )
    def test_construct_inputs(self, fitted, options, with_yvar):
        """Ax passes search-space features and the user's model options by keyword."""
        order, cls = [2, 0, 1], type(fitted)
        Yvar = true_noise(SMALL_X) if with_yvar else None
        data = SupervisedDataset(
            SMALL_X[:, order],
            SMALL_Y,
            Yvar=Yvar,
            feature_names=["source", "a", "b"],
            outcome_names=["y"],
        )
        inputs = cls.construct_inputs(training_data=data, **options, **OPTIONS)
        torch.manual_seed(0)
        actual = cls(**{**inputs, "input_transform": None, "outcome_transform": None})
        expected = build(
            SMALL_X,
            SMALL_Y,
            train_Yvar=Yvar,
            input_transform=None,
            outcome_transform=None,
        )
        close(
            moments(actual, TEST_X[:, order], observation_noise=True),
            moments(expected, TEST_X, observation_noise=True),
        )

    def test_construct_inputs_forwards_categorical_features(self, fitted):
        X = torch.cat([SMALL_X[:, 2:].flip(0), SMALL_X], dim=-1)
        data = SupervisedDataset(X, SMALL_Y, feature_names=list("cabs"), outcome_names=["y"])
        inputs = type(fitted).construct_inputs(
            training_data=data, categorical_features=[0], fidelity_features=[3], target_source=0
        )
        assert list(inputs["categorical_features"]) == [0]

    def test_transforms_are_not_keyword_only(self, fitted):
        """Ax looks them up in ``getfullargspec(cls).args``."""
        arguments = inspect.getfullargspec(type(fitted)).args
        assert {"input_transform", "outcome_transform"} <= set(arguments)

    @pytest.mark.parametrize("source", [0.5, -1.0, 3.0, float("nan")])
    def test_invalid_training_source_is_rejected(self, source):
        X = torch.cat([SMALL_X, at_source(PEAK, source)])
        with pytest.raises(INPUT_ERRORS):
            build(X, TRAIN_Y[:19], num_sources=3)

    @pytest.mark.parametrize(
        "Y",
        [SMALL_Y.flatten(), SMALL_Y.index_fill(0, torch.tensor(0), torch.nan)],
        ids=["no output dimension", "nan"],
    )
    def test_invalid_outcomes_are_rejected(self, Y):
        with pytest.raises(INPUT_ERRORS):
            build(SMALL_X, Y)
