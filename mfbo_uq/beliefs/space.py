"""Encoded runs as the kernels see them, and the distances between them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_CHUNK = 2048  # Descriptor rows that are widened to floats at a time.


class Rows(NamedTuple):
    features: Tensor  # n x F: numeric inputs from -0.5 to 0.5, and indicators of levels
    effects: Tensor  # n x E: a line and a parabola for each number, and the indicators
    knobs: Tensor  # n x K: from 0, at a knob's target, to 1, at its far end
    described: Tensor  # n x G: each group of descriptors' row in its table
    identity: Tensor  # n: the candidate of a pool, or -1

    def take(self, index: Tensor | slice) -> "Rows":
        return Rows(*(part[index] for part in self))

    def join(self, other: "Rows") -> "Rows":
        return Rows(*(torch.cat(parts) for parts in zip(self, other, strict=True)))

    def at_target(self) -> "Rows":
        return self._replace(knobs=torch.zeros_like(self.knobs)) if self.knobs.shape[1] else self

    @property
    def size(self) -> int:
        return len(self.identity)


class Described:
    """A table of descriptors, which is one input. Bits are compared by Tanimoto's distance."""

    def __init__(self, table: Tensor) -> None:
        self.table = table
        some = torch.arange(0, len(table), math.ceil(len(table) / 512), device=table.device)
        self._is_bits = not table.is_floating_point() and bool(table.max() <= 1)
        sample = table[some].double()
        self._centre, spread = sample.mean(dim=0), sample.std(dim=0, correction=0)
        self._spread, self._typical = spread.where(spread > 0, 1.0), 1.0
        self._typical = float(self.gaps(some, some).mean()) or 1.0

    def vectors(self, index: Tensor) -> Tensor:
        rows = self.table[index]
        return rows.float() if self._is_bits else (rows - self._centre) / self._spread

    def components(self, count: int) -> Tensor:
        """Each row's leading principal components, scaled to lie within -1 to 1."""
        every = torch.arange(len(self.table), device=self.table.device)
        sample = self.vectors(every[:: math.ceil(len(every) / 512)]).double()
        axes = torch.linalg.svd(sample - sample.mean(dim=0), full_matrices=False).Vh[:count]
        found = torch.cat([self.vectors(part).double() @ axes.T for part in every.split(_CHUNK)])
        found -= found.mean(dim=0)
        return found / found.abs().max().clamp_min(1e-12)

    def gaps(self, a: Tensor, b: Tensor) -> Tensor:
        """Squared distances between rows of the table, 1 on average."""
        right, parts = self.vectors(b), []
        for chunk in a.split(_CHUNK):
            left = self.vectors(chunk)
            shared = (left @ right.T).double()
            sizes = [v.sum(1) if self._is_bits else v.square().sum(1) for v in (left, right)]
            gap = (sizes[0].double()[:, None] + sizes[1] - 2 * shared).clamp_min(0)
            parts.append(gap / (gap + shared).clamp_min(1) if self._is_bits else gap)
        return torch.cat(parts) / self._typical


