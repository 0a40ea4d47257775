"""The target's particles: drawn afresh, or moved on from the last fit's."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.models.multi_source.likelihood import Likelihood
from mfbo_uq.models.multi_source.mode import Fit
from mfbo_uq.models.multi_source.sampler import Particles, Sampler
from mfbo_uq.models.multi_source.source import State, digest

_ENTRIES = 100_000  # Of all the particles' covariance matrices together.


class SampleKey(NamedTuple):
    """What particles rested on. The first three are digests."""

    prior: float = 0.0
    data: float = 0.0
    target_data: float = 0.0
    target_rows: float = 0
    cheap_rows: float = 0  # When they last moved.


def sample(
    likelihood: Likelihood, mode: Fit, key: SampleKey, last: State, seed: int
) -> tuple[Tensor, State]:
    """The particles, and their state. `mode` is the fit of the target by itself."""
    old, like = SampleKey(*last.get("key", ())), mode.size
    sampler = Sampler(likelihood, likelihood.prior.groups, int(digest(seed, key[3:])))
    affordable = max(_ENTRIES // likelihood.entries, constants.SEARCH_MEMBERS)
    count = min(affordable, constants.PARTICLES)
    added, is_cheap = key.target_rows - old.target_rows, key.target_data == old.target_data
    if key.prior == old.prior and 0 <= added <= old.target_rows / 2 + 4:
        values = like.new_tensor(last["log_likelihood"])
        particles = Particles(like.new_tensor(last["particles"]).view(len(values), -1), values)
        if key.data == old.data or (
            is_cheap and 0 < key.cheap_rows - old.cheap_rows < constants.CHEAP_ROWS_A_MOVE
        ):
            kept = {name: last[name] for name in ("particles", "log_likelihood")}
            return particles.normal, kept | {"key": [*key[:4], old.cheap_rows]}
        # A batch of results moves the posterior further than one does.
        moves = constants.TARGET_MOVES * math.sqrt(min(max(added, 1), 9))
        particles = sampler.update(
            particles, count, constants.CHEAP_MOVES if is_cheap else round(moves)
        )
    elif key.target_rows <= constants.TEMPERED_ROWS:
        # Finding where a source is right takes many particles. Without one there is less to find.
        most = constants.FIRST_PARTICLES if likelihood.prior.links.cheap.fits else count
        particles = sampler.temper(sampler.prior(min(affordable, most)))
    else:
        # With many rows a random walk is too slow to find the kernel. So the chains start at its
        # mode, and only then move under the whole likelihood.
        prior, results = likelihood.prior, likelihood.results
        some = Likelihood(prior, results.take(results.most(constants.TEMPERED_ROWS)))
        first = Sampler(some, prior.groups, seed)
        start = first.temper(*prior.start_at(first.prior(count), mode))
        particles = sampler.update(start, count, constants.TARGET_MOVES)
    # Copies lie side by side, and a search takes only the first few.
    order = torch.randperm(len(particles.normal), generator=sampler.generator, device="cpu")[
        :count
    ].to(like.device)
    normal, values = (part[order].round(decimals=4) for part in particles)
    state = {"particles": normal.flatten().tolist(), "log_likelihood": values.tolist()}
    return normal, state | {"key": [*map(float, key)]}
