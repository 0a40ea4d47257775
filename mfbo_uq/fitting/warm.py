"""Hyperparameters as plain numbers, to start the next fit from."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

State = dict[str, list[float]]
_ORIENTATION, _TURN = "covar_module.orientation", "covar_module.turn"
_MARGIN = ("covar_module.margin", "covar_module.weight_floor")


def _tensors(model: torch.nn.Module) -> dict[str, Tensor]:
    tensors: dict[str, Tensor] = dict(model.named_parameters())
    tensors |= {
        name: value for name, value in model.named_buffers() if name in (_ORIENTATION, *_MARGIN)
    }
    return tensors


def export_state(model: torch.nn.Module) -> State:
    return {name: value.flatten().tolist() for name, value in _tensors(model).items()}


def import_state(model: torch.nn.Module, state: Mapping[str, list[float]]) -> bool:
    """Set the model's parameters, unless the state belongs to another kind of model."""
    own = export_state(model)
    if {k: len(v) for k, v in own.items()} != {k: len(v) for k, v in state.items()}:
        return False
    values = dict(state)
    if _ORIENTATION in own:  # New rows may have flipped a source's guess; keep its fitted sign.
        turns = zip(state[_TURN], state[_ORIENTATION], own[_ORIENTATION], strict=True)
        values[_TURN] = [t if old == new else math.acos(-math.cos(t)) for t, old, new in turns]
    for name, tensor in _tensors(model).items():
        if name != _ORIENTATION:
            tensor.data.copy_(tensor.new_tensor(values[name]).view(tensor.shape))
    return True
