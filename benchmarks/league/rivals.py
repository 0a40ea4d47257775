"""The other optimisers. Each has `ask()`, which returns a `Trial`, and `tell(trial, outcomes)`."""

from collections.abc import Sequence

import numpy as np
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    FixedFeatureAcquisitionFunction,
    LogExpectedImprovement,
    PosteriorMean,
    qMultiFidelityKnowledgeGradient,
)
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.max_value_entropy_search import qMultiFidelityLowerBoundMaxValueEntropy
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.hypervolume_knowledge_gradient import (
    _get_hv_value_function,
    qMultiFidelityHypervolumeKnowledgeGradient,
)
from botorch.acquisition.multi_objective.multi_fidelity import MOMF
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import (
    GenericDeterministicModel,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskMultiFidelityGP,
)
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.league.task import Array, Task, Trial, sobol

START = 5  # Spread-out runs before a single-fidelity rival fits a model.


def fitted(model: Model, steps: int = 100) -> Model:
    likelihood = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(likelihood, optimizer_kwargs={"options": {"maxiter": steps}})
    return model


def maximise(
    acquisition: AcquisitionFunction,
    d: int,
    *,
    q: int = 1,
    restarts: int = 8,
    samples: int = 512,
    steps: int = 60,
    **options: object,
) -> tuple[Tensor, Tensor]:
    cube = torch.stack([torch.zeros(d), torch.ones(d)]).double()
    return optimize_acqf(
        acquisition,
        cube,
        q,
        restarts,
        samples,
        options={"maxiter": steps},
        retry_on_optimization_warning=False,
        **options,
    )


def improvement(task: Task, model: Model, X: Tensor, Y: Tensor) -> AcquisitionFunction:
    """The expected improvement on the target runs `X`, whose negated outcomes are `Y`."""
    means = model.posterior(X).mean.detach()
    if task.reference:
        corner = -X.new_tensor(task.reference)
        cells = FastNondominatedPartitioning(corner, means)
        return ExpectedHypervolumeImprovement(model, corner.tolist(), cells)
    if not task.limits:
        return LogExpectedImprovement(model, means.max())
    feasible = means[(Y[:, 1:] >= 0).all(dim=1), 0]
    # While nothing is feasible, any feasible design counts as a gain.
    best = feasible.max() if len(feasible) else means[:, 0].min() - 3 * Y[:, 0].std()
    limits = dict.fromkeys(range(1, 1 + task.limits), (0.0, None))
    return LogConstrainedExpectedImprovement(model, best, 0, limits)


class Baseline:
    """BoTorch's default GP on the target alone, with LogEI, constrained LogEI or EHVI."""

    def __init__(self, task: Task, seed: int) -> None:
        torch.manual_seed(seed)
        self.task, self.trials, self.outcomes = task, [], []
        self.start = self.starting_runs(seed)
        self.untimed = len(self.start)

    def starting_runs(self, seed: int) -> list[Trial]:
        return [Trial(x) for x in sobol(START, self.task.inputs, seed)]

    def tell(self, trial: Trial, outcomes: Array) -> None:
        self.trials.append(trial)
        self.outcomes.append(outcomes)

    def ask(self) -> Trial:
        if len(self.trials) < len(self.start):
            return self.start[len(self.trials)]
        X = torch.tensor(np.array([trial.design for trial in self.trials]))
        return self.choose(X, -torch.tensor(np.array(self.outcomes)))

    def choose(self, X: Tensor, Y: Tensor) -> Trial:
        acquisition = improvement(self.task, fitted(SingleTaskGP(X, Y)), X, Y)
        return Trial(maximise(acquisition, self.task.inputs)[0][0].numpy())


class Optuna:
    """Optuna's `GPSampler` on the target alone. It needs `pip install optuna greenlet`."""

    untimed = START

    def __init__(self, task: Task, seed: int) -> None:
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        sampler = optuna.samplers.GPSampler(seed=seed, n_startup_trials=START)
        self.task = task
        self.study = optuna.create_study(directions=["minimize"] * task.objectives, sampler=sampler)

    def ask(self) -> Trial:
        self.asked = self.study.ask()
        design = [self.asked.suggest_float(f"x{i}", 0, 1) for i in range(self.task.inputs)]
        return Trial(np.array(design))

    def tell(self, trial: Trial, outcomes: Array) -> None:
        for i, excess in enumerate(outcomes[self.task.objectives :]):
            self.asked.set_constraint(f"limit{i}", float(excess))
        self.study.tell(self.asked, outcomes[: self.task.objectives].tolist())


