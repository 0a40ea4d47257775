"""Designs for runs that no model chooses."""

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.search.domain import Domain


def spread_out(domain: Domain, options: Tensor, taken: Tensor, rng: np.random.Generator) -> int:
    """The index of an option far from the designs that are `taken`.

    It is the best of a few, not of all: the farthest of all would always lie in a corner.
    """
    few = torch.tensor(rng.permutation(len(options))[:8], device=options.device)
    if not len(taken):
        return int(few[0])
    gap = domain.to_unit(options[few])[:, None, :-1] - domain.to_unit(taken)[None, :, :-1]
    distance = (gap != 0).to(gap).where(domain.categorical[:-1], gap).square().sum(dim=-1)
    return int(few[distance.amin(dim=1).argmax()])


def extremes(X: Tensor, y: Tensor) -> Tensor:
    """The rows, best and worst outcomes in turn: two of them show a source's sign and scale."""
    order = y.argsort(descending=True, stable=True)
    return X[torch.stack([order, order.flip(0)], dim=1).flatten()[: len(order)]]
