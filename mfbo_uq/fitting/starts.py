"""Where a fit starts from, and which rows it looks at."""

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from mfbo_uq.fitting.objective import Layout
from mfbo_uq.models.kernels import LatentMapKernel
from mfbo_uq.models.lmgp import LMGP

# How far a fresh start strays from the parameter's initial value. The paper's priors are far
# too wide to start from: most of their draws give a constant or a diagonal kernel.
_SPREAD = {"source_map": 0.3, "category_map": 0.15, "log_noise": 1.5}
_DEFAULT_SPREAD = 0.4
_BY_SOURCE = {"source_map", "gain", "turn", "private_omega", "private_log_gain", "log_noise"}


def _first_seen(indicators: Tensor) -> Tensor:
    """Each code's rank by the first row that has it, which relabelling does not change."""
    padded = torch.cat([indicators, indicators.new_ones(1, indicators.shape[1])])
    return padded.argmax(dim=0).argsort(stable=True).argsort().cpu()


def _turns(model: LMGP, ranks: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """`count x S x 1` views of the sources, between which a fit rarely moves by itself.

    The first start is open-minded and the second doubts every source. The others trust them
    all, or all but one cheap source. A turn of exactly 0 is stationary, so it stays.
    """
    turns = torch.zeros(count, len(ranks), 1, dtype=torch.float64, device="cpu")
    turns[:1], turns[1:2] = 0.2, 1.0
    cheap = [source for source in ranks.argsort().tolist() if source != model.target_source]
    first = int(torch.randint(2**30, (), generator=generator, device="cpu"))
    for k, start in enumerate(range(3, count, 2) if cheap else ()):
        turns[start, cheap[(first + k) % len(cheap)]] = 1.4
    return turns


def draw_starts(
    model: ExactGP, layout: Layout, count: int, generator: torch.Generator, *, warm: bool
) -> Tensor:
    """`count x p` starts: the current values if `warm`, and the rest fresh."""
    ranks: dict[str, Tensor] = {}
    kernel, fresh = getattr(model, "covar_module", None), count - warm
    if isinstance(model, LMGP) and isinstance(kernel, LatentMapKernel) and not model.batch_shape:
        X = model.train_inputs[0]
        ranks = dict.fromkeys(_BY_SOURCE, _first_seen(kernel.columns.sources(X)))
        ranks["category_map"] = _first_seen(kernel.columns.indicators(X))
    initial = getattr(model, "initial_values", {})
    columns = []
    for path, parameter in layout.parameters.items():
        name = path.split(".")[-1]
        shape = (count, *parameter.shape)
        noise = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")[
            int(warm) :
        ]
        if name in ranks and len(ranks[name]) == shape[1]:
            noise = noise[:, ranks[name]]
        steps = _SPREAD.get(name, _DEFAULT_SPREAD) * noise.to(parameter)
        centre = parameter.new_tensor(initial[path]) if path in initial else parameter.detach()
        if name.endswith("_map"):
            starts = steps
        elif name == "turn" and ranks:
            starts = _turns(model, ranks[name], fresh, generator).to(parameter)
        else:
            steps[:1] = 0
            if name == "omega_level":  # From too smooth a start, the private processes take over.
                steps[2:] = 0.8 + steps[2:]
            starts = centre + steps
        columns.append(starts.reshape(fresh, parameter.numel()))
    theta = torch.cat(columns, dim=1)
    return torch.cat([layout.read()[None], theta]) if warm else theta


def subset(model: ExactGP, size: int, generator: torch.Generator) -> Tensor | None:
    """About `size` rows, in equal shares by source; None if that is all of them.

    Every target row is kept, up to twice `size` of them.
    """
    X = model.train_inputs[0]
    n = X.shape[-2]
    if n <= size:
        return None
    order = torch.randperm(n, generator=generator, device="cpu").to(X.device)
    if not isinstance(model, LMGP) or model.batch_shape:
        return order[:size]
    sources = model.likelihood.sources(X)[order]
    place = (sources.cumsum(dim=0) * sources).sum(dim=1)
    is_target = sources[:, model.target_source] > 0
    target = order[is_target][: 2 * size]
    cheap = order[~is_target][place[~is_target].argsort(stable=True)]
    return torch.cat([target, cheap[: max(size - len(target), size // 2)]])
