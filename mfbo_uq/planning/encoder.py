"""Names, levels and signs end here: below this, a run is a row of a tensor."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mfbo_uq.errors import InputError
from mfbo_uq.search.domain import Domain
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Categorical, Design, Integer


def usable_device(device: str | torch.device) -> torch.device:
    try:
        found = torch.device(device)
        torch.zeros(1, dtype=torch.float64, device=found).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The device {device!r} cannot be used here: {reason}") from None
    return found


class Encoder:
    """Rows hold the parameters in order, in the user's units, and then the source's index."""

    def __init__(self, definition: Definition, device: str | torch.device) -> None:
        self.definition, self.device = definition, usable_device(device)
        parameters = list(enumerate(definition.parameters))
        self._codes = {
            i: {level: code for code, level in enumerate(p.levels)}
            for i, p in parameters
            if isinstance(p, Categorical)
        }
        self.categorical = list(self._codes)
        self.log = [i for i, p in parameters if not isinstance(p, Categorical) and p.log]
        ends = [
            (0, len(p.levels) - 1) if isinstance(p, Categorical) else (p.low, p.high)
            for _, p in parameters
        ]
        self.bounds = self.tensor([*ends, (0, len(definition.sources) - 1)]).T

    def tensor(self, values: object) -> Tensor:
        return torch.tensor(np.asarray(values, dtype=float), device=self.device)

    @cached_property
    def domain(self) -> Domain:
        definition = self.definition
        return Domain(
            self.bounds,
            len(definition.names),
            categorical=self.categorical,
            integer=[i for i, p in enumerate(definition.parameters) if isinstance(p, Integer)],
            log=self.log,
            constraints=[
                ([*(c.coefficients.get(name, 0.0) for name in definition.names), 0.0], *c.limits)
                for c in definition.linear
            ],
        )

    def encode(self, designs: Sequence[Design], sources: Sequence[str] | None = None) -> Tensor:
        """`n x (d + 1)` rows; without `sources`, at the target."""
        X = np.full((len(designs), self.bounds.shape[1]), float(self.definition.target))
        for i, column in enumerate(zip(*designs, strict=True)):
            X[:, i] = [self._codes[i][level] for level in column] if i in self._codes else column
        if sources is not None:
            X[:, -1] = [self.definition.source_names.index(name) for name in sources]
        return self.tensor(X)

    def runs(self, runs: Sequence[Run]) -> Tensor:
        return self.encode([run.design for run in runs], [run.source for run in runs])

    def design(self, x: Tensor) -> Design:
        return tuple(
            p.levels[round(value)]
            if isinstance(p, Categorical)
            else round(value)
            if isinstance(p, Integer)
            else value
            for p, value in zip(self.definition.parameters, x[:-1].tolist(), strict=True)
        )

    def sign(self, outcome: str) -> int:
        """What an outcome is multiplied by in its model: BoTorch maximises."""
        return self.definition.sign if outcome == self.definition.objective else 1
