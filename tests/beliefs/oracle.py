"""The default model in dense NumPy, one pair of rows at a time. It shares no code with the package.

A row is (number, number on a log scale, level, knob, candidate, source).
"""

import numpy as np
import torch

from mfbo_uq.beliefs.space import Space

BOUNDS = np.array([[-2.0, 1, 0, 1, 0, 0], [3, 100, 2, 9, 1, 2]])
KNOB_TARGET = 9.0


def space(*, knob=False, pool=False, device="cpu"):
    return Space(
        torch.tensor(BOUNDS, device=device),
        numeric=[0, 1],
        categorical=[2],
        log=[1],
        knobs={3: KNOB_TARGET} if knob else None,
        identity=4 if pool else None,
    )


def designs(n, seed, *, source=0, knob=False):
    rng = np.random.default_rng(seed)
    X = BOUNDS[0] + np.ptp(BOUNDS, axis=0) * rng.random((n, 6))
    X[:, 2], X[:, 4], X[:, 5] = rng.integers(3, size=n), rng.integers(2 * n, size=n), source
    if not knob:
        X[:, 3] = KNOB_TARGET
    return X


def outcome(X):
    return np.sin(X[:, 0]) + 0.3 * np.log(X[:, 1]) + 0.5 * (X[:, 2] == 1) + 0.02 * X[:, 3]


def matern(squared):
    r = np.sqrt(5 * squared)
    return (1 + r + r * r / 3) * np.exp(-r)


def kernel(A, B, values, *, knob=False, pool=False):
    weights, (rough, smooth, main, *rest) = values[:3], values[3:]

    def unit(row):
        return np.array([(row[0] + 2) / 5, np.log10(row[1]) / 2]) - 0.5

    def entry(a, b):
        u, v, same = unit(a), unit(b), a[2] == b[2]
        squared = weights @ np.r_[(u - v) ** 2, not same]
        effects = np.r_[u * v + (4 * u * u - 1 / 3) * (4 * v * v - 1 / 3), same / 2]
        k = 1 + rough * matern(squared) + smooth * np.exp(-squared / 2) + main * weights @ effects
        if pool:
            k += rest[0] * (a[4] == b[4])
        if knob:
            (size, constant, power), (y, z) = rest[-3:], (KNOB_TARGET - np.r_[a[3], b[3]]) / 8
            k += (y * z) ** power * np.exp(-((y - z) ** 2)) * (size * matern(squared) + constant)
        return k

    return np.array([[entry(a, b) for b in B] for a in A])


def conditioned(mean, K, seen, values, noise):
    """The mean and covariance of all rows, given noisy values of the `seen` ones."""
    gain = K[:, seen] @ np.linalg.inv(K[np.ix_(seen, seen)] + noise * np.eye(len(seen)))
    return mean + gain @ (values - mean[seen]), K - gain @ K[seen]


def cheap_posterior(process, X, y, at, **kinds):
    """At the rows `at`, in the process's units, with its fitted hyperparameters."""
    every = np.r_[X, at]
    K = process.size * kernel(every, every, np.exp(process.theta), **kinds)
    t = process.warp.forward(torch.tensor(y))[0].numpy()
    mean, K = conditioned(np.zeros(len(every)), K, np.arange(len(X)), t, process.noise)
    return mean[len(X) :], K[len(X) :, len(X) :]


def joint_prior(relation, cheap, at):
    """The target at `at`, and then each cheap source there, given the cheap runs alone."""
    n, count = len(at), len(cheap)
    mean, K = np.zeros((count + 1, n)), np.zeros((count + 1, n, count + 1, n))
    K[0, :, 0] = relation.own * kernel(at, at, relation.values) + relation.offset
    for s, (m, V) in enumerate(cheap):
        slope, curve = relation.slope[s], np.exp(-((m[:, None] - m) ** 2) / 4)
        V = relation.inflation[s] * V
        mean[0], mean[s + 1] = mean[0] + slope * m, m
        K[0, :, 0] += slope**2 * V
        K[0, :, 0] += relation.slope_doubt[s] * (V + np.outer(m, m))
        K[0, :, 0] += relation.bend[s] * curve
        K[0, :, s + 1], K[s + 1, :, 0], K[s + 1, :, s + 1] = slope * V, slope * V, V
    return mean.ravel(), K.reshape(mean.size, -1)
