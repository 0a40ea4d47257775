"""`MultiSourceGP` in dense NumPy, for given hyperparameters, and the examples that it is tried on.

A run has the columns: a number, a number on a log scale, a category, any extra ones, the source.
The extra one of a "knob" space is the knob. Those of a "pool" are a row of `BITS` and a name, and
those of a "screen" a row of `PROPERTIES` and a name. In "levels", the category has descriptors.
"""

from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np
import torch
from scipy.special import expit

from mfbo_uq import MultiSourceGP, constants
from mfbo_uq.kernels.descriptors import DescriptorTable
from mfbo_uq.kernels.space import Roles, Space
from mfbo_uq.models.multi_source.process import _FREE_OFFSET, _LEAST_SPAN, OPEN
from mfbo_uq.models.multi_source.training import Knowledge

KINDS = ["box", "levels", "knob", "pool", "screen"]
BITS = np.random.default_rng(0).random((40, 24)) < 0.4
PROPERTIES = np.random.default_rng(0).normal(size=(40, 2)) * [1e3, 1e-3] + 5
EXTRA_BOUNDS = {"knob": [(2, 10)], "pool": [(0, 39)] * 2, "screen": [(0, 39)] * 2}
KNOB_TARGET = 10


def space(kind):
    def table(values):
        return DescriptorTable(torch.tensor(values))

    bounds = np.array([(-2, 3), (1, 100), (0, 2), *EXTRA_BOUNDS.get(kind, ()), (0, 3)], float).T
    roles = {
        "box": Roles(),
        "levels": Roles(descriptors={2: table(PROPERTIES[:3])}),
        "knob": Roles(knobs={3: KNOB_TARGET}),
        "pool": Roles(descriptors={3: table(BITS.astype(np.uint8))}, identity=4),
        "screen": Roles(descriptors={3: table(PROPERTIES)}, identity=4, is_screen=True),
    }
    return Space(torch.tensor(bounds), -1, {2: 3}, [1], roles[kind])


def is_listed(kind):
    return kind in ("pool", "screen")


