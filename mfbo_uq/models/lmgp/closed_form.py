"""The tuned path: loss and gradient of both presets from one factorisation, for all starts.

Notation is that of `loss`, with G = dL/dK; the kernel's terms carry G on to their parameters.
Off the CPU, nothing in a call reads a value back from the device.
"""

import math

import torch
from gpytorch.means import ZeroMean
from gpytorch.models import ExactGP
from gpytorch.priors import LogNormalPrior, NormalPrior
from torch import Tensor

from mfbo_uq.models.conditional import safe_inverse
from mfbo_uq.models.lmgp.kernels import is_sum_of_terms
from mfbo_uq.models.lmgp.likelihood import SourceLikelihood, noise_floor
from mfbo_uq.models.lmgp.loss import ALPHA, Z, scored_predictions, solve
from mfbo_uq.models.lmgp.model import LMGP, EstimatedMean
from mfbo_uq.models.lmgp.objective import Objective
from mfbo_uq.models.lmgp.priors import LogHalfHorseshoePrior


def has_closed_form(model: ExactGP) -> bool:
    """Whether this is one unbatched `LMGP` with the parts and kinds of prior that it came with."""
    if not isinstance(model, LMGP) or type(model).forward is not LMGP.forward or model.batch_shape:
        return False
    if not is_sum_of_terms(model.covar_module):
        return False
    kinds = {f"covar_module.{n}": h.kind for n, h in model.covar_module.declared().items()}
    kinds |= {"likelihood.log_noise": NormalPrior, "mean_module.constant": NormalPrior}
    parameters = {name: p for name, p in model.named_parameters() if p.numel()}
    trainable = all(p.requires_grad and name in kinds for name, p in parameters.items())
    if "covar_module.log_scale" in parameters:
        kinds["nugget"] = LogHalfHorseshoePrior
    priors = {name.removesuffix("_prior"): prior for name, _, prior, *_ in model.named_priors()}
    return (
        trainable
        and type(model.mean_module) in (ZeroMean, EstimatedMean)
        and type(model.likelihood) is SourceLikelihood
        and all(type(prior) is kinds.get(name) for name, prior in priors.items())
    )


