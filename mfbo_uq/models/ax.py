"""What a model of several sources needs to work inside Ax, which is not a dependency."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from botorch.models.model import Model
from botorch.utils.datasets import SupervisedDataset

from mfbo_uq.errors import DataWarning, InputError

_ONE_HOT = "_OH_PARAM_"  # Ax names a choice's columns <parameter>_OH_PARAM_<level>.


class AxModel(Model):
    """Ax can build, fit, save and load any subclass. It calls `fit`, if the class has one."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _register(cls)

    @classmethod
    def construct_inputs(
        cls,
        training_data: SupervisedDataset,
        fidelity_features: Sequence[int] | None = None,
        **given: Any,
    ) -> dict[str, Any]:
        """The constructor's arguments from what Ax passes; a fidelity feature is the source.

        Here `source_feature` is a parameter's name, or its position before one-hot encoding.
        """
        _register(cls)  # Ax may have been imported after this package.
        if "source_feature" in given:
            names = training_data.feature_names
            given["source_feature"] = _source_column(given["source_feature"], names)
        elif fidelity_features:
            if len(fidelity_features) > 1:
                raise InputError("The model takes one fidelity feature: the source's column.")
            if "target_source" not in given:
                warnings.warn(
                    "Fidelity 0 is taken as the target, though it is the lowest. Give "
                    "target_source in the model's options, to confirm that or to name another.",
                    DataWarning,
                    stacklevel=2,
                )
            given["source_feature"] = fidelity_features[0]
        return {**super().construct_inputs(training_data), **given}


def _register(model_class: type) -> None:
    if "ax" not in sys.modules:
        return
    import_module("ax.storage.botorch_modular_registry").register_model(model_class)
    if hasattr(model_class, "fit"):
        fits = import_module("ax.generators.torch.botorch_modular.utils").fit_botorch_model
        fits.register(model_class)(lambda model, **_: model.fit())


def _source_column(source: int | str, feature_names: Sequence[str]) -> int:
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
