"""The paper's two analytic problems."""

from functools import partial

import numpy as np

from mfbo_uq.problems.problem import Array, Problem
from mfbo_uq.study.specs import Real, Source


def _sources(*costs: float) -> list[Source]:
    return [Source(f"LF{i}" if i else "HF", cost) for i, cost in enumerate(costs)]


def _flow(
    X: Array,
    *,
    upper: float = 1,
    lower: float = 1,
    reach: float = 1,
    drag: float = 2,
    leak: float = 1,
) -> Array:
    radius, influence, t_upper, h_upper, t_lower, h_lower, length, conductivity = X.T
    ratio = influence / radius
    friction = length * t_upper / (np.log(ratio) * radius**2 * conductivity)
    resistance = np.log(reach * ratio) * (1 + drag * friction + leak * t_upper / t_lower)
    return np.asarray(2 * np.pi * t_upper * (upper * h_upper - lower * h_lower) / resistance)


def borehole() -> Problem:
    """Water flow through a borehole: 8 inputs and 5 sources, two of them strongly biased."""
    return Problem(
        parameters=[
            Real("rw", 0.05, 0.15),
            Real("r", 100, 10_000),
            Real("Tu", 100, 1000),
            Real("Hu", 990, 1110),
            Real("Tl", 10, 500),
            Real("Hl", 700, 820),
            Real("L", 1000, 2000),
            Real("Kw", 6000, 12_000),
        ],
        sources=_sources(1000, 100, 10, 100, 10),
        formulas=[
            _flow,
            partial(_flow, lower=0.8, drag=1),
            partial(_flow, drag=8, leak=0.75),
            partial(_flow, upper=1.09, reach=4, drag=3),
            partial(_flow, upper=1.05, reach=2, drag=3),
        ],
        noise=[4, 0, 0, 0, 0],
        objective="flow",
        optimum=3.98546,
        tolerance=1.0,
        budget=40_000,
        start_sizes=[5, 5, 50, 5, 50],
    )


def _weight(X: Array, *, area_power: float, paint: float, paint_power: float = 0) -> Array:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint_weight = X.T
    cosine = np.cos(np.deg2rad(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 / (100 * thickness / cosine) ** 0.3
    loading = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    structure = 0.036 * area**area_power * shape * loading
    return np.asarray(structure + paint * area**paint_power * paint_weight)


def wing() -> Problem:
    """The weight of a light aircraft's wing: 10 inputs and 4 sources."""
    return Problem(
        parameters=[
            Real("Sw", 150, 200),
            Real("Wfw", 220, 300),
            Real("A", 6, 10),
            Real("sweep", -10, 10),
            Real("q", 16, 45),
            Real("taper", 0.5, 1),
            Real("tc", 0.08, 0.18),
            Real("Nz", 2.5, 6),
            Real("Wdg", 1700, 2500),
            Real("Wp", 0.025, 0.08),
        ],
        sources=_sources(1000, 100, 10, 1),
        formulas=[
            partial(_weight, area_power=0.758, paint=1, paint_power=1),
            partial(_weight, area_power=0.758, paint=1),
            partial(_weight, area_power=0.8, paint=1),
            partial(_weight, area_power=0.9, paint=0),
        ],
        noise=[3, 0, 0, 0],
        objective="weight",
        optimum=123.2537,
        tolerance=1.0,
        budget=40_000,
        start_sizes=[5, 5, 10, 50],
    )
