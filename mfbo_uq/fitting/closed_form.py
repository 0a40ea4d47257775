"""The tuned path: loss and gradient of both presets from one factorisation, for all starts.

Notation is that of `loss` and `kernels`, with G = dL/dK. For K = exp(-|U_i - U_j|²) and
W = G ∘ K, dL/dU = 4 (W U - rowsum(W) U), so no `n x n x d` tensor is ever made.
Nothing in a call reads a value back from the device.
"""

import math
from collections.abc import Callable

import torch
from gpytorch.means import ZeroMean
from gpytorch.models import ExactGP
from gpytorch.priors import LogNormalPrior, NormalPrior
from torch import Tensor

from mfbo_uq.fitting.loss import ALPHA, Z, safe_inverse, scored_predictions
from mfbo_uq.fitting.objective import Objective
from mfbo_uq.models.kernels import LatentMapKernel, exp_, exponent, gaussian
from mfbo_uq.models.likelihood import SourceLikelihood, noise_floor
from mfbo_uq.models.lmgp import LMGP, EstimatedMean
from mfbo_uq.models.priors import LogHalfHorseshoePrior
from mfbo_uq.models.robust import DETAIL, LEVEL_SPREAD, OFFSET_VARIANCE, RobustKernel

Named = dict[str, Tensor]
Backward = Callable[[Tensor], Named]


def has_closed_form(model: ExactGP) -> bool:
    """Whether this is one unbatched `LMGP` with the parts and kinds of prior that it came with."""
    if not isinstance(model, LMGP) or type(model).forward is not LMGP.forward or model.batch_shape:
        return False
    own = {"covar_module", "mean_module", "likelihood"}
    parameters = {name: p for name, p in model.named_parameters() if p.numel()}
    kinds = {"nugget": LogHalfHorseshoePrior}
    kinds |= {"covar_module.log_scale": LogNormalPrior} if model.preset == "paper" else {}
    priors = {name.removesuffix("_prior"): prior for name, _, prior, *_ in model.named_priors()}
    return (
        type(model.covar_module) is (RobustKernel if model.preset == "robust" else LatentMapKernel)
        and type(model.mean_module) in (ZeroMean, EstimatedMean)
        and type(model.likelihood) is SourceLikelihood
        and all(p.requires_grad and name.split(".")[0] in own for name, p in parameters.items())
        and priors.keys() <= {*parameters, "nugget"}
        and all(type(prior) is kinds.get(name, NormalPrior) for name, prior in priors.items())
    )


def _pull(W: Tensor, U: Tensor) -> tuple[Tensor, Tensor]:
    """dL/dU, and the row sums of W."""
    sums = W.sum(dim=-1, keepdim=True)
    return torch.baddbmm(sums * U, W, U, beta=-4, alpha=4), sums


