"""Multi-fidelity adaptive sampling (MuFASa) for GPyTorch and BoTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mufasa_torch.acquisition import (
        EIReductionPerCost,
        ExpectedImprovementForGlobalFit,
        ExpectedPredictionError,
        FeasibleImprovementReductionPerCost,
        LogBenefitPerCost,
        LogFeasibleImprovement,
        LogIntegratedBenefitPerCost,
        LogLookaheadImprovement,
        MeanSquaredError,
        VarianceReductionPerCost,
    )
    from mufasa_torch.campaign import Campaign
    from mufasa_torch.execution import Command, current_run
    from mufasa_torch.loop import MuFASa
    from mufasa_torch.models import (
        LatentKernel,
        ModelAverage,
        MultiFidelityEnsemble,
        MultiFidelityLVGP,
        diagnose_sources,
        fit_outcomes,
        preposterior_variance,
    )
    from mufasa_torch.optim import Search, Step, suggest

__version__ = "0.1.0"

__all__ = [
    "Campaign",
    "Command",
    "EIReductionPerCost",
    "ExpectedImprovementForGlobalFit",
    "ExpectedPredictionError",
    "FeasibleImprovementReductionPerCost",
    "LatentKernel",
    "LogBenefitPerCost",
    "LogFeasibleImprovement",
    "LogIntegratedBenefitPerCost",
    "LogLookaheadImprovement",
    "MeanSquaredError",
    "ModelAverage",
    "MuFASa",
    "MultiFidelityEnsemble",
    "MultiFidelityLVGP",
    "Search",
    "Step",
    "VarianceReductionPerCost",
    "current_run",
    "diagnose_sources",
    "fit_outcomes",
    "preposterior_variance",
    "suggest",
]


def __getattr__(name: str) -> Any:
    # Importing torch takes seconds, which `mufasa --help` and a config error should not wait for.
    if name in __all__:
        for subpackage in ("execution", "models", "acquisition", "optim", "loop", "campaign"):
            module = import_module(f"{__name__}.{subpackage}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
