"""The ways to run a design, and the runs that each still offers."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.models.predictive import with_columns
from mfbo_uq.optim.search import MAX_ENUMERATED, is_new
from mfbo_uq.planning.encoder import Encoder
from mfbo_uq.planning.records import Records
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.specs import Level

_USUAL_DESIGNS = 64


class Way(NamedTuple):
    """A source, and the knobs that are free to turn. The target with none free is the truth."""

    source: int
    knobs: tuple[int, ...] = ()
    is_truth: bool = False

    def holds(self, records: Records) -> np.ndarray:
        return (records.source == self.source) & (records.is_target == self.is_truth)


def ways_of(definition: Definition, *, turning: bool) -> list[Way]:
    ways = [Way(definition.target, is_truth=True)]
    for i, source in enumerate(definition.sources):
        knobs = tuple(definition.knobs_of(source.name)) if turning else ()
        if source.queryable and (knobs or i != definition.target):
            ways.append(Way(i, knobs))
    return ways


class Choices:
    """The designs to choose from while some inputs are held: a pool, a short list or a box."""

    def __init__(self, encoder: Encoder, fixed: Mapping[int, Level]) -> None:
        self.encoder, self.pool = encoder, encoder.pool
        self.fixed = {column: encoder.code(column, value) for column, value in fixed.items()}
        if self.pool is None:
            self.domain = encoder.domain.holding(self.fixed) if fixed else encoder.domain
            self.listed = self.domain.every_design(MAX_ENUMERATED)
            if self.listed is not None and encoder.definition.has_blanks:
                self.listed = encoder.blanked(
                    with_columns(self.listed, {-1: encoder.definition.target})
                ).unique(dim=0)
        else:
            self.listed = encoder.candidates

    @cached_property
    def usual(self) -> Tensor:
        """Some designs that stand for all, with every knob at its target."""
        rng = np.random.default_rng(0)
        if self.listed is None:
            return self.encoder.at_target(self.domain.sample(_USUAL_DESIGNS, rng))
        return self.encoder.at_target(
            self.listed[rng.permutation(len(self.listed))[:_USUAL_DESIGNS]]
        )

    def permits(self, way: Way) -> bool:
        """Whether the way can have the knobs' settings that are held."""
        settings = self.encoder.settings
        turned = {c for c, value in self.fixed.items() if settings.get(c, value) != value}
        is_stuck = (
            way.source == self.encoder.definition.target and set(way.knobs) <= self.fixed.keys()
        )
        return turned <= set(way.knobs) and (way.is_truth or bool(turned) or not is_stuck)

    def rows(self, designs: Tensor, way: Way, *, fixed: bool = True) -> Tensor:
        """Without `fixed`, a knob that is held does not count."""
        X, held = designs.clone(), self.fixed if fixed else {}
        X[:, -1] = way.source
        for column, target in self.encoder.settings.items():
            if column not in way.knobs or column in held:
                X[:, column] = held.get(column, target)
        return X

    def turned(self, designs: Tensor, rng: np.random.Generator, least: float = 0) -> Tensor:
        """The designs with each knob at random, at least this share of the way to its far end."""
        X = designs.clone()
        for column, knob in self.encoder.definition.knobs.items():
            scale, back = (np.log, np.exp) if knob.log else (np.asarray, np.asarray)
            target = scale(knob.target)
            far = max(scale([knob.low, knob.high]), key=lambda end: abs(end - target))
            values = back(target + (far - target) * rng.uniform(least, 1, len(X)))
            values = (np.round(values) if knob.integer else values).clip(knob.low, knob.high)
            X[:, column] = self.encoder.tensor(values)
        return X

    def open_to(self, way: Way, records: Records, *, pending: bool = True) -> Tensor | None:
        """Which of the `listed` designs the way has not run; None in a box."""
        if self.listed is None:
            return None
        if not pending:
            records = records.without_pending()
        if self.pool is None:
            return self.is_new(self.rows(self.listed, way), way, records)
        used = records.live & (records.source == way.source) & ~records.is_turned
        taken = np.zeros(len(self.pool.candidates) + 1, dtype=bool)
        taken[records.X[:, -2].long().cpu().numpy()[used]] = True
        is_open = torch.as_tensor(
            self.pool.offered[way.source] & ~taken[self.pool.identities], device=self.encoder.device
        )
        for column, value in self.fixed.items():
            if column not in self.encoder.settings:
                is_open = is_open & ((self.listed[:, column] - value).abs() <= 1e-9 * abs(value))
        return is_open

    def is_new(self, X: Tensor, way: Way, records: Records) -> Tensor:
        """Which of a way's runs are neither on record nor, by their knobs, the truth itself."""
        new = self.encoder.is_target(X) == way.is_truth
        if self.pool is not None:
            return new
        taken = records.rows(records.live & (records.source == way.source))
        return new & is_new(self.encoder.domain, self.encoder.blanked(X), taken)
