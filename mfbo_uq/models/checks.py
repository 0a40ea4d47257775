"""Checks on the values in tensors. They stay out of the kernel and the likelihood."""

import torch
from torch import Tensor

from mfbo_uq.errors import InputError

MAX_ROWS = 20_000
_ROUND_OFF = 1e-4


def _check_codes(codes: Tensor, count: float, what: str) -> None:
    whole = codes.round()
    valid = ((codes - whole).abs() <= _ROUND_OFF) & (whole >= 0) & (whole < count)
    if not valid.all():
        upper = f" to {count - 1}" if count < torch.inf else " upwards"
        raise InputError(
            f"{what} must hold whole numbers from 0{upper}, but holds {codes[~valid][0].item():g}."
        )


def check_sources(codes: Tensor, num_sources: int | None) -> None:
    _check_codes(codes, num_sources or torch.inf, "The source column (see num_sources)")


def count_levels(X: Tensor, column: int, bounds: Tensor | None) -> int:
    """The number of levels of a categorical column: from the bounds, or else from the data."""
    count = torch.inf if bounds is None else round(bounds[..., column].max().item()) + 1
    _check_codes(X[..., column], count, f"Categorical column {column}")
    return round(X[..., column].max().item()) + 1 if bounds is None else int(count)


def check_size(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(
            f"{rows:,} rows are more than the {MAX_ROWS:,} that an exact model supports: it would "
            f"need {16 * rows**2 / 1e9:.0f} GB. Thin out the cheap sources' rows."
        )


def check_training_data(X: Tensor, Y: Tensor, Yvar: Tensor | None) -> None:
    if X.ndim < 2 or Y.shape != (*X.shape[:-1], 1) or not X.shape[-2]:
        raise InputError(
            "train_X must be batch x n x (d + 1) and train_Y batch x n x 1, with n at least 1; "
            f"they are {tuple(X.shape)} and {tuple(Y.shape)}."
        )
    check_size(X.shape[-2])
    for name, tensor in (("train_X", X), ("train_Y", Y), ("train_Yvar", Yvar)):
        if tensor is None:
            continue
        if not tensor.is_floating_point() or (tensor.dtype, tensor.device) != (X.dtype, X.device):
            raise InputError(f"{name} must be floating point, with train_X's dtype and device.")
        bad = (tensor < 0) | tensor.isinf() if tensor is Yvar else ~tensor.isfinite()
        if bad.any():
            row = bad.nonzero()[0, -2].item()
            raise InputError(f"Row {row} of {name} holds {tensor[bad][0].item()}. Fix or drop it.")
    if Yvar is not None and Yvar.shape != Y.shape:
        raise InputError(f"train_Yvar must have train_Y's shape; it is {tuple(Yvar.shape)}.")
