"""Finding designs that meet a region's rules, and pulling others back to its edge."""

import math

import numpy as np

from mfbo_uq.errors import InputError
from mfbo_uq.optim.lattice import Array
from mfbo_uq.optim.moves import moved
from mfbo_uq.optim.region import Region

_DRAWS, _STOCK = 1024, 256  # Random designs that are tried, and feasible ones that are kept.
_THIN = 1 / 16  # Below this share of the box, random designs are too few to stand for a region.
_GENERATIONS, _PATIENCE = 400, 60  # Of the search: the most in all, and without progress.
_MIXING = 30  # Generations that spread the designs through a region once it is found.
_HALVINGS = 10
_MOST_DRAWS = 6  # For each design that is wanted.


class Feasible:
    """A stock of feasible designs, spread through a region that has rules.

    Attributes:
        share: Of random designs, the share that is feasible.
    """

    def __init__(self, region: Region) -> None:
        self.region, rng = region, np.random.default_rng(0)
        X = region.drawn(_DRAWS, rng, enough=8)
        violation = region.violation(X)
        self.share = float(np.mean(violation == 0))
        best = violation.argsort(kind="stable")[:_STOCK]
        X, violation = X[best], violation[best]
        if self.share < _THIN:
            X, violation = self._evolved(X, violation, rng)
        self.stock = X[violation == 0]
        if not len(self.stock):
            raise InputError(
                "No design was found that meets all the rules on the inputs. Loosen a rule or "
                "widen a range, and write an equality as a narrow band or a LinearConstraint."
            )

    def _evolved(self, X: Array, violation: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Differential evolution (current-to-pbest) of the violation, mixed with random moves."""
        record, idle, mixed = math.inf, 0, 0
        for _ in range(_GENERATIONS):
            leaders = X[violation.argsort(kind="stable")[rng.integers(len(X) // 8, size=len(X))]]
            children = self._proposed(X, X, rng, (leaders - X) * (violation > 0)[:, None])
            found = self.region.violation(children)
            X = np.where((found <= violation)[:, None], children, X)
            violation = np.minimum(found, violation)
            typical = np.sort(violation)[len(X) // 4]
            record, idle = (typical, 0) if typical < 0.99 * record else (record, idle + 1)
            mixed += typical == 0
            if idle > _PATIENCE or mixed > _MIXING:
                break
        return X, violation

    def _proposed(
        self, X: Array, others: Array, rng: np.random.Generator, pull: Array | float = 0.0
    ) -> Array:
        """Half the rows move at random, and half by a difference between two of the others."""
        n = len(X)
        step = 0.6 * pull + _differences(others, n, 1.0, rng)
        along = self.region.settled(X + step * self.region.movable)
        at_random = moved(self.region, X, 10 ** rng.uniform(-3, 0.5, (n, 1)).clip(max=0), rng)
        return np.where(rng.random((n, 1)) < 0.5, along, at_random)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Random designs that pass, and for the rest a short random walk from the stock."""
        count = math.ceil(n * min(1.2 / max(self.share, 1e-9), _MOST_DRAWS))
        X = self.region.drawn(n if self.share < _THIN else count, rng, enough=0)
        X = X[self.region.meets(X)][:n]
        more = self.stock[np.resize(rng.permutation(len(self.stock)), n - len(X))]
        for _ in range(2 if len(more) else 0):
            proposed = self._proposed(more, self.stock, rng)
            more = np.where(self.region.meets(proposed)[:, None], proposed, more)
        return np.vstack([X, more])

    def mended(self, X: Array, centres: Array, scale: float, rng: np.random.Generator) -> Array:
        """Feasible designs in place of the moves from `centres` to `X`, which left the region.

        Half go back towards their centres. From a centre on the edge that leads nowhere, so the
        others go towards the stock, and thereby slide along the edge.
        """
        inner = np.where(rng.random((len(X), 1)) < 0.5, centres, self._nearest(X))
        if self.share < _THIN:  # Differences between feasible designs point along a thin region.
            step = _differences(self.stock, len(X), scale, rng) * self.region.movable
            along = self.region.settled(centres + step)
            X = np.where((inner == centres).all(axis=1)[:, None], along, X)
        return self.pulled(X, inner)

    def pulled(self, X: Array, inner: Array | None = None) -> Array:
        """By bisection, a design at the edge between each row and a feasible one."""
        region = self.region
        inner = self._nearest(X) if inner is None else inner
        # Levels have no values between them, so the row's are kept only if they fit.
        hybrid = np.where(region.movable, inner, X)
        inner = np.where(region.meets(hybrid)[:, None], hybrid, inner)
        found = np.where(region.meets(X)[:, None], X, inner)
        way = (X - found) * region.movable
        start, reached = found, np.zeros((len(X), 1))
        for step in 0.5 ** np.arange(1, _HALVINGS + 1):
            trial = region.rounded(start + (reached + step) * way)
            passes = region.meets(trial)[:, None]
            found, reached = np.where(passes, trial, found), reached + step * passes
        return found

    def _nearest(self, X: Array) -> Array:
        """Of the stock, a near design with like levels and ingredients, on each row's source."""
        region, stock = self.region, self.stock
        U, V = ((rows - region.box[0]) * self._weights for rows in (X, stock))
        distance = (V**2).sum(axis=1) - 2 * U @ V.T
        for column in np.flatnonzero(region.levels):
            distance += X[:, column, None] != stock[:, column]
        for count in region.counts:
            used, theirs = (1.0 * (rows[:, count.columns] != 0) for rows in (X, stock))
            distance += theirs.sum(axis=1) - 2 * used @ theirs.T
        return np.where(region.source, X, stock[distance.argmin(axis=1)])

    @property
    def _weights(self) -> Array:
        low, high = self.region.box
        return np.asarray(self.region.movable / np.where(high > low, high - low, 1.0))


def _differences(X: Array, n: int, scale: float, rng: np.random.Generator) -> Array:
    """Between random pairs of rows, shrunk by a factor from `scale / 10` to `scale`."""
    first, second = X[rng.integers(len(X), size=(2, n))]
    return np.asarray((first - second) * scale * 10 ** rng.uniform(-1, 0, (n, 1)))
