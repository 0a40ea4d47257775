"""What `LMGP` needs to work inside Ax, which is not a dependency."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from botorch.utils.datasets import SupervisedDataset

from mfbo_uq.errors import DataWarning, InputError

_ONE_HOT = "_OH_PARAM_"  # Ax names a choice's columns <parameter>_OH_PARAM_<level>.


def register(model_class: type) -> None:
    """Let Ax save and load a client that uses this model, if the program has imported Ax."""
    if "ax" in sys.modules:
        import_module("ax.storage.botorch_modular_registry").register_model(model_class)


def options(
    data: SupervisedDataset, fidelity_features: Sequence[int] | None, given: dict[str, Any]
) -> dict[str, Any]:
    """A model's arguments from Ax's. A fidelity feature is the source."""
    if "source_feature" in given:
        return given | {
            "source_feature": source_column(given["source_feature"], data.feature_names)
        }
    if not fidelity_features:
        return given
    if len(fidelity_features) > 1:
        raise InputError("The model takes one fidelity feature: the source's column.")
    if "target_source" not in given:
        warnings.warn(
            "Fidelity 0 is taken as the target, though it is the lowest. Give target_source in the "
            "model's options, to confirm that or to name another.",
            DataWarning,
            stacklevel=3,
        )
    return given | {"source_feature": fidelity_features[0]}


def source_column(source: int | str, feature_names: Sequence[str]) -> int:
    """The column of the parameter with this name or position, after Ax's one-hot encoding."""
    owners = [name.partition(_ONE_HOT)[0] for name in feature_names]
    parameters = list(dict.fromkeys(owners))
    if isinstance(source, str):
        name = source
    elif len(parameters) == len(owners) or not -len(parameters) <= source < len(parameters):
        return source  # Nothing has shifted, or the number can only be a column already.
    else:
        name = parameters[source]
    if name not in parameters:
        raise InputError(f"source_feature is {name!r}, but the inputs are {', '.join(parameters)}.")
    if name not in feature_names:
        raise InputError(
            f"source_feature points at {name!r}, an unordered choice that Ax has one-hot encoded. "
            "Give the source's name, and make it an ordered choice of the integers from 0."
        )
    return list(feature_names).index(name)
