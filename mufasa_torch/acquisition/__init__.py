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
from mufasa_torch.acquisition.goals.optimum import LogBenefitPerCost, LogLookaheadImprovement
from mufasa_torch.acquisition.integrated import LogIntegratedBenefitPerCost
from mufasa_torch.acquisition.reduction import EIReductionPerCost, VarianceReductionPerCost

__all__ = [
    "EIReductionPerCost",
    "ExpectedImprovementForGlobalFit",
    "ExpectedPredictionError",
    "FeasibleImprovementReductionPerCost",
    "LogBenefitPerCost",
    "LogFeasibleImprovement",
    "LogIntegratedBenefitPerCost",
    "LogLookaheadImprovement",
    "MeanSquaredError",
    "VarianceReductionPerCost",
]
