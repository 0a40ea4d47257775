"""What a member of the ensemble believes of one source: its hyperparameters, and its relations."""

import math
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo_uq import constants as c
from mfbo_uq.constants import LogNormal
from mfbo_uq.kernels.space import Rows, Space

_UNIT = LogNormal(1.0, 1.0)
_NONE = LogNormal(1e-30, 0.0)


class Hyperparameters(NamedTuple):
    """`members x 1` each, but for the weights and the blocks. Sizes are variances."""

    weights: Tensor  # Of the inputs, in a squared distance.
    main_effects: Tensor
    candidate: Tensor
    knob_bias: Tensor
    knob_offset: Tensor
    knob_distance: Tensor
    knob_rate: Tensor
    knob_power: Tensor
    knob_fading: Tensor
    knob_noise: Tensor
    discrepancy: Tensor
    unexplained: Tensor
    curvature: Tensor
    inflation: Tensor
    noise: Tensor
    scale: Tensor  # Of the results, where a known noise must fix it.
    blocks: Tensor


OF_KERNEL, OF_KNOBS, OF_RELATION = 2, 7, 4  # How many of those after the weights belong to each.


class Gates(NamedTuple):
    """`members x sources x ...`: a logit is `normal` · features + `lean` c + `bias`."""

    normal: Tensor
    lean: Tensor
    bias: Tensor
    step: Tensor  # The sd of a jump at the gate.


class Relations(NamedTuple):
    """How each member follows each parent. `units` names the one whose units it has, or none."""

    sign: Tensor  # members x sources x 1
    weight: Tensor
    units: Tensor  # members; the number of sources stands for none.
    gates: Gates | None = None


class Members(NamedTuple):
    values: Hyperparameters
    relations: Relations | None


class Hyperprior:
    """Independent log-normal priors, as a map from standard normal numbers θ.

    Args:
        rows: The source's own. Until one is at the knobs' targets, nothing can show fading.
        lacks: The columns that it has no weight on.
    """

    def __init__(self, space: Space, rows: Rows, lacks: Collection[int] = ()) -> None:
        weights = [
            _NONE if each.column in lacks else prior
            for each, prior in zip(space.inputs, space.weight_priors(), strict=True)
        ]
        # In a grid of categories, a deviation for each design would hide the untried levels.
        is_grid = space.is_categorical and not space.roles.has_curves
        candidate = c.SCREENED if space.roles.is_screen else _NONE if is_grid else c.CANDIDATE
        kernel = [c.MAIN_EFFECTS, candidate]
        is_turned = rows.knobs.any(dim=1)
        self.fades = bool(is_turned.any() and not is_turned.all())
        of_mesh = c.KNOB_BIAS, c.KNOB_DISTANCE, 0.0
        bias, distance, lacking = c.CURVE_START if space.roles.has_curves else of_mesh
        # The inverse of the map in `SourcePrior.terms`.
        median = math.exp(math.asinh(lacking / c.KNOB_FADING) / 1.5)
        fading = LogNormal(median, float(self.fades))
        knobs = [bias, bias, distance, c.KNOB_DISTANCE, c.KNOB_POWER, fading, c.NOISE]
        others = [c.DISCREPANCY, c.UNEXPLAINED, c.CURVATURE, c.INFLATION, c.NOISE, _UNIT]
        others += [c.BLOCK] * len(space.roles.blocks)
        medians, self.sds = space.bounds.new_tensor([*weights, *kernel, *knobs, *others]).T
        self.means, self.inputs = medians.log(), len(weights)
        self._widths = [self.inputs, *[1] * (len(Hyperparameters._fields) - 2)]
        self._widths.append(len(space.roles.blocks))

    def index(self, name: str) -> int:
        return self.inputs + Hyperparameters._fields.index(name) - 1

    def __call__(self, theta: Tensor) -> Hyperparameters:
        values = torch.addcmul(self.means, theta, self.sds).exp()
        return Hyperparameters(*values.split_with_sizes(self._widths, dim=1))
