"""Hyperparameters as plain numbers, to start the next fit from.

A module may name `warm_buffers` to be saved with its parameters, and may define
`adapt(saved, prefix)` to alter the saved values before they are set.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from mfbo_uq.models.adapter import RawInputGP

State = dict[str, list[float]]


def _modules(model: torch.nn.Module) -> Iterator[tuple[str, Any]]:
    return ((path and f"{path}.", module) for path, module in model.named_modules())


def _tensors(model: torch.nn.Module) -> dict[str, Tensor]:
    tensors: dict[str, Tensor] = dict(model.named_parameters())
    for prefix, module in _modules(model):
        buffers = {name: getattr(module, name) for name in getattr(module, "warm_buffers", ())}
        tensors |= {prefix + name: value for name, value in buffers.items() if value is not None}
    return tensors


def export_state(model: torch.nn.Module) -> State:
    return {name: value.flatten().tolist() for name, value in _tensors(model).items()}


def import_state(model: torch.nn.Module, state: Mapping[str, list[float]]) -> bool:
    """Set the model's parameters, unless the state belongs to another kind of model."""
    own = _tensors(model)
    if any(name not in own or own[name].numel() != len(v) for name, v in state.items()):
        return False
    saved = {name: own[name].new_tensor(v).view(own[name].shape) for name, v in state.items()}
    if saved.keys() != own.keys():
        return False
    for prefix, module in _modules(model):
        if hasattr(module, "adapt"):
            module.adapt(saved, prefix)
    for name, tensor in own.items():
        tensor.data.copy_(saved[name])
    if isinstance(model, RawInputGP):
        model.forget()
    return True
