"""A problem of the league. Designs lie in the unit cube, and every outcome is minimised."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.stats import qmc

Array = NDArray[np.float64]
Function = Callable[[Array], Array]  # `n x d` designs to `n` values, or to `n x outcomes`.


class Trial(NamedTuple):
    """A run to do. Source 0, with any knob at 1, is the target."""

    design: Array
    source: int = 0
    knob: float = 1.0

    @property
    def on_target(self) -> bool:
        return self.source == 0 and self.knob == 1


def sobol(n: int, d: int, seed: int) -> Array:
    return qmc.Sobol(d, seed=seed).random_base2(n.bit_length())[:n]


@dataclass(frozen=True)
class Simulator:
    function: Function
    cost: float = 1.0
    noise: float = 0.0  # A standard deviation.


@dataclass(frozen=True)
class Knob:
    """A setting from 0 to 1. The cost rises geometrically with it, from `least_cost` to 1."""

    function: Callable[[Array, float], Array]
    least_cost: float

    def cost(self, setting: float) -> float:
        return self.least_cost ** (1 - setting)


@dataclass(frozen=True)
class Task:
    """The first of `sources` is the target, and costs 1.

    The outcomes are the objectives, and then `limits` more, which must not exceed 0. With two
    objectives, `reference` is the corner from which the hypervolume is measured.
    """

    inputs: int
    sources: Sequence[Simulator]
    knob: Knob | None = None
    limits: int = 0
    reference: tuple[float, float] | None = None
    budget: float = 24

    @property
    def objectives(self) -> int:
        return len(self.reference) if self.reference else 1

    def cost(self, trial: Trial) -> float:
        return self.knob.cost(trial.knob) if self.knob else self.sources[trial.source].cost

    def truth(self, trial: Trial) -> Array:
        X = trial.design[None]
        if self.knob:
            return np.ravel(self.knob.function(X, trial.knob))
        return np.ravel(self.sources[trial.source].function(X))

    def measure(self, trial: Trial, rng: np.random.Generator) -> Array:
        return rng.normal(self.truth(trial), self.sources[trial.source].noise)

    def result(self, truths: Array) -> float:
        """How good these target runs are, lower being better; infinite if none is feasible."""
        if self.reference:
            return -hypervolume(truths, self.reference)
        return float(truths[(truths[:, 1:] <= 0).all(axis=1), 0].min(initial=np.inf))

    @cached_property
    def landmarks(self) -> tuple[float, float]:
        """The optimum and the median design's value, for one objective and no limits."""
        target, X = self.sources[0].function, sobol(8191, self.inputs, 0)
        values = target(X)
        polished = (
            minimize(lambda x: target(x[None])[0], start, bounds=[(0, 1)] * self.inputs).fun
            for start in X[values.argsort()[:30]]
        )
        return float(min(polished)), float(np.median(values))


def hypervolume(points: Array, reference: Sequence[float]) -> float:
    """The area that two-objective points dominate, up to the reference."""
    first, second = np.minimum(points[points[:, 0].argsort()], reference).T
    return float(
        np.diff(first, append=reference[0]) @ (reference[1] - np.minimum.accumulate(second))
    )
