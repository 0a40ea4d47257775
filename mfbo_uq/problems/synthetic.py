"""Small analytic problems whose cheap sources help, mislead, or do some of each."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from mfbo_uq.problems.problem import Array, Problem
from mfbo_uq.study.specs import Real, Source

_WELL_SHARPNESS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_WELL_CENTRES = np.array(
    [
        [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
        [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
        [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
        [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
    ]
)


def _cube(d: int, low: float = 0, high: float = 1) -> list[Real]:
    return [Real(f"x{i + 1}", low, high) for i in range(d)]


def _step(x: Array) -> Array:
    return np.asarray(0.5 + 0.5 * np.tanh(x / 2))


def _wave(X: Array, *, wrong_side: int = 0) -> Array:
    x = X[:, 0]
    right = 0.6 * x * np.sin(1.6 * x) + 2 * np.cos(0.7 * x)
    wrong = _step(3 * wrong_side * (x - 5)) * abs(wrong_side)
    return np.asarray((1 - wrong) * right + wrong * (1 + 3 * np.sin(1.1 * x + 2 * wrong_side)))


def wave() -> Problem:
    """One input, a noisy target and two cheap sources, each right on one half.

    It is of the same kind as the paper's 1-D example, whose functions are not published.
    """
    return Problem(
        parameters=[Real("x", 0, 10)],
        sources=[Source("experiment", 10), Source("left model", 1), Source("right model", 1)],
        formulas=[_wave, partial(_wave, wrong_side=1), partial(_wave, wrong_side=-1)],
        noise=[1, 0, 0],
        optimum=float(_wave(np.linspace(0, 10, 100_001)[:, None]).min()),
        tolerance=0.2,
        budget=200,
        start_sizes=[4, 8, 8],
    )


def _wells(X: Array, *, depths: Sequence[float] = (1.0, 1.2, 3.0, 3.2)) -> Array:
    distance = np.einsum("nwd,wd->nw", (X[:, None] - _WELL_CENTRES) ** 2, _WELL_SHARPNESS)
    return np.asarray(-(np.exp(-distance) * depths).sum(axis=1))


def _ripples(X: Array) -> Array:
    return np.asarray(sum(np.sin(5 * X[:, i] + 3 * X[:, i + 1] ** 2) for i in (0, 2, 4)))


def _hartmann(cheap: Callable[[Array], Array]) -> Problem:
    return Problem(
        parameters=_cube(6),
        sources=[Source("target", 10), Source("cheap", 1)],
        formulas=[_wells, cheap],
        noise=[0.02, 0],
        optimum=-3.32237,
        tolerance=0.3,
        budget=800,
        start_sizes=[8, 24],
    )


def hartmann_good() -> Problem:
    """Hartmann's 6-D function. The cheap source has the same wells at other depths."""
    return _hartmann(partial(_wells, depths=(0.8, 1.3, 2.7, 3.3)))


def hartmann_junk() -> Problem:
    """Hartmann's 6-D function. The cheap source is smooth and unrelated."""
    return _hartmann(_ripples)


def _halves(X: Array, *, source: int = 0) -> Array:
    u, v, w = X.T
    rest = np.broadcast_to([0.275, 0.312, 0.657], X.shape)
    right = _wells(np.hstack([X, rest])) + np.sin(9 * u + 5 * v) * np.cos(7 * w) / 4
    if not source:
        return np.asarray(right)
    wrong = _step((25 if source == 1 else -25) * (u - 0.5))
    decoy = 2 * np.sin(6 * v + source) * np.cos(5 * w - source) - 2
    return np.asarray(right + wrong * (decoy - right))


def halves() -> Problem:
    """Three inputs. Each cheap source follows the target on one half of the first."""
    return Problem(
        parameters=_cube(3),
        sources=[Source("target", 10), Source("left", 1), Source("right", 1)],
        formulas=[partial(_halves, source=source) for source in range(3)],
        noise=[0.05, 0, 0],
        optimum=-3.51059,
        tolerance=0.05,
        budget=400,
        start_sizes=[4, 15, 15],
    )


def _branin(X: Array, *, curvature: float = 0.1292) -> Array:
    u, v = X.T
    valley = v - curvature * u**2 + 5 * u / np.pi - 6
    return np.asarray(valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(u) + 10 + u)


def _branin_proxy(X: Array) -> Array:
    return 7 - _branin(X, curvature=0.11) / 50


def branin_flipped() -> Problem:
    """A tilted Branin function. The cheap source is biased, upside down and in other units."""
    return Problem(
        parameters=[Real("x1", -5, 10), Real("x2", 0, 15)],
        sources=[Source("target", 20), Source("proxy", 1)],
        formulas=[_branin, _branin_proxy],
        noise=[0.1, 0],
        optimum=-2.79582,
        tolerance=0.3,
        budget=1000,
        start_sizes=[3, 12],
    )


def _styblinski(X: Array, *, shift: float = 0) -> Array:
    x = X - shift
    return np.asarray((x**4 - 16 * x**2 + 5 * x).sum(axis=1) / 2)


def styblinski() -> Problem:
    """Styblinski and Tang's function in 3-D, with a noisy, a shifted and an unrelated source."""
    return Problem(
        parameters=_cube(3, -4, 4),
        sources=[Source("target", 20), Source("noisy", 2), Source("shifted", 1), Source("junk", 1)],
        formulas=[_styblinski, _styblinski, partial(_styblinski, shift=0.3), _tilt],
        noise=[0.5, 8, 0, 0],
        optimum=-117.4985,
        tolerance=5.0,
        budget=1600,
        start_sizes=[5, 12, 12, 12],
    )


def _tilt(X: Array) -> Array:
    return np.asarray(np.cos(X[:, 0] - X[:, 1]) + 0.3 * X[:, 1] * np.sin(X[:, 2]))
