"""BoTorch's stock models on the package's problems, for comparison."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch.acquisition import AcquisitionFunction, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from mfbo_uq.problems import Problem
from mfbo_uq.study.specs import Categorical, Parameter

Run = dict[str, Any]


def unit_cube(parameters: list[Parameter], table: pd.DataFrame) -> Tensor:
    """Numbers scaled to [0, 1] and categories one-hot, as BoTorch's stock models want them."""
    blocks = [
        table[[p.name]].to_numpy() == np.array(p.levels)
        if isinstance(p, Categorical)
        else (table[[p.name]].to_numpy() - p.low) / (p.high - p.low)
        for p in parameters
    ]
    return torch.tensor(np.hstack(blocks).astype(float))


def fit_stock(model: Any, **options: Any) -> Any:
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), optimizer_kwargs=options)
    return model


class Ours:
    """A `Campaign`, through its public interface."""

    def __init__(self, problem: Problem, seed: int, **options: Any) -> None:
        self.campaign = problem.campaign(seed=seed, **options)

    def tell(self, run: Run) -> None:
        self.campaign.tell(run)

    def ask(self) -> Run | None:
        return next(iter(self.campaign.ask().to_dict("records")), None)


class _Baseline:
    def __init__(self, problem: Problem, seed: int) -> None:
        torch.manual_seed(seed)
        self.problem, self.runs = problem, []
        self.sources = [source.name for source in problem.sources]
        self.sign = 1 if problem.direction == "maximize" else -1

    def tell(self, run: Run) -> None:
        self.runs.append(run)

    def tensors(self) -> tuple[Tensor, Tensor]:
        """Inputs with the source in the last column, and outcomes to maximise."""
        table = pd.DataFrame(self.runs)
        Y = self.sign * torch.tensor(table[[self.problem.objective]].to_numpy(float))
        return self.encode(table), Y

    def encode(self, table: pd.DataFrame) -> Tensor:
        index = torch.tensor([[self.sources.index(name)] for name in table["source"]])
        return torch.cat([unit_cube(self.problem.parameters, table), index], dim=1)

    def untried(self, source: str) -> pd.DataFrame:
        keys = ["source", *self.problem.names]
        pool = self.problem.table.query("source == @source")[keys]
        tried = pd.MultiIndex.from_frame(pd.DataFrame(self.runs)[keys])
        return pool[~pd.MultiIndex.from_frame(pool).isin(tried)]

    def search(
        self, acquisition: AcquisitionFunction, source: str, width: int
    ) -> tuple[float, Run | None]:
        """The best design for a source; the acquisition sees the first `width` columns."""
        if self.problem.table is not None:
            pool = self.untried(source)
            if pool.empty:
                return -np.inf, None
            with torch.no_grad():
                values = acquisition(self.encode(pool)[:, None, :width])
            return values.max().item(), pool.iloc[values.argmax().item()].to_dict()
        d = len(self.problem.parameters)
        box = torch.tensor([[0.0] * (d + 1), [1.0] * d + [len(self.sources)]]).double()
        fixed = {d: float(self.sources.index(source))} if width > d else None
        unit, value = optimize_acqf(acquisition, box[:, :width], 1, 10, 512, fixed_features=fixed)
        shares = zip(self.problem.parameters, unit[0, :d].tolist(), strict=True)
        design = {p.name: p.low + share * (p.high - p.low) for p, share in shares}
        return value.item(), {**design, "source": source}


class SingleFidelity(_Baseline):
    """BoTorch's `SingleTaskGP` and qLogNEI with their defaults, on the target alone."""

    def ask(self) -> Run | None:
        X, Y = self.tensors()
        model = fit_stock(SingleTaskGP(X[:, :-1], Y))
        acquisition = qLogNoisyExpectedImprovement(model, X[:, :-1])
        return self.search(acquisition, self.problem.target, X.shape[1] - 1)[1]
