"""Any BoTorch acquisition function, as the search takes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo_uq.acquisition.base import SourceAcquisition
from mfbo_uq.acquisition.gain import ExpectedGain, SourceModel
from mfbo_uq.models.conditional import BLOCK_ENTRIES
from mfbo_uq.optim.candidates import Candidates, Tier
from mfbo_uq.optim.search import Offer, Search


@dataclass
class Scoring:
    """`columns` turns the candidates' rows into the model's."""

    acquisition: AcquisitionFunction
    columns: Callable[[Tensor], Tensor] = lambda X: X

    def __post_init__(self) -> None:
        models = [m for m in self.acquisition.modules() if isinstance(m, SourceModel)]
        rows = max((m.train_targets.shape[-1] for m in models), default=1000)
        self._chunk = min(max(BLOCK_ENTRIES // (4 * rows), 1), 2048)

    def _value(self, X: Tensor) -> Tensor:
        values: Tensor = self.acquisition(self.columns(X).unsqueeze(-2))
        return values

    def _rank(self, X: Tensor) -> Tensor:
        if isinstance(self.acquisition, SourceAcquisition):
            return torch.cat(
                [self.acquisition.climbable(self.columns(x)) for x in X.split(self._chunk)]
            )
        return torch.cat([self._value(part) for part in X.split(self._chunk)])

    def maximize(
        self,
        candidates: Candidates,
        tiers: Sequence[Tier],
        taken: Tensor,
        rng: np.random.Generator,
        *,
        allowed: Callable[[Tensor, Tier], Tensor] | None = None,
        raw_samples: int = 256,
        num_restarts: int = 5,
    ) -> list[Offer]:
        """Each tier's best run with the acquisition's value there, the best first."""
        knows_leaders = isinstance(self.acquisition, SourceAcquisition | ExpectedGain)
        anchors = self.acquisition.promising(8) if knows_leaders else None
        search = Search(self._rank, candidates, rng, allowed, restarts=num_restarts)
        if not (offers := search.maximize(tiers, taken, anchors, raw_samples)):
            return []
        with torch.no_grad():
            values = self._value(torch.stack([offer.x for offer in offers])).nan_to_num(-torch.inf)
        offers = [o._replace(value=value) for o, value in zip(offers, values.tolist(), strict=True)]
        return sorted(offers, key=lambda offer: -offer.value)
