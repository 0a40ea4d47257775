"""The equations in dense NumPy, entry by entry. It shares no code with the package."""

import numpy as np
import torch
from scipy import stats

from mfbo_uq import LMGP

FLOOR = 1e-6


def example(preset, *, categorical=True, seed=0, n=21, **options):
    """A model with scrambled hyperparameters, and rows to query. Column 2 may be a category."""
    rng = np.random.default_rng(seed)
    X = np.c_[
        rng.uniform(-2, 3, n + 6),
        rng.uniform(10, 20, n + 6),
        np.arange(n + 6) // 3 % 3,
        np.arange(n + 6) % 3,
    ]
    y = (
        np.sin(X[:, 0])
        + 0.1 * X[:, 1] * (1 + X[:, 3])
        + (X[:, 2] == 1)
        + 0.1 * rng.standard_normal(n + 6)
    )
    X, Y = torch.tensor(X), torch.tensor(y)[:, None]
    model = LMGP(X[:n], Y[:n], categorical_features=[2] * categorical, preset=preset, **options)
    for parameter in model.parameters():
        parameter.data += torch.tensor(0.3 * rng.standard_normal(parameter.shape))
    return model, X[n:], Y[:n, 0].numpy()


class Oracle:
    """Takes a model's hyperparameters, and its raw inputs and outcomes."""

    def __init__(self, model, y):
        self.robust, self.X = model.preset == "robust", model.train_inputs[0].numpy()
        self.p = {
            name.split(".")[-1]: value.numpy()
            for name, value in model.state_dict().items()
            if "prior" not in name
        }
        self.categorical = model.categorical_features == [2]
        self.numeric = [0, 1] if self.categorical else [0, 1, 2]
        self.low, self.span = self.X.min(0)[self.numeric], np.ptp(self.X, axis=0)[self.numeric]
        self.source = self.X[:, 3].astype(int)
        groups = [y[self.source == s] if self.robust else y for s in range(3)]
        self.centre, self.scale = np.array([(g.mean(), g.std(ddof=1)) for g in groups]).T
        self.y = (y - self.centre[self.source]) / self.scale[self.source]
        self.noise = np.broadcast_to(np.exp(self.p["log_noise"][:, 0]) + FLOOR, 3)
        self.beta = 0.0 if self.robust else self.p["constant"][0]
        self.K = self.kernel(self.X, self.X) + np.diag(self.noise[self.source])

    def _distance(self, u, v, omega):
        weights = 10**omega + 0.01 * self.robust
        d = len(self.numeric)
        total = (weights[:d] * ((u - v)[self.numeric] / self.span) ** 2).sum()
        if self.robust and self.categorical and u[2] != v[2]:
            total += weights[d]
        return total

    def entry(self, u, v):
        p, s, r = self.p, int(u[3]), int(v[3])
        squared = self._distance(u, v, p["omega"][0] + p.get("omega_level", np.zeros(1)).item())
        if self.categorical:
            squared += ((p["category_map"][int(u[2])] - p["category_map"][int(v[2])]) ** 2).sum()
        closeness = np.exp(-((p["source_map"][s] - p["source_map"][r]) ** 2).sum())
        sigma = np.exp(p["log_scale"].item())
        if not self.robust:
            return sigma**2 * closeness * np.exp(-squared)
        size = (sigma * p["usual_gain"] * np.exp(p["gain_doubt"] * np.sinh(p["gain"])))[:, 0]
        a = size * (p["orientation"] * np.cos(p["turn"]))[:, 0]
        g = np.exp(-squared) + np.exp(p["log_detail"].item()) * np.exp(-16 * squared)
        b2 = (size[s] * np.sin(p["turn"][s, 0])) ** 2 + np.exp(
            2 * (0.4 * np.sinh(p["private_level"].item()) - 1.6 + p["private_log_gain"][s, 0])
        )
        private = 4 + b2 * np.exp(-self._distance(u, v, p["private_omega"][s]))
        return a[s] * a[r] * closeness * g + (s == r) * private

    def kernel(self, A, B):
        return np.array([[self.entry(u, v) for v in np.asarray(B)] for u in np.asarray(A)])

    def posterior(self, X):
        """The standardised mean and covariance."""
        cross = self.kernel(self.X, X)
        gain = np.linalg.solve(self.K, cross).T
        return self.beta + gain @ (self.y - self.beta), self.kernel(X, X) - gain @ cross

    def paper_variance(self, X):
        """With the noise, and the g term of an estimated mean."""
        X, ones = np.asarray(X), np.ones(len(self.X))
        g = 1 - ones @ np.linalg.solve(self.K, self.kernel(self.X, X))
        estimated = 0 if self.robust else g**2 / (ones @ np.linalg.solve(self.K, ones))
        return np.diag(self.posterior(X)[1]) + estimated + self.noise[X[:, 3].astype(int)]

    def log_prior(self):
        p = self.p
        if self.robust:
            size = np.log10(3)  # The number of inputs.
            priors = {
                "omega": (-size, 0.4 + 0.4 * size), "omega_level": (0.05 + size / 2, 0.4),
                "category_map": (0, 0.3), "source_map": (0, 0.4), "log_scale": (0, 2.5),
                "gain": (0, 1), "turn": (0, 1), "private_omega": (0.9 - size, 0.5),
                "private_level": (0, 1), "private_log_gain": (0, 0.35), "log_detail": (-5, 3),
                "log_noise": ([[-5.5], [-6], [-6]], [[2], [2.5], [2.5]]),
            }  # fmt: skip
            return sum(stats.norm.logpdf(p[name], *prior).sum() for name, prior in priors.items())
        sigma = np.exp(p["log_scale"].item())
        delta = np.exp(p["log_noise"]) / sigma**2
        maps = np.r_[p["source_map"].ravel(), p["category_map"].ravel()]
        return (
            stats.norm.logpdf(p["omega"], -3, 3).sum()
            + stats.norm.logpdf(self.beta)
            + stats.norm.logpdf(maps, 0, 3).sum()
            + stats.lognorm.logpdf(sigma, 3)
            + np.log(np.log(1 + 3 * (0.01 / delta) ** 2) * delta).sum()
        )

    def predictions(self, reading):
        """The mean and sd, with noise, that the interval score judges at each row."""
        r, noise = self.y - self.beta, self.noise[self.source]
        if reading == "prior":
            return self.beta + 0 * r, np.sqrt(np.diag(self.K))
        if reading == "posterior":
            mean, covariance = self.posterior(self.X)
            return mean, np.sqrt(np.diag(covariance) + noise)
        moments = []
        for i in range(len(r)):
            rest = np.arange(len(r)) != i
            gain = np.linalg.solve(self.K[rest][:, rest], self.K[rest, i])
            moments.append(
                (self.beta + gain @ r[rest], np.sqrt(self.K[i, i] - gain @ self.K[rest, i]))
            )
        return np.array(moments).T

    def loss(self, reading, weight=0.08):
        r = self.y - self.beta
        fit = (
            np.linalg.slogdet(self.K)[1] / 2 + r @ np.linalg.solve(self.K, r) / 2 - self.log_prior()
        )
        mean, sd = self.predictions(reading)
        lower, upper, y = mean - 1.96 * sd, mean + 1.96 * sd, self.y
        score = np.mean(
            upper - lower + 40 * (lower - y) * (y < lower) + 40 * (y - upper) * (y > upper)
        )
        return fit + weight * abs(fit) * score, fit, score
