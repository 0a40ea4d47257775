"""The parts that make a method, so that any of them can be swapped."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from botorch.acquisition import AcquisitionFunction

from mfbo_uq.acquisition.base import SourceAcquisition
from mfbo_uq.acquisition.composite import CompositeAcquisition
from mfbo_uq.acquisition.gain import ExpectedGain
from mfbo_uq.errors import InputError
from mfbo_uq.models.lmgp.fit import fit_lmgp
from mfbo_uq.models.lmgp.model import LMGP
from mfbo_uq.models.multi_source.model import MultiSourceGP


@dataclass(frozen=True, kw_only=True)
class Method:
    """How a campaign models and chooses. The defaults are the `robust` method.

    That method fits a `MultiSourceGP` to each outcome and maximises `ExpectedGain`. To vary it,
    give a `partial` of either.

    Attributes:
        model: `MultiSourceGP`, `LMGP`, a `partial` of either, or a function that is called like
            `LMGP` and returns one. With your own `fit`, or another kind of `acquisition`, the
            default is `LMGP`.
        fit: Called like `fit_lmgp`, with an `LMGP` and keyword arguments, which it may ignore.
        acquisition: Called with the model and the costs, and with `constraints=` if there are
            outcome constraints or failed runs; returns a BoTorch acquisition function.
        bounded: Limit what cheap sources may spend between two target runs.
        patience: The default of `optimize`'s argument of that name.
    """

    model: Callable[..., Any] | None = None
    fit: Callable[..., object] = fit_lmgp
    acquisition: Callable[..., AcquisitionFunction] = ExpectedGain
    bounded: bool = True
    patience: int | None = None

    def __post_init__(self) -> None:
        if ensemble_of(self) and self.fit is not fit_lmgp:
            raise InputError("A MultiSourceGP fits itself. Leave out fit, or give model=LMGP.")
        if ensemble_of(self) and _is_kind(self.acquisition, SourceAcquisition):
            raise InputError(
                "This acquisition takes an LMGP, not a MultiSourceGP. Give model=LMGP."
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
    if method.model is None:
        return MultiSourceGP if method.fit is fit_lmgp and values_gain(method) else None
    return method.model if _is_kind(method.model, MultiSourceGP) else None
