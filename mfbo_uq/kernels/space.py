"""Encoded runs as the default kernel sees them, and the distances between them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from mfbo_uq import constants
from mfbo_uq.kernels.base import exponent
from mfbo_uq.kernels.columns import Columns

_CHUNK = 2048  # Descriptor rows that are widened to floats at a time.
_UNIFORM_GAP = 1 / 6  # The mean squared difference of two numbers from a unit range.


class Rows(NamedTuple):
    """Each part is `batch x n x ...`."""

    features: Tensor  # Numeric inputs from -0.5 to 0.5, indicators of levels, and their descriptors
    effects: Tensor  # Those, and a parabola in each number
    knobs: Tensor  # From 0, at a knob's target, to 1, at its far end
    described: Tensor  # Each group of descriptors' row in its table
    identity: Tensor  # The candidate of a pool, or -1

    def take(self, index: Tensor | slice) -> "Rows":
        return Rows(*(part[..., index, :] for part in self))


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
        for chunk in a.split(_CHUNK, dim=-1):
            left = self.vectors(chunk)
            shared = (left @ right.mT).double()
            own = [v.sum(-1) if self._is_bits else v.square().sum(-1) for v in (left, right)]
            gap = (own[0].double()[..., None] + own[1][..., None, :] - 2 * shared).clamp_min(0)
            parts.append(gap / (gap + shared).clamp_min(1) if self._is_bits else gap)
        return torch.cat(parts, dim=-2) / self._typical


@dataclass(frozen=True)
class Roles:
    """Columns that are more than a number or a level. Each mapping is by column.

    Attributes:
        knobs: A fidelity knob's target.
        described: The table in which the column is a row number.
        level_descriptors: A `levels x descriptors` table for a categorical column.
        identity: The column that names a pool's candidate, or holds -1.
        conditional: Columns that apply only where `applies` says so.
        applies: From `n x width` rows to a mask over their first columns.
    """

    knobs: Mapping[int, float] = field(default_factory=dict)
    described: Mapping[int, Described] = field(default_factory=dict)
    level_descriptors: Mapping[int, Tensor] = field(default_factory=dict)
    identity: int | None = None
    conditional: Sequence[int] = ()
    applies: Callable[[Tensor], Tensor] | None = None


class Space:
    """The meaning of each column of `batch x n x width` encoded runs.

    An *input* is a numeric column, a categorical one, its levels' descriptors or a group of
    descriptors. Each has one weight in a distance. Knobs say how far a run is from the target.
    """

    def __init__(
        self, bounds: Tensor, source_feature: int, levels: Mapping[int, int],
        log: Sequence[int] = (), roles: Roles | None = None,
    ) -> None:  # fmt: skip
        def index(values: Sequence[int]) -> Tensor:
            return torch.tensor(list(values), dtype=torch.long, device=bounds.device)

        self.bounds, self.roles = bounds, (roles := roles or Roles())
        identity = [] if roles.identity is None else [roles.identity]
        apart = [*roles.knobs, *roles.described, *identity]
        with torch.device("cpu"):
            columns = Columns(bounds.shape[1], 1, source_feature, levels, apart)
        numeric, owners = columns.numeric.tolist(), columns.input_of_feature.tolist()
        self.columns = columns.to(bounds.device)
        self._knobs, self._described = index([*roles.knobs]), index([*roles.described])
        self._identity, self._log = index(identity), list(log)
        self.is_pool, self.tables = bool(identity), list(roles.described.values())
        ends = self._logged(bounds)
        span = ends.diff(dim=0)[0][numeric]
        self._middle, self._span = ends.mean(dim=0)[numeric], span.where(span > 0, 1.0)
        target = bounds[:1].clone()
        target[0, self._knobs] = bounds.new_tensor(list(roles.knobs.values()))
        self._target = self._logged(target)[0, self._knobs]
        self._reach = (ends[:, self._knobs] - self._target).abs().amax(dim=0)

        self.numbers, self.plain = len(numeric), len(owners)
        self.column_of_input = [*numeric, *columns.levels]
        self._arcs = [i for i, column in enumerate(numeric) if column in roles.conditional]
        owners += self._arcs
        self._tables = {c: _standardised(t.to(bounds)) for c, t in roles.level_descriptors.items()}
        for column, table in self._tables.items():
            owners += [len(self.column_of_input)] * table.shape[1]
            self.column_of_input.append(column)
        self._column_of_feature = index([self.column_of_input[i] for i in owners])
        self.column_of_input += roles.described
        self.inputs = len(self.column_of_input)
        self.input_of_feature = index(owners)
        self.input_of_effect = index([*owners, *range(len(numeric))])
        shared = [0.0] * len(owners) + [constants.SHARED_CURVATURE] * len(numeric)
        self.shared_effect = bounds.new_tensor(shared).sqrt()

    def usual_weights(self) -> list[float]:
        """Those at which each input adds as much to the distance between two designs at random."""
        columns = self.column_of_input
        gaps = [_UNIFORM_GAP] * self.numbers + [constants.LEVEL_GAP] * (self.inputs - self.numbers)
        shares = [1.0] * self.inputs
        first = self.numbers + len(self.columns.levels)
        shares[first : first + len(self._tables)] = [constants.LEVEL_DESCRIPTORS] * len(
            self._tables
        )
        return [share / (gap * len(set(columns))) for gap, share in zip(gaps, shares, strict=True)]

    def _logged(self, X: Tensor) -> Tensor:
        if self._log:
            X = X.clone()
            X[..., self._log] = X[..., self._log].log()
        return X

    def spread(self, X: Tensor, count: int) -> Tensor:
        """Designs that fill the space, with the levels and any candidates of the runs `X`."""
        X, numeric = X[torch.arange(count, device=X.device) * len(X) // count], self.columns.numeric
        if self.numbers and not self.is_pool:
            X = self._logged(X)
            X[:, numeric] = self._middle + self._span * (_sobol(self.numbers, count).to(X) - 0.5)
            X[:, self._log] = X[:, self._log].exp()
        return X

    def rows(self, X: Tensor) -> Rows:
        logged = self._logged(X)
        x = (logged.index_select(-1, self.columns.numeric) - self._middle) / self._span
        parts, parabolas = [x], 4 * x * x - 1 / 3
        if self.columns.levels:  # Two different levels lie a squared distance of 1 apart.
            parts.append(self.columns.indicators(X) * math.sqrt(0.5))
        if self._arcs:  # An arc is equally far from its centre everywhere (Swersky et al. 2014).
            parts[0] = x.clone()
            parts[0][..., self._arcs] = x[..., self._arcs].mul(2).sin() / 2
            parts.append(x[..., self._arcs].mul(2).cos() / 2)
        parts += [table[X[..., column].round().long()] for column, table in self._tables.items()]
        features = torch.cat(parts, dim=-1) if len(parts) > 1 else x
        if self.roles.applies is not None:
            mask = self.roles.applies(X.reshape(-1, X.shape[-1])).view(*X.shape[:-1], -1)
            features = features * mask[..., self._column_of_feature]
            parabolas = parabolas * mask[..., self.columns.numeric]
        knobs = described = identity = X[..., :0]
        if self.roles.knobs:
            knobs = (logged[..., self._knobs] - self._target).abs() / self._reach
        if self.is_pool:
            described, identity = (
                X[..., c].round().long() for c in (self._described, self._identity)
            )
        return Rows(features, torch.cat([features, parabolas], dim=-1), knobs, described, identity)


@lru_cache(maxsize=8)
def _sobol(columns: int, count: int) -> Tensor:
    with torch.inference_mode(False), torch.device("cpu"):
        return SobolEngine(columns, scramble=True, seed=0).draw(count, dtype=torch.float64)


def _standardised(table: Tensor) -> Tensor:
    """So that two rows at random lie a squared distance of 1 apart."""
    centred = table - table.mean(dim=0)
    unit = (centred / centred.square().mean(dim=0).sqrt()).nan_to_num(0.0)
    return unit / (2 * unit.square().mean(dim=0).sum()).sqrt().clamp_min(1e-12)


class Pair:
    """Each row of `a` with each of `b` or, with `diagonal`, each with its like, as a column.

    Results are `batch x kernels x n x m`.
    """

    def __init__(self, space: Space, a: Rows, b: Rows, *, diagonal: bool = False) -> None:
        self.space, self.diagonal = space, diagonal
        self.a = Rows(*(part.unsqueeze(-3) for part in a))
        self.b = self.a if b is a else Rows(*(part.unsqueeze(-3) for part in b))
        self._described = [
            table.gaps(self.a.described[..., i], self.b.described[..., i])
            for i, table in enumerate([] if diagonal else space.tables)
        ]

    def distances(self, weights: Tensor) -> Tensor:
        """Squared distances, from `kernels x inputs` weights."""
        if self.diagonal:
            return weights.new_zeros(len(weights), 1, 1)
        roots = weights.sqrt()[:, None, self.space.input_of_feature]
        U = self.a.features * roots
        total = exponent(U, U if self.b is self.a else self.b.features * roots).neg_()
        for i, gaps in enumerate(self._described, start=-len(self._described)):
            total = total.addcmul(weights[:, i, None, None], gaps)
        return total

    def distance_slopes(self, weights: Tensor, pull: Tensor) -> Tensor:
        """A loss's slopes in the log weights, from its symmetric slopes in the distances."""
        x = self.a.features
        each = (x * (pull.sum(dim=-1, keepdim=True) * x - pull @ x)).sum(dim=-2)
        total = torch.zeros_like(weights).index_add_(1, self.space.input_of_feature, each, alpha=2)
        for i, gaps in enumerate(self._described, start=-len(self._described)):
            total[:, i] = (pull * gaps).sum(dim=(1, 2))
        return total * weights

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(dim=-1, keepdim=True) if self.diagonal else a @ b.mT

    def same_candidate(self) -> Tensor:
        """A design from outside the pool is the same as itself alone."""
        a, like = self.a.identity, self.a.features
        if self.diagonal or not self.space.is_pool:
            return like.new_full((1, 1), self.diagonal)
        same = (a == self.b.identity.mT) & (a >= 0)
        if self.b is self.a:
            same |= torch.eye(a.shape[-2], dtype=torch.bool, device=a.device)
        return same.to(like)
