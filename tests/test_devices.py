"""Device mistakes that show without a GPU, and comparisons with the CPU where there is one."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close
from torch.utils._pytree import tree_map_only

from mfbo_uq import (
    Categorical,
    CompositeAcquisition,
    Descriptors,
    Fidelity,
    InputError,
    Match,
    OutcomeConstraint,
    Real,
    ValueOfInformation,
    fit_lmgp,
    optimize,
    optimize_over_sources,
    problems,
)
from mfbo_uq.models import conditional
from mfbo_uq.models.lmgp.closed_form import ClosedForm
from mfbo_uq.models.lmgp.loss import READINGS
from mfbo_uq.models.optimizers import Descent
from tests.campaign.helpers import make
from tests.oracle import example

both = pytest.mark.parametrize("preset", ["paper", "robust"])
cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
BOUNDS = torch.tensor([[-2.0, 10, 0, 0], [3, 20, 2, 2]]).double()


@both
def test_kernel_and_likelihood_stay_on_their_device(preset):
    model, X, _ = example(preset)
    model.to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True):
        X = torch.empty(X.shape, dtype=X.dtype, device="meta")
        outputs = model.covar_module.forward(X, X[:2]), model.likelihood.noise_at(X)
    assert [tuple(o.shape) for o in outputs] == [(6, 2), (6,)]
    assert all(o.device.type == "meta" for o in outputs)


def reads_back(work):
    """The profiler also sees the reads inside torch's own operations, which meta tensors hide."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        work()
    return any(event.name == "aten::_local_scalar_dense" for event in profile.events())


@both
@pytest.mark.parametrize("reading", READINGS)
def test_a_step_of_the_fit_reads_nothing_back(preset, reading, monkeypatch):
    objective = ClosedForm(example(preset)[0], 0.08, reading)
    theta = objective.layout.read().repeat(3, 1)
    expected = objective(theta)
    assert reads_back(lambda: objective(theta))  # The CPU's quicker inverse does.
    assert conditional._runs_ahead(torch.device("cuda"))
    monkeypatch.setattr(conditional, "_runs_ahead", lambda device: True)
    assert not reads_back(lambda: Descent(objective, theta)._step(0.1))
    assert_close(objective(theta), expected)


@both
def test_a_step_of_the_fit_stays_on_its_device(preset):
    model, _, _ = example(preset)
    objective = ClosedForm(model, 0.08, "loo")
    theta = objective.layout.read().repeat(3, 1).to("meta")
    model.to("meta")
    vars(objective).update(tree_map_only(torch.Tensor, lambda t: t.to("meta"), vars(objective)))
    assert Descent(objective, theta)._step(0.1).shape == (3, 3)


@both
@pytest.mark.parametrize("kind", [CompositeAcquisition, ValueOfInformation])
def test_fit_and_search_make_no_tensor_on_the_default_device(preset, kind):
    def run(model):
        fit_lmgp(model, seed=0, num_starts=2, max_steps=5, finish_steps=3, max_rows=15)
        return optimize_over_sources(kind(model, [5, 1, 1]), BOUNDS, q=2, seed=0, raw_samples=16)

    expected, model = run(example(preset)[0]), example(preset)[0]
    with torch.device("meta"):
        actual = run(model)
    assert_close(actual, expected)


def test_a_missing_device_is_named():
    with pytest.raises(InputError, match="cuda:99"):
        problems.load("wave").campaign(device="cuda:99")


@cuda
@both
def test_cuda_loss_posterior_and_scores_equal_the_cpus(preset):
    def measure(device):
        model, X, _ = example(preset)
        model, X = model.to(device), X.to(device)
        objective = ClosedForm(model, 0.08, "loo")
        scores = [
            kind(model, [5, 1, 1])(X[:, None])
            for kind in (CompositeAcquisition, ValueOfInformation)
        ]
        posterior = model.posterior(X)
        return [
            *objective(objective.layout.read()[None]),
            posterior.mean,
            posterior.variance,
            *scores,
        ]

    assert_close(measure("cuda"), measure("cpu"), check_device=False, rtol=1e-6, atol=1e-8)


@cuda
@pytest.mark.parametrize("method", ["paper", "robust"])
def test_cuda_campaign_runs(method):
    problem = problems.load("wave")
    campaign = optimize(
        problem.campaign(method=method, seed=0, device="cuda", budget=80),
        problem.functions(),
        progress=False,
    )
    assert campaign.model.train_targets.is_cuda
    assert campaign.source_report()["noise_std"].notna().all()


def busy_campaign(device, pool):
    """Two objectives, a limit, a category, a failure and learned costs, with a knob or a pool."""
    rng = np.random.default_rng(0)
    runs = pd.DataFrame({"a": rng.random(40), "b": rng.random(40), "t": np.resize(list("pqr"), 40)})
    parameters = [Real("a", 0, 1), Categorical("t", list("pqr"))]
    parameters += [Descriptors("d", ["b"])] if pool else [Fidelity("b", 0, 1, target=0)]
    campaign = make(
        parameters,
        objective=["y", "z"],
        direction=["minimize", Match(0.5)],
        constraints=[OutcomeConstraint("g", upper=0.9)],
        candidates=runs if pool else None,
        device=device,
    )
    runs = runs[:24].assign(source=np.resize(["HF", "LF", "LF", "HF"], 24), cost=1 + runs["a"])
    if not pool:
        runs.loc[::4, "b"] = 0
    runs = runs.assign(y=np.sin(5 * runs["a"]) + 0.1 * runs["b"], z=runs["a"] ** 2, g=runs["a"])
    campaign.tell(runs[1:])
    campaign.tell(runs[:1].drop(columns=["y", "z", "g"]).assign(status="failed"))
    return campaign, runs[["a", "b", "t"]]


def exercised(campaign, points):
    predicted = campaign.predict(points)
    assert len(campaign.ask(2, explain=True)) == 2
    assert 0 <= campaign.chance_of_better(0.1) <= 1
    assert campaign.importance()["share"].idxmax() == "a"
    assert len(campaign.source_report()) == 2
    assert campaign.suspects().empty
    return predicted.filter(like="_mean")


@pytest.mark.parametrize("pool", [False, True])
def test_the_default_method_makes_no_tensor_on_the_default_device(pool):
    campaign, points = busy_campaign("cpu", pool)
    with torch.device("meta"):
        assert exercised(campaign, points).notna().all(axis=None)


@cuda
@pytest.mark.parametrize("pool", [False, True])
def test_cuda_default_method_predicts_as_on_the_cpu(pool):
    found, expected = (exercised(*busy_campaign(device, pool)) for device in ("cuda", "cpu"))
    assert np.allclose(found, expected, atol=0.02)
