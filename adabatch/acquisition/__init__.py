"""BoTorch acquisition functions for level sets, and the joint search over a site and its replicates."""

from adabatch.acquisition import constructors as _constructors  # noqa: F401  (registers them with BoTorch)
from adabatch.acquisition.integrated import IntegratedSUR, TargetedIMSE
from adabatch.acquisition.optimize import optimize_site_and_replicates
from adabatch.acquisition.pointwise import (
    ContourEntropy,
    ContourUCB,
    ExpectedFeasibility,
    MisclassificationProbability,
)
from adabatch.acquisition.sur import AdaptiveBatchSUR, GradientSUR

__all__ = [
    "AdaptiveBatchSUR",
    "ContourEntropy",
    "ContourUCB",
    "ExpectedFeasibility",
    "GradientSUR",
    "IntegratedSUR",
    "MisclassificationProbability",
    "TargetedIMSE",
    "optimize_site_and_replicates",
]
