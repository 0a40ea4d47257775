"""Which column of X is what: numeric, categorical or the source."""

from collections.abc import Mapping

import torch
from torch import Tensor

from mfbo_uq.errors import InputError


def column_index(index: int, width: int, what: str) -> int:
    """A possibly negative column index as a non-negative one."""
    if not -width <= index < width:
        raise InputError(f"{what} is column {index}, but X has only {width} columns.")
    return int(index) % width


def one_hot_source(X: Tensor, source_feature: int, num_sources: int) -> Tensor:
    """`batch x n x S` indicators. Rounding keeps round-off and gradients off the source."""
    codes = torch.arange(num_sources, device=X.device, dtype=X.dtype)
    return (X[..., source_feature, None].round() == codes).to(X.dtype)


class Columns(torch.nn.Module):
    """Splits `batch x n x width` inputs. It checks no values, so it runs on any device.

    An *input* is a numeric or a categorical column, numeric ones first. A *feature* is a numeric
    column or one level's indicator. A level beyond the declared ones has no indicator set.
    """

    numeric: Tensor
    level_column: Tensor
    level_code: Tensor
    input_of_feature: Tensor

    def __init__(
        self, width: int, num_sources: int, source_feature: int, levels: Mapping[int, int]
    ) -> None:
        super().__init__()
        self.width, self.num_sources = width, num_sources
        self.source_feature = column_index(source_feature, width, "source_feature")
        self.levels = dict(
            sorted((column_index(c, width, "A categorical feature"), n) for c, n in levels.items())
        )
        if self.source_feature in self.levels:
            raise InputError("The source column cannot also be a categorical feature.")
        numeric = [c for c in range(width) if c not in (self.source_feature, *self.levels)]
        counts = [1] * len(numeric) + list(self.levels.values())
        indices = {
            "numeric": numeric,
            "level_column": [c for c, n in self.levels.items() for _ in range(n)],
            "level_code": [code for n in self.levels.values() for code in range(n)],
            "input_of_feature": [i for i, n in enumerate(counts) for _ in range(n)],
        }
        for name, values in indices.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.long), persistent=False)

    def sources(self, X: Tensor) -> Tensor:
        return one_hot_source(X, self.source_feature, self.num_sources)

    def indicators(self, X: Tensor) -> Tensor:
        """`batch x n x L`: the grouped one-hot code of the categorical inputs."""
        return (X.index_select(-1, self.level_column).round() == self.level_code).to(X.dtype)

    def by_feature(self, values: Tensor) -> Tensor:
        """Values for each input, repeated for each of its features."""
        return values.index_select(-1, self.input_of_feature) if self.levels else values
