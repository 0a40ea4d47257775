"""The functions that the league's targets are made of, each on the unit cube."""

import numpy as np
from scipy.stats import ortho_group

from benchmarks.league.task import Array, Function


def hills(d: int, seed: int, width: float) -> Function:
    """A random surface of variance 1: nearly a draw from a rational-quadratic Gaussian process."""
    rng, terms = np.random.default_rng([seed, d]), 300
    scales = np.sqrt(rng.gamma(2, 0.5, terms)) / (width * rng.uniform(0.7, 1.5, (d, 1)))
    frequencies = scales * rng.standard_normal((d, terms))
    a, b = rng.standard_normal((2, terms)) / np.sqrt(terms)
    return lambda X: np.sin(X @ frequencies) @ a + np.cos(X @ frequencies) @ b


def wells(d: int, seed: int, count: int) -> Function:
    """Round pits of unequal depth and width in a plain."""
    rng = np.random.default_rng([seed, d])
    centres, radii = rng.uniform(0.1, 0.9, (count, d)), rng.uniform(0.15, 0.3, count)
    depths = np.linspace(1, 0.4, count)
    return lambda X: -np.exp(-((X[:, None] - centres) ** 2).sum(-1) / radii**2) @ depths


def valley(d: int, seed: int) -> Function:
    """A rotated bowl, 30 times as curved one way as another."""
    rng = np.random.default_rng([seed, d])
    centre, axes = rng.uniform(0.15, 0.85, d), ortho_group.rvs(d, random_state=rng)
    return lambda X: ((X - centre) @ axes) ** 2 @ np.geomspace(1, 30, d)


def dixon_price(X: Array) -> Array:
    """Its values span five orders of magnitude."""
    Z = 10 * X - 3
    return (Z[:, 0] - 1) ** 2 + (2 * Z[:, 1:] ** 2 - Z[:, :-1]) ** 2 @ np.arange(2, X.shape[1] + 1)


def camel(X: Array) -> Array:
    """The six-hump camel."""
    a, b = 4 * X[:, 0] - 2.3, 2.4 * X[:, 1] - 1.1
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def alpine(X: Array) -> Array:
    """A product of waves that grow, with several optima."""
    Z = 1 + 6 * X
    return -(np.sqrt(Z) * np.sin(Z)).prod(axis=1)


def truss(X: Array, *, thin_walls: bool = False) -> Array:
    """Two tubes that carry a load: their mass, and the margins to yielding and to buckling.

    `thin_walls` takes the outer diameter for the mean one, as a first estimate would.
    """
    height, outer, wall = (np.array([0.3, 0.02, 0.001]) + X * [1.2, 0.08, 0.005]).T
    diameter = outer if thin_walls else outer - wall
    length, area = np.hypot(0.75, height), np.pi * diameter * wall
    stress = 150e3 * length / (2 * height * area)
    critical = np.pi**2 * 70e9 * (diameter**2 + wall**2) / (8 * length**2)
    return np.c_[2 * 2700 * area * length, stress / 250e6 - 1, stress / critical - 1]


def arc(X: Array) -> Array:
    """Two objectives with a concave front, as in DTLZ2, but reached away from the centre."""
    radius = 1 + 2 * ((X[:, 1:] - np.linspace(0.25, 0.7, X.shape[1] - 1)) ** 2).sum(axis=1)
    return radius[:, None] * np.c_[np.cos(np.pi / 2 * X[:, 0]), np.sin(np.pi / 2 * X[:, 0])]


def reactor(X: Array, knob: float) -> Array:
    """Minus the yield of B in 2A -> B -> C, with one temperature for each stage of a batch.

    The knob sets the time steps of a stage, from 1 to 32, of a semi-implicit Euler method.
    """
    steps = round(32**knob)
    dt, a, b = 1 / (steps * X.shape[1]), np.ones(len(X)), np.zeros(len(X))
    for kelvin in 298 + 100 * X.T:
        forming, decaying = 4e3 * np.exp(-2500 / kelvin), 6.2e5 * np.exp(-5000 / kelvin)
        for _ in range(steps):
            left = a / (1 + dt * forming * a)
            a, b = left, (b + a - left) / (1 + dt * decaying)
    return -b