class ClosedForm(Objective):
    """The same function as `Objective`, for models that pass `has_closed_form`."""

    model: LMGP

    def __post_init__(self) -> None:
        super().__post_init__()
        model, rows = self.model, slice(None) if self.rows is None else self.rows
        self.kernel = model.covar_module
        self.fixed = {name: v.detach() for name, v in self.kernel.values(margin=False).items()}
        self.empty = [name for name, p in self.kernel.named_parameters() if not p.numel()]
        self.shapes = {n.split(".")[-1]: p.shape for n, p in self.layout.parameters.items()}
        X = model.transform_inputs(model.train_inputs[0]).detach()[rows]
        self.encoded = self.kernel.encode(X)
        self.y = model.train_targets.detach()[rows]

        known = model.likelihood.known
        known = torch.full_like(self.y, torch.nan) if known is None else known[rows, 0]
        floor = noise_floor(X.dtype)
        self.fixed_noise = known.nan_to_num(0.0).clamp_min(floor)
        shared = self.shapes["log_noise"][0] == 1
        sources = self.encoded.sources
        owners = sources.sum(-1, keepdim=True) if shared else sources
        self.learned = owners * known.isnan()[:, None]
        self._gather_priors()

    def _gather_priors(self) -> None:
        """All priors but the nugget's are Gaussian in θ; a log-normal's mean shifts by sd²."""
        priors = {name: prior for name, _, prior, *_ in self.model.named_priors()}
        means, precisions, self.prior_constant = [], [], 0.0
        for name, p in self.layout.parameters.items():
            mean = precision = torch.zeros_like(p.detach())
            if (prior := priors.get(f"{name}_prior")) is not None:
                loc, sd = mean + prior.loc, mean + prior.scale
                shift = sd.square() * isinstance(prior, LogNormalPrior)
                mean, precision = loc - shift, sd.pow(-2)
                constant = (math.sqrt(2 * math.pi) * sd).log() + (loc - shift / 2) * (shift > 0)
                self.prior_constant += constant.sum().item()
            means.append(mean.flatten())
            precisions.append(precision.flatten())
        self.prior_mean, self.prior_precision = torch.cat(means), torch.cat(precisions)
        self.nugget_prior = priors.get("nugget_prior")

    def __call__(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode():
            parts, gradient = self._evaluate(theta)
        return parts.clone(), gradient.clone()

    def _evaluate(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        pieces = zip(self.shapes.items(), theta.split(self.layout.sizes, dim=1), strict=True)
        p = {name: values.view(-1, *shape) for (name, shape), values in pieces}
        # A parameter with no entries is not in θ, but its shape must still count the starts.
        empty = {name: self.fixed[name].expand(len(theta), -1, -1) for name in self.empty}
        K, backward = self.kernel.evaluated(self.fixed | empty | p).matrix(self.encoded)
        variances = p["log_noise"].exp()
        noise = (self.learned @ variances).squeeze(-1) + self.fixed_noise
        K_diag = K.diagonal(dim1=1, dim2=2).add_(noise).clone()
        r = self.y - p["constant"] if "constant" in p else self.y.expand(len(theta), -1)

        factor, failed = torch.linalg.cholesky_ex(K)
        del K
        P, alpha = safe_inverse(factor, failed), solve(factor, r)
        pull = (theta - self.prior_mean) * self.prior_precision
        fit = (factor.diagonal(dim1=1, dim2=2).log() + r * alpha / 2).sum(dim=1)
        fit = fit + (pull * (theta - self.prior_mean)).sum(dim=1) / 2 + self.prior_constant
        del factor
        if self.nugget_prior is not None:
            nugget = p["log_noise"] - 2 * p["log_scale"]
            fit = fit - self.nugget_prior.log_prob(nugget).sum(dim=(1, 2))
        fit = fit.where(failed == 0, torch.nan)

        if self.interval_weight:
            score, gain, G, dr, dnoise = self._with_interval(fit, P, r, alpha, K_diag, noise)
            total = fit + self.interval_weight * fit.abs() * score
        else:
            total, score, gain = fit, torch.full_like(fit, torch.nan), torch.ones_like(r[:, :1])
            G = P.baddbmm_(alpha.unsqueeze(2), alpha.unsqueeze(1), beta=0.5, alpha=-0.5)
            dr, dnoise = alpha, G.diagonal(dim1=1, dim2=2)

        slopes = {"log_noise": (dnoise @ self.learned).unsqueeze(-1) * variances}
        slopes |= backward(G)
        if "constant" in p:
            slopes["constant"] = -dr.sum(dim=1)
        if self.nugget_prior is not None:
            push = self.nugget_prior.score(nugget) * gain.unsqueeze(-1)
            slopes["log_noise"] -= push
            slopes["log_scale"] += 2 * push.sum(dim=1, keepdim=True)
        gradient = torch.cat([slopes[name].view(len(theta), -1) for name in p], dim=1)
        return torch.stack([total, fit, score], dim=1), gradient.addcmul_(pull, gain)

    def _with_interval(
        self, fit: Tensor, P: Tensor, r: Tensor, alpha: Tensor, K_diag: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The interval score, dL/dL_MAP, and the whole loss's slopes in K, r and the noise."""
        reading, P_diag = self.interval_reading, P.diagonal(dim1=1, dim2=2)
        error, variance = scored_predictions(reading, r, alpha, P_diag, K_diag, noise)
        half_width = Z * variance.sqrt()
        beyond = error.abs() - half_width
        charge = (beyond > 0) * (2 / ALPHA)
        score = (2 * half_width + charge * beyond).mean(dim=1)
        gain = (1 + self.interval_weight * fit.sign() * score).unsqueeze(1)
        weight = fit.abs().unsqueeze(1) * (self.interval_weight / r.shape[1])
        derror = weight * charge * error.sign()
        dvariance = weight * (2 - charge) * half_width / (2 * variance)

        if reading == "prior":
            G = (P - alpha.unsqueeze(2) * alpha.unsqueeze(1)).mul_(gain.unsqueeze(2) / 2)
            return score, gain, G, gain * alpha + derror, G.diagonal(dim1=1, dim2=2).add_(dvariance)
        if reading == "loo":
            dalpha, direct = derror * variance, torch.zeros_like(r)
            dP_diag = -variance * (derror * error + dvariance * variance)
        else:
            dalpha, dP_diag = derror * noise, -dvariance * noise.square()
            direct = derror * alpha + 2 * dvariance * (1 - noise * P_diag)
        # dα = -P dK α + P dr and dP = -P dK P.
        dr = (P @ dalpha.unsqueeze(2)).squeeze(2)
        left = P * -dP_diag.unsqueeze(1)
        left.diagonal(dim1=1, dim2=2).add_(gain / 2)
        lean = dr + gain / 2 * alpha
        G = (left @ P).baddbmm_(
            torch.stack([lean, alpha], 2), torch.stack([alpha, lean], 1), alpha=-0.5
        )
        return score, gain, G, gain * alpha + dr, G.diagonal(dim1=1, dim2=2) + direct
