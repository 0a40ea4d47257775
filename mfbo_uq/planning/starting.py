"""The runs that no model chooses."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.kernels.space import Pair
from mfbo_uq.planning.choices import Choices, Way
from mfbo_uq.planning.records import Records
from mfbo_uq.planning.rules import Situation
from mfbo_uq.study.definition import Definition

_LEAST = 2  # Results that a source needs before a model can value its runs.
_SOBOL = 128


def sizes(situation: Situation, inputs: int, *, averaged: bool, told: int) -> dict[Way, int]:
    """Runs of each way before the model takes over.

    The default model needs none at the target if a cheap source can choose the first ones. A source
    needs none if `told` cheap results from outside can do the same for it.
    """
    prices, records = situation.prices, situation.records
    truth = next(way for way in prices if way.is_truth)
    cheap = [w for w in prices if not w.is_truth and (prices[w] < prices[truth] or not averaged)]
    spend = min(constants.START_SPEND * situation.first_allowance, situation.target_cost)
    share, found = spend / max(len(cheap), 1), {}
    for way in cheap:
        found[way] = int(np.clip(share / prices[way] + 1e-9, 3, 2 * inputs + 2))
        found[way] *= not (averaged and told >= constants.FIT_ROWS)
    if cheap or told >= _LEAST:
        found[truth] = 0 if averaged else 2
    else:
        found[truth] = min(inputs + 2, 5)
    if not averaged and (records.is_target & records.has("completed")).sum() >= 2:
        found = {way: min(n, _LEAST) for way, n in found.items()}
    # A small budget keeps most of itself for the search.
    while sum(n * prices[w] for w, n in found.items()) > 0.4 * situation.budget + prices[truth]:
        reducible = [way for way, n in found.items() if n > way.is_truth]
        if not reducible:
            break
        found[max(reducible, key=lambda w: (not w.is_truth, found[w] * prices[w]))] -= 1
    return found


def lacking(situation: Situation, wanted: dict[Way, int]) -> list[Way]:
    """The ways whose start is not complete, cheapest first. A failed run counts for half."""
    records = situation.records
    counts = records.live - 0.5 * records.has("failed")
    needs = [way for way, n in wanted.items() if counts[way.holds(records)].sum() < n]
    return sorted(needs, key=lambda way: (way.is_truth, situation.prices[way]))


def is_modelled(way: Way, records: Records) -> bool:
    """Whether it has results of its own, or another cheap source has some to predict it from."""
    return way.is_truth or (~records.is_target & records.has("completed")).sum() >= _LEAST


def is_flat(records: Records, definition: Definition) -> bool:
    """Whether each source's results are all equal, and so say nothing of where to look."""
    y = records.outcomes[:, [definition.outcomes.index(name) for name in definition.measured]]
    own = (y[records.source == source] for source in np.unique(records.source))
    varies = any((np.fmax.reduce(part) > np.fmin.reduce(part)).any() for part in own)
    return not varies and np.isfinite(y).any(axis=1).sum() > _LEAST


def in_turn(situation: Situation, ways: Sequence[Way]) -> list[Way]:
    """Whose turn it is while no result is back. Cheaper sources get more runs, and go first."""
    records = situation.records
    is_early = records.cost[records.live].sum() < min(
        constants.BLIND_SPEND * situation.target_cost, constants.FIRST_SHARE * situation.budget
    )

    def turn(way: Way) -> tuple[bool, float]:
        price, done = situation.prices[way], (way.holds(records) & records.live).sum()
        return is_early and price >= situation.target_cost, (done + 1) * price**0.5

    return sorted(ways, key=turn)


def options(
    choices: Choices, way: Way, records: Records, seed: int, rng: np.random.Generator,
    *, centred: bool,
) -> tuple[Tensor, Tensor | None]:  # fmt: skip
    """New runs of a way that fill the space, the best first, and their places in a list.

    In a box, each source follows a Sobol sequence of its own. If `centred`, its first run is near
    the middle, which such a sequence misses when there are many inputs.
    """
    mine, places = way.holds(records) & records.live, None
    if (is_open := choices.open_to(way, records)) is None:
        rounds, count = divmod(int(mine.sum()), _SOBOL)
        sequence = np.random.default_rng([seed, way.source, way.is_truth, rounds])
        X = choices.domain.sample(_SOBOL, sequence).roll(-count, dims=0)
        if centred and not mine.any():
            X = torch.cat([choices.domain.inward(X[:1], constants.CENTRE_REACH), X])
    else:
        assert choices.listed is not None
        places = is_open.nonzero()[:, 0]
        places = places[rng.permutation(len(places))[:_SOBOL]]
        X, space = choices.listed[places], choices.encoder.space
        if mine.any() and len(X):  # The farthest of a few: that of all would lie in a corner.
            pair = Pair(space, space.rows(X[:8]), space.rows(records.rows(mine)))
            order = torch.arange(len(X), device=X.device)
            order[:8] = (
                pair.distances(X.new_tensor([space.usual_weights()]))[0]
                .amin(dim=1)
                .argsort(descending=True, stable=True)
            )
            X, places = X[order], places[order]
    X = choices.rows(choices.turned(X, rng, least=0.7), way)
    new = choices.is_new(X, way, records)
    return X[new], None if places is None else places[new]
