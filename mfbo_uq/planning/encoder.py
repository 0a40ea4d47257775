"""Names and levels end here: below this, a run is a row of a tensor."""

import zlib
from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.errors import InputError
from mfbo_uq.kernels.descriptors import DescriptorTable
from mfbo_uq.kernels.space import Roles, Space
from mfbo_uq.models.predictive import with_columns
from mfbo_uq.optim.candidates import MAX_LISTED, Candidates, Knob
from mfbo_uq.optim.domain import Domain
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import Pool
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import (
    Categorical,
    Descriptors,
    Design,
    Discrete,
    Integer,
    Level,
    Parameter,
)

_COMPONENTS = 16  # An `LMGP` sees a group of descriptors by this many principal components.


def usable_device(device: str | torch.device) -> torch.device:
    try:
        found = torch.device(device)
        torch.zeros(1, dtype=torch.float64, device=found).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The device {device!r} cannot be used here: {reason}") from None
    return found


def _ends(p: Parameter) -> tuple[float, float]:
    if isinstance(p, Categorical):
        return 0, len(p.levels) - 1
    return (0, 1) if isinstance(p, Descriptors) else (p.low, p.high)


def _is_whole(p: Parameter) -> bool:
    return isinstance(p, Integer) or getattr(p, "integer", False)


def _applies(definition: Definition, X: Tensor) -> Tensor:
    """Which inputs apply at the target. A source's own kernel leaves out those that it lacks."""
    rows = X.detach().cpu().numpy().copy()
    rows[:, -1] = definition.target
    return torch.as_tensor(definition.applies_encoded(rows), device=X.device)


