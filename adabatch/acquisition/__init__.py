"""BoTorch acquisition functions for level sets, and the joint search over a site and its replicates."""

from adabatch.acquisition import constructors as _constructors  # noqa: F401  (registers them with BoTorch)
from adabatch.acquisition.integrated import EAVC, MILE, IntegratedSUR, TargetedIMSE, TruVar
from adabatch.acquisition.optimize import optimize_site_and_replicates
from adabatch.acquisition.per_cost import AdaptiveBatchSUR, GainPerCost
from adabatch.acquisition.pointwise import (
    ContourEntropy,
    ContourUCB,
    ExpectedFeasibility,
    LevelSetAmbiguity,
    MisclassificationProbability,
    RandomizedStraddle,
)
from adabatch.acquisition.sur import GradientSUR

__all__ = [
    "EAVC",
    "MILE",
    "AdaptiveBatchSUR",
    "ContourEntropy",
    "ContourUCB",
    "ExpectedFeasibility",
    "GainPerCost",
    "GradientSUR",
    "IntegratedSUR",
    "LevelSetAmbiguity",
    "MisclassificationProbability",
    "RandomizedStraddle",
    "TargetedIMSE",
    "TruVar",
    "optimize_site_and_replicates",
]
