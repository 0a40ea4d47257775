"""Moves from designs to others nearby. The rows that they give may still break a constraint."""

import numpy as np

from mfbo_uq.optim.lattice import Array, Mask
from mfbo_uq.optim.region import Region

_NEW_LEVEL = 0.2  # About this share of random moves redraw a level.


def moved(region: Region, X: Array, scale: float | Array, rng: np.random.Generator) -> Array:
    """Settled rows after a random move each.

    A move takes a random subset of columns, by up to a share of their ranges that is
    log-uniform from `scale / 50` to `scale`.
    """
    X, free = _stepped(region, X, scale, rng)
    for count in region.counts:
        count.exchange(X, free, region.movable, rng)
    X = region.settled(X, free)
    if len(failed := np.flatnonzero(~region.meets_linear(X))):  # Let every column help.
        X[failed] = region.settled(X[failed])
    return X


def _stepped(
    region: Region, X: Array, scale: float | Array, rng: np.random.Generator
) -> tuple[Array, Mask]:
    """The rows after a random step, and the columns that took part in it."""
    (n, width), lattice, rows = X.shape, region.lattice, np.arange(len(X))
    levels, movable = region.levels & lattice.mask, region.movable
    columns = np.flatnonzero(movable if movable.any() else levels)
    if not len(columns):
        return X.copy(), np.zeros(X.shape, dtype=bool)
    # One column leads and goes the whole distance. Few or many others go part of it.
    lead = columns[rng.integers(len(columns), size=n)]
    for count in region.counts:
        movable = movable & ~count.resting(X, rng)
        other = (rng.random(X.shape) * movable).argmax(axis=1)
        lead = np.where(movable.any(axis=1), other, lead)
    sign = rng.integers(2, size=n).astype(float) * 2 - 1
    share, distance = np.exp(-rng.random((2, n, 1)) * np.log([[[len(columns)]], [[50]]]))
    chance = np.where(levels, _NEW_LEVEL / max(levels.sum(), 1), share * movable)
    draw = rng.random((n, width))
    free = draw < chance
    free[rows, lead] = True
    if (polytope := region.polytope) is not None:  # In a mixture no column can move alone.
        tied = region.tied & movable
        order = np.where(tied, draw, np.inf)
        partners = np.count_nonzero(polytope.lower == polytope.upper) + 1
        last = np.sort(order, axis=1)[:, min(partners, width) - 1, None]
        free |= (order <= last) & tied & (free & tied).any(axis=1, keepdims=True)
    step = rng.uniform(-1, 1, X.shape)
    step[rows, lead] = sign
    step *= (free & movable) * (scale * distance) * region.span
    after = X + step
    after[:, region.logged] = X[:, region.logged] * np.exp(step[:, region.logged])
    if lattice.mask.any():
        before, K = lattice.places(X[:, lattice.mask]), lattice.places(after[:, lattice.mask])
        leads = lead[:, None] == np.flatnonzero(lattice.mask)
        K += (leads & (before == K)) * sign[:, None]  # A short move must not round to none.
        redrawn = (free & levels)[:, lattice.mask]
        K[redrawn] = np.floor(rng.random(K.shape) * (lattice.last + 1))[redrawn]
        after[:, lattice.mask] = lattice.values(K)
    return after, free


def neighbours(region: Region, x: Array) -> Array:
    """`x`, and the designs one level, a few steps or one swapped ingredient away from it.

    Where a linear constraint forbids a single step, another column makes up for it.
    """
    lattice, start = region.lattice, region.rounded(x[None])
    places, blocks = lattice.places(start[:, lattice.mask]), [start]
    for i, column in enumerate(np.flatnonzero(lattice.mask)):
        steps = places[0, i] + np.array([-4, -2, -1, 1, 2, 4])
        options = np.arange(lattice.last[i] + 1) if region.levels[column] else steps
        K, rows = places.repeat(len(options), axis=0), start.repeat(len(options), axis=0)
        K[:, i] = options
        rows[:, lattice.mask] = lattice.values(K)
        blocks.append(rows)
        if region.tied[column]:
            refused = rows[2:4][~region.meets_linear(rows[2:4])]
            others = np.eye(len(x), dtype=bool)[region.tied & (np.arange(len(x)) != column)]
            free = np.tile(others, (len(refused), 1))
            blocks.append(region.settled(refused.repeat(len(others), axis=0), free))
    for count in region.counts:
        swapped = count.swaps(start[0], region.movable)
        blocks.append(region.settled(swapped, swapped != 0))
    return np.vstack(blocks)
