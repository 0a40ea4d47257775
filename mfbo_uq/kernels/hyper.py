"""A hyperparameter's declaration: its first value, its prior, and where fresh fits start."""

from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import torch
from gpytorch import Module
from gpytorch.priors import Prior
from torch import Tensor


class Draw(NamedTuple):
    """What a `Scatter` may use besides its random steps."""

    generator: torch.Generator
    cheap: list[int] | None  # The other sources than the target, in order of appearance, if known.


@dataclass(frozen=True)
class Scatter:
    """Fresh starts: the first at the parameter's first value, and the others `spread` around it.

    The paper's priors are far too wide to start from: most of their draws give a constant or a
    diagonal kernel. `rows` says what the parameter's rows stand for, so that relabelling the
    sources or the levels does not change a fit.
    """

    spread: float = 0.4
    rows: Literal["sources", "levels"] | None = None

    def starts(self, centre: Tensor, steps: Tensor, draw: Draw) -> Tensor:
        """`count x shape` starts, from normal `steps` of that shape with an sd of `spread`."""
        steps[:1] = 0
        return centre + steps


class AboutOrigin(Scatter):
    """For the points of a map, where every start should be another arrangement."""

    def starts(self, centre: Tensor, steps: Tensor, draw: Draw) -> Tensor:
        return steps


def add_parameter(
    module: Module, name: str, value: Tensor, prior: Prior | None,
    *, scatter: Scatter | None = None, prior_on_exp: bool = False,
) -> None:  # fmt: skip
    """Register an unconstrained parameter, its prior as `<name>_prior`, and its starts."""
    module.register_parameter(name, torch.nn.Parameter(value.clone(), value.numel() > 0))
    module.scatters = {**getattr(module, "scatters", {}), name: scatter or Scatter()}
    if prior is not None:
        # GPyTorch's own closures for a named parameter cannot be pickled.
        getter, setter = (partial(f, name, prior_on_exp) for f in (_get, _set))
        module.register_prior(f"{name}_prior", prior, getter, setter)


def _get(name: str, exp: bool, module: Module) -> Tensor:
    value: Tensor = getattr(module, name)
    return value.exp() if exp else value


def _set(name: str, exp: bool, module: Module, value: Tensor) -> None:
    getattr(module, name).data.copy_(value.log() if exp else value)
