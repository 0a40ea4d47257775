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


def draw_starts(
    model: ExactGP, layout: Layout, count: int, generator: torch.Generator, *, warm: bool
) -> Tensor:
    """`count x p` starts: the current values if `warm`, and the rest fresh."""
    ranks: dict[str, Tensor] = {}
    kernel = getattr(model, "covar_module", None)
    if isinstance(model, LMGP) and isinstance(kernel, LatentMapKernel) and not model.batch_shape:
        X = model.train_inputs[0]
        ranks = dict.fromkeys(_BY_SOURCE, _first_seen(kernel.columns.sources(X)))
        ranks["category_map"] = _first_seen(kernel.columns.indicators(X))
    initial = getattr(model, "initial_values", {})
    columns = []
    for path, parameter in layout.parameters.items():
        name = path.split(".")[-1]
        shape = (count, *parameter.shape)
        noise = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
        if name in ranks and len(ranks[name]) == shape[1]:
            noise = noise[:, ranks[name]]
        centre = parameter.new_tensor(initial[path]) if path in initial else parameter.detach()
        if name.endswith("_map"):
            centre = 0 * centre
        else:
            noise[int(warm) : int(warm) + 1] = 0
        if name == "turn":  # Every other start doubts the sources: a fit rarely gets there itself.
            noise[1 + int(warm) :: 2] += 2
        starts = centre + _SPREAD.get(name, _DEFAULT_SPREAD) * noise.to(parameter)
        columns.append(starts.reshape(count, -1))
    theta = torch.cat(columns, dim=1)
    if warm:
        theta[0] = layout.read()
    return theta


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
