"""The parts that make a method, so that any of them can be swapped."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from botorch.acquisition import AcquisitionFunction

from mfbo_uq.acquisition.composite import CompositeAcquisition
from mfbo_uq.acquisition.gain import ExpectedGain
from mfbo_uq.errors import InputError
from mfbo_uq.models.lmgp.fit import fit_lmgp
from mfbo_uq.models.lmgp.model import LMGP


@dataclass(frozen=True, kw_only=True)
class Method:
    """How a campaign models and chooses. The defaults are the `robust` method.

    That method averages over how the sources relate. With your own `model`, `fit` or
    `acquisition`, a campaign fits one `LMGP` to each outcome instead.

    Attributes:
        model: Called like `LMGP`, with tensors and keyword arguments; returns an `LMGP`.
        fit: Called like `fit_lmgp`, with the model and keyword arguments, which it may ignore.
        acquisition: Called with the model and the costs, and with `constraints=` if there are
            outcome constraints or failed runs; returns a BoTorch acquisition function.
        bounded: Limit what cheap sources may spend between two target runs.
        patience: The default of `optimize`'s argument of that name.
    """

    model: Callable[..., LMGP] = LMGP
    fit: Callable[..., object] = fit_lmgp
    acquisition: Callable[..., AcquisitionFunction] = ExpectedGain
    bounded: bool = True
    patience: int | None = None

    @classmethod
    def named(cls, name: str) -> "Method":
        """`"robust"` or `"paper"`, to change with `dataclasses.replace`."""
        if name == "robust":
            return cls()
        if name == "paper":
            model = partial(LMGP, preset="paper")
            return cls(model=model, acquisition=CompositeAcquisition, bounded=False, patience=50)
        raise InputError(f"Unknown method {name!r}. Choose 'robust' or 'paper'.")


def is_averaged(method: Method) -> bool:
    return (method.model, method.fit, method.acquisition) == (LMGP, fit_lmgp, ExpectedGain)
