"""Encoded runs as the default kernel sees them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from mfbo_uq import constants
from mfbo_uq.constants import LogNormal
from mfbo_uq.kernels.descriptors import DescriptorTable

# The mean squared difference between two numbers from a unit range, and between two levels.
_NUMBER_GAP, _LEVEL_GAP = 1 / 6, 0.8
_PARABOLA_VARIANCE = 4 / 45


class Rows(NamedTuple):
    """Each part is `batch x n x ...`."""

    features: Tensor  # Numeric inputs from -0.5 to 0.5, indicators of levels, and descriptors
    effects: Tensor  # Those, and a parabola in each number
    knobs: Tensor  # From 0, at a knob's target, to 1, at its far end
    codes: Tensor  # The candidate of a pool or -1, and the row of each table that counts as a whole
    blocks: Tensor  # A code for each kind of block, or -1 for an average one

    def take(self, index: Tensor | slice) -> "Rows":
        return Rows(*(part[..., index, :] for part in self))

    @property
    def identity(self) -> Tensor:
        return self.codes[..., 0]


@dataclass(frozen=True)
class Roles:
    """Columns that are more than a number or a level. Each mapping is by column.

    Attributes:
        knobs: A fidelity knob's target.
        descriptors: The table in which the column is a row number, or a category's code.
        identity: The column that names a pool's candidate, or holds -1.
        is_screen: Whether the candidates are things, which the inputs only describe.
        has_curves: Whether a design is read at several settings, with a deviation of its own.
        blocks: Columns that hold a block's code, or -1.
        conditional: Columns that apply only where `applies` says so.
        applies: From `n x width` rows to a mask over their first columns.
    """

    knobs: Mapping[int, float] = field(default_factory=dict)
    descriptors: Mapping[int, DescriptorTable] = field(default_factory=dict)
    identity: int | None = None
    is_screen: bool = False
    has_curves: bool = False
    blocks: Sequence[int] = ()
    conditional: Sequence[int] = ()
    applies: Callable[[Tensor], Tensor] | None = None


class Input(NamedTuple):
    """What has one weight in a distance: a number, a category, a descriptor or a whole table."""

    column: int
    gap: float  # The mean squared difference between two designs at random.
    prior: LogNormal  # Of its share of their distance.
    is_descriptor: bool = False


class Space:
    """The meaning of each column of `batch x n x width` encoded runs."""

    def __init__(
        self,
        bounds: Tensor,
        source_feature: int,
        levels: Mapping[int, int],
        log: Sequence[int] = (),
        roles: Roles | None = None,
    ) -> None:
        self.bounds, self.levels, self._log = bounds, dict(sorted(levels.items())), list(log)
        self.roles = roles = roles or Roles()
        self.is_pool, width = roles.identity is not None, bounds.shape[1]
        apart = {source_feature % width, roles.identity, *levels, *roles.knobs, *roles.descriptors}
        numeric = [column for column in range(width) if column not in {*apart, *roles.blocks}]
        self.numbers, self.plain = len(numeric), len(numeric) + sum(levels.values())
        self.tables = {c: t for c, t in roles.descriptors.items() if t.is_whole and c not in levels}
        self._described = {c: t for c, t in roles.descriptors.items() if c not in self.tables}
        self._arcs = [i for i, column in enumerate(numeric) if column in roles.conditional]
        self._numeric, self._knobs = self._index(numeric), self._index(roles.knobs)
        self._codes = self._index([roles.identity, *self.tables] if roles.identity else [])
        self._level_columns = self._index(c for c, n in self.levels.items() for _ in range(n))
        self._level_codes = self._index(i for n in self.levels.values() for i in range(n))
        self._set_scales()
        self._set_inputs(numeric)

    def _index(self, values: Iterable[int]) -> Tensor:
        return torch.tensor(list(values), dtype=torch.long, device=self.bounds.device)

    def _set_scales(self) -> None:
        ends = self._logged(self.bounds)
        span = ends.diff(dim=0)[0, self._numeric]
        self._middle, self._span = ends.mean(dim=0)[self._numeric], span.where(span > 0, 1.0)
        target = self.bounds[:1].clone()
        target[0, self._knobs] = self.bounds.new_tensor(list(self.roles.knobs.values()))
        self._target = self._logged(target)[0, self._knobs]
        self._reach = (ends[:, self._knobs] - self._target).abs().amax(dim=0)

    def _set_inputs(self, numeric: Sequence[int]) -> None:
        self.dimension = len({*numeric, *self.levels, *self.roles.descriptors})
        self.is_categorical = 2 * len(self.levels) > self.dimension
        level = constants.LEVEL_DISTANCE if self.is_categorical else constants.DISTANCE
        whole = constants.DISTANCE._replace(median=level.median)
        self.inputs = [Input(column, _NUMBER_GAP, whole) for column in numeric]
        owners = list(range(len(numeric)))
        for column, count in self.levels.items():
            owners += [len(self.inputs)] * count
            self.inputs.append(Input(column, _LEVEL_GAP, level))
        owners += self._arcs
        for column, described in self._described.items():
            count, (share, sd) = described.table.shape[1], constants.DESCRIPTOR
            share = whole.median * (share if column in self.levels else 1)
            owners += range(len(self.inputs), len(self.inputs) + count)
            self.inputs += [Input(column, 1 / count, LogNormal(share / count, sd), True)] * count
        self.inputs += [Input(column, 1.0, whole) for column in self.tables]
        self.input_of_feature = self._index(owners)
        self.input_of_effect = self._index([*owners, *range(len(numeric))])
        self._column_of_feature = self._index(self.inputs[i].column for i in owners)
        shared = [0.0] * len(owners) + [constants.SHARED_CURVATURE] * len(numeric)
        self.shared_effect = self.bounds.new_tensor(shared).sqrt()
        # What a weight of 1 adds to a usual squared distance, and to the main effects' variance.
        self.gaps = self.bounds.new_tensor([each.gap for each in self.inputs])
        self.effect_variances = self.gaps / 2
        self.effect_variances[: len(numeric)] += _PARABOLA_VARIANCE * (
            1 + constants.SHARED_CURVATURE
        )
        self.effect_variances[len(self.inputs) - len(self.tables) :] = 0

    def weight_priors(self) -> list[LogNormal]:
        """At their medians, each column adds as much to the distance between two designs."""
        return [
            LogNormal(each.prior.median / (each.gap * self.dimension), each.prior.sd)
            for each in self.inputs
        ]

    def _logged(self, X: Tensor) -> Tensor:
        if self._log:
            X = X.clone()
            X[..., self._log] = X[..., self._log].log()
        return X

    def spread(self, X: Tensor, count: int) -> Tensor:
        """Designs that fill the space, with the levels and any candidates of the runs `X`."""
        X = X[torch.arange(count, device=X.device) * len(X) // count]
        X[:, self._knobs] = X.new_tensor(list(self.roles.knobs.values()))
        if self.numbers and not self.is_pool:
            X = self._logged(X)
            unit = _sobol(self.numbers, count).to(X)
            X[:, self._numeric] = self._middle + self._span * (unit - 0.5)
            X[:, self._log] = X[:, self._log].exp()
        return X

    def rows(self, X: Tensor) -> Rows:
        logged = self._logged(X)
        x = (logged.index_select(-1, self._numeric) - self._middle) / self._span
        parts, parabolas = [x], 4 * x * x - 1 / 3
        if self.levels:  # Two different levels lie a squared distance of 1 apart.
            indicators = X.index_select(-1, self._level_columns).round() == self._level_codes
            parts.append(indicators.to(X.dtype) * math.sqrt(0.5))
        if self._arcs:  # An arc is equally far from its centre everywhere (Swersky et al. 2014).
            parts[0] = x.clone()
            parts[0][..., self._arcs] = x[..., self._arcs].mul(2).sin() / 2
            parts.append(x[..., self._arcs].mul(2).cos() / 2)
        parts += [t.features(X[..., c].round().long()) for c, t in self._described.items()]
        features = torch.cat(parts, dim=-1) if len(parts) > 1 else x
        if self.roles.applies is not None and X.numel():
            mask = self.roles.applies(X.reshape(-1, X.shape[-1])).view(*X.shape[:-1], -1)
            features = features * mask[..., self._column_of_feature]
            parabolas = parabolas * mask[..., self._numeric]
        effects = torch.cat([features, parabolas], dim=-1)
        knobs = codes = X[..., :0]
        if self.roles.knobs:
            knobs = (logged[..., self._knobs] - self._target).abs() / self._reach
        if self.is_pool:
            codes = X[..., self._codes].round().long()
        elif self.roles.has_curves:  # Equal designs get equal codes.
            weights = 1e9 * torch.arange(2, features.shape[-1] + 2).to(X).sqrt()
            codes = ((features.detach() + 9) * weights).sum(dim=-1, keepdim=True).abs().long()
        blocks = X[..., self.roles.blocks].detach() if self.roles.blocks else X[..., :0]
        return Rows(features, effects, knobs, codes, blocks)


@lru_cache(maxsize=8)
def _sobol(columns: int, count: int) -> Tensor:
    with torch.inference_mode(False), torch.device("cpu"):
        return SobolEngine(columns, scramble=True, seed=0).draw(count, dtype=torch.float64)