class Encoder:
    """A row holds the parameters in the user's units, any blocks and candidate, and the source.

    An input that does not apply holds a stand-in, which the kernel ignores. Only the rows that a
    model is fitted to name their blocks. All others are in an average block.
    """

    def __init__(
        self, definition: Definition, pool: Pool | None, device: str | torch.device
    ) -> None:
        self.definition, self.pool, self.device = definition, pool, usable_device(device)
        self._levels = {
            i: p for i, p in enumerate(definition.parameters) if isinstance(p, Categorical)
        }
        self._codes = {
            i: {level: code for code, level in enumerate(p.levels)} for i, p in self._levels.items()
        }
        self.categorical = list(self._codes)
        self.log = [i for i, p in definition.numeric.items() if p.log]
        self.settings = {i: float(knob.target) for i, knob in definition.knobs.items()}
        self.block_columns = {n: i for i, n in enumerate(definition.blocks, len(definition.names))}
        ends = [*map(_ends, definition.parameters), *[(-1, -1)] * len(definition.blocks)]
        ends += [(0, 1)] * (pool is not None)
        self.bounds = self.tensor([*ends, (0, len(definition.sources) - 1)]).T
        self._stand_ins = [
            self.settings.get(i, p.snap(p.low / 2 + p.high / 2) if i in definition.numeric else 0)  # type: ignore[union-attr]
            for i, p in enumerate(definition.parameters)
        ]

    def tensor(self, values: object) -> Tensor:
        return torch.tensor(np.asarray(values, dtype=float), device=self.device)

    @cached_property
    def space(self) -> Space:
        definition, pool = self.definition, self.pool
        tables = {
            i: torch.as_tensor(np.require(pool.descriptors[p.name], requirements="W"), device="cpu")
            for i, p in definition.descriptors.items()
            if pool is not None
        }
        for i, p in self._levels.items():
            if p.descriptors:
                tables[i] = self.tensor(list(p.descriptors.values())).T
        are_things = definition.top or definition.id or definition.descriptors
        roles = Roles(
            knobs=self.settings,
            descriptors={i: DescriptorTable(t.to(self.device)) for i, t in tables.items()},
            identity=None if pool is None else self.bounds.shape[1] - 2,
            has_curves=definition.resumable is not None,
            blocks=list(self.block_columns.values()),
            is_screen=bool(pool and are_things and definition.resumable is None),
            conditional=[i for i, p in enumerate(definition.parameters) if p.when is not None],
            applies=partial(_applies, definition) if definition.rules.conditions else None,
        )
        levels = {i: len(p.levels) for i, p in self._levels.items()}
        return Space(self.bounds, -1, levels, self.log, roles)

    @cached_property
    def domain(self) -> Domain:
        definition, width = self.definition, self.bounds.shape[1]
        numeric, spare = definition.numeric.items(), [0.0] * (width - len(definition.names))
        return Domain(
            self.bounds,
            width - 1,
            categorical=self.categorical,
            integer=[i for i, p in numeric if _is_whole(p)],
            log=self.log,
            constraints=[
                ([*(c.coefficients.get(name, 0.0) for name in definition.names), *spare], *c.limits)
                for c in definition.linear
            ],
            steps={i: step for i, p in numeric if (step := getattr(p, "step", None))},
            grids={i: list(p.values) for i, p in numeric if isinstance(p, Discrete)},
            offered={
                i: [self._codes[i][level] for level in definition.offered(p)]
                for i, p in self._levels.items()
                if p.name in definition.retired
            },
            rule=definition.violation,
            at_most=definition.cardinalities,
            least=definition.least_amounts,
        )

    def code(self, column: int, value: object) -> float:
        return self._codes[column][value] if column in self._codes else float(value)  # type: ignore[index, arg-type]

    def encode(
        self,
        designs: Sequence[Design],
        sources: Sequence[str] | None = None,
        identities: Sequence[int] | np.ndarray | None = None,
    ) -> Tensor:
        """`n x width` rows; without `sources`, at the target."""
        X = np.full((len(designs), self.bounds.shape[1]), -1.0)
        for i, column in enumerate(zip(*designs, strict=True)):
            codes = self._codes.get(i)
            X[:, i] = column if codes is None else [codes.get(level, np.nan) for level in column]
            X[np.isnan(X[:, i]), i] = self._stand_ins[i]
        if identities is not None:
            X[:, -2] = identities
        index = {name: i for i, name in enumerate(self.definition.source_names)}
        X[:, -1] = self.definition.target if sources is None else [index[s] for s in sources]
        return self.tensor(X)

    def runs(self, runs: Sequence[Run]) -> Tensor:
        identities = None if self.pool is None else [self.pool.identity(run) for run in runs]
        return self.encode([run.design for run in runs], [run.source for run in runs], identities)

    def in_blocks(self, X: Tensor, labels: Sequence[Mapping[str, Level]]) -> Tensor:
        """A copy of the rows, in the blocks that each one's labels name."""
        X = X.clone()
        for name, column in self.block_columns.items():
            codes = [zlib.crc32(str(own[name]).encode()) if name in own else -1 for own in labels]
            X[:, column] = self.tensor(codes)
        return X

    @cached_property
    def pool_rows(self) -> Tensor:
        assert self.pool is not None
        return self.encode([c.design for c in self.pool.candidates], None, self.pool.identities)

    def candidates(self, fixed: Mapping[int, Level]) -> Candidates:
        """What may be run while these columns are held."""
        held = {column: self.code(column, value) for column, value in fixed.items()}
        turned = {column: value for column, value in held.items() if column in self.settings}
        knobs = {
            column: Knob(float(k.target), k.low, k.high, k.log, k.integer)
            for column, k in self.definition.knobs.items()
        }
        if self.pool is not None:
            offered = torch.as_tensor(self.pool.offered, device=self.device)
            for column in held.keys() - turned.keys():
                gap = (self.pool_rows[:, column] - held[column]).abs()
                offered = offered & (gap <= 1e-9 * abs(held[column]))
            return Candidates(None, self.pool_rows, -1, self._key, offered, knobs, turned)
        domain = self.domain.holding(held) if held else self.domain
        listed = (domain.holding(self.settings) if knobs else domain).every_design(MAX_LISTED)
        if listed is not None and self.definition.has_blanks:
            listed = self.blanked(self.at_target(listed)).unique(dim=0)
        return Candidates(domain, listed, -1, self._key, None, knobs, turned)

    def _key(self, X: Tensor) -> Tensor:
        """In a pool a run is its candidate, unless its source cannot tell that from another."""
        if self.pool is None:
            return self.domain.to_unit(self.blanked(X))
        (low, high), sources = self.bounds, self.definition.sources
        is_blind = X.new_tensor([bool(s.ignores and not self.definition.id) for s in sources]) > 0
        by_design, by_identity = torch.ones_like(low), torch.zeros_like(low)
        by_design[-2], by_identity[[*self.settings, -2, -1]] = 0, 1
        unit = (self.blanked(X) - low) / (high - low).clamp_min(1e-300)
        return unit * torch.where(is_blind[X[:, -1:].long()], by_design, by_identity)

    def design(self, x: Tensor) -> Design:
        return tuple(
            p.levels[round(value)]
            if isinstance(p, Categorical)
            else round(value)
            if isinstance(p, Descriptors)
            else p.snap(value)
            for p, value in zip(self.definition.parameters, x.tolist(), strict=False)
        )

    def blanked(self, X: Tensor) -> Tensor:
        """Rows that are equal wherever their runs would be."""
        if not self.definition.has_blanks:
            return X
        applies = torch.as_tensor(self.definition.applies_encoded(X.cpu().numpy()), device=X.device)
        width = applies.shape[1]
        return torch.cat(
            [X[:, :width].where(applies, self.tensor(self._stand_ins)), X[:, width:]], dim=1
        )

    def at_target(self, X: Tensor) -> Tensor:
        """The same designs on the target source, with every knob at its target."""
        return with_columns(X, {**self.settings, -1: self.definition.target})

    def is_target(self, X: Tensor) -> Tensor:
        return (self.at_target(X) == X).all(dim=1)

    def for_lmgp(self, X: Tensor) -> Tensor:
        """The parameters and the source. Components of descriptors come just before the source."""
        parameters, more = X[:, : len(self.definition.names)].clone(), []
        for column, components in self._components.items():
            found = components[X[:, column].long()]
            parameters[:, column] = found[:, 0]
            more.append(found[:, 1:])
        return torch.cat([parameters, *more, X[:, -1:]], dim=1)

    @cached_property
    def lmgp_bounds(self) -> Tensor:
        bounds = self.for_lmgp(self.bounds.where(self.bounds.new_tensor(self._is_plain) > 0, 0.0))
        for column in (*self._components, *range(len(self.definition.names), bounds.shape[1] - 1)):
            bounds[:, column] = bounds.new_tensor([-1, 1])
        return bounds

    @property
    def _is_plain(self) -> list[bool]:
        return [i not in self.definition.descriptors for i in range(self.bounds.shape[1])]

    @cached_property
    def _components(self) -> dict[int, Tensor]:
        tables = self.space.roles.descriptors
        return {i: tables[i].components(_COMPONENTS) for i in self.definition.descriptors}
