"""What may be run, and what is left: a box, a list of all its designs, or a pool."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.models.predictive import with_columns
from mfbo_uq.optim.domain import Domain

MAX_LISTED = 5000  # A discrete space with no more designs than this is listed whole.
_USUAL_DESIGNS = 64
_RESOLUTION = 1e6  # Runs that differ by less than this part of every range are the same.


class Tier(NamedTuple):
    """A source, and the knobs that are free to turn on it.

    The target source is up to two tiers: the target itself, and its runs at a lower fidelity.
    """

    source: int
    knobs: tuple[int, ...] = ()
    is_target: bool = False


class Knob(NamedTuple):
    target: float
    low: float
    high: float
    log: bool
    integer: bool

    def settings(self, shares: np.ndarray) -> np.ndarray:
        """At these shares of the way from its target to its far end."""
        scale, back = (np.log, np.exp) if self.log else (np.asarray, np.asarray)
        target = scale(self.target)
        far = max(scale([self.low, self.high]), key=lambda end: abs(end - target))
        values = back(target + (far - target) * shares)
        return np.asarray(np.round(values) if self.integer else values).clip(self.low, self.high)


@dataclass
class Candidates:
    """A *design* is a row whose source and knobs are still to be set. A *run* has them.

    Attributes:
        box: The space to sample, if the designs are not `listed`.
        key: From runs to rows, on a scale of 1, that are equal wherever the runs are the same.
        offered: `sources x listed`: which designs each source may run; by default all.
        fixed: By column, the knobs' settings that are held.
    """

    box: Domain | None
    listed: Tensor | None
    source_feature: int
    key: Callable[[Tensor], Tensor]
    offered: Tensor | None = None
    knobs: Mapping[int, Knob] = field(default_factory=dict)
    fixed: Mapping[int, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.settings = {column: knob.target for column, knob in self.knobs.items()}
        self._hashes_of: dict[Tier, Tensor] = {}

    @property
    def domain(self) -> Domain:
        assert self.box is not None
        return self.box

    @cached_property
    def usual(self) -> Tensor:
        """Some designs that stand for all."""
        rng = np.random.default_rng(0)
        if self.listed is None:
            return self.domain.sample(_USUAL_DESIGNS, rng)
        return self.listed[rng.permutation(len(self.listed))[:_USUAL_DESIGNS]]

    def runs(self, designs: Tensor, tier: Tier) -> Tensor:
        """The designs on a tier. Its free knobs stay as they are."""
        held = {c: self.fixed.get(c) if c in tier.knobs else t for c, t in self.settings.items()}
        columns = {column: value for column, value in held.items() if value is not None}
        return with_columns(designs, {**columns, self.source_feature: tier.source})

    def turned(self, designs: Tensor, rng: np.random.Generator, least: float = 0) -> Tensor:
        """The designs with each knob at random, at least this share of the way to its far end."""
        X = designs.clone()
        for column, knob in self.knobs.items():
            X[:, column] = X.new_tensor(knob.settings(rng.uniform(least, 1, len(X))))
        return X

    def _hashes(self, X: Tensor) -> Tensor:
        keys = (self.key(X) * _RESOLUTION).round().long()
        return (keys * keys.new_tensor(_multipliers(keys.shape[1]))).sum(dim=1)

    def is_new(self, X: Tensor, taken: Tensor) -> Tensor:
        return ~torch.isin(self._hashes(X), self._hashes(taken))

    def left(self, tier: Tier, taken: Tensor) -> Tensor:
        """Which of the listed designs a tier may still run."""
        assert self.listed is not None
        if tier not in self._hashes_of:
            self._hashes_of[tier] = self._hashes(self.runs(self.listed, tier))
        mine = taken[taken[:, self.source_feature].round() == tier.source]
        is_new = ~torch.isin(self._hashes_of[tier], self._hashes(mine))
        return is_new if self.offered is None else is_new & self.offered[tier.source]


def _multipliers(count: int) -> list[int]:
    """Odd numbers whose products wrap around, so that a sum of them is a hash."""
    found: list[int] = (np.random.default_rng(0).integers(2**62, size=count) * 2 + 1).tolist()
    return found
