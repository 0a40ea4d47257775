"""The runs that no model chooses."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo_uq import constants
from mfbo_uq.kernels.source import Pair
from mfbo_uq.kernels.space import Space
from mfbo_uq.optim.candidates import Candidates, Tier
from mfbo_uq.planning.records import Records
from mfbo_uq.planning.rules import Situation
from mfbo_uq.study.definition import Definition

_LEAST = 2  # Results that a source needs before a model can value its runs.
_SOBOL = 128


def ensemble_sizes(situation: Situation, inputs: int) -> dict[Tier, int]:
    """Runs of each tier before the default model takes over.

    It needs none at the target if a cheap source can choose the first ones, and none of a cheap
    source if a library of results can do the same for that.
    """
    records, prices = situation.records, situation.prices
    told = (records.has("completed") & ~records.is_target).sum()
    cheap = [tier for tier in prices if prices[tier] < situation.target_cost and not tier.is_target]
    sizes = _shared_out(situation, cheap if told < constants.FIT_ROWS else [], inputs)
    return sizes | {next(iter(prices)): 0 if cheap or told >= _LEAST else min(inputs + 2, 5)}


def lmgp_sizes(situation: Situation, inputs: int) -> dict[Tier, int]:
    """The same for an `LMGP`, which needs results of every source."""
    records, (target, *cheap) = situation.records, situation.prices
    has_help = cheap or (records.has("completed") & ~records.is_target).sum() >= _LEAST
    sizes = _shared_out(situation, cheap, inputs) | {
        target: _LEAST if has_help else min(inputs + 2, 5)
    }
    is_begun = (records.is_target & records.has("completed")).sum() >= _LEAST
    return {tier: min(n, _LEAST) if is_begun else n for tier, n in sizes.items()}


def _shared_out(situation: Situation, cheap: Sequence[Tier], inputs: int) -> dict[Tier, int]:
    share = min(situation.first_allowance / 2, situation.target_cost) / max(len(cheap), 1)
    return {t: int(np.clip(share / situation.prices[t] + 1e-9, 3, 2 * inputs + 2)) for t in cheap}


def lacking(situation: Situation, sizes: Mapping[Tier, int]) -> list[Tier]:
    """The tiers whose start is not complete, cheapest first. A failed run counts for half."""
    records, prices, sizes = situation.records, situation.prices, dict(sizes)
    # A small budget keeps most of itself for the search.
    most = 0.4 * situation.budget + situation.target_cost
    while sum(n * prices[tier] for tier, n in sizes.items()) > most:
        if not (reducible := [tier for tier, n in sizes.items() if n > tier.is_target]):
            break
        sizes[max(reducible, key=lambda t: (not t.is_target, sizes[t] * prices[t]))] -= 1
    counts = records.live - 0.5 * records.has("failed")
    # A whole curve has also passed through the low settings.
    has_curve = records.is_target & np.array([bool(run.curve) for run in records.runs], bool)
    mine = {t: records.of(t) | (has_curve & (records.source == t.source)) for t in sizes}
    needs = [tier for tier, n in sizes.items() if counts[mine[tier]].sum() < n]
    return sorted(needs, key=lambda tier: (tier.is_target, prices[tier]))


def is_modelled(tier: Tier, records: Records) -> bool:
    """Whether it has results of its own, or another cheap source has some to predict it from."""
    return tier.is_target or (~records.is_target & records.has("completed")).sum() >= _LEAST


def is_flat(records: Records, definition: Definition) -> bool:
    """Whether each source's results are all equal, and so say nothing of where to look."""
    y = records.outcomes[:, [definition.outcomes.index(name) for name in definition.measured]]
    own = (y[records.source == source] for source in np.unique(records.source))
    varies = any((np.fmax.reduce(part) > np.fmin.reduce(part)).any() for part in own)
    return not varies and np.isfinite(y).any(axis=1).sum() > _LEAST


