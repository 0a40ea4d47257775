"""Checks on the values in tensors. They stay out of the kernel and the likelihood."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from mfbo_uq.errors import InputError
from mfbo_uq.kernels.columns import column_index

MAX_ROWS = 20_000
_ROUND_OFF = 1e-4


def _check_codes(codes: Tensor, count: float, what: str, cure: str = "") -> None:
    whole = codes.round()
    valid = ((codes - whole).abs() <= _ROUND_OFF) & (whole >= 0) & (whole < count)
    if not valid.all():
        upper = f" to {count - 1}" if count < torch.inf else " upwards"
        found = codes[~valid][0].item()
        raise InputError(
            f"{what} must hold whole numbers from 0{upper}, but holds {found:g}.{cure}"
        )


def check_sources(codes: Tensor, num_sources: int | None) -> None:
    cure = (
        " Number the sources, or the fidelities, from 0, and name the one whose optimum you seek "
        "with target_source."
    )
    _check_codes(codes, num_sources or torch.inf, "The source column (see num_sources)", cure)


def count_levels(X: Tensor, column: int, bounds: Tensor | None) -> int:
    """The number of levels of a categorical column: from the bounds, or else from the data."""
    count = torch.inf if bounds is None else round(bounds[..., column].max().item()) + 1
    _check_codes(X[..., column], count, f"Categorical column {column}")
    return round(X[..., column].max().item()) + 1 if bounds is None else int(count)


def _check_is_tensor(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise InputError(f"{name} must be a torch tensor, not a {type(value).__name__}.")


def check_results(X: Tensor, Y: Tensor, Yvar: Tensor | None, *, limited: bool = True) -> None:
    tensors = {"train_X": X, "train_Y": Y} | ({} if Yvar is None else {"train_Yvar": Yvar})
    for name, tensor in tensors.items():
        _check_is_tensor(name, tensor)
    if X.ndim < 2 or Y.shape != (*X.shape[:-1], 1) or not X.shape[-2]:
        raise InputError(
            "train_X must be batch x n x (d + 1) and train_Y batch x n x 1, with n at least 1; "
            f"they are {tuple(X.shape)} and {tuple(Y.shape)}."
        )
    if Yvar is not None and Yvar.shape != Y.shape:
        raise InputError(f"train_Yvar must have train_Y's shape; it is {tuple(Yvar.shape)}.")
    if limited and (rows := X.shape[-2]) > MAX_ROWS:
        raise InputError(
            f"{rows:,} rows are more than the {MAX_ROWS:,} that an exact model supports: it would "
            f"need {16 * rows**2 / 1e9:.0f} GB. Thin out the cheap sources' rows."
        )
    for name, tensor in tensors.items():
        if not tensor.is_floating_point() or (tensor.dtype, tensor.device) != (X.dtype, X.device):
            raise InputError(f"{name} must be floating point, with train_X's dtype and device.")
        bad = (tensor < 0) | tensor.isinf() if tensor is Yvar else ~tensor.isfinite()
        if bad.any():
            row = bad.nonzero()[0, -2].item()
            raise InputError(f"Row {row} of {name} holds {tensor[bad][0].item()}. Fix or drop it.")


def check_further_results(X: Tensor, Y: Tensor, noise: Tensor | None) -> None:
    """Of runs that have been checked already. A NaN in `noise` stands for the source's own."""
    q = X.shape[-2]
    for name, tensor in ({"Y": Y} | ({} if noise is None else {"noise": noise})).items():
        _check_is_tensor(name, tensor)
        if tensor.shape[-2:] not in ((q, 1), (q if name == "Y" else 1, 1)):
            raise InputError(f"{name} must be batch x {q} x 1; it is {tuple(tensor.shape)}.")
        if tensor.device != X.device:
            raise InputError(f"{name} is on the device {tensor.device}, but X is on {X.device}.")
    if not Y.isfinite().all():
        raise InputError(f"Y holds {Y[~Y.isfinite()][0].item()}, which is no finite number.")
    if noise is not None and ((noise < 0) | noise.isinf()).any():
        raise InputError("noise must hold variances, which are finite and not below zero.")


def _check_bounds(bounds: Tensor, width: int) -> None:
    _check_is_tensor("bounds", bounds)
    if bounds.shape[-2:] != (2, width) or not bounds.isfinite().all():
        raise InputError(f"bounds must be 2 x {width}, and finite; they are {tuple(bounds.shape)}.")
    if (bounds.diff(dim=-2) < 0).any():
        raise InputError("bounds must have the lower ends first, and the upper ends second.")


def _check_positive(name: str, X: Tensor, log: Sequence[int]) -> None:
    for column in log:
        if (X[..., column_index(column, X.shape[-1], "One of log_features")] <= 0).any():
            raise InputError(
                f"Column {column} of {name} must be above zero: it is in log_features."
            )


def read_columns(
    X: Tensor, source_feature: int, num_sources: int | None, target_source: int,
    categorical: Sequence[int] | None, bounds: Tensor | None, log: Sequence[int],
    *, transformed: bool,
) -> tuple[int, int, dict[int, int]]:  # fmt: skip
    """The source's column, the number of sources, and the levels of each categorical column."""
    width = X.shape[-1]
    if log and transformed:
        raise InputError("log_features need the default input_transform.")
    _check_positive("train_X", X, log)
    if bounds is not None:
        _check_bounds(bounds, width)
        _check_positive("bounds", bounds, log)
    source = column_index(source_feature, width, "source_feature")
    check_sources(X[..., source], num_sources)
    if num_sources is None:
        highest = max(float(t[..., source].max()) for t in (X, X if bounds is None else bounds))
        num_sources = max(round(highest), target_source) + 1
    if not 0 <= target_source < num_sources:
        raise InputError(f"target_source must be 0 to {num_sources - 1}, not {target_source}.")
    columns = [column_index(c, width, "A categorical feature") for c in categorical or ()]
    if source in columns:
        raise InputError("The source column cannot also be a categorical feature.")
    return source, num_sources, {column: count_levels(X, column, bounds) for column in columns}


def check_query(
    X: Tensor, train_X: Tensor, source_feature: int, num_sources: int,
    levels: Mapping[int, int] | None = None, log: Sequence[int] = (),
) -> None:  # fmt: skip
    width = train_X.shape[-1]
    if not isinstance(X, Tensor) or X.ndim < 2 or X.shape[-1] != width:
        found = tuple(X.shape) if isinstance(X, Tensor) else f"a {type(X).__name__}"
        raise InputError(f"X must be batch x q x {width}, with the source's column; it is {found}.")
    if X.device != train_X.device:
        raise InputError(f"X is on the device {X.device}, but the model is on {train_X.device}.")
    if not X.isfinite().all():
        raise InputError(f"X holds {X[~X.isfinite()][0].item()}, which is no finite number.")
    check_sources(X[..., source_feature], num_sources)
    _check_positive("X", X, log)
    for column, count in (levels or {}).items():
        _check_codes(X[..., column], count, f"Categorical column {column}")
