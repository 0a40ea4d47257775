"""The league's problems, by division. The method is not tuned on them: keep it that way."""

from functools import partial

import numpy as np

from benchmarks.league import landscapes
from benchmarks.league.landscapes import hills, valley, wells
from benchmarks.league.task import Array, Function, Knob, Simulator, Task, sobol


def spread(f: Function, d: int) -> Array:
    """Each outcome's interquartile range over the cube."""
    return np.subtract(*np.percentile(f(sobol(1023, d, 0)), [75, 25], axis=0))


def biased(f: Function, d: int, seed: int, size: float) -> Function:
    """`f` plus a smooth error whose standard deviation is `size` interquartile ranges."""
    error, scale = hills(d, seed, 0.35 * np.sqrt(d)), size * spread(f, d)
    return lambda X: f(X) + scale * error(X)


def stacked(*functions: Function) -> Function:
    return lambda X: np.column_stack([f(X) for f in functions])


def pair(d: int, target: Function, cheap: Function, cost: float = 0.1, **options: object) -> Task:
    return Task(d, [Simulator(target), Simulator(cheap, cost)], **options)


def smooth_bias() -> Task:
    """Random hills; the cheap source has a smooth bias."""
    f = hills(4, 701, 0.35)
    return pair(4, f, biased(f, 4, 702, 0.2))


def two_sources() -> Task:
    """A noisy target; one biased source, and a cheaper one that is very noisy."""
    f = hills(6, 703, 0.6)
    cheap = [Simulator(biased(f, 6, 704, 0.15), 0.2), Simulator(f, 0.05, noise=0.35)]
    return Task(6, [Simulator(f, noise=0.05), *cheap])


def displaced() -> Task:
    """Narrow pits in a plain, which the cheap source has slightly out of place."""
    f = wells(3, 705, 6)
    return pair(3, f, lambda X: f(0.95 * X + [0.05, 0.0, 0.03]), 0.125)


def wide_range() -> Task:
    """Dixon-Price, over five orders of magnitude; the error is a share of the value."""
    f, error = landscapes.dixon_price, hills(5, 706, 0.8)
    return pair(5, f, lambda X: f(X) * 1.3 ** error(X))


def other_units() -> Task:
    """A rotated bowl; the cheap source has another scale and offset."""
    f = valley(10, 707)
    near = biased(f, 10, 708, 0.1)
    return pair(10, f, lambda X: 273 + 0.01 * near(X), 0.05)


def reversed_sign() -> Task:
    """The six-hump camel; the cheap source rises where the target falls."""
    near = biased(landscapes.camel, 2, 709, 0.1)
    return pair(2, landscapes.camel, lambda X: 3 - 2 * near(X), 0.2)


def saturating() -> Task:
    """Waves with several optima; the cheap source flattens the extremes."""
    near = biased(landscapes.alpine, 3, 710, 0.1)
    return pair(3, landscapes.alpine, lambda X: np.tanh(near(X) / 6))


def glitches() -> Task:
    """A rotated bowl; one cheap run in twenty returns a wild value."""
    f = valley(5, 711)
    near, wild = biased(f, 5, 712, 0.1), 20 * spread(f, 5)
    return pair(5, f, lambda X: near(X) + wild * (7919 * X.sum(axis=1) % 1 < 0.05))


def unrelated() -> Task:
    """Random hills; the cheap source is other hills."""
    return pair(4, hills(4, 713, 0.45), hills(4, 714, 0.45))


def decoy() -> Task:
    """Random hills; the cheap source adds a deep pit that the target lacks."""
    f, pit = hills(3, 715, 0.35), wells(3, 716, 1)
    return pair(3, f, lambda X: f(X) + 5 * pit(X))


def wrong_at_best() -> Task:
    """A rotated bowl; the cheap source ranks the best quarter of the designs backwards."""
    f = valley(4, 717)
    level = np.quantile(f(sobol(1023, 4, 0)), 0.25)
    return pair(4, f, lambda X: np.abs(f(X) - level))


def truss() -> Task:
    """The mass of two tubes that must not yield or buckle; the cheap source assumes thin walls."""
    return pair(3, landscapes.truss, partial(landscapes.truss, thin_walls=True), limits=2)


def islands() -> Task:
    """Random hills, of which a fifth is feasible; the cheap source misjudges both outcomes."""
    f, g = hills(4, 718, 0.5), hills(4, 719, 0.4)
    level = np.quantile(g(sobol(1023, 4, 0)), 0.2)
    outcomes = [f, lambda X: g(X) - level]
    cheap = [biased(h, 4, 720 + i, 0.15) for i, h in enumerate(outcomes)]
    return pair(4, stacked(*outcomes), stacked(*cheap), limits=1)


def _front(d: int, outcomes: list[Function], seed: int, reference: tuple[float, float]) -> Task:
    cheap = [biased(f, d, seed + i, 0.1) for i, f in enumerate(outcomes)]
    return pair(d, stacked(*outcomes), stacked(*cheap), reference=reference)


def concave_front() -> Task:
    """A concave front, as in DTLZ2; the cheap source has a smooth bias."""
    outcomes = [lambda X, i=i: landscapes.arc(X)[:, i] for i in range(2)]
    return _front(4, outcomes, 722, (1.3, 1.3))


def hilly_front() -> Task:
    """Two sets of random hills; the cheap source has a smooth bias."""
    outcomes = [hills(3, 724, 0.45), hills(3, 725, 0.45)]
    corner = np.quantile(stacked(*outcomes)(sobol(1023, 3, 0)), 0.75, axis=0)
    return _front(3, outcomes, 726, tuple(corner.tolist()))


def _knobbed(d: int, knob: Knob) -> Task:
    return Task(d, [Simulator(lambda X: knob.function(X, 1.0))], knob=knob)


def time_steps() -> Task:
    """A batch reactor's yield; the knob is the number of time steps."""
    return _knobbed(4, Knob(landscapes.reactor, 1 / 32))


def fading_bias() -> Task:
    """Random hills, with a bias that fades as the knob is turned up."""
    f, error = hills(4, 728, 0.4), hills(4, 729, 0.5)
    return _knobbed(4, Knob(lambda X, knob: f(X) + 0.6 * (1 - knob) ** 2 * (1 + error(X)), 0.05))


_MAKERS = {
    "useful": [
        smooth_bias,
        two_sources,
        displaced,
        wide_range,
        other_units,
        reversed_sign,
        saturating,
        glitches,
    ],
    "misleading": [unrelated, decoy, wrong_at_best],
    "limits": [truss, islands],
    "fronts": [concave_front, hilly_front],
    "knobs": [time_steps, fading_bias],
}
DIVISIONS = {division: [make.__name__ for make in group] for division, group in _MAKERS.items()}
TASKS = {make.__name__: make for group in _MAKERS.values() for make in group}
