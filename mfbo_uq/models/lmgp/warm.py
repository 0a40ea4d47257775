"""Hyperparameters as plain numbers, to start the next fit from."""

from collections.abc import Mapping

from torch import Tensor

from mfbo_uq.models.lmgp.model import LMGP

_FITTED_BUFFERS = (".orientation", ".weight_floor", ".margin")
_TURN, _ORIENTATION = "covar_module.turn", "covar_module.orientation"


def _tensors(model: LMGP) -> dict[str, Tensor]:
    buffers = {name: b for name, b in model.named_buffers() if name.endswith(_FITTED_BUFFERS)}
    return {**dict(model.named_parameters()), **buffers}


def export_state(model: LMGP) -> dict[str, list[float]]:
    return {name: value.flatten().tolist() for name, value in _tensors(model).items()}


def import_state(model: LMGP, state: Mapping[str, list[float]]) -> bool:
    """Set the model's parameters, unless the state belongs to another kind of model."""
    own = _tensors(model)
    if {name: t.numel() for name, t in own.items()} != {name: len(v) for name, v in state.items()}:
        return False
    saved = {name: own[name].new_tensor(v).view(own[name].shape) for name, v in state.items()}
    if _ORIENTATION in saved:  # New rows may flip a source's guessed sign; the fitted one stays.
        turn, is_same = saved[_TURN], saved.pop(_ORIENTATION) == own[_ORIENTATION]
        saved[_TURN] = turn.where(is_same, (-turn.cos()).acos())
    for name, value in saved.items():
        own[name].data.copy_(value)
    model.forget()
    return True
