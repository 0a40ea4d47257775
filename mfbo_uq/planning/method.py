"""The parts that make a method, so that any of them can be swapped."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from botorch.acquisition import AcquisitionFunction

from mfbo_uq.acquisition.composite import CompositeAcquisition
from mfbo_uq.acquisition.gain import ExpectedGain
from mfbo_uq.errors import InputError
from mfbo_uq.models.lmgp.fit import fit_lmgp
from mfbo_uq.models.lmgp.model import LMGP
from mfbo_uq.models.multi_source.model import MultiSourceGP


@dataclass(frozen=True, kw_only=True)
class Method:
    """How a campaign models and chooses. The defaults are the `robust` method.

    That method fits a `MultiSourceGP` to each outcome and maximises `ExpectedGain`. A `model`, a
    `fit` or another kind of `acquisition` is for `LMGP`s, so with one a campaign fits those
    instead. To vary the default, give a `partial` of `MultiSourceGP` or of `ExpectedGain`.

    Attributes:
        model: Called like `LMGP`, with tensors and keyword arguments; returns either model.
        fit: Called like `fit_lmgp`, with the model and keyword arguments, which it may ignore.
        acquisition: Called with the model and the costs, and with `constraints=` if there are
            outcome constraints or failed runs; returns a BoTorch acquisition function.
        bounded: Limit what cheap sources may spend between two target runs.
        patience: The default of `optimize`'s argument of that name.
    """

    model: Callable[..., Any] = LMGP
    fit: Callable[..., object] = fit_lmgp
    acquisition: Callable[..., AcquisitionFunction] = ExpectedGain
    bounded: bool = True
    patience: int | None = None

    def __post_init__(self) -> None:
        if self.model is LMGP and self.fit is not fit_lmgp and values_gain(self):
            warnings.warn(
                "A Method with its own fit searches with LMGP, not with the default MultiSourceGP. "
                "Give model=partial(LMGP) to confirm that.",
                stacklevel=3,
            )

    @classmethod
    def named(cls, name: str) -> "Method":
        """`"robust"` or `"paper"`, to change with `dataclasses.replace`."""
        if name == "robust":
            return cls()
        if name == "paper":
            model = partial(LMGP, preset="paper")
            return cls(model=model, acquisition=CompositeAcquisition, bounded=False, patience=50)
        raise InputError(f"Unknown method {name!r}. Choose 'robust' or 'paper'.")


def _is_kind(part: object, kind: type) -> bool:
    while isinstance(part, partial):
        part = part.func
    return isinstance(part, type) and issubclass(part, kind)


def values_gain(method: Method) -> bool:
    return _is_kind(method.acquisition, ExpectedGain)


def ensemble_of(method: Method) -> Callable[..., MultiSourceGP] | None:
    """What builds the method's `MultiSourceGP`s; None if it works with `LMGP`s."""
    if _is_kind(method.model, MultiSourceGP):
        return method.model
    is_default = method.model is LMGP and method.fit is fit_lmgp and values_gain(method)
    return MultiSourceGP if is_default else None
