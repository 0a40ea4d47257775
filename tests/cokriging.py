"""`MultiSourceGP` in dense NumPy, for given hyperparameters, and the examples that it is tried on.

A run has the columns: a number, a number on a log scale, a category, any extra ones, the source.
The extra one of a "knob" space is the knob. Those of a "pool" are a row of `BITS`, and a name.
"""

from functools import cache

import numpy as np
import torch
from scipy.special import boxcox1p, expit, inv_boxcox1p

from mfbo_uq import MultiSourceGP, constants
from mfbo_uq.kernels.space import Described, Roles, Space
from mfbo_uq.models.multi_source.training import Knowledge

BITS = np.random.default_rng(0).random((40, 24)) < 0.4
EXTRA_BOUNDS = {"box": [], "knob": [(2, 10)], "pool": [(0, 39), (0, 39)]}
KNOB_TARGET = 10


def space(kind):
    bounds = np.array([(-2, 3), (1, 100), (0, 2), *EXTRA_BOUNDS[kind], (0, 3)], dtype=float).T
    roles = {
        "box": Roles(),
        "knob": Roles(knobs={3: KNOB_TARGET}),
        "pool": Roles(described={3: Described(torch.tensor(BITS).to(torch.uint8))}, identity=4),
    }
    return Space(torch.tensor(bounds), -1, {2: 3}, [1], roles[kind])


def runs(kind, sources, seed=0):
    """A run at random for each of these sources. In a pool, no source has a candidate twice."""
    rng, sources = np.random.default_rng(seed), np.array(sources)
    n, extra = len(sources), []
    unit = rng.random((n, 3))
    if kind == "knob":
        extra = [np.where(np.arange(n) % 3, rng.uniform(2, 10, n), KNOB_TARGET)]
    if kind == "pool":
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
        torch.tensor(X), torch.tensor(y)[:, None], train_Yvar=known, categorical_features=[2],
        bounds=space(kind).bounds, log_features=[1], knowledge=Knowledge(space(kind)),
        **{"num_sources": int(X[:, -1].max()) + 1, **options},
    )  # fmt: skip