class MultiFidelity(Baseline):
    """What BoTorch's multi-fidelity rivals share. Their models' last column says where a run was.

    Only target runs count in the league, and these acquisitions need never choose one. So the
    target is run, where the same model expects most improvement, whenever the cheap runs since
    its last run have cost as much as it does, and always once `choices` steps have been taken.
    """

    choices: int
    state: dict[str, Tensor] | None = None

    def starting_runs(self, seed: int) -> list[Trial]:
        """Up to ten runs of each cheap source, for one target run's cost, then two target runs."""
        task, designs = self.task, sobol(10, self.task.inputs, seed)
        if task.knob:
            cheap = [Trial(x, knob=0.5 * (i % 2)) for i, x in enumerate(designs)]
        else:
            cheap = [
                Trial(x, index)
                for index, source in list(enumerate(task.sources))[1:]
                for x in designs[: round(1 / source.cost)]
            ]
        return cheap + [Trial(x) for x in designs[:2]]

    @property
    def codes(self) -> Sequence[float]:
        """The last column's value for each source."""
        return np.linspace(1, 0, len(self.task.sources), endpoint=False).tolist()

    def model(self, X: Tensor, Y: Tensor) -> Model:
        raise NotImplementedError

    def acquisition(self, model: Model, X: Tensor, Y: Tensor) -> AcquisitionFunction:
        raise NotImplementedError

    def search(self, acquisition: AcquisitionFunction, **options: object) -> tuple[Tensor, Tensor]:
        return maximise(acquisition, self.task.inputs + 1, **options)

    def choose(self, X: Tensor, Y: Tensor) -> Trial:
        task, d = self.task, self.task.inputs
        where = [trial.knob if task.knob else self.codes[trial.source] for trial in self.trials]
        X = torch.cat([X, X.new_tensor(where)[:, None]], dim=1)
        model = self.model(X, Y)
        done = [i for i, trial in enumerate(self.trials) if trial.on_target]
        waited = sum(map(task.cost, self.trials[done[-1] + 1 :]))
        if waited > 0.999 or len(self.trials) >= len(self.start) + self.choices:
            gain = self.at_target(improvement(task, model, X[done], Y[done]))
            return Trial(maximise(gain, d)[0][0].numpy())
        acquisition = self.acquisition(model, X, Y)
        if task.knob:
            *design, knob = self.search(acquisition)[0][0].tolist()
            return Trial(np.array(design), knob=knob)
        offers = [self.search(acquisition, fixed_features={d: code}) for code in self.codes]
        source = int(np.argmax([value.item() for _, value in offers]))
        return Trial(offers[source][0][0, :d].numpy(), source)

    def at_target(self, acquisition: AcquisitionFunction) -> AcquisitionFunction:
        d = self.task.inputs
        return FixedFeatureAcquisitionFunction(acquisition, d + 1, [d], [self.codes[0]])

    def project(self, X: Tensor) -> Tensor:
        return torch.cat([X[..., :-1], torch.full_like(X[..., -1:], self.codes[0])], dim=-1)

    def cost(self, X: Tensor) -> Tensor:
        if self.task.knob:
            return self.task.knob.cost(X[..., -1:])
        source = (X[..., -1:] - X.new_tensor(self.codes)).abs().argmin(dim=-1, keepdim=True)
        return X.new_tensor([s.cost for s in self.task.sources])[source]

    @property
    def per_cost(self) -> InverseCostWeightedUtility:
        return InverseCostWeightedUtility(GenericDeterministicModel(self.cost))

    def refitted(self, model: Model) -> Model:
        """A short fit that starts from the last one: a full one can take minutes."""
        if self.state:
            model.load_state_dict(self.state, strict=False)
        fitted(model, 30 if self.state else 200)
        self.state = {name: value.detach() for name, value in model.named_parameters()}
        return model


