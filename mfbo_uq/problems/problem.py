"""A test problem: a design space, its sources and the truth behind them."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mfbo_uq.study.specs import Numeric, Parameter, Source

if TYPE_CHECKING:
    from mfbo_uq.campaign import Campaign

Array = NDArray[np.float64]


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """A problem with a known optimum. Its first source is the target.

    The truth is either `formulas`, one a source, each mapping `n x d` designs to `n` values, or
    a `table` with the parameters, `source` and the objective, which is then also the pool.
    A design within `tolerance` of the `optimum` counts as having found it.
    """

    parameters: Sequence[Parameter]
    sources: Sequence[Source]
    objective: str = "y"
    direction: str = "minimize"
    optimum: float
    tolerance: float = 0.0
    budget: float
    start_sizes: Sequence[int]
    nested_start: bool = False
    noise: Sequence[float] = ()
    formulas: Sequence[Callable[[Array], Array]] = ()
    table: pd.DataFrame | None = None

    @cached_property
    def names(self) -> list[str]:
        return [p.name for p in self.parameters]

    @property
    def target(self) -> str:
        return self.sources[0].name

    def campaign(self, **options: Any) -> "Campaign":
        """An empty campaign for this problem; `options` go to `Campaign`."""
        from mfbo_uq.campaign import Campaign

        pool = None if self.table is None else self.table.drop(columns=self.objective)
        return Campaign(
            self.parameters,
            self.sources,
            target_source=self.target,
            objective=self.objective,
            direction=self.direction,
            **{"budget": self.budget, "candidates": pool, **options},
        )

    def truth(self, design: Mapping[str, Any], source: str | None = None) -> float:
        """A design's value without added noise, at the target unless a source is named."""
        source = source or self.target
        values = [design[name] for name in self.names]
        if self.table is not None:
            return self._lookup[(source, *values)]
        formula = self.formulas[[s.name for s in self.sources].index(source)]
        return float(formula(np.array([values], dtype=float))[0])

    def regret(self, design: Mapping[str, Any]) -> float:
        """How far a design's true value at the target falls short of the optimum."""
        gap = self.truth(design) - self.optimum
        return gap if self.direction == "minimize" else -gap

    def functions(self, seed: int = 0) -> dict[str, Callable[[dict[str, Any]], float]]:
        """A noisy simulator for each source, as `optimize` takes them."""
        noise = self.noise or [0.0] * len(self.sources)
        return {
            source.name: _Simulator(self, source.name, sd, seed)
            for source, sd in zip(self.sources, noise, strict=True)
        }

    def designs(self, n: int, source: str, rng: np.random.Generator) -> list[dict[str, Any]]:
        """Up to `n` designs that a source can run: Sobol points, or rows drawn from its pool."""
        from scipy.stats import qmc

        if self.table is not None:
            pool = self.table[self.table["source"] == source].drop(columns=self.objective)
            frame = pool.iloc[rng.permutation(len(pool))[:n]]
        else:
            ends = np.array([(p.low, p.high) for p in self.parameters if isinstance(p, Numeric)])
            unit = qmc.Sobol(len(ends), seed=rng).random_base2(n.bit_length())[:n]
            frame = pd.DataFrame(unit * (ends[:, 1] - ends[:, 0]) + ends[:, 0], columns=self.names)
        return [{str(k): v for k, v in row.items()} for row in frame.to_dict("records")]

    def start(self, seed: int = 0, sizes: Sequence[int] | None = None) -> pd.DataFrame:
        """Measured starting data, none of it at a design that already meets the goal."""
        rng, measure = np.random.default_rng(seed), self.functions(seed)
        rows: list[dict[str, Any]] = []
        for source, n in zip(self.sources, sizes or self.start_sizes, strict=True):
            designs = rows if self.nested_start and rows else self.designs(4 * n, source.name, rng)
            rows = rows + [
                {**design, "source": source.name, self.objective: measure[source.name](design)}
                for design in [d for d in designs if self.regret(d) > self.tolerance][:n]
            ]
        return pd.DataFrame(rows)

    @cached_property
    def _lookup(self) -> dict[tuple[Any, ...], float]:
        assert self.table is not None
        keys = self.table[["source", *self.names]].itertuples(index=False, name=None)
        return dict(zip(keys, self.table[self.objective].astype(float), strict=True))


@dataclass
class _Simulator:
    problem: Problem
    source: str
    noise: float
    seed: int
    calls: int = 0

    def __call__(self, design: dict[str, Any]) -> float:
        value = self.problem.truth(design, self.source)
        self.calls += 1
        # A worker process gets a copy of `calls`, so the design seeds the noise too.
        rng = np.random.default_rng([self.seed, self.calls, zlib.crc32(repr(value).encode())])
        return value + self.noise * float(rng.standard_normal())