EXAMPLES = {
    "three sources": ("box", (7, 24, 14), {"same_units": False}),
    "shared units": ("box", (5, 24, 14, 12), {"same_units": True}),
    "known noise": ("box", (7, 16), {"same_units": True, "known": np.resize([0.01, np.nan], 23)}),
    "target alone": ("box", (9,), {}),
    "no target rows": ("box", (0, 16, 10), {}),
    "unseen source": ("box", (5, 16), {"num_sources": 3}),
    "knob": ("knob", (18, 14), {}),
    "pool": ("pool", (6, 30, 14), {}),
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


def tanimoto(a, b):
    a, b = BITS[a.astype(int), None], BITS[b.astype(int)]
    return 1 - (a & b).sum(axis=-1) / (a | b).sum(axis=-1)


def kernel(kind, A, B, values):
    """`values`: each input's weight, and then those of the terms. Without a knob's, it has none."""
    inputs = 4 if kind == "pool" else 3
    w, (main, rough, smooth, *rest) = values[:inputs], values[inputs:]
    a, b, same = numbers(A)[:, None], numbers(B), A[:, 2, None] == B[:, 2]
    d2 = (a - b) ** 2 @ w[:2] + w[2] * ~same
    if kind == "pool":
        every = np.arange(len(BITS))
        d2 += w[3] * tanimoto(A[:, 3], B[:, 3]) / tanimoto(every, every).mean()
    r = np.sqrt(5 * d2)
    matern = (1 + r + r**2 / 3) * np.exp(-r)
    effects = (a * b + (4 * a**2 - 1 / 3) * (4 * b**2 - 1 / 3)) @ w[:2] + w[2] * same / 2
    bowls = [(4 * x**2 - 1 / 3) @ np.sqrt(w[:2]) for x in (a, b)]
    effects += constants.SHARED_CURVATURE * bowls[0] * bowls[1]
    K = 1 + main * effects + rough * matern + smooth * np.exp(-d2 / 2)
    if kind == "pool":
        K += rest[0] * (A[:, 4, None] == B[:, 4])
    if kind == "knob" and rest:
        bias, offset, power = rest
        za, zb = (KNOB_TARGET - A[:, 3, None]) / 8, (KNOB_TARGET - B[:, 3]) / 8
        K += (za * zb) ** power * np.exp(-np.abs(za - zb).clip(1e-7)) * (bias * matern + offset)
    return K


class Warp:
    """Box and Cox's map of 1 + z between z = 0 and the reach, with its tangents beyond."""

    def __init__(self, warps, index=0):
        parts = (part[index].item() for part in warps[:6])
        self.anchor, self.scale, self.power, self.reach, self.shift, self.spread = parts

    def __call__(self, y):
        z = (y - self.anchor) / self.scale
        inside = np.clip(z, 0, self.reach)
        bent = boxcox1p(inside, self.power) + (z - inside) * (1 + inside) ** (self.power - 1)
        return (np.sign(self.scale) * bent - self.shift) / self.spread

    def slope(self, y):
        inside = np.clip((y - self.anchor) / self.scale, 0, self.reach)
        return (1 + inside) ** (self.power - 1) / abs(self.scale) / self.spread

    def inverse(self, t):
        ends = self.anchor + self.scale * np.array([0, self.reach])
        (low, high), (at_low, at_high) = np.sort(ends), np.sort(self(ends))
        bent = (np.clip(t, at_low, at_high) * self.spread + self.shift) * np.sign(self.scale)
        y = self.anchor + self.scale * inv_boxcox1p(bent, self.power)
        below, above = np.minimum(t - at_low, 0), np.maximum(t - at_high, 0)
        return y + below / self.slope(low) + above / self.slope(high)


def conditioned(mean, K, t, noise):
    """The moments of a Gaussian's later entries, given noisy values of its first ones."""
    n = len(t)
    gain = np.linalg.solve(K[:n, :n] + np.diag(noise), K[:n, n:]).T
    return mean[n:] + gain @ (t - mean[:n]), K[n:, n:] - gain @ K[:n, n:]


class CoKriging:
    """It reads a model's hyperparameters and members, and which rows are outliers."""

    def __init__(self, kind, model):
        training, kept = model.training_, ~model.outliers.numpy()
        self.kind, self.sources, self.places = kind, model.num_sources, training.places
        self.fits, ensemble = training.cheap.fits, model.predictive()
        self.members, self.target_warps = ensemble.parameters, ensemble.warp(0)
        self.warps = [Warp(fit.warp) for fit in self.fits]
        # Each cheap source's units, as the target's members take them.
        self.units = [Warp(training.prior.links.warps, s) for s in range(len(self.fits))]
        known = model.train_Y * np.nan if model.train_Yvar is None else model.train_Yvar
        X, y, known = (t.numpy()[kept] for t in (model.train_X, model.train_Y[:, 0], known[:, 0]))
        levels, every = self.levels(X), numbers(model.train_X.numpy())
        self.explored = every.min(axis=0), every.max(axis=0)
        self.X, self.y, self.known = X[levels == 0], y[levels == 0], known[levels == 0]
        self.told = []  # Each cheap result: its run, source, warped value and noise.
        for x, level, value, variance in zip(X, levels, y, known, strict=True):
            if level:
                s = self.places[level]
                fit, warp = self.fits[s], self.warps[s]
                noise = fit.noise if np.isnan(variance) else variance * warp.slope(value) ** 2
                self.told.append(
                    (x, s, warp(value), float(noise + constants.NOISE_FLOOR * fit.size))
                )
        self.table = {(s, x[4]): t for x, s, t, _ in self.told} if kind == "pool" else {}
        self._cheap = {}

    def levels(self, X):
        turned_down = (X[:, -1] == 0) & (X[:, 3] != KNOB_TARGET) & (self.kind == "knob")
        return np.where(turned_down, self.sources, X[:, -1]).astype(int)

    def expand(self, x, s, *, is_result=False):
        """Source s at x as a constant, followed by a weight on each source's own process."""
        terms = np.zeros(1 + len(self.fits))
        if self.table and (s, x[4]) in self.table and not is_result:
            terms[0] = self.table[s, x[4]]
            return terms
        terms[[0, 1 + s]] = self.fits[s].offset, 1
        for parent, slope in enumerate(self.fits[s].slopes.tolist()):
            terms += slope * self.expand(x, parent)
        return terms

    def cheap(self, X):
        """The `S x q` mean and `S x q x S x q` covariance of the cheap sources."""
        S, q = len(self.fits), len(X)
        if not S:
            return np.zeros((0, q)), np.zeros((0, q, 0, q))
        if X.tobytes() not in self._cheap:
            told, _, t, noise = map(np.array, zip(*self.told, strict=True))
            terms = [self.expand(x, s, is_result=True) for x, s, *_ in self.told]
            terms = np.array(terms + [self.expand(x, s) for s in range(S) for x in X])
            rows = np.vstack([told, *[X] * S])
            K = sum(
                np.outer(w, w) * float(fit.size) * kernel(self.kind, rows, rows, fit.values.numpy())
                for w, fit in zip(terms[:, 1:].T, self.fits, strict=True)
            )
            mean, K = conditioned(terms[:, 0], K, t, noise)
            self._cheap[X.tobytes()] = mean.reshape(S, q), K.reshape(S, q, S, q)
        return self._cheap[X.tobytes()]

    def prior(self, m, X, members=None):
        """Member m at runs of any levels, given the cheap results alone."""
        members, (c, C), levels = members or self.members, self.cheap(X), self.levels(X)
        own, unexplained, offset, inflation, units = (
            getattr(members, name)[m].item()
            for name in ("own", "unexplained", "offset", "inflation", "units")
        )
        mean, K, loading, cover = np.zeros(len(X)), offset**2, np.zeros_like(c), np.zeros(len(X))
        y = [warp.inverse(each) for warp, each in zip(self.warps, c, strict=True)]
        values = np.array([to(each) for to, each in zip(self.units, y, strict=True)])
        if self.fits:
            weight, slope, curve, normal, lean, bias = (p[m].numpy() for p in members.relations)
            features = np.c_[numbers(X), np.eye(3)[X[:, 2].astype(int)] / np.sqrt(2)]
            gates = expit(np.clip(normal @ features.T + lean * values + bias, -40, 40))
            cover = 1 - np.prod(1 - gates, axis=0)
            shares = cover * gates * weight / (gates * weight).sum(axis=0)
        for s, value in enumerate(values):
            stretch = self.units[s].slope(y[s])
            if units < len(self.fits):  # The member has that source's units.
                to = self.units[units]
                value = np.clip(to(y[s]), -30, 30)
                stretch = np.clip(
                    to.slope(y[s]), stretch * np.exp(-5), stretch * constants.SAME_SPREAD
                )
            mean += shares[s] * slope[s] * value
            loading[s] = shares[s] * slope[s] * stretch / self.warps[s].slope(y[s])
            curves = np.array([value**0, value, np.tanh(value), np.sqrt(1 + value**2)])
            curves *= curve[s] * shares[s]
            K = K + curves.T @ curves
        size = own * bool(self.fits) + unexplained * (1 - cover)
        K = K + np.outer(size, size) * kernel(self.kind, X, X, members.values[m].numpy())
        low, high = self.explored
        outside = np.maximum(numbers(X) - high, low - numbers(X)).clip(0)
        squares = ((outside / np.maximum(high - low, constants.LEAST_SPAN)) ** 2).sum(axis=1)
        K += np.outer(*[constants.BEYOND * np.tanh(squares / constants.BEYOND)] * 2)
        K *= np.outer(levels == 0, levels == 0)
        for i in np.flatnonzero(levels):
            s = self.places[levels[i]]
            mean[i], loading[:, i] = c[s, i], np.arange(len(c)) == s
        return mean, K + inflation**2 * np.einsum("si,sirj,rj->ij", loading, C, loading)

    def warp(self, m, level=0):
        return self.warps[self.places[level]] if level else Warp(self.target_warps, m)

    def target_noise(self, m):
        known = self.known * self.warp(m).slope(self.y) ** 2
        return np.where(np.isnan(known), self.members.noise[m].item(), known)

    def posterior(self, m, X):
        """Member m's mean and covariance at these runs, in its own units."""
        mean, K = self.prior(m, np.vstack([self.X, X]))
        noise = self.target_noise(m) + constants.NOISE_FLOOR * K[0, 0]
        return conditioned(mean, K, self.warp(m)(self.y), noise)
