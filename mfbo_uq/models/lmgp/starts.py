"""Where a fit starts from, and which rows it looks at."""

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from mfbo_uq.kernels.hyper import Draw, Scatter
from mfbo_uq.kernels.latent_map import LatentMapKernel
from mfbo_uq.models.lmgp.model import LMGP
from mfbo_uq.models.lmgp.objective import MapObjective


def _first_seen(indicators: Tensor) -> Tensor:
    """Each code's rank by the first row that has it, which relabelling does not change."""
    padded = torch.cat([indicators, indicators.new_ones(1, indicators.shape[1])])
    return padded.argmax(dim=0).argsort(stable=True).argsort().cpu()


def draw_starts(
    model: ExactGP, objective: MapObjective, count: int, generator: torch.Generator, *, warm: bool
) -> Tensor:
    """`count x p` starts: the current values if `warm`, and the rest fresh."""
    ranks: dict[str | None, Tensor] = {}
    kernel, fresh, cheap = getattr(model, "covar_module", None), count - warm, None
    if isinstance(model, LMGP) and isinstance(kernel, LatentMapKernel) and not model.batch_shape:
        X = model.train_inputs[0]
        ranks["sources"] = _first_seen(kernel.columns.sources(X))
        ranks["levels"] = _first_seen(kernel.columns.indicators(X))
        cheap = [s for s in ranks["sources"].argsort().tolist() if s != model.target_source]
    initial = getattr(model, "initial_values", {})
    columns = []
    for path, parameter in objective.parameters.items():
        owner, _, name = path.rpartition(".")
        scatter = getattr(model.get_submodule(owner), "scatters", {}).get(name, Scatter())
        shape = (count, *parameter.shape)
        noise = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
        if scatter.rows in ranks and len(ranks[scatter.rows]) == shape[1]:
            noise = noise[:, ranks[scatter.rows]]
        steps = scatter.spread * noise[int(warm) :].to(parameter)
        centre = parameter.new_tensor(initial[path]) if path in initial else parameter.detach()
        starts = scatter.starts(centre, steps, Draw(generator, cheap))
        columns.append(starts.reshape(fresh, parameter.numel()))
    theta = torch.cat(columns, dim=1)
    return torch.cat([objective.read()[None], theta]) if warm else theta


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