def in_turn(situation: Situation, tiers: Sequence[Tier]) -> list[Tier]:
    """Whose turn it is while no result is back. Cheaper sources get more runs, and go first."""
    records = situation.records
    is_early = (
        records.cost[records.live].sum() < situation.first_allowance - situation.target_cost / 2
    )

    def turn(tier: Tier) -> tuple[bool, float]:
        price, done = situation.prices[tier], (records.of(tier) & records.live).sum()
        return is_early and price >= situation.target_cost, (done + 1) * price**0.5

    return sorted(tiers, key=turn)


class Options(NamedTuple):
    """New runs of a tier, the best first, and their places in a list."""

    X: Tensor
    places: Tensor | None


def spread_out(
    candidates: Candidates, space: Space, tier: Tier, records: Records, seed: int, reach: float
) -> Options:
    """Runs that fill the space.

    In a box, each source follows a Sobol sequence of its own. Such a sequence misses the middle
    when there are many inputs, so its first run goes only `reach` of the way from there.
    """
    mine, taken, places = records.of(tier) & records.live, records.rows(records.live), None
    rng = np.random.default_rng([seed, len(records.runs), 1])
    if candidates.listed is None:
        rounds, count = divmod(int(mine.sum()), _SOBOL)
        sequence = np.random.default_rng([seed, tier.source, tier.is_target, rounds])
        X = candidates.domain.sample(_SOBOL, sequence).roll(-count, dims=0)
        if reach < 1 and not mine.any():
            X = torch.cat([candidates.domain.inward(X[:1], reach), X])
    else:
        places = candidates.left(tier, taken).nonzero()[:, 0]
        places = places[rng.permutation(len(places))[:_SOBOL]]
        if mine.any() and len(places):  # The farthest of a few: that of all would lie in a corner.
            pair = Pair(
                space, space.rows(candidates.listed[places[:8]]), space.rows(records.rows(mine))
            )
            weights = taken.new_tensor([[prior.median for prior in space.weight_priors()]])
            nearest = pair.distances(weights)[0].amin(dim=1)
            places[:8] = places[nearest.argsort(descending=True, stable=True)]
        X = candidates.listed[places]
    X = candidates.runs(candidates.turned(X, rng, least=0.7), tier)
    new = candidates.is_new(X, taken)
    return Options(X[new], None if places is None else places[new])


def checks(candidates: Candidates, tier: Tier, records: Records) -> tuple[int, Options] | None:
    """In a screen: a library's source, and runs that test how a tier follows it; None if not due.

    Runs of a library's leaders alone cannot tell the slope or the sign of that relation. So until
    a few of a tier's runs lie elsewhere, every third goes where the library is least tested.
    """
    assert candidates.listed is not None
    mine, has = records.of(tier) & records.live, np.isfinite(records.outcomes[:, 0])
    counts = np.bincount(records.source[has & ~records.is_target], minlength=1)
    library, identities = int(counts.argmax()), records.X[:, -2].long().cpu().numpy()
    is_library = counts[library] >= max(10 * constants.CHECKS, 4 * mine.sum())
    if mine.sum() % 3 != 2 or tier.knobs or not is_library:
        return None
    known = has & (records.source == library) & (identities >= 0)
    rank = np.full(len(candidates.listed) + 1, np.nan)
    rank[identities[known]] = records.outcomes[known, 0].argsort().argsort() / known.sum()
    tested = rank[identities[mine]]
    tested = tested[np.isfinite(tested)]
    if not len(tested) or min((tested < 0.8).sum(), (tested > 0.2).sum()) >= constants.CHECKS:
        return None
    places = candidates.left(tier, records.rows(records.live)).nonzero()[:, 0]
    ranks = rank[candidates.listed[places, -2].long().cpu().numpy()]
    wanted = max(np.linspace(0.03, 0.97, 48), key=lambda share: abs(tested - share).min())
    places = places[np.argsort(abs(ranks - wanted))[: min(_SOBOL, np.isfinite(ranks).sum())]]
    return library, Options(candidates.runs(candidates.listed[places], tier), places)
