"""Acquisition functions for the two stages."""

from mufasa_torch.acquisition.feasible import (
    FeasibleImprovementReductionPerCost,
    LogFeasibleImprovement,
)
from mufasa_torch.acquisition.global_fit import (
    ExpectedImprovementForGlobalFit,
    ExpectedPredictionError,
    MeanSquaredError,
)
from mufasa_torch.acquisition.reduction import EIReductionPerCost, VarianceReductionPerCost

__all__ = [
    "EIReductionPerCost",
    "ExpectedImprovementForGlobalFit",
    "ExpectedPredictionError",
    "FeasibleImprovementReductionPerCost",
    "LogFeasibleImprovement",
    "MeanSquaredError",
    "VarianceReductionPerCost",
]