def runs(kind, sources, seed=0):
    """A run at random for each of these sources. In a pool, no source has a candidate twice."""
    rng, sources = np.random.default_rng(seed), np.array(sources)
    n, extra = len(sources), []
    unit = rng.random((n, 3))
    if kind == "knob":
        extra = [np.where(np.arange(n) % 3, rng.uniform(2, 10, n), KNOB_TARGET)]
    if is_listed(kind):
        names = np.zeros(n, dtype=int)
        for source in set(sources):
            names[sources == source] = rng.permutation(len(BITS))[: sum(sources == source)]
        unit, extra = np.random.default_rng(1).random((len(BITS), 3))[names], [names, names]
    return np.c_[5 * unit[:, 0] - 2, 100 ** unit[:, 1], 3 * unit[:, 2] // 1, *extra, sources]


def numbers(X):
    return np.c_[(X[:, 0] - 0.5) / 5, np.log10(X[:, 1]) / 2 - 0.5]


def outcome(X):
    """Source 1 is biased, 2 is skewed, and 3 is right where the first number is low."""
    (u, v), source = numbers(X).T, X[:, -1]
    y = np.sin(5 * u) + 2 * v**2 + 0.3 * (X[:, 2] == 1)
    others = [y + 0.3 * v, np.exp(1.5 * y), np.where(u < 0, y, np.cos(9 * v))]
    return np.select([source == 1, source == 2, source == 3], others, y)


def data(kind, counts, seed=0):
    X = runs(kind, np.repeat(np.arange(len(counts)), counts), seed)
    return X, outcome(X) + 0.02 * np.random.default_rng(seed).standard_normal(len(X))


def build(kind, X, y, known=None, **options):
    known = None if known is None else torch.tensor(known)[:, None]
    return MultiSourceGP(
        torch.tensor(X),
        torch.tensor(y)[:, None],
        train_Yvar=known,
        categorical_features=[2],
        bounds=space(kind).bounds,
        log_features=[1],
        knowledge=Knowledge(space(kind)),
        **{"num_sources": int(X[:, -1].max()) + 1, **options},
    )


EXAMPLES = {
    "three sources": ("box", (7, 24, 14), {"same_units": False}),
    "shared units": ("box", (5, 24, 14, 12), {"same_units": True}),
    "known noise": ("box", (7, 16), {"same_units": True, "known": np.resize([0.01, np.nan], 23)}),
    "target alone": ("levels", (9,), {}),
    "no target rows": ("box", (0, 16, 10), {}),
    "unseen source": ("box", (5, 16), {"num_sources": 3}),
    "knob": ("knob", (18, 14), {}),
    "pool": ("pool", (6, 30, 14), {}),
    "screen": ("screen", (8, 30, 14), {"same_units": True}),
}


@cache
def example(name):
    """A fitted model, which tests must leave as it is, and its oracle."""
    kind, counts, options = EXAMPLES[name]
    model = build(kind, *data(kind, counts), **options).fit(seed=0)
    return model, CoKriging(kind, model)


def slopes(function, x, step=1e-6):
    """Central differences in each entry of a vector."""
    return np.array([function(x + h) - function(x - h) for h in step * np.eye(len(x))]) / (2 * step)


def conditioned(mean, K, t, noise):
    """The moments of a Gaussian's later entries, given noisy values of its first ones."""
    n = len(t)
    gain = np.linalg.solve(K[:n, :n] + np.diag(noise), K[:n, n:]).T
    return mean[n:] + gain @ (t - mean[:n]), K[n:, n:] - gain @ K[:n, n:]


class Warp:
    """The logarithm of 1 + z between z = 0 and the reach, with its tangents beyond."""

    def __init__(self, warps, index=0):
        for name in ("anchor", "scale", "reach", "shift", "spread"):
            setattr(self, name, getattr(warps, name)[index].item())

    def __call__(self, y):
        z = (y - self.anchor) / self.scale
        inside = np.clip(z, 0, self.reach)
        bent = np.log1p(inside) + (z - inside) / (1 + inside)
        return (np.sign(self.scale) * bent - self.shift) / self.spread

    def slope(self, y):
        inside = np.clip((y - self.anchor) / self.scale, 0, self.reach)
        return 1 / (1 + inside) / abs(self.scale) / self.spread

    def inverse(self, t):
        ends = self.anchor + self.scale * np.array([0, self.reach])
        (low, high), (at_low, at_high) = np.sort(ends), np.sort(self(ends))
        bent = (np.clip(t, at_low, at_high) * self.spread + self.shift) * np.sign(self.scale)
        y = self.anchor + self.scale * np.expm1(bent)
        below, above = np.minimum(t - at_low, 0), np.maximum(t - at_high, 0)
        return y + below / self.slope(low) + above / self.slope(high)


def member(members, m):
    """The hyperparameters, relations and gates of member m, all by name."""
    relations = members.relations
    parts = [members.values, relations, relations and relations.gates]
    named = {name: v for part in parts if part for name, v in part._asdict().items()}
    tensors = {name: v[m].detach().numpy() for name, v in named.items() if torch.is_tensor(v)}
    return SimpleNamespace(**tensors, has_gates=parts[2] is not None)


def tanimoto(a, b):
    a, b = BITS[a.astype(int), None], BITS[b.astype(int)]
    return 1 - (a & b).sum(axis=-1) / (a | b).sum(axis=-1)


def kernel(kind, X, p, tails=None, stretch=1):
    """A source's own process, with a variance of about 1 over the space."""
    w, x, same = stretch * p.weights, numbers(X), X[:, 2, None] == X[:, 2]
    parabolas = 4 * x**2 - 1 / 3
    d2 = (x[:, None] - x) ** 2 @ w[:2] + w[2] * ~same
    effects = (x * w[:2]) @ x.T + (parabolas * w[:2]) @ parabolas.T
    effects += constants.SHARED_CURVATURE * np.outer(*[parabolas @ np.sqrt(w[:2])] * 2)
    effects += w[2] * same / 2
    # Between two designs at random: the mean of d2, and half the mean square of the effects' gap.
    distance = w[:2].sum() / 6 + 0.8 * w[2]
    variance = w[:2].sum() * (1 / 12 + 4 / 45 * (1 + constants.SHARED_CURVATURE))
    variance += 0.4 * w[2]
    if kind in ("levels", "screen"):
        table, column = (PROPERTIES[:3], 2) if kind == "levels" else (PROPERTIES, 3)
        v = ((table - table.mean(axis=0)) / table.std(axis=0) / 2)[X[:, column].astype(int)]
        d2, effects = d2 + (v[:, None] - v) ** 2 @ w[3:], effects + (v * w[3:]) @ v.T
        distance, variance = distance + w[3:].mean(), variance + w[3:].mean() / 2
    if kind == "pool":
        every = np.arange(len(BITS))
        d2 += w[3] * tanimoto(X[:, 3], X[:, 3]) / tanimoto(every, every).mean()
        distance += w[3]
    r = np.sqrt(5 * d2)
    surface = (1 + r + r**2 / 3) * np.exp(-r)
    K = surface + p.main_effects * effects
    K /= distance / (distance + 1.5) + p.main_effects * variance
    if is_listed(kind):
        sd = 1 if tails is None else tails[X[:, 4].astype(int).clip(max=len(tails) - 1)]
        K = (K + p.candidate * sd**2 * (X[:, 4, None] == X[:, 4])) / (1 + p.candidate)
    return K


def knob(kind, X):
    """From 0 at its target to 1 at its far end."""
    return (KNOB_TARGET - X[:, 3]) / 8 if kind == "knob" else np.zeros(len(X))


@dataclass
class Source:
    """One source under one member. `parents` maps the sources that it follows to `Cheap`s."""

    kind: str
    p: SimpleNamespace
    parents: dict
    extent: tuple | None = None
    tails: np.ndarray | None = None

    def _parents(self, X):
        """Each one's mean and covariance: at its own rows as run, and elsewhere its true value."""
        for number, parent in self.parents.items():
            rows = X.copy()
            if self.kind == "knob":
                rows[X[:, -1] != number, 3] = KNOB_TARGET
            yield parent.moments(rows)

    def gates(self, X, c):
        features = np.c_[numbers(X), np.eye(3)[X[:, 2].astype(int)] / np.sqrt(2)]
        logits = self.p.normal @ features.T + self.p.lean * c + self.p.bias
        return expit(logits.clip(-OPEN, OPEN))

    def prior(self, X):
        """The mean and covariance of runs of this source and its parents, before its results."""
        p, one = self.p, np.ones(len(X))
        mean, size, offset, functions, loading = 0 * one, one, _FREE_OFFSET * one, [], []
        c, C = map(np.array, zip(*self._parents(X), strict=True)) if self.parents else ([], [])
        if self.parents:
            share, size = np.ones_like(c), np.sqrt(p.discrepancy) * one
            if p.has_gates:
                gates = self.gates(X, c)
                cover = 1 - np.prod(1 - gates, axis=0)
                share = cover * gates * p.weight / (gates * p.weight).sum(axis=0)
                size = size + np.sqrt(p.unexplained) * (1 - cover)
                functions += [*(share * p.step)]
            loading, slope_sd = share * p.sign, constants.SLOPE_SD
            if p.units < len(c):  # In a parent's units, offset and slope are as sure as the rest.
                offset, slope_sd = size, np.minimum(slope_sd, np.sqrt(p.discrepancy))
            mean = (loading * c).sum(axis=0)
            if self.kind == "screen":
                size = size * np.hypot(1, constants.ARTEFACTS * mean.clip(min=-2))
            functions += [*(slope_sd * loading * c)]
            functions += [np.sqrt(p.curvature) * f for f in (np.tanh(mean), np.hypot(1, mean))]
        if self.extent is not None:
            (low, high), x = self.extent, numbers(X)
            outside = np.maximum(x - high, low - x).clip(0) / np.maximum(high - low, _LEAST_SPAN)
            functions += [constants.BEYOND * np.tanh((outside**2).sum(axis=1) / constants.BEYOND)]
        own, z = kernel(self.kind, X, p, self.tails), knob(self.kind, X)
        bias = z**p.knob_power
        kept = 1 - constants.KNOB_FADING * np.sinh(1.5 * np.log(p.knob_fading)) * bias
        K = np.outer(size, size) * own + sum(np.outer(f, f) for f in functions)
        K = K * np.outer(kept, kept) + np.outer(offset, offset)
        errors = np.outer(bias, bias) * np.exp(-p.knob_rate * abs(z[:, None] - z))
        K += errors * (
            p.knob_bias * kernel(self.kind, X, p, self.tails, p.knob_distance) + 4 * p.knob_offset
        )
        is_own = ~np.isin(X[:, -1], list(self.parents))
        mean, K = mean * kept * is_own, K * np.outer(is_own, is_own)
        for s, number in enumerate(self.parents):
            is_parent = X[:, -1] == number
            weight = np.where(is_own, loading[s] * kept, is_parent)
            mean, K = mean + is_parent * c[s], K + np.outer(weight, weight) * C[s] * self.inflation
        return mean, K

    @property
    def inflation(self):
        return 1 + self.p.inflation

    def noise(self, X, known):
        """`known` holds variances in the member's units, or NaN."""
        learned = (self.p.noise + self.p.knob_noise * knob(self.kind, X)) * (self.kind != "screen")
        return np.where(np.isnan(known), learned, known)

    def posterior(self, told, warp, X):
        mean, K = self.prior(np.vstack([told.X, X]))
        noise = self.noise(told.X, told.known * warp.slope(told.y) ** 2)
        floor = constants.NOISE_FLOOR * K.diagonal()[: len(noise)]
        return conditioned(mean, K, warp(told.y), noise + floor)


def tails_of(prior):
    return None if prior.tails is None else prior.tails.numpy()


class Cheap:
    """A cheap source given its own results, in the units in which others follow it."""

    def __init__(self, oracle, cheap, number):
        process, self.number, self.told = cheap.process, number, oracle.told(number)
        self.fitted, self.warp = Warp(process.warps), Warp(cheap.warp)
        parents = oracle.parents_of(process.prior)
        p = member(process.members, 0)
        self.source = Source(oracle.kind, p, parents, None, tails_of(process.prior))
        self.factor = self.warp.slope(0.0) / self.fitted.slope(0.0)

    def moments(self, X):
        X = np.c_[X[:, :-1], np.full(len(X), self.number)]
        mean, K = self.source.posterior(self.told, self.fitted, X)
        if is_listed(self.source.kind):  # A candidate's result is its value.
            for i, j in np.argwhere(X[:, 4, None] == self.told.X[:, 4]):
                mean[i], K[i], K[:, i] = self.fitted(self.told.y[j]), 0, 0
        return self.warp(self.fitted.inverse(mean)), K * self.factor**2

    def noise(self, X):
        return self.source.noise(X, np.full(len(X), np.nan)) * self.factor**2


class CoKriging:
    """It reads a model's hyperparameters, warps and tails, and which rows are outliers."""

    def __init__(self, kind, model):
        self.kind, self.model, self.own = kind, model, model.predictive().own
        self.results, self.cheap = self.told(0), {}
        for number, cheap in model.training_.cheap.items():
            self.cheap[number] = Cheap(self, cheap, number)

    def told(self, source):
        model = self.model
        known = model.train_Y * np.nan if model.train_Yvar is None else model.train_Yvar
        rows = (model.train_X[:, -1] == source) & ~model.outliers
        X, y, known = (t[rows].numpy() for t in (model.train_X, model.train_Y[:, 0], known[:, 0]))
        return SimpleNamespace(X=X, y=y, known=known)

    def parents_of(self, prior):
        numbers = {id(cheap): number for number, cheap in self.model.training_.cheap.items()}
        return {numbers[id(parent)]: self.cheap[numbers[id(parent)]] for parent in prior.parents}

    def target(self, m, members=None):
        x, prior = numbers(self.model.train_X.numpy()), self.own.prior
        p, extent = member(members or self.own.members, m), (x.min(axis=0), x.max(axis=0))
        return Source(self.kind, p, self.parents_of(prior), extent, tails_of(prior))

    def warp(self, m, source=0):
        return self.cheap[source].warp if source else Warp(self.own.warps, m)

    def posterior(self, m, X):
        """Member m's mean and covariance at runs of any sources, each in its source's units."""
        return self.target(m).posterior(self.results, self.warp(m), X)