class ClosedForm(Objective):
    """The same function as `Objective`, for models that pass `has_closed_form`."""

    model: LMGP

    def __post_init__(self) -> None:
        super().__post_init__()
        model, rows = self.model, slice(None) if self.rows is None else self.rows
        self.kernel = model.covar_module
        self.robust = isinstance(self.kernel, RobustKernel)
        self.shapes = {n.split(".")[-1]: p.shape for n, p in self.layout.parameters.items()}
        X = model.transform_inputs(model.train_inputs[0]).detach()[rows]
        self.features, self.levels, self.sources = self.kernel.encode(X)
        self.y = model.train_targets.detach()[rows]
        self.same_source = self.sources @ self.sources.T if self.robust else None
        inputs = self.kernel.columns.input_of_feature[: self.features.shape[-1]]
        self.groups = (inputs[:, None] == inputs.unique()).to(X.dtype)

        known = model.likelihood.known
        known = torch.full_like(self.y, torch.nan) if known is None else known[rows, 0]
        floor = noise_floor(X.dtype)
        self.fixed_noise = known.nan_to_num(0.0).clamp_min(floor)
        shared = self.shapes["log_noise"][0] == 1
        self.learned = (
            self.sources.sum(-1, keepdim=True) if shared else self.sources
        ) * known.isnan()[:, None]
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
        K, shared_backward = self._shared(p)
        private_backward = self._add_private(K, p) if self.robust else None
        variances = p["log_noise"].exp()
        noise = (self.learned @ variances).squeeze(-1) + self.fixed_noise
        K_diag = K.diagonal(dim1=1, dim2=2).add_(noise).clone()
        r = self.y - p["constant"] if "constant" in p else self.y.expand(len(theta), -1)

        factor, failed = torch.linalg.cholesky_ex(K)
        del K
        P = safe_inverse(factor, failed).mT  # Symmetric; the transpose is the contiguous view.
        alpha = torch.cholesky_solve(r.unsqueeze(-1), factor).squeeze(-1)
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
        slopes |= shared_backward(G)
        if private_backward:
            slopes |= private_backward(G, slopes["a"])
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

    def _omega_slope(self, omega: Tensor, dlog_roots: Tensor) -> Tensor:
        if self.robust:
            power = 10**omega @ self.groups.T
            dlog_roots = dlog_roots * power / (power + self.kernel.weight_floor)
        return dlog_roots @ self.groups * (math.log(10) / 2)

    def _shared(self, p: Named) -> tuple[Tensor, Backward]:
        """The latent-map term of K, and the function from G to its parameters' slopes."""
        omega = p.get("omega", p["log_scale"][..., :0])  # Absent if there is nothing to weigh.
        omega = omega + p["omega_level"] if self.robust else omega
        U, z = self.features * self.kernel.root_weights(omega), p["source_map"]
        if "category_map" in p:
            U = torch.cat([U, self.levels @ p["category_map"]], dim=-1)
        k = exponent(U, U)
        fine = exp_(DETAIL * k).mul_(p["log_detail"].exp()) if self.robust else None
        k = exp_(k) if fine is None else exp_(k).add_(fine)
        if self.robust:
            a = self.kernel.sizes(p["log_scale"], p["gain"]) * self.kernel.orientation
            a = a * p["turn"].cos()
        else:
            a = p["log_scale"].exp().expand(-1, z.shape[1], 1)
        closeness = gaussian(z.unsqueeze(1), z.unsqueeze(2), diag=True)
        B = a * a.mT * closeness
        across = self.sources @ B @ self.sources.T

        def backward(G: Tensor) -> Named:
            dB = self.sources.T @ (k.mul_(G) @ self.sources)
            dz, sums = _pull(dB * B, z)
            slopes = {"source_map": dz, "log_scale": 2 * sums.sum(dim=1, keepdim=True)}
            W = k.mul_(across)
            if fine is not None:
                slopes["log_detail"] = fine.mul_(G).mul_(across).sum(dim=(1, 2))
                W.add_(fine, alpha=DETAIL - 1)
            dU, _ = _pull(W, U)
            dlog_roots = (dU * U).sum(dim=1, keepdim=True)[..., : self.features.shape[-1]]
            slopes["omega"] = self._omega_slope(omega, dlog_roots)
            if "category_map" in p:
                slopes["category_map"] = self.levels.T @ dU[..., -2:]
            if self.robust:
                slopes["omega_level"] = slopes["omega"].sum(dim=-1)
                slopes["a"] = 2 * (dB * closeness) @ a
            return slopes

        return k * across, backward

    def _add_private(self, K: Tensor, p: Named) -> Callable[[Tensor, Tensor], Named]:
        """Add each source's own process and offset to K."""
        assert self.same_source is not None
        omega = p.get("private_omega", K.new_zeros(len(K), self.sources.shape[1], 0))
        V = self.features * (self.sources @ self.kernel.root_weights(omega))
        gain, (cos, sin) = (
            self.kernel.sizes(p["log_scale"], p["gain"]),
            (p["turn"].cos(), p["turn"].sin()),
        )
        own = self.kernel.own_sizes(p["private_level"], p["private_log_gain"]).square()
        turned = gain * sin
        variance = turned.square() + own
        k = gaussian(V, V).mul_(self.same_source).mul_(self.sources @ variance)
        K.add_(k).add_(self.same_source, alpha=OFFSET_VARIANCE)

        def backward(G: Tensor, da: Tensor) -> Named:
            dV, sums = _pull(k.mul_(G), V)
            twice = 2 * self.sources.T @ sums / variance
            da, dturned, dlog_own = da * self.kernel.orientation, twice * turned, twice * own
            dlog_gain = gain * (da * cos + dturned * sin)
            return {
                "private_omega": self._omega_slope(omega, self.sources.T @ (dV * V)),
                "private_log_gain": dlog_own,
                "private_level": dlog_own.sum(dim=1, keepdim=True)
                * LEVEL_SPREAD
                * p["private_level"].cosh(),
                "log_scale": dlog_gain.sum(dim=1),
                "gain": dlog_gain * self.kernel.gain_doubt * p["gain"].cosh(),
                "turn": gain * (dturned * cos - da * sin),
            }

        return backward