class Space:
    """The meaning of each column of `n x width` encoded runs. Other columns are ignored.

    An *input* is a numeric column, a categorical one or a group of descriptors. Each has one
    weight in a distance. Knobs are not inputs: they say how far a run is from the truth.
    """

    def __init__(
        self,
        bounds: Tensor,
        *,
        numeric: Sequence[int] = (),
        categorical: Sequence[int] = (),
        log: Sequence[int] = (),
        knobs: Mapping[int, float] | None = None,
        described: Mapping[int, Described] | None = None,
        identity: int | None = None,
    ) -> None:
        def index(values: Sequence[int]) -> Tensor:
            return torch.tensor(list(values), dtype=torch.long, device=bounds.device)

        knobs, described = knobs or {}, described or {}
        self.tables, self.is_pool = list(described.values()), identity is not None
        self.inputs, self.knobs = len(numeric) + len(categorical) + len(described), len(knobs)
        self._numeric, self._knobs, self._described = map(index, (numeric, [*knobs], [*described]))
        self._log, self._identity = list(log), identity
        ends = self._logged(bounds)
        self._middle, self._span = (
            ends.mean(dim=0)[self._numeric],
            ends.diff(dim=0)[0][self._numeric],
        )
        target = bounds[:1].clone()
        target[0, self._knobs] = bounds.new_tensor(list(knobs.values()))
        self._target = self._logged(target)[0, self._knobs]
        self._reach = (ends[:, self._knobs] - self._target).abs().amax(dim=0)
        counts = [round(float(bounds[1, column])) + 1 for column in categorical]
        owners = [i for i, count in enumerate(counts) for _ in range(count)]
        self._level_column = index([categorical[i] for i in owners])
        self._level_code = index([code for count in counts for code in range(count)])
        plain, levels = list(range(len(numeric))), [len(numeric) + i for i in owners]
        self.input_of_feature = index(plain + levels)
        self.input_of_effect = index(plain + plain + levels)
        # A change of level, or of molecule, is as large as this many changes of a number.
        self.typical_gap = [1 / 6] * len(numeric) + [1.0] * (self.inputs - len(numeric))

    def _logged(self, X: Tensor) -> Tensor:
        if self._log:
            X = X.clone()
            X[:, self._log] = X[:, self._log].log()
        return X

    def rows(self, X: Tensor) -> Rows:
        logged = self._logged(X)
        x = (logged[:, self._numeric] - self._middle) / self._span
        # Two different levels' indicators lie a squared distance of 1 apart.
        levels = (X[:, self._level_column] == self._level_code).to(X) * math.sqrt(0.5)
        identity = X.new_full((len(X),), -1) if self._identity is None else X[:, self._identity]
        return Rows(
            torch.cat([x, levels], dim=1),
            torch.cat([x, 4 * x * x - 1 / 3, levels], dim=1),
            (logged[:, self._knobs] - self._target).abs() / self._reach,
            X[:, self._described].long(),
            identity.long(),
        )


class Pair:
    """Each row of `a` with each of `b` or, with `diagonal`, each with its like, as a column."""

    def __init__(self, space: Space, a: Rows, b: Rows, *, diagonal: bool = False) -> None:
        self.space, self.a, self.b, self.diagonal = space, a, b, diagonal
        tables = [] if diagonal else enumerate(space.tables)
        self._described = [t.gaps(a.described[:, i], b.described[:, i]) for i, t in tables]

    def distances(self, weights: Tensor) -> Tensor:
        """`batch x n x m` squared distances, from `batch x inputs` weights."""
        if self.diagonal:
            return weights.new_zeros(*weights.shape[:-1], self.a.size, 1)
        w = weights[..., None, self.space.input_of_feature]
        a, b = self.a.features, self.b.features
        total = a @ (-2 * w * b).mT
        total += (a * a) @ w.mT
        total += w @ (b * b).T
        for i, gaps in enumerate(self._described, start=-len(self._described)):
            total += weights[..., i, None, None] * gaps
        return total.clamp_min_(0)

    def distance_slopes(self, weights: Tensor, pull: Tensor) -> Tensor:
        """A loss's slopes in the log weights, from its symmetric slopes in the distances."""
        x = self.a.features
        each = (x * (pull.sum(dim=1, keepdim=True) * x - pull @ x)).sum(dim=0)
        total = torch.zeros_like(weights).index_add_(0, self.space.input_of_feature, each, alpha=2)
        for i, gaps in enumerate(self._described, start=-len(self._described)):
            total[i] = (pull * gaps).sum()
        return total * weights

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(dim=-1, keepdim=True) if self.diagonal else a @ b.mT

    def same_candidate(self) -> Tensor:
        if self.diagonal:
            return self.a.features.new_ones(self.a.size, 1)
        a, b = self.a.identity[:, None], self.b.identity
        return ((a == b) & (a >= 0)).to(self.a.features)
