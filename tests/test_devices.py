"""Device mistakes that show without a GPU, and comparisons with the CPU where there is one."""

import copy
import io
import pickle
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

from mfbo_uq import (
    Categorical,
    CompositeAcquisition,
    Descriptors,
    ExpectedGain,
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
from mfbo_uq.models.lmgp.descent import Descent
from mfbo_uq.models.lmgp.loss import READINGS
from mfbo_uq.models.lmgp.objective import MapObjective
from mfbo_uq.models.multi_source import sampler, source
from mfbo_uq.models.optimizers import bfgs
from tests import cokriging
from tests.campaign.helpers import make
from tests.oracle import example

both = pytest.mark.parametrize("preset", ["paper", "robust"])
cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
WAITS = ("_local_scalar_dense", "nonzero", "equal", "_unique2", "_linalg_check_errors")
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
    """How often `work` would wait for a device.

    The profiler also sees the reads inside torch's own operations, which meta tensors hide.
    """
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        work()
    counts = Counter(event.name() for event in profile.profiler.kineto_results.events())
    return sum(counts[f"aten::{name}"] for name in WAITS)


@both
@pytest.mark.parametrize("reading", READINGS)
def test_a_step_of_the_fit_reads_nothing_back(preset, reading, monkeypatch):
    objective = MapObjective(example(preset)[0], interval_reading=reading)
    theta = objective.read().repeat(3, 1)
    expected = objective(theta)
    assert reads_back(lambda: objective(theta))  # The CPU's quicker inverse does.
    assert conditional._runs_ahead(torch.device("cuda"))
    monkeypatch.setattr(conditional, "_runs_ahead", lambda device: True)
    assert not reads_back(lambda: Descent(objective, theta)._step(0.1))
    assert not reads_back(lambda: Descent(objective, theta).finish(objective, 5))
    assert_close(objective(theta), expected)


@both
def test_a_step_of_the_fit_stays_on_its_device(preset):
    objective = MapObjective(example(preset)[0].to("meta"))
    theta = objective.read().repeat(3, 1)
    descent = Descent(objective, theta)
    descent._step(0.1)
    assert (descent.theta.device.type, descent.best_parts.shape) == ("meta", (3, 3))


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


def on_meta(thing):
    """A deep copy whose tensors have no values: to read one, or to mix in the CPU's, raises."""
    tensors, buffer = [], io.BytesIO()

    class Writer(pickle.Pickler):
        def persistent_id(self, value):
            if isinstance(value, torch.Tensor):
                tensors.append(torch.empty_like(value, device="meta"))
                return len(tensors) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, index):
            return tensors[index]

    Writer(buffer).dump(thing)
    return Reader(io.BytesIO(buffer.getvalue())).load()


ensembles = pytest.mark.parametrize("name", ["shared units", "known noise", "knob", "screen"])


@ensembles
def test_the_sampler_stays_on_its_device_and_reads_nothing_back(name):
    training = cokriging.example(name)[0].training_
    likelihood, prior = training.likelihood, training.member_prior
    chain = sampler.Sampler(lambda z: likelihood(prior(z)), prior.groups, 0)

    def work():
        start = chain.prior(8)
        return chain.update(sampler.Particles(start, chain.log_likelihood(start)), 6, 2)

    assert not reads_back(work)
    likelihood, prior, chain.groups = on_meta((likelihood, prior, chain.groups))
    assert all(part.is_meta and len(part) == 6 for part in work())


@ensembles
def test_a_sources_fit_stays_on_its_device_and_reads_nothing_back(name):
    def descended(mode):
        return bfgs(partial(mode._loss, mode.relation.expand(2)), mode.theta.repeat(2, 1), 2)

    mode = cokriging.example(name)[0].training_.fitted[0].mode
    assert not reads_back(lambda: descended(mode))
    assert all(part.is_meta for part in descended(on_meta(mode)))


