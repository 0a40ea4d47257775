"""Both models' speed on one device, beside GPyTorch's exact GP and the CPU. Prints Markdown.

The data are Wing's, in double precision. Times are wall time, with torch's own setting of threads.
"""

import argparse
import copy
import math
import warnings
from collections.abc import Callable

import gpytorch
import torch
from torch import Tensor

from benchmarks import common
from benchmarks.speed import WING, held_out, seconds, sizes, wing
from mfbo_uq import LMGP, ExpectedGain, MultiSourceGP, fit_lmgp

Predictor = Callable[[Tensor], Tensor]
PEER_STEPS = 50


class ExactGP(gpytorch.models.ExactGP):
    """A Matérn kernel with a length scale for each input, times a covariance of the sources."""

    def __init__(self, X: Tensor, y: Tensor) -> None:
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean = gpytorch.means.ConstantMean()
        self.designs = gpytorch.kernels.MaternKernel(ard_num_dims=X.shape[1] - 1)
        self.sources = gpytorch.kernels.IndexKernel(len(WING.sources), rank=1)

    def forward(self, X: Tensor) -> gpytorch.distributions.MultivariateNormal:
        covariance = self.designs(X[:, :-1]).mul(self.sources(X[:, -1:].long()))
        return gpytorch.distributions.MultivariateNormal(self.mean(X), covariance)


def fit_gpytorch(X: Tensor, Y: Tensor) -> Predictor:
    """Steps of Adam on all the rows, with GPyTorch's own solvers, which BoTorch turns off."""
    torch.manual_seed(0)
    y = (Y[:, 0] - Y.mean()) / Y.std()
    model = ExactGP(X, y).to(X)
    score = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    adam = torch.optim.Adam(model.parameters(), lr=0.1)
    with gpytorch.settings.fast_computations(), gpytorch.settings.max_cholesky_size(800):
        for _ in range(PEER_STEPS):
            adam.zero_grad()
            (-score(model(X), y)).backward()
            adam.step()
    return lambda query: model.eval()(query).mean[:, None] * Y.std() + Y.mean()


def fit_single(X: Tensor, Y: Tensor) -> Predictor:
    fit_lmgp(model := LMGP(X, Y), seed=0)
    return lambda query: model.posterior(query).mean


def fit_ensemble(X: Tensor, Y: Tensor) -> Predictor:
    model = MultiSourceGP(X, Y).fit(seed=0)
    return lambda query: model.predictive().marginals(query).centre()[:, None]


FITS = {"GPyTorch": fit_gpytorch, "LMGP": fit_single, "MultiSourceGP": fit_ensemble}


def fits(options: argparse.Namespace) -> str:
    """From the tensors to a first prediction, which is when a model factorises all its rows."""
    query, truth = held_out(options.device)

    def error(fit: Callable[[Tensor, Tensor], Predictor], X: Tensor, Y: Tensor) -> float:
        predict = fit(X, Y)
        with torch.no_grad():
            return (predict(query) - truth).square().mean().sqrt().item()

    rows = []
    for name in options.models:  # A first call loads libraries.
        error(FITS[name], *wing(40, options.device))
    for n in options.rows:
        data, theirs = wing(n, options.device), math.nan
        for name in sorted(options.models, key=list(FITS).index):
            errors: list[float] = []
            took = seconds(
                lambda e=errors, f=FITS[name], d=data: e.append(error(f, *d)), options.device
            )
            theirs = took if name == "GPyTorch" else theirs
            faster = common.NOT_RUN if math.isnan(theirs) else f"{theirs / took:.1f}x"
            rows.append([f"{n:,}", name, f"{took:.2f}", faster, f"{errors[0]:.2f}"])
    header = ["Rows", "Fit", "Seconds", "Faster than GPyTorch", "RMSE at the target"]
    return common.markdown(header, rows)


def step(options: argparse.Namespace) -> str:
    """A default campaign's first suggestion, and then the mean of five steps to tell and ask."""
    campaign, measure = WING.campaign(seed=0, budget=None, device=options.device), WING.functions(0)
    campaign.tell(WING.start(0, sizes(options.step_rows)))
    asked = []
    first = seconds(lambda: asked.append(campaign.ask()), options.device)

    def five() -> None:
        for _ in range(5):
            run = asked[-1].iloc[0]
            result = measure[run["source"]](run[WING.names].to_dict())
            campaign.tell(asked[-1].assign(**{WING.objective: result}))
            asked.append(campaign.ask())

    row = [f"{options.step_rows:,}", f"{first:.2f}", f"{seconds(five, options.device) / 5:.2f}"]
    return common.markdown(["Rows", "First suggestion, s", "A later step, s"], [row])


def pool(options: argparse.Namespace) -> str:
    """`ExpectedGain` of runs on all four sources, by a copy of one fitted model on each device."""
    model = MultiSourceGP(*wing(options.step_rows, "cpu")).fit(seed=0)
    generator, times = torch.Generator().manual_seed(0), {}
    runs = torch.rand(
        options.pool, 1, len(WING.names) + 1, generator=generator, dtype=torch.float64
    )
    runs[..., -1] = (len(WING.sources) * runs[..., -1]).floor()
    for device in dict.fromkeys(["cpu", options.device]):
        costs, X = [source.cost for source in WING.sources], runs.to(device)
        acquisition = ExpectedGain(copy.deepcopy(model).to(device), costs)
        with torch.no_grad():
            acquisition(X[:100])
            times[device] = seconds(lambda a=acquisition, X=X: a(X), device)
    rows = [
        [
            f"{options.pool:,}",
            f"{options.step_rows:,}",
            name,
            f"{t:.2f}",
            f"{times['cpu'] / t:.1f}x",
        ]
        for name, t in times.items()
    ]
    return common.markdown(["Pool", "Rows", "Device", "Seconds", "Faster than the CPU"], rows)


PARTS = {part.__name__: part for part in (fits, step, pool)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rows", type=int, nargs="+", default=[2000, 10_000], help="of the fits")
    parser.add_argument("--step-rows", type=int, default=1000, help="rows of the step and the pool")
    parser.add_argument("--pool", type=int, default=200_000, help="runs to score")
    parser.add_argument("--models", nargs="+", default=list(FITS), choices=list(FITS))
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=list(PARTS))
    options = parser.parse_args(arguments)
    try:
        torch.zeros(1, device=options.device).item()
    except (RuntimeError, AssertionError) as error:
        parser.error(f"The device {options.device} cannot be used: {error}")
    print(f"Device: {options.device}. CPU threads: {torch.get_num_threads()}.", end="\n\n")
    with warnings.catch_warnings(action="ignore"):
        for name in options.parts:
            print(PARTS[name](options), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
