"""Multi-fidelity Bayesian optimisation with unranked, biased and noisy sources."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mfbo_uq.acquisition.composite import CompositeAcquisition
    from mfbo_uq.acquisition.gain import ExpectedGain
    from mfbo_uq.acquisition.information import ValueOfInformation
    from mfbo_uq.campaign import Campaign
    from mfbo_uq.errors import DataWarning, InputError, StaleFileError
    from mfbo_uq.kernels.latent_map import LatentMapKernel
    from mfbo_uq.kernels.robust import RobustKernel
    from mfbo_uq.models.lmgp.fit import fit_lmgp
    from mfbo_uq.models.lmgp.likelihood import LogHalfHorseshoePrior, SourceLikelihood
    from mfbo_uq.models.lmgp.loss import interval_score, lmgp_loss
    from mfbo_uq.models.lmgp.model import LMGP
    from mfbo_uq.models.multi_source.model import MultiSourceGP
    from mfbo_uq.optim.batches import optimize_over_sources
    from mfbo_uq.planning.method import Method
    from mfbo_uq.runners.loop import optimize
    from mfbo_uq.runners.tuner import OptunaTuner
    from mfbo_uq.study.specs import (
        CardinalityConstraint,
        Categorical,
        Descriptors,
        Discrete,
        Fidelity,
        InputConstraint,
        Integer,
        LinearConstraint,
        Match,
        Outcome,
        OutcomeConstraint,
        Real,
        Source,
    )

__version__ = "0.4.0"
__all__ = [
    "LMGP",
    "Campaign",
    "CardinalityConstraint",
    "Categorical",
    "CompositeAcquisition",
    "DataWarning",
    "Descriptors",
    "Discrete",
    "ExpectedGain",
    "Fidelity",
    "InputConstraint",
    "InputError",
    "Integer",
    "LatentMapKernel",
    "LinearConstraint",
    "LogHalfHorseshoePrior",
    "Match",
    "Method",
    "MultiSourceGP",
    "OptunaTuner",
    "Outcome",
    "OutcomeConstraint",
    "Real",
    "RobustKernel",
    "Source",
    "SourceLikelihood",
    "StaleFileError",
    "ValueOfInformation",
    "fit_lmgp",
    "interval_score",
    "lmgp_loss",
    "optimize",
    "optimize_over_sources",
]

# Names load on first use: tensor users need no pandas, and table users no torch until they ask.
_HOMES = {
    "acquisition.composite": "CompositeAcquisition",
    "acquisition.gain": "ExpectedGain",
    "acquisition.information": "ValueOfInformation",
    "optim.batches": "optimize_over_sources",
    "campaign": "Campaign",
    "runners.loop": "optimize",
    "runners.tuner": "OptunaTuner",
    "planning.method": "Method",
    "study.specs": "CardinalityConstraint Categorical Descriptors Discrete Fidelity "
    "InputConstraint Integer LinearConstraint Match Outcome OutcomeConstraint Real Source",
    "errors": "DataWarning InputError StaleFileError",
    "models.lmgp.fit": "fit_lmgp",
    "models.lmgp.loss": "interval_score lmgp_loss",
    "kernels.latent_map": "LatentMapKernel",
    "kernels.robust": "RobustKernel",
    "models.lmgp.likelihood": "LogHalfHorseshoePrior SourceLikelihood",
    "models.multi_source.model": "MultiSourceGP",
    "models.lmgp.model": "LMGP",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