def test_the_reads_of_a_whole_fit_do_not_grow_with_its_steps(monkeypatch):
    monkeypatch.setattr(conditional, "_runs_ahead", lambda device: True)

    def reads(steps):
        monkeypatch.setattr(sampler, "_STAGES", 2)
        monkeypatch.setattr(sampler, "_STAGE_MOVES", steps)
        monkeypatch.setattr(source, "_COLD_STEPS", steps)
        model = cokriging.build("box", *cokriging.data("box", (5, 5)))
        model.knowledge = replace(model.knowledge, robust=False)  # Each outlier takes a new fit.
        return reads_back(lambda: model.fit(seed=0))

    assert 0 < reads(1) == reads(3)


def test_the_reads_of_scoring_do_not_grow_with_the_runs():
    acquisition = ExpectedGain(cokriging.example("three sources")[0], [10, 1, 2])
    few, many = (torch.tensor(cokriging.runs("box", [0, 1, 2] * n))[:, None] for n in (1, 100))
    acquisition(few)
    assert 0 < reads_back(lambda: acquisition(few)) == reads_back(lambda: acquisition(many))


def fitted_and_scored(kind, device):
    """What a new model, a warm one and their acquisition function give."""
    model = cokriging.build(kind, *cokriging.data(kind, (6, 12, 8))).to(device)
    more = cokriging.build(kind, *cokriging.data(kind, (7, 12, 8))).to(device)
    X = torch.tensor(cokriging.runs(kind, [0, 1, 2, 0], seed=5), device=device)

    def work():
        more.fit(seed=0, warm_start=model.fit(seed=0))
        posterior = more.condition_on_observations(X[:2], X[:2, :1] / 5).posterior(X)
        acquisition = ExpectedGain([model, more], [10, 1, 2], constraints=[(more, -1, 2)])
        scores = acquisition(X.view(2, 2, -1))
        return posterior.mixture_mean, posterior.mixture_variance, more.noise_std, scores

    return work


@pytest.mark.parametrize("kind", ["box", "pool"])
def test_the_ensemble_makes_no_tensor_on_the_default_device(kind):
    work = fitted_and_scored(kind, "cpu")
    with torch.device("meta"):
        assert all(part.device.type == "cpu" and part.isfinite().all() for part in work())


@cuda
@pytest.mark.parametrize("kind", ["box", "knob", "pool"])
def test_cuda_ensemble_is_fitted_and_scored_there(kind):
    found, expected = (fitted_and_scored(kind, device)() for device in ("cuda", "cpu"))
    assert all(part.is_cuda and part.isfinite().all() for part in found)
    assert ((found[0].cpu() - expected[0]).abs() <= expected[1].sqrt() + 1e-6).all()


@cuda
@ensembles
def test_cuda_ensemble_with_the_same_members_equals_the_cpus(name):
    model, oracle = cokriging.example(name)
    X = torch.tensor(cokriging.runs(oracle.kind, [0, 1] * 3, seed=5))
    moved = copy.deepcopy(model).to("cuda")
    # Another device's round-off counts as new data, and would move the members on.
    moved.training_.particles = model.training_.particles.to("cuda")
    trainings = moved.training_, model.training_
    found, expected = (t.likelihood(t.member_prior(t.particles)) for t in trainings)
    assert_close(found.cpu(), expected, rtol=0, atol=0.05)
    found, expected = (m.posterior(X.to(m.train_X)).mixture_mean for m in (moved, model))
    assert_close(found.cpu(), expected, rtol=0, atol=0.01)


def test_a_missing_device_is_named():
    with pytest.raises(InputError, match="cuda:99"):
        problems.load("wave").campaign(device="cuda:99")


@cuda
@both
def test_cuda_loss_posterior_and_scores_equal_the_cpus(preset):
    def measure(device):
        model, X, _ = example(preset)
        model, X = model.to(device), X.to(device)
        objective = MapObjective(model)
        scores = [
            kind(model, [5, 1, 1])(X[:, None])
            for kind in (CompositeAcquisition, ValueOfInformation)
        ]
        posterior = model.posterior(X)
        return [
            *objective(objective.read()[None]),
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
