"""Each tier's best run: by the default acquisition, or by any other of BoTorch's."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.acquisition.gain import ExpectedGain
from mfbo_uq.optim.candidates import Candidates, Tier
from mfbo_uq.optim.scoring import Scoring
from mfbo_uq.optim.search import Offer, Scored, Search
from mfbo_uq.planning import curves, variation
from mfbo_uq.planning.costs import Costs
from mfbo_uq.planning.memory import SUCCESS
from mfbo_uq.planning.records import Records
from mfbo_uq.planning.surrogates import Surrogates
from mfbo_uq.planning.task import build_task

Allowed = Callable[[Tensor, Tier], Tensor] | None
_NEAR_LEADERS = 32
_CLIMB_INPUTS, _CLIMB_STEPS = 12, 8  # With this many numbers, random rounds alone fall short.


@dataclass
class Chooser:
    """With an acquisition that sees one cost a source, and turns no knob.

    A chooser depends on the results alone, so a campaign may keep it until they change.
    """

    surrogates: Surrogates
    results: Records
    candidates: Candidates
    costs: Costs
    held: Mapping[int, float]
    imposed: bool
    turns_knobs: ClassVar[bool] = False

    def offers(
        self, tiers: Sequence[Tier], allowed: Allowed, records: Records, rng: np.random.Generator
    ) -> list[Offer]:
        """The best first, with the pending runs of `records` under way."""
        surrogates, encoder, candidates = self.surrogates, self.surrogates.encoder, self.candidates
        columns = (lambda X: X) if surrogates.is_ensemble else encoder.for_lmgp
        if candidates.box is not None and encoder.settings:
            candidates = replace(candidates, box=candidates.box.holding(encoder.settings))
        with torch.random.fork_rng(devices=[]), torch.enable_grad():  # It may draw.
            torch.default_generator.manual_seed(int(rng.integers(2**31)))
            acquisition = self._acquisition(records)
            if (waiting := records.has("pending")).any():
                acquisition.set_X_pending(columns(records.rows(waiting)))
            taken = records.rows(records.live)
            return Scoring(acquisition, columns).maximize(
                candidates, tiers, taken, rng, allowed=allowed
            )

    def _acquisition(self, records: Records) -> Any:
        surrogates, definition = self.surrogates, self.surrogates.definition
        usual = [
            self.costs.typical(self.candidates.usual, s) for s in range(len(definition.sources))
        ]
        limits: list[tuple[Any, ...]] = [
            (surrogates.model(records, limit.name), lower, upper)
            for limit, lower, upper in surrogates.limited(records)
        ]
        if failing := tuple(np.unique(records.source[records.has("failed")]).tolist()):
            limits.append((surrogates.model(records, SUCCESS), 0.0, math.inf, failing))
        target = usual[definition.target]
        return surrogates.method.acquisition(
            surrogates.model(records, definition.objective),
            [(cost or target) / target for cost in usual],
            **({"constraints": limits} if limits else {}),
        )

    def promise(self, offers: Sequence[Offer], name: Callable[[Tier], str]) -> list[str]:
        """Sentences on what the first offer should bring."""
        return []


class GainChooser(Chooser):
    """With `ExpectedGain`. The target's values are found once, and guide each run of a batch."""

    turns_knobs = True

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        surrogates, records, definition = self.surrogates, self.results, self.surrogates.definition
        task = build_task(surrogates, records, self.candidates, self.held, imposed=self.imposed)
        models = surrogates.models(records)[: len(task.objectives)]
        self.acquisition: ExpectedGain = surrogates.method.acquisition(
            models, self.costs, task=task
        )
        self._target, box = Tier(definition.target, is_target=True), self.candidates.box
        is_wide = surrogates.encoder.space.numbers >= _CLIMB_INPUTS
        self._restarts = 3 * (is_wide and box is not None and box.polytope is None)
        rng = np.random.default_rng([surrogates.seed, int((~records.has("pending")).sum()), 2])
        search = Search(self._score, self.candidates, rng)
        self._guide = search.survey(self._target, self.acquisition.promising(16))

    def _score(self, X: Tensor) -> Tensor:
        # Inference mode saves a quarter of the time, but what it keeps cannot serve a gradient.
        with nullcontext() if self._restarts else torch.inference_mode():
            values: Tensor = self.acquisition(X.unsqueeze(-2))
        return values

    def offers(
        self, tiers: Sequence[Tier], allowed: Allowed, records: Records, rng: np.random.Generator
    ) -> list[Offer]:
        self.acquisition.set_X_pending(records.rows(records.has("pending")))
        encoder = self.surrogates.encoder
        taken = variation.taken(encoder, records)

        def is_useful(X: Tensor, tier: Tier) -> Tensor:
            """In a screen, a cheap run is of no use once its candidate has been sent for assay."""
            useful = self.candidates.is_new(encoder.at_target(X), taken) | tier.is_target
            useful |= ~useful.any()
            return useful if allowed is None else useful & allowed(X, tier)

        usable = allowed if self.surrogates.definition.top is None else is_useful
        effort = self._restarts, _CLIMB_STEPS
        search = Search(self._score, self.candidates, rng, usable, self._guide, *effort)
        return search.maximize(tiers, taken) if tiers else []

    def next_stage(
        self, records: Records, remaining: float, rng: np.random.Generator
    ) -> Offer | None:
        """Along a resumable knob of the target source. Call it after `offers`."""
        encoder, candidates, fresh = self.surrogates.encoder, self.candidates, self._guide
        begun = encoder.at_target(
            records.rows(records.live & (records.source == self._target.source))
        )
        if candidates.listed is None:
            near = candidates.domain.around(fresh.best(4), _NEAR_LEADERS, 0.25, rng)
            X = encoder.at_target(torch.cat([fresh.X, near]))
            fresh = Scored(X, torch.cat([fresh.values, self._score(X[len(fresh.X) :])]))
            fresh = fresh.take(candidates.is_new(X, begun))
        else:
            places = candidates.left(self._target, begun).nonzero()[:, 0]
            fresh = Scored(fresh.X[places], fresh.values[places], places)
        stopped = curves.paused(encoder, records, self.held)
        return curves.best_stage(
            self.acquisition.value, self.costs, records, stopped, fresh, remaining
        )

    def promise(self, offers: Sequence[Offer], name: Callable[[Tier], str]) -> list[str]:
        first, *others = offers
        definition, value, said = self.surrogates.definition, self.acquisition.base, []
        if first.tier.is_target and definition.top:
            chance = float(value.gain(first.x[None]))
            said.append(f"Its chance of being among the best {definition.top} is {chance:.0%}.")
        elif first.tier.is_target and len(definition.objectives) == 1 and value.has_incumbent:
            gain = float(value.gain(first.x[None]))
            said.append(
                f"It is expected to improve {definition.objective} by about {gain:.2g}."
                if gain > 0
                else f"It is not expected to improve {definition.objective}."
            )
        if others:
            times = math.exp(min(first.value - others[0].value, 10))
            much = "far more than" if times > 100 else f"{times:.1f} times as much as"
            said.append(f"For its cost it promises {much} the best run on {name(others[0].tier)}.")
        return said