class Gibbon(MultiFidelity):
    """`MultiTaskGP`, with multi-fidelity GIBBON over the cost."""

    choices = 30

    @property
    def codes(self) -> Sequence[float]:
        return [float(i) for i in range(len(self.task.sources))]

    def model(self, X: Tensor, Y: Tensor) -> Model:
        return self.refitted(MultiTaskGP(X, Y, task_feature=-1, output_tasks=[0]))

    def acquisition(self, model: Model, X: Tensor, Y: Tensor) -> AcquisitionFunction:
        designs = self.project(torch.rand(1000, X.shape[1], dtype=X.dtype))
        return qMultiFidelityLowerBoundMaxValueEntropy(
            model, designs, cost_aware_utility=self.per_cost, project=self.project
        )

    def search(self, acquisition: AcquisitionFunction, **options: object) -> tuple[Tensor, Tensor]:
        d = self.task.inputs
        source = options["fixed_features"][d]
        fixed = FixedFeatureAcquisitionFunction(acquisition, d + 1, [d], [source])
        return maximise(fixed, d, restarts=4, samples=256, steps=30)


class Momf(MultiFidelity):
    """`MOMF`: the hypervolume gain over the cost, with the fidelity as one more objective."""

    choices = 30

    def model(self, X: Tensor, Y: Tensor) -> Model:
        return self.refitted(SingleTaskGP(X, Y))

    def acquisition(self, model: Model, X: Tensor, Y: Tensor) -> AcquisitionFunction:
        def with_fidelity(samples: Tensor, X: Tensor) -> Tensor:
            return torch.cat([samples, X[..., -1:].expand(*samples.shape[:-1], 1)], dim=-1)

        corner = -X.new_tensor([*self.task.reference, 0])
        cells = FastNondominatedPartitioning(corner, with_fidelity(Y, X))
        objective = GenericMCMultiOutputObjective(with_fidelity)
        return MOMF(model, corner, cells, objective=objective, cost_call=self.cost)

    def search(self, acquisition: AcquisitionFunction, **options: object) -> tuple[Tensor, Tensor]:
        return super().search(acquisition, restarts=4, samples=256, steps=30, **options)


class HypervolumeGradient(MultiFidelity):
    """The multi-fidelity hypervolume knowledge gradient."""

    choices = 15
    front = 5  # The designs that stand for the front.

    def model(self, X: Tensor, Y: Tensor) -> Model:
        return ModelListGP(*(fitted(SingleTaskGP(X, y[:, None])) for y in Y.T))

    def acquisition(self, model: Model, X: Tensor, Y: Tensor) -> AcquisitionFunction:
        corner, d = -X.new_tensor(self.task.reference), self.task.inputs
        volume = _get_hv_value_function(model, corner, use_posterior_mean=True)
        _, now = maximise(self.at_target(volume), d, q=self.front, restarts=4, samples=128)
        return qMultiFidelityHypervolumeKnowledgeGradient(
            model,
            corner,
            target_fidelities={d: 1.0},
            num_fantasies=4,
            num_pareto=self.front,
            current_value=now,
            cost_aware_utility=self.per_cost,
            project=self.project,
        )

    def search(self, acquisition: AcquisitionFunction, **options: object) -> tuple[Tensor, Tensor]:
        return super().search(acquisition, restarts=1, samples=32, steps=30, **options)


class KnowledgeGradient(MultiFidelity):
    """`SingleTaskMultiFidelityGP`, with the multi-fidelity knowledge gradient."""

    choices = 15

    def model(self, X: Tensor, Y: Tensor) -> Model:
        return self.refitted(SingleTaskMultiFidelityGP(X, Y, data_fidelities=[self.task.inputs]))

    def acquisition(self, model: Model, X: Tensor, Y: Tensor) -> AcquisitionFunction:
        _, now = maximise(self.at_target(PosteriorMean(model)), self.task.inputs, restarts=4)
        return qMultiFidelityKnowledgeGradient(
            model,
            num_fantasies=16,
            current_value=now,
            cost_aware_utility=self.per_cost,
            project=self.project,
        )

    def search(self, acquisition: AcquisitionFunction, **options: object) -> tuple[Tensor, Tensor]:
        return super().search(acquisition, restarts=2, samples=64, steps=40, **options)
