"""`fit_lmgp`: seeded multi-start Adam on the paper's loss."""

import math
import warnings
from dataclasses import dataclass
from functools import partial

import torch
from botorch.exceptions import OptimizationWarning
from gpytorch.models import ExactGP

from mfbo_uq.errors import InputError
from mfbo_uq.kernels.robust import WEIGHT_FLOOR, RobustKernel
from mfbo_uq.models.lmgp.descent import Descent
from mfbo_uq.models.lmgp.loss import check_reading, lmgp_loss
from mfbo_uq.models.lmgp.model import LMGP
from mfbo_uq.models.lmgp.objective import MapObjective
from mfbo_uq.models.lmgp.starts import draw_starts, subset
from mfbo_uq.threads import threads_for

_RACE_ROWS = 250  # Enough to tell good starts from poor ones.


@dataclass(frozen=True)
class FitResult:
    """The best loss that a fit found, and its two parts."""

    loss: float
    map_loss: float
    interval_score: float
    converged: bool


def seeded(seed: int | None) -> torch.Generator:
    """A CPU generator, so that every device draws alike. No seed follows torch's global one."""
    if seed is None:
        seed = int(torch.randint(2**62, (), device="cpu"))
    return torch.Generator(device="cpu").manual_seed(seed)


@threads_for(0)  # Each stage of the descent then asks for what it can use.
def fit_lmgp(
    model: ExactGP,
    *,
    interval_weight: float = 0.08,
    seed: int | None = None,
    interval_reading: str = "loo",
    num_starts: int = 8,
    warm_start: bool = False,
    max_steps: int = 100,
    finish_steps: int = 150,
    lr: float = 0.15,
    max_rows: int = 1000,
    margin: bool = True,
) -> FitResult:
    """Fit an `LMGP`, or any exact GP, in place, and leave it in eval mode.

    Args:
        model: The model.
        interval_weight: w in L_MAP + w |L_MAP| IS; 0 gives plain MAP.
        seed: Seeds the starts and the choice of rows.
        interval_reading: What the interval score judges; see `lmgp_loss`.
        num_starts: Starts, run as one batch. The worse half is dropped every 20 steps.
        warm_start: Make the model's current values the first start.
        max_steps: The most steps of Adam.
        finish_steps: The most trials of the BFGS finish; 0 skips it.
        lr: Adam's step size.
        max_rows: With more rows than this, the hyperparameters are fitted to a subset that
            keeps the target's rows. Predictions still use every row.
        margin: Widen a `robust` model's predictions, by more when target rows are few. The
            parameters, the reported loss and `noise_std` do not include it.
    """
    check_reading(interval_reading)
    if not 0 <= interval_weight < math.inf:
        raise InputError(f"interval_weight must be zero or more, not {interval_weight}.")
    if min(num_starts, max_rows, max_steps + finish_steps) < 1 or min(max_steps, finish_steps) < 0:
        raise InputError("A fit needs at least one start, one row and one step.")
    model.train()
    generator = seeded(seed)
    on_rows = partial(
        MapObjective, model, interval_weight=interval_weight, interval_reading=interval_reading
    )
    objective = race = on_rows(rows := subset(model, max_rows, generator))
    if max_steps and finish_steps and objective.size > _RACE_ROWS:
        race = on_rows(subset(model, min(_RACE_ROWS, max_rows), generator))
    descent = Descent(race, draw_starts(model, objective, num_starts, generator, warm=warm_start))
    with threads_for(race.size):
        converged = descent.adam(max_steps, lr)
    if finish_steps:
        with threads_for(objective.size):
            converged = descent.finish(objective, finish_steps)
    descent.keep(1)
    loss, map_loss, score = descent.best_parts[0].tolist()
    if not math.isfinite(loss) and warm_start:
        return fit_lmgp(
            model, interval_weight=interval_weight, seed=seed, interval_reading=interval_reading,
            max_rows=max_rows, margin=margin,
        )  # fmt: skip
    if math.isfinite(loss):
        objective.write(descent.best[0])
    else:
        message = "No start gave a finite loss, so the model keeps the values it had."
        warnings.warn(message, OptimizationWarning, stacklevel=2)
    if not interval_weight:  # The steps did without the score, so the result is scored once.
        with torch.no_grad():
            scores = lmgp_loss(model, interval_reading=interval_reading, rows=rows).interval
        score = float(scores.sum())
    if isinstance(model, LMGP):
        set_margin(model, on=margin)
    model.eval()
    return FitResult(loss, map_loss, score, converged and math.isfinite(loss))


@torch.no_grad()
def set_margin(model: LMGP, *, on: bool) -> None:
    """In eval mode, make the signal's and the target's noise variance 1.3 + 20 / n times as large.

    Hyperparameters fitted to n target rows explain those rows better than new ones. Scaling
    variances together widens the intervals but leaves the mean nearly as it is, and the model
    stays a plain GP. A level with c rows is placed on the map no better than those rows allow,
    so its matching weight also rises, by 8 / (1 + c)^1.5.
    """
    if not isinstance(kernel := model.covar_module, RobustKernel):
        return
    X, log_noise = model.train_inputs[0], model.likelihood.log_noise
    rows = model.likelihood.sources(X)[..., model.target_source].sum(dim=-1)
    kernel.margin = 1 + on * (0.3 + 20 / rows.clamp_min(3)[..., None, None])
    model.likelihood.margin = factors = torch.ones_like(log_noise)
    if log_noise.requires_grad:  # A noise that the user has frozen stays as it is.
        target = min(model.target_source, log_noise.shape[-2] - 1)  # The noise may be shared.
        factors[..., target, :] = kernel.margin[..., 0, :]
    if kernel.columns.levels:
        counts = kernel.columns.indicators(X).sum(dim=-2, keepdim=True)
        kernel.weight_floor[..., -counts.shape[-1] :] = WEIGHT_FLOOR + on * 8 / (1 + counts) ** 1.5
